"""How far each quantity is from its tolerance.

All of it follows from the records, so a resumed run decides as an unbroken one does.
"""

import itertools
import math
from typing import NamedTuple

from solvers.output.history import History, Record, missed_tolerances

# A value without a proof is known once this many levels agree,
_AGREEING = 3
# on which its group has gained cells, or the cells at its place have shrunk, by these factors.
_MORE_CELLS, _SMALLER = 1.2, 0.55
# An uncertainty stagnates if this many levels have not brought it below this share of its best.
_PATIENCE, _PROGRESS = 2, 0.9


class Goal(NamedTuple):
    """A quantity on the last of some levels.

    Attributes:
        name: Its name.
        entry: Its entry in that level's record.
        uncertainty: See the function.
        tolerance: The uncertainty that it may have, if it has a limit.
        is_known: Whether it meets that limit, or has nothing to gain from any refinement.
        stagnates: Whether the last levels have not reduced its uncertainty.
        is_unrefined: Whether its last values agree, but on nearly the same cells.
    """

    name: str
    entry: Record
    uncertainty: float
    tolerance: float | None
    is_known: bool
    stagnates: bool
    is_unrefined: bool

    @property
    def is_open(self) -> bool:
        """Whether refinement is still to improve it. No run waits for a singular value."""
        return not self.is_known and not self.entry.get("singular")

    @property
    def is_missed(self) -> bool:
        return self.is_open and self.tolerance is not None

    @property
    def is_stuck(self) -> bool:
        """Whether its uncertainty is rounding noise."""
        is_small = self.uncertainty <= self.entry["rounding"]
        return self.entry.get("at_floor") or (self.stagnates and is_small)


def goals(levels: list[Record], rtol: float | None) -> list[Goal]:
    """All quantities on the last of the levels."""
    return [_goal(levels, name, rtol) for name in levels[-1].get("quantities", {})]


def pursued(levels: list[Record], tol: float | None, rtol: float | None) -> list[Goal]:
    """The quantities that miss their tolerance; in a run without any tolerance, all open ones."""
    found = goals(levels, rtol)
    if tol is None and all(goal.tolerance is None for goal in found):
        return [goal for goal in found if goal.is_open]
    return [goal for goal in found if goal.is_missed]


def missed_goals(history: History) -> list[Goal]:
    """The quantities that miss their tolerance on the last level."""
    return [goal for goal in goals(history["levels"], history.get("rtol")) if goal.is_missed]


def misses_a_tolerance(history: History) -> bool:
    """Whether the last level misses any tolerance, of the estimate or of a quantity."""
    return bool(missed_tolerances(history) or missed_goals(history))


def entries(levels: list[Record], name: str) -> list[Record]:
    """A quantity's entries, level by level."""
    return [record["quantities"][name] for record in levels if name in record.get("quantities", {})]


def uncertainty(series: list[Record]) -> float:
    """The last entry's half-width; without a proof, the spread of the last three values."""
    if series[-1]["guaranteed"]:
        return series[-1]["upper"] / 2 - series[-1]["lower"] / 2
    return _spread(series[-_AGREEING:]) if len(series) >= _AGREEING else math.inf


def _goal(levels: list[Record], name: str, rtol: float | None) -> Goal:
    series = entries(levels, name)
    entry, tolerance = series[-1], _tolerance(series[-1], rtol)
    sizes = [uncertainty(series[: count + 1]) for count in range(len(series))]
    last, best_before = sizes[-1], min(sizes[:-_PATIENCE], default=math.inf)
    stagnates = math.inf > min(sizes[-_PATIENCE:]) >= _PROGRESS * best_before

    is_unrefined = False
    if entry["guaranteed"]:
        is_known = last <= (tolerance or 0.0)
        has_no_size = entry["scale"] == 0 or levels[-1]["norm"] == 0
        if has_no_size and "tol" not in entry and entry["lower"] <= 0 <= entry["upper"]:
            # No relative tolerance can be met: zero is the answer, once nothing else emerges.
            is_known |= stagnates or entry["at_floor"] or levels[-1]["exact"]
    elif entry.get("exact") or tolerance is None:
        is_known = entry.get("exact", False)
    else:
        agreeing = _agreeing(series, tolerance)
        is_unrefined = len(agreeing) > 1 and not _is_refined(agreeing)
        is_known = len(agreeing) >= _AGREEING and not is_unrefined
    return Goal(name, entry, last, tolerance, is_known, stagnates, is_unrefined)


def _tolerance(entry: Record, rtol: float | None) -> float | None:
    if "tol" in entry or rtol is None:
        return entry.get("tol")
    size = abs(entry["value"])
    return rtol * (entry["scale"] if size < rtol * entry["scale"] else size)


def _spread(series: list[Record]) -> float:
    values = [entry["value"] for entry in series]
    return max(values) - min(values)


def _agreeing(series: list[Record], tolerance: float) -> list[Record]:
    """The most plain entries at the end whose values agree to a tolerance."""
    tails = (series[-count:] for count in range(1, len(series) + 1))
    *_, longest = itertools.takewhile(
        lambda tail: not tail[0]["guaranteed"] and _spread(tail) <= tolerance, tails
    )
    return longest


def _is_refined(series: list[Record]) -> bool:
    """Values also agree on levels that refine only elsewhere."""
    if "cells" in series[-1]:
        return series[-1]["cells"] >= _MORE_CELLS * series[0]["cells"]
    return series[-1]["cell_size"] <= _SMALLER * max(entry["cell_size"] for entry in series)
