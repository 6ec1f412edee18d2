"""The one place that grants a guarantee, for problem files, benchmarks and `certify` alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.estimate import OUTWARD, Estimate
from estimators.quantities.answer import Interval, NoInterval
from meshes.parallel import norm
from numerics.enclosures.enclosure import Singularity
from numerics.spaces import cellwise
from problems.problem import Problem

_CROSSED = (
    "the bound is below {}, which cannot be. {}Rounding may have spoilt the solve: look for "
    "extreme contrasts, offsets or cell shapes. Otherwise this is a fault of the program"
)
_ON_THE_MESH = ' on the mesh, not only on the true curves: the datum "exact" does that. '


def granted(
    data: ProblemData,
    indicators: np.ndarray,
    parts: Mapping[str, float],
    rounding: float,
    *,
    caveats: Sequence[str | None] = (),
    fields: Mapping[str, fem.Function] | None = None,
) -> Estimate:
    """The bound (Σ η_T²)^½, guaranteed if all assumptions hold. Collective.

    Args:
        data: The data, after the bound has enclosed those that it needs.
        indicators: η_T on the owned cells.
        parts: The norms of the bound's contributions.
        rounding: A sum that is rounding noise may fall below the error, so this is a floor.
        caveats: The assumptions of this bound alone that fail.
        fields: What the bound was computed from.
    """
    value = max(OUTWARD * norm(data.mesh.comm, indicators), rounding)
    singularities = data.singularities()
    reasons = [
        flaw(data.problem),
        *(_not_integrable(found) for found in singularities if not found.is_integrable),
        *caveats,
        None if math.isfinite(value) else "the bound is not finite",
    ]
    caveat = next(filter(None, reasons), None)
    left_out = [_up_to_quadrature(each, each.role.name) for each in singularities if not caveat]
    return Estimate(
        value=value,
        indicators=cellwise(data.mesh, indicators),
        guaranteed=caveat is None,
        parts=parts,
        caveat=caveat,
        notices=tuple(dict.fromkeys([*left_out, *data.notices()])),
        fields=fields or {},
    )


def granted_interval(adjoint: ProblemData, found: Interval) -> Interval | NoInterval:
    """The interval, if the adjoint's data meet the assumptions as those of u do. Collective."""
    places = adjoint.singularities()
    for singularity in places:
        if not singularity.is_integrable:
            return NoInterval(f"its weight or the data are too singular at {singularity.place}")
    if not math.isfinite(found.upper - found.lower):
        return NoInterval("its bounds are not finite")
    left_out = [_up_to_quadrature(each, "the integrand of a quantity") for each in places]
    return replace(found, notices=tuple(dict.fromkeys(left_out)))


def flaw(problem: Problem) -> str | None:
    """Why no level of a problem can have a guarantee, if there is such a reason. Collective."""
    if problem.gap or problem.mesh.features.curves:
        return "the estimate does not cover the gap between the mesh and the curved boundary"
    return problem.caveat or problem.dirichlet_jump


def consistent(
    estimate: Estimate, lower: float | None, error: float | None, *, as_meshed: bool = False
) -> Estimate:
    """The estimate, without its guarantee if a lower bound or a known error contradicts it."""
    if not estimate.guaranteed:
        return estimate
    if lower is not None and lower > estimate.value:
        caveat = _CROSSED.format("the lower bound", "")
    elif error is not None and error > estimate.value:
        hint = "Check that the exact solution meets the equation and all boundary conditions"
        hint += _ON_THE_MESH if as_meshed else ". "
        caveat = _CROSSED.format("the error against the exact solution", hint)
    else:
        return estimate
    return replace(estimate, guaranteed=False, caveat=caveat)


def _not_integrable(found: Singularity) -> str:
    kind = "square-integrable" if found.role.power == 2 else "integrable"
    return f"{found.role.name} is not {kind} at {found.place}, or too rough to show that it is"


def _up_to_quadrature(found: Singularity, datum: str) -> str:
    return (
        f"No finite range was found for {datum} at {found.place}, so the guarantee "
        "holds up to quadrature there."
    )
