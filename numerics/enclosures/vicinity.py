"""The leaves beside a singularity that rest on quadrature, for data with a `Role.reach`."""

import numpy as np
from scipy.spatial import KDTree

from numerics.enclosures.accuracy import least_magnitudes
from numerics.enclosures.formulas import Formulas
from numerics.enclosures.leaves import Leaves


def near_to(formulas: Formulas, leaves: Leaves, singular: Leaves, reach: float) -> np.ndarray:
    """The mask of the leaves that are near some singular ones. Collective.

    They are those within `reach` of their widths in the same piece. Where the ranges show that
    no formula hides a feature higher than its datum, it is four times as far, in any piece.
    """
    x, targets = (formulas.pieces.place(some.pieces, some.corners) for some in (leaves, singular))
    targets = np.concatenate(formulas.pieces.mesh.comm.allgather(targets.mean(axis=1)))
    if not len(targets):
        return np.zeros(len(x), bool)
    is_close = KDTree(targets).query(x.mean(axis=1))[0] <= 4 * reach * _widths(x)
    same_datum = np.array([[a == b for a in formulas.roles] for b in formulas.roles])
    heights = np.sqrt(least_magnitudes(leaves.ranges) ** 2 @ same_datum)  # (leaf, formula)
    # Terms that cancel leave no height of their own. A slope counts by its rise over the leaf.
    sizes, orders = np.array([(role.size, role.derivatives) for role in formulas.roles]).T
    heights = np.maximum(
        heights, sizes * (formulas.pieces.mesh.extent / _widths(x)[:, None]) ** orders
    )
    is_tame = (leaves.errors[..., 0] <= heights).all(axis=1)
    return (is_close & is_tame) | _in_the_same_piece(leaves, singular, reach)


def excused(formulas: Formulas, leaves: Leaves) -> Leaves:
    """The leaves without their errors near a singularity, unless a switch crosses. Collective."""
    roles = dict.fromkeys(role for role in formulas.roles if role.reach)
    errors = leaves.errors.copy() if roles else leaves.errors
    for role in roles:
        own = np.array([other == role for other in formulas.roles])
        singular = leaves.take(leaves.is_unbounded[:, own].any(axis=1))
        is_near = near_to(formulas, leaves, singular, role.reach) & (leaves.crossing < 0)
        errors[np.outer(is_near, own)] = 0
    return leaves._replace(errors=errors)


def _in_the_same_piece(leaves: Leaves, singular: Leaves, reach: float) -> np.ndarray:
    if not len(singular.pieces):
        return np.zeros(len(leaves.pieces), bool)
    # A further coordinate keeps the pieces apart.
    own, targets = (
        np.column_stack([some.corners.mean(axis=1), (2 * reach + 1) * some.pieces])
        for some in (leaves, singular)
    )
    distances, nearest = KDTree(targets).query(own)
    return distances <= reach * _widths(leaves.corners) + _widths(singular.corners)[nearest] / 2


def _widths(corners: np.ndarray) -> np.ndarray:
    """The diagonals of the bounding boxes."""
    return np.linalg.norm(np.ptp(corners, axis=1), axis=1)
