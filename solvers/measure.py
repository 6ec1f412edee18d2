"""What is measured on a level beside the loop's own estimate, as its record in the history."""

import math
from collections.abc import Callable
from typing import NamedTuple

from dolfinx import fem

from estimators.assumptions import consistent, flaw
from estimators.estimate import Estimate
from estimators.quantities.answer import Interval
from estimators.quantities.plain import PlainValue
from meshes.errors import InputError, SolveError
from solvers.adapt import Level, Stopwatch
from solvers.job import Job
from solvers.noise import is_exact
from solvers.output.history import Record
from solvers.quantities import answers


class Measured(NamedTuple):
    """A level with its rounding level, its record, its cell fields and its quantities."""

    level: Level
    noise: float
    record: Record
    fields: dict[str, fem.Function]
    quantities: dict[str, Interval | PlainValue]


def measure(
    job: Job,
    level: Level,
    earlier: list[Record],
    announce: Callable[[str], None],
    origin: Record | None = None,
) -> Measured:
    """Measure the level that follows the `earlier` ones. Collective.

    A norm that does not exceed the rounding level is recorded as zero. `origin` has the
    entries that tell which estimator gave the estimate, by default the one in the options.
    """
    problem, approximation, estimate = job.problem, level.approximation, level.estimate
    noise = approximation.rounding_level()
    origin = origin or {"estimator": job.options.estimator}
    if not math.isfinite(estimate.value):
        raise SolveError(
            f"The estimate is {estimate.value}. Check that the data are finite on the whole "
            "domain, and rescale them if they are near the limits of floating point."
        )
    timed = Stopwatch(level.mesh.comm, announce)
    lower = job.lower_bound and timed("lower bound", job.lower_bound, problem, approximation)
    error = timed("true error", approximation.true_error)

    def summary(found: Estimate) -> Record:
        as_meshed = level.mesh.features.is_approximate
        found = consistent(found, lower.value if lower else None, error, as_meshed=as_meshed)
        caveat = found.caveat or flaw(problem)
        return {
            "estimate": float(found.value),
            "guaranteed": bool(found.guaranteed),
            **({"caveat": caveat} if caveat else {}),
        }

    compared, left_out, notices = {}, {}, list(estimate.notices)
    for name in job.options.compare:
        if name == origin["estimator"]:
            compared[name] = summary(estimate) | {"seconds": level.seconds["estimate"]}
            continue
        try:
            other = timed(name, job.estimators[name], problem, approximation)
        except InputError as reason:
            if not job.options.compare_all:
                raise
            left_out[name] = str(reason)
        else:
            compared[name] = summary(other) | {"seconds": timed.seconds[name]}
            notices += other.notices

    norm = float(approximation.norm())
    is_crossed = lower and estimate.guaranteed and lower.value > estimate.value
    record = {
        "level": len(earlier),
        "cells": level.mesh.num_global,
        "dofs": int(approximation.dofs),
        **summary(estimate),
        **origin,
        "norm": 0.0 if norm <= noise else norm,
        "error": error,
        "lower_bound": lower.value if lower and not is_crossed else None,
        "parts": dict(estimate.parts),
        "compare": compared,
        "seconds": level.seconds,
        **approximation.details,
        "quantities": {},
    }
    found: dict[str, Interval | PlainValue] = {}
    if problem.quantities:
        record["exact"] = is_exact(job, level, estimate.value, noise)
        found, record["quantities"], remarks = timed(
            "quantities", answers, job, level, record, earlier, noise
        )
        record["seconds"] = level.seconds | {"quantities": timed.seconds["quantities"]}
        notices += remarks
    if notices:
        record["notices"] = list(dict.fromkeys(notices))
    if left_out:
        record["left_out"] = left_out
    fields = {"indicator": estimate.indicators, **(lower.fields if lower else {})}
    return Measured(level, noise, record, fields, found)
