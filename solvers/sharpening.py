"""For `solve`: a sharper bound takes over on the levels where the usual one is loose.

The choice rests on the level and on the records before it, so a resumed run makes the same one.
"""

import contextlib
from dataclasses import replace
from typing import Any

from estimators.estimate import Approximation, Estimate
from meshes.errors import SolveError
from solvers.job import Job
from solvers.output.history import Record

# A bound is loose if it exceeds the sharper one by this factor.
_LOOSE = 1.2
# The sharper one stays until the other has not been loose for this many levels.
_PATIENCE = 3
# It is tried on level 0, on small levels, after each of these sizes, and if the estimate rises.
_SMALL, _MILESTONES = 3000, (3000, 12_000)


class Sharpening:
    """The estimator that drives the loop.

    Args:
        job: The run.
        records: Its history, which the caller extends.

    Attributes:
        number: The level that the next call is for.
        entries: What the latest call adds to its level's record.
    """

    def __init__(self, job: Job, records: list[Record]) -> None:
        self._job, self._records = job, records
        self.number = 0
        self.entries: Record = {}

    def __call__(self, problem: Any, approximation: Approximation) -> Estimate:
        """The estimate of level `number`. Collective."""
        name, sharper = self._job.options.estimator, self._job.sharper
        usual = self._job.estimators[name](problem, approximation)
        self.entries = {"estimator": name}
        if sharper is None or not usual.value > 0:
            return usual

        earlier = self._records[: self.number]
        was_loose = any(record.get("looseness", 1) > _LOOSE for record in earlier[-_PATIENCE:])
        is_due = _is_due(approximation.dofs, usual.value, earlier)
        if was_loose or (is_due and sharper.may_pay(approximation)):
            with contextlib.suppress(SolveError):  # the usual bound holds all the same
                sharp = sharper.estimate(problem, approximation)
                looseness = usual.value / sharp.value if sharp.value > 0 else 1.0
                self.entries["looseness"] = looseness
                if looseness > (1 if was_loose else _LOOSE):
                    self.entries["estimator"] = sharper.name
                    notice = (
                        f"The bound '{name}' is loose here, so '{sharper.name}' takes over while "
                        f"that pays. It costs more per level; --estimator {name} prevents this."
                    )
                    is_first = all(record.get("estimator") != sharper.name for record in earlier)
                    return replace(sharp, notices=sharp.notices + (notice,) * is_first)
        return usual


def _is_due(dofs: int, estimate: float, earlier: list[Record]) -> bool:
    if not earlier or dofs <= _SMALL or estimate > earlier[-1]["estimate"]:
        return True
    return any(earlier[-1]["dofs"] <= size < dofs for size in _MILESTONES)
