"""Quantities as text."""

import csv
from fractions import Fraction

import numpy as np
import pytest

from solvers.output.answers import columns, interval, lines
from solvers.output.history import write_history

PLAIN = {"value": 4.35, "lower": None, "upper": None, "guaranteed": False, "caveat": "no proof"}


def ends():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        exponent = rng.choice([rng.uniform(-8, 8), rng.uniform(-320, 300)])
        middle = float(rng.normal() * 10.0**exponent)
        radius = abs(middle) * 10.0 ** rng.uniform(-18, 3)
        yield float(middle - radius), float(middle + radius)
    yield from [(0.0, 0.0), (-0.0, 0.0), (0.1, 0.1), (2.0, 2.0), (-1e-30, 1e-30), (0.0, 5e-324)]
    yield from [(-1.7e308, 1.7e308), (9.9996, 10.0002), (1e22, 1e22), (-0.0996, 0.0996)]


def test_the_printed_interval_holds_the_computed_one_and_little_more():
    for lower, upper in ends():
        text = interval(lower, upper)
        middle, radius = map(Fraction, text.split(" ± "))
        low, high = Fraction(lower), Fraction(upper)
        assert middle - radius <= low and high <= middle + radius, text
        assert radius <= Fraction(6, 5) * (high - low) / 2 + abs(middle) / 10**15, text
        assert len(text) <= 50


@pytest.mark.parametrize(
    ("lower", "upper", "text"),
    [
        (9.4913896, 9.4915104, "9.491450 ± 0.000061"),
        (-10290.0, -10286.0, "-10288.0 ± 2.0"),
        (2.0, 2.0, "2 ± 0"),
        (-3e-9, 3.01e-9, "0 ± 3.1e-9"),
    ],
)
def test_an_interval_reads_well(lower, upper, text):
    assert interval(lower, upper) == text


def test_names_keep_to_their_line_and_to_a_column_of_their_own():
    names = ["level", "a\nb = 1 ± 0, guaranteed\x1b[2J", "x" * 300, "x" * 301, "level (1)"]
    record = {"quantities": dict.fromkeys(names, PLAIN)}
    assert all(line.isprintable() for line in lines(record))
    assert lines(record)[0] == "level = 4.350000, not guaranteed: no proof"
    headings = list(columns(record, ["level"]))
    assert len(headings) == len(names) and "level" not in headings
    assert max(map(len, headings)) < 30


def test_no_spreadsheet_finds_a_formula_in_a_name(tmp_path):
    names = ["=cmd()", "a;=cmd()", "b\t@SUM(1)", 'c",+1', "d\n-1"]
    record = {"dofs": 1, "estimate": 1.0, "error": None, "quantities": dict.fromkeys(names, PLAIN)}
    write_history(tmp_path, {"levels": [record]})
    for separator in ",;\t":
        with (tmp_path / "history.csv").open(newline="") as file:
            rows = list(csv.reader(file, delimiter=separator))
        assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)
        if separator == ",":
            assert dict(zip(*rows, strict=True))["quantities.=cmd().value"] == "4.35"
