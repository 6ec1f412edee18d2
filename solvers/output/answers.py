"""Quantities as text: their names, their rounded intervals, their lines and their columns."""

import decimal
from collections.abc import Iterable
from decimal import Decimal

from solvers.output.history import Record

# Enough digits for the exact sum of any two floats.
_EXACT = decimal.Context(prec=2000)
# Numbers between these powers of ten are written without an exponent.
_SMALLEST, _LARGEST = -4, 6
_PLAIN_DIGITS, _LONGEST_HEADING = 7, 22


def label(name: str) -> str:
    """A name on one line, with its control characters spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def interval(lower: float, upper: float) -> str:
    """`middle ± radius`, with two digits of the radius. Read as decimals, it holds both ends."""
    with decimal.localcontext(_EXACT):
        low, high = Decimal(lower), Decimal(upper)
        middle = (low + high) / 2
        if low == high == Decimal(repr(lower)):
            return f"{_number(middle.normalize())} ± 0"
        # A float has no more than 17 digits worth showing.
        unit = Decimal(1).scaleb(max(high - middle, abs(middle).scaleb(-15)).adjusted() - 1)
        middle = middle.quantize(unit)
        radius = max(high - middle, middle - low).quantize(unit, decimal.ROUND_CEILING)
        size = max(abs(middle), radius)
        return f"{_number(middle, size)} ± {_number(radius, size)}"


def figure(entry: Record) -> str:
    """A quantity's interval, or its plain value."""
    if entry["guaranteed"]:
        return interval(entry["lower"], entry["upper"])
    return _number(Decimal(f"{entry['value']:.{_PLAIN_DIGITS - 1}e}"))


def lines(record: Record, scope: str = "") -> list[str]:
    """A line for each quantity of a level, such as `heat_flow = 9.4915 ± 0.0002, guaranteed`."""
    return [
        f"{label(name)} = {figure(entry)}{scope}, "
        + ("guaranteed" if entry["guaranteed"] else f"not guaranteed: {entry['caveat']}")
        for name, entry in record.get("quantities", {}).items()
    ]


def columns(record: Record, taken: Iterable[str]) -> dict[str, str]:
    """The figures of a level, under short headings that differ from each other and from `taken`."""
    row, taken = dict[str, str](), set(taken)
    for number, (name, entry) in enumerate(record.get("quantities", {}).items(), start=1):
        heading = label(name)
        if len(heading) > _LONGEST_HEADING:
            heading = heading[: _LONGEST_HEADING - 3] + "..."
        while heading in taken or heading in row:
            heading += f" ({number})"
        row[heading] = figure(entry)
    return row


def _number(value: Decimal, size: Decimal | None = None) -> str:
    """With an exponent if it, or the size of the numbers that it goes with, is far from 1."""
    if not value:
        return "0"
    return f"{value:f}" if _SMALLEST <= (size or value).adjusted() <= _LARGEST else f"{value:e}"
