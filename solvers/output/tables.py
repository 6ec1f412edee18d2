"""The tables of a run as rows of text, for the terminal and for the report."""

from solvers.goals import goals
from solvers.output.answers import columns
from solvers.output.history import (
    Record,
    compared,
    effectivity,
    estimate_of,
    rate,
    relative_estimate,
)
from solvers.output.wording import lower, nearest, ratio, upper

# More compared estimators than this would make a level's line too long.
_COMPARED_COLUMNS = 3
_COMPARED_LEVELS = 5
_QUANTITY_COLUMNS = 3


def level_row(levels: list[Record], number: int, *, is_relative: bool = False) -> dict[str, str]:
    """A level's line by column. Level 0 decides which columns there are."""
    first, record = levels[0], levels[number]
    row = {"level": str(number), "cells": f"{record['cells']:,}", "unknowns": f"{record['dofs']:,}"}
    if first["lower_bound"] is not None:
        row["lower bound"] = lower(record["lower_bound"])
    row["estimate"] = upper(record["estimate"])
    if is_relative:
        row["relative"] = upper(relative_estimate(record))
    if first["error"] is not None:
        row |= {"error": nearest(record["error"]), "effectivity": ratio(effectivity(record))}
    row["rate"] = ratio(rate(levels, number), 2)
    if "iterations" in first:
        row["iterations"] = f"{record['iterations']:g}"
    if len(first["compare"]) <= _COMPARED_COLUMNS:
        row |= {name: _estimate(record, name) for name in first["compare"]}
    return row | {"seconds": f"{sum(record['seconds'].values()):.2f}"}


def quantity_row(levels: list[Record], number: int, rtol: float | None) -> dict[str, str]:
    """What the terminal adds to a level's line: the first quantities, and how many are known."""
    taken = [*level_row(levels, number), "known"]
    row = dict(list(columns(levels[number], taken).items())[:_QUANTITY_COLUMNS])
    found = goals(levels[: number + 1], rtol)
    limited = [goal for goal in found if goal.tolerance is not None]
    if len(found) > len(row) and limited:
        row["known"] = f"{sum(goal.is_known for goal in limited)}/{len(limited)}"
    return row


def comparison(levels: list[Record]) -> tuple[str, list[dict[str, str]]]:
    """A caption, and a row for each compared estimator, from the smallest estimate up."""
    known = [record for record in levels if record["error"]]
    shown = _evenly_spread(known or levels, _COMPARED_LEVELS)
    rows = []
    for name in sorted(compared(levels), key=lambda name: _last(levels, name)["estimate"] or 0):
        entries = [entry for record in levels if (entry := estimate_of(record, name))]
        row = {"estimator": name, "estimate": _estimate(levels[-1], name)}
        row["guaranteed"] = "yes" if entries[-1]["guaranteed"] else "no"
        for record in shown:
            cell = ratio(effectivity(record, name)) if known else _estimate(record, name)
            row[f"level {record['level']}"] = cell
        rows.append(row | {"seconds": f"{sum(entry['seconds'] for entry in entries):.2f}"})
    figure = "effectivity (estimate / error)" if known else "estimate"
    return f"Estimators: the last estimate, the {figure} by level, and the total time", rows


def _evenly_spread(levels: list[Record], count: int) -> list[Record]:
    indices = {round(step * (len(levels) - 1) / (count - 1)) for step in range(count)}
    return [levels[index] for index in sorted(indices)]


def _last(levels: list[Record], name: str) -> Record:
    return next(entry for record in reversed(levels) if (entry := estimate_of(record, name)))


def _estimate(record: Record, name: str) -> str:
    entry = estimate_of(record, name)
    return upper(entry["estimate"] if entry else None)
