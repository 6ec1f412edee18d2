"""What is measured on a level beside the loop's own estimate, as its record in the history."""

import math
from collections.abc import Callable

from dolfinx import fem

from estimators.estimate import Estimate
from meshes.errors import InputError, SolveError
from solvers.adapt import Level, Stopwatch
from solvers.job import Job
from solvers.output.history import Record


def measure(
    job: Job, level: Level, number: int, noise: float, announce: Callable[[str], None]
) -> tuple[Record, dict[str, fem.Function]]:
    """The record of a level, and its cell fields for the output. Collective.

    A norm that does not exceed the rounding level `noise` is recorded as zero.
    """
    problem, approximation, estimate = job.problem, level.approximation, level.estimate
    if not math.isfinite(estimate.value):
        raise SolveError(
            f"The estimate is {estimate.value}. Check that the data are finite on the whole "
            "domain, and rescale them if they are near the limits of floating point."
        )
    timed = Stopwatch(level.mesh.comm, announce)
    compared, left_out = {}, {}
    for name in job.options.compare:
        if name == job.options.estimator:
            compared[name] = _summary(job, estimate) | {"seconds": level.seconds["estimate"]}
            continue
        try:
            other = timed(name, job.estimators[name], problem, approximation)
        except InputError as reason:
            if not job.options.compare_all:
                raise
            left_out[name] = str(reason)
        else:
            compared[name] = _summary(job, other) | {"seconds": timed.seconds[name]}

    lower = job.lower_bound and timed("lower bound", job.lower_bound, problem, approximation)
    error = timed("true error", approximation.true_error)
    norm = float(approximation.norm())
    record = {
        "level": number,
        "cells": level.mesh.num_global,
        "dofs": int(approximation.dofs),
        **_summary(job, estimate),
        "norm": 0.0 if norm <= noise else norm,
        "error": error,
        "lower_bound": lower.value if lower else None,
        "parts": dict(estimate.parts),
        "compare": compared,
        "seconds": level.seconds,
        **approximation.details,
        **({"left_out": left_out} if left_out else {}),
    }
    return record, {"indicator": estimate.indicators, **(lower.fields if lower else {})}


def _summary(job: Job, estimate: Estimate) -> Record:
    caveat = job.problem.caveat or estimate.caveat
    return {
        "estimate": float(estimate.value),
        "guaranteed": bool(estimate.guaranteed) and not job.problem.caveat,
        **({"caveat": caveat} if caveat else {}),
    }
