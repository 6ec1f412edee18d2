"""Cells that turn inside out when their faces are bent onto the geometry."""

import gmsh
import numpy as np

from meshes.cad.model import Shapes, cells

# A cell counts as inverted if its least Jacobian is below this share of its largest.
_LEAST_JACOBIAN = 0.01


def inverted(parts: Shapes) -> np.ndarray:
    """Gmsh's numbers of the inverted cells. Its bounds on the Jacobian hold on the whole cell."""
    numbers = cells(parts)
    least = gmsh.model.mesh.getElementQualities(numbers, "minDetJac")
    largest = gmsh.model.mesh.getElementQualities(numbers, "maxDetJac")
    return numbers[least <= _LEAST_JACOBIAN * largest]


def corners(cell: int) -> np.ndarray:
    """The vertices of a cell, as (vertex, axis)."""
    _, nodes, dim, _ = gmsh.model.mesh.getElement(cell)
    return np.array([gmsh.model.mesh.getNode(node)[0] for node in nodes[: dim + 1]])


def straighten(cell: int) -> None:
    """Move the nodes of a cell to where a straight one has them. Its neighbours share some."""
    element, nodes, dim, _ = gmsh.model.mesh.getElement(cell)
    reference = gmsh.model.mesh.getElementProperties(element)[4].reshape(-1, dim)
    first, *others = corners(cell)
    points = first + reference @ (others - first)
    for node, point in zip(nodes[dim + 1 :], points[dim + 1 :], strict=True):
        gmsh.model.mesh.setNode(node, point, [])
