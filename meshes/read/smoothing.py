"""Nodes inside a region, placed so that each cell's map is as near to a low degree as can be.

Gmsh leaves large terms of degree 3 and 4 in the maps of tetrahedra. A solution composed with
such a map converges at its proper rate only after several refinements.
"""

import functools
import math

import basix
import numpy as np

from meshes.curving import nodal_element

# A smooth map's terms fall with each degree by about the cell's size over its radius of curvature.
_DECAY = 10.0


def smooth_tetrahedra(w: np.ndarray, nodes: np.ndarray, is_outer: np.ndarray, order: int) -> None:
    """Move the nodes within inner faces and within cells. The regions stay as they are.

    Args:
        w: The displacement of each node.
        nodes: Those of each cell.
        is_outer: The mask (cell, facet) of the boundaries of the regions.
        order: That of the cells.
    """
    on_faces = nodal_element(basix.CellType.tetrahedron, order).entity_closure_dofs[2]
    faces = nodes[:, on_faces][~is_outer]
    for shape, rows in ((basix.CellType.triangle, faces), (basix.CellType.tetrahedron, nodes)):
        extension = _extension(shape, order)
        count = extension.shape[1]
        w[rows[:, count:]] = extension @ w[rows[:, :count]]


@functools.cache
def _extension(shape: basix.CellType, order: int) -> np.ndarray:
    """From the values on a simplex's boundary to those inside, which Basix lists last.

    It minimises Σ_k _DECAY^2k ‖the orthogonal polynomials of degree k‖², so it ignores orientation.
    """
    element, dim = nodal_element(shape, order), basix.geometry(shape).shape[1]
    count = element.dim - len(element.entity_dofs[dim][0])
    modes = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, order, element.points)
    degrees = np.arange(order + 1)
    weights = np.repeat(_DECAY**degrees, [math.comb(k + dim - 1, k) for k in degrees])
    weights[: math.comb(2 + dim, 2)] = 0  # so that quadratics stay as they are
    weighted = weights[:, None] * np.linalg.inv(modes.T)
    return -np.linalg.pinv(weighted[:, count:]) @ weighted[:, :count]
