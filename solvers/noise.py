"""Whether a run has reached the rounding errors of its solves, which refinement only adds to.

An estimate also stagnates while a thin layer is not resolved. An experiment tells the two apart:
moving the vertices in their last digits changes all rounding errors, and nothing else.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from meshes.errors import InputError, SolveError
from meshes.parallel import norm
from meshes.tagged import TaggedMesh
from solvers.adapt import Level
from solvers.job import Job
from solvers.output.history import Record
from solvers.table import EQUATIONS

# A run stagnates if this many levels have not improved on the best one before them.
_PATIENCE = 2
# The indicators are noise if the experiment changes them by this share.
_NOISY = 0.25
_NEAR_THE_FLOOR, _NEARLY_ALL = 10, 0.8
_SHRINKAGE = 1 - 37 * np.finfo(float).eps
# The residual estimators overestimate, so their noise is larger too.
_RESIDUAL_NOISE = 1e3


def is_exact(job: Job, level: Level, estimate: float, noise: float) -> bool:
    """Whether the estimate is at the rounding level `noise`, and rightly so. Collective.

    An indicator can vanish by accident, as averaging does for u_h = 0. The residuals cannot.
    """
    estimators = EQUATIONS[job.options.equation].estimators
    if estimate > noise or estimators[job.options.estimator].is_bound:
        return bool(estimate <= noise)
    residual = estimators["residual"].estimate(job.problem, level.approximation)
    return bool(residual.value <= _RESIDUAL_NOISE * noise)


def is_noise(job: Job, level: Level, records: list[Record]) -> bool:
    """Whether the estimate stagnates, and consists largely of rounding errors. Collective."""
    noise_of = EQUATIONS[job.options.equation].noise
    estimates = [record["estimate"] for record in records]
    if noise_of is None or len(estimates) <= _PATIENCE:
        return False
    if min(estimates[-_PATIENCE:]) < min(estimates[:-_PATIENCE]):
        return False
    if estimates[-1] > noise_of(level.approximation).ceiling:
        return False
    # Some rounding is systematic, and escapes the experiment: that of an offset in a mixed
    # method's potential, and that of a weak reaction which vanishes in a sum.
    if estimates[-1] <= _NEAR_THE_FLOOR * level.approximation.rounding_level():
        return True
    if _NEARLY_ALL * estimates[-1] <= records[-1]["parts"].get("rounding", 0) <= estimates[-1]:
        return True
    return _sensitivity(job, level, records[-1].get("estimator")) >= _NOISY


def causes(job: Job, level: Level) -> list[str]:
    """What amplifies rounding errors on this level, in words. Collective."""
    noise_of = EQUATIONS[job.options.equation].noise
    return noise_of(level.approximation).causes if noise_of else []


def _sensitivity(job: Job, level: Level, name: str | None) -> float:
    """‖η_T − η'_T‖ / ‖η_T‖, where η' comes from a second solve with other rounding errors."""
    estimate = job.estimators[job.options.estimator]
    if job.sharper and name == job.sharper.name:
        estimate = job.sharper.estimate
    try:
        with _shrunk(level.mesh) as twin:
            other = estimate(job.problem, job.solve(job.problem, twin, level.start))
    except (InputError, SolveError):  # a formula may have no value just outside the domain
        return 0.0
    comm, owned = level.mesh.comm, slice(level.mesh.num_owned)
    before, after = (found.indicators.x.array[owned] for found in (level.estimate, other))
    size = norm(comm, before)
    return norm(comm, before - after) / size if size > 0 else 0.0


@contextlib.contextmanager
def _shrunk(mesh: TaggedMesh) -> Iterator[TaggedMesh]:
    """The same cells, a few last digits smaller. They borrow the coordinates of `mesh`."""
    coordinates = mesh.domain.geometry.x
    original = coordinates.copy()
    coordinates *= _SHRINKAGE
    try:
        yield replace(mesh)  # without anything that was computed from the coordinates
    finally:
        coordinates[:] = original
