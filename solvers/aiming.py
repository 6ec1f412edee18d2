"""Marking for quantities: the union of the strategy's marks for each one that is pursued."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimators.quantities.answer import Interval
from estimators.quantities.plain import PlainValue, distances
from meshes.refine import Marks
from numerics.spaces import cellwise
from solvers.adapt import Level
from solvers.goals import pursued
from solvers.job import Job
from solvers.output.history import Record


def aimed_marks(
    job: Job, level: Level, records: list[Record], found: Mapping[str, Interval | PlainValue]
) -> np.ndarray | Marks:
    """What to refine on the last recorded level. Collective.

    The energy's indicators serve while --tol is missed, for the error that reaches plain values
    from afar, and if there is nothing else to aim at.
    """
    mesh, estimate, options, last = level.mesh, level.estimate, job.options, records[-1]
    aims = [goal for goal in pursued(records, options.tol, options.rtol) if not goal.is_stuck]
    if not aims:
        return job.mark(estimate)

    def marks_for(shares: np.ndarray) -> np.ndarray | Marks:
        indicators = np.sqrt(np.maximum(shares, 0))
        split = estimate.split and (indicators, np.empty(0))
        return job.mark(replace(estimate, indicators=cellwise(mesh, indicators), split=split))

    owned, is_exact = slice(mesh.num_owned), last.get("exact", False)
    # The indicators of an exact solution are noise.
    energy = mesh.geometry.volumes[owned] if is_exact else estimate.indicators.x.array[owned]
    needs_energy = options.tol is not None and last["estimate"] > options.tol
    marks = []
    for goal in aims:
        answer = found[goal.name]
        if isinstance(answer, Interval):
            marks.append(marks_for(answer.shares))
            continue
        needs_energy = True
        if answer.place is None:
            marks.append(marks_for(energy**2 * answer.influence))
        else:
            marks.append(marks_for(energy * answer.influence))
            if goal.is_unrefined:
                marks.append(np.flatnonzero(distances(mesh, answer.place) <= 1))
    if needs_energy and not is_exact:
        marks.append(job.mark(estimate))
    parts = zip(*(m if isinstance(m, Marks) else Marks(m) for m in marks), strict=True)
    return Marks(*(np.unique(np.concatenate(arrays)) for arrays in parts))
