"""When a run ends: at the user's limits, or at those of the machine."""

import numpy as np

from meshes.parallel import anywhere
from meshes.tagged import TaggedMesh
from solvers.adapt import Level
from solvers.cli.options import Options
from solvers.job import Job
from solvers.memory import MemoryWatch
from solvers.noise import is_noise
from solvers.output.history import Record, tolerances
from solvers.table import EQUATIONS

# The residual estimators overestimate, so their noise is larger too.
_RESIDUAL_NOISE = 1e3
# Below this fraction of its coordinates, a cell's shape has only four digits left.
_RESOLUTION = 1e-12
# Cells at the origin keep their digits, until powers of their size underflow.
_SMALLEST = 1e-60


def stop(
    job: Job, level: Level, records: list[Record], noise: float, memory: MemoryWatch
) -> tuple[str | None, str | None]:
    """Why this level is the last, or None; and the limit of the machine, if one is the cause.

    The machine's limits stand in for the user's: memory for `max_dofs`, precision for
    `max_levels`, and the rounding errors of the solve for `exact`.
    `noise` is the rounding level of the estimate. Collective.
    """
    options, last = job.options, records[-1]
    if last["estimate"] > noise or _is_exact(job, level, noise):
        if _meets_tolerances(options, last):
            return "tol", None
        if last["estimate"] <= noise:
            return "exact", None
    if is_noise(job, level, records):
        return "exact", "rounding"
    if options.max_dofs is not None and last["dofs"] >= options.max_dofs:
        return "max_dofs", None
    if options.max_levels is not None and len(records) >= options.max_levels:
        return "max_levels", None
    if _is_at_precision(level.mesh):
        return "max_levels", "precision"
    if not memory.allows(_growth(options, records, level.mesh.dim), level.mesh.dim):
        return "max_dofs", "memory"
    return None, None


def _meets_tolerances(options: Options, record: Record) -> bool:
    limits = tolerances(options.tol, options.rtol, record)
    # A zero norm gives a zero limit, and no relative error that could meet it.
    return bool(limits) and all(
        limit > 0 and record["estimate"] <= limit for limit in limits.values()
    )


def _is_exact(job: Job, level: Level, noise: float) -> bool:
    """An indicator can vanish by accident, as averaging does for u_h = 0. The residuals cannot."""
    estimators = EQUATIONS[job.options.equation].estimators
    if estimators[job.options.estimator].is_bound:
        return True
    residual = estimators["residual"].estimate(job.problem, level.approximation)
    return residual.value <= _RESIDUAL_NOISE * noise


def _growth(options: Options, records: list[Record], dim: int) -> float:
    """The factor by which the next mesh is expected to be larger."""
    cells = np.array([record["cells"] for record in records[-4:]])
    first_guess = 2**dim if options.is_uniform else dim
    return float(max(cells[1:] / cells[:-1], default=first_guess))


def _is_at_precision(mesh: TaggedMesh) -> bool:
    diameters, geometry = mesh.geometry.diameters, mesh.domain.geometry
    small = np.flatnonzero(diameters < _RESOLUTION * np.abs(geometry.x).max(initial=0))
    reach = np.abs(mesh.corners(small)).max(axis=(1, 2))
    floor = np.maximum(_RESOLUTION * reach, _SMALLEST * mesh.extent)
    return anywhere(mesh.comm, diameters[small] < floor)
