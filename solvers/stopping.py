"""When a run ends: at the user's limits, or at those of the machine."""

import numpy as np

from meshes.parallel import anywhere
from meshes.tagged import TaggedMesh
from solvers.adapt import Level
from solvers.cli.options import Options
from solvers.goals import goals, pursued
from solvers.job import Job
from solvers.memory import MemoryWatch
from solvers.noise import is_exact, is_noise
from solvers.output.history import Record, tolerances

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
    exact = last["exact"] if "exact" in last else is_exact(job, level, last["estimate"], noise)
    if (exact or last["estimate"] > noise) and _meets_tolerances(options, records):
        return "tol", None
    aims = pursued(records, options.tol, options.rtol)
    if exact and not aims:
        return "exact", None
    needs_energy = options.tol is not None and last["estimate"] > options.tol
    if aims and not needs_energy and all(goal.is_stuck for goal in aims):
        return "exact", "rounding"
    # Refinement for quantities need not reduce the estimate, so their progress comes first.
    if all(goal.stagnates or goal.is_stuck for goal in aims) and (
        exact or is_noise(job, level, records)
    ):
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


def _meets_tolerances(options: Options, records: list[Record]) -> bool:
    limits = tolerances(options.tol, options.rtol, records[-1])
    limited = [goal for goal in goals(records, options.rtol) if goal.tolerance is not None]
    if not (limits or limited) or any(goal.is_missed for goal in limited):
        return False
    # A zero norm gives a zero limit, and no relative error that could meet it.
    return all(limit > 0 and records[-1]["estimate"] <= limit for limit in limits.values())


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
