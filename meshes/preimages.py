"""From a point of a curved mesh back to the straight one."""

import numpy as np

from meshes.tagged import TaggedMesh

_NEWTON_STEPS = 25
# Beyond this distance from the reference cell, a cell's map means nothing.
_MARGIN = 0.5


def preimages(mesh: TaggedMesh, cells: np.ndarray, point: np.ndarray) -> np.ndarray:
    """For each cell, what its own map takes to the point, as (cell, axis).

    That is exact in and near the cell. Farther away it is some point outside the straight cell.
    """
    if mesh.curving is None:
        return np.broadcast_to(point, (len(cells), mesh.dim))
    found, own = np.tile(point.astype(float), (len(cells), 1)), mesh.curving.of(cells)
    (rows,) = np.nonzero(own.is_curved)
    found[rows] -= own.displacements[:, 0]
    origins = mesh.corners(cells[rows])[:, 0]
    bulges = np.linalg.norm(np.ptp(own.displacements, axis=1), axis=1)
    reach = 2 * (mesh.geometry.diameters[cells[rows]] + bulges)
    is_near = np.linalg.norm(found[rows] - origins, axis=1) <= reach
    near = cells[rows[is_near]]
    if len(near):
        X = _inverted(mesh, near, point, own.element.points)
        found[rows[is_near]] = origins[is_near] + (X @ mesh.geometry.jacobians[near].mT)[:, 0]
    return found


def _inverted(
    mesh: TaggedMesh, cells: np.ndarray, point: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """X as (cell, 1, X), by Newton's method from the nearest node; far outside where that fails."""
    X = nodes[np.linalg.norm(mesh.positions(cells, nodes) - point, axis=2).argmin(axis=1), None]
    rounding = 1e-14 * np.abs(point).max() / mesh.geometry.diameters[cells]
    steps, moving = np.empty_like(X), np.arange(len(cells))
    for _ in range(_NEWTON_STEPS):
        own, before = cells[moving], X[moving]
        misses = mesh.positions(own, before) - point
        steps[moving] = misses @ np.linalg.pinv(mesh.jacobians_at(own, before)[:, 0]).mT
        X[moving] = np.clip(before - steps[moving], -_MARGIN, 1 + _MARGIN)
        moving = moving[np.abs(X[moving] - before).max(axis=(1, 2)) > 1e-12 + rounding[moving]]
        if not len(moving):
            break
    has_converged = np.abs(steps).max(axis=(1, 2)) <= 1e-6 + rounding
    return np.where(has_converged[:, None, None], X, -1.0)
