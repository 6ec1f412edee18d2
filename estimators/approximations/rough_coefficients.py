"""Coefficients that the ordinary rule does not resolve on some cells. All is collective."""

from collections.abc import Mapping

import numpy as np
import ufl

from meshes.parallel import first_point
from meshes.points import place
from numerics.enclosures import simplices
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.moments import Term, moments
from numerics.forms import Expr
from numerics.spaces import cellwise, from_rows, polynomials

# A cell counts as crossed by a jump if its smaller part is at least this share of it.
_SLIVER = 1e-6


def for_forms(
    enclosure: Enclosure, given: Expr, places: list[int], degree: int, is_adjustable: bool
) -> Expr:
    """A coefficient as given, but on subdivided cells its projection onto a degree.

    Where parameters can adjust the enclosed data, the expression is the same whether or not any
    cell is subdivided, so that their values need no other kernels.
    """
    if not (enclosure.is_subdivided or is_adjustable):
        return given
    cells, mesh, rows = enclosure.pieces, enclosure.pieces.mesh, np.empty(0)
    if enclosure.is_subdivided:
        found = moments(enclosure, [[Term(place)] for place in places], degree)
        rows = cells.on_owned_cells(found.coefficients)
    element = polynomials(mesh.cell, degree, given.ufl_shape)
    is_subdivided = ufl.gt(cellwise(mesh, cells.on_owned_cells(enclosure.subdivided)), 0.5)
    return ufl.conditional(is_subdivided, from_rows(mesh, element, rows), given)


def jump_notices(enclosure: Enclosure, coefficients: Mapping[str, list[int]]) -> list[str]:
    """Advice on the first coefficient that jumps inside cells, given their places by key."""
    mesh = enclosure.pieces.mesh
    for key, places in coefficients.items():
        if (point := first_point(mesh.comm, _jumps(enclosure, places))) is not None:
            where = place(point.round(3 - int(np.log10(mesh.extent))))
            return [
                f"'{key}' jumps inside cells, as at {where}. The bound covers that, but a mesh "
                "that follows the jump, with a region on each side, converges much faster."
            ]
    return []


def _jumps(enclosure: Enclosure, places: list[int]) -> np.ndarray:
    """Points of switches across which the ranges of a cell's leaves have a gap."""
    leaves, crossed, pieces = enclosure.leaves, enclosure.crossed, enclosure.pieces
    if leaves is None or crossed is None:
        return np.empty((0, pieces.mesh.dim))
    leaves = leaves.take((leaves.crossing < 0) & (simplices.shares(leaves.corners) > _SLIVER))
    has_gap = np.zeros(len(pieces), bool)
    for low, high in leaves.ranges[:, places].transpose(1, 2, 0):
        # Ranks stand for the ends, lifted cell by cell so that one running maximum serves.
        ranks = np.unique([low, high + 1e-2 * abs(high)], return_inverse=True)[1].reshape(2, -1)
        starts, ends = ranks + 2 * len(low) * leaves.pieces
        order = np.argsort(starts)
        is_apart = starts[order][1:] > np.maximum.accumulate(ends[order])[:-1]
        cells = leaves.pieces[order]
        has_gap[cells[1:][is_apart & (cells[1:] == cells[:-1])]] = True
    crossed = crossed.take(has_gap[crossed.pieces])
    return pieces.positions(crossed.pieces, crossed.on_switch()[:, None])[:, 0]
