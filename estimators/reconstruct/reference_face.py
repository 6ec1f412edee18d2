"""Nédélec's moments on a face of the reference tetrahedron."""

import functools
from typing import NamedTuple

import basix
import numpy as np

from numerics.quadrature import gauss
from numerics.spaces import Element, element, polynomials, tabulated

_TETRAHEDRON, _TRIANGLE = basix.CellType.tetrahedron, basix.CellType.triangle

VERTICES_OF_EDGE = np.array(basix.topology(_TETRAHEDRON)[1])
VERTICES_OF_FACE = np.array(basix.topology(_TETRAHEDRON)[2])
EDGE_BETWEEN = np.zeros((4, 4), int)
EDGE_BETWEEN[*VERTICES_OF_EDGE.T] = EDGE_BETWEEN[*VERTICES_OF_EDGE.T[::-1]] = range(6)
# A face's edges, by its own vertices. The first two are the axes of its coordinates.
ENDS = np.array([(0, 1), (0, 2), (1, 2)])


def nedelec(degree: int) -> Element:
    """Nédélec's first family on tetrahedra."""
    return element("N1curl", _TETRAHEDRON, degree, basix.LagrangeVariant.legendre)


def edges_of(faces: np.ndarray) -> np.ndarray:
    """A cell's numbers for the edges of faces that are given by three of its vertices each."""
    return EDGE_BETWEEN[faces[:, ENDS[:, 0]], faces[:, ENDS[:, 1]]]


def dofs_of(degree: int, edges: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """A cell's numbers for the dofs on three of its edges and then on a face, row by row."""
    on_edge, on_face = (np.array(dofs, int) for dofs in nedelec(degree).entity_dofs[1:3])
    return np.hstack([on_edge[edges].reshape(-1, 3 * degree), on_face[faces]])


def modes(shape: basix.CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials, as (point, mode). Those of lower degrees come first."""
    return tabulated(polynomials(shape, degree), 0, points)[0]


class ReferenceFace(NamedTuple):
    """The basis of a face and its edges. A tangential field is its products with the two axes.

    Attributes:
        values: The fields in the orthonormal polynomials, with shape (dof, mode, axis).
        curls: Their surface curls, with shape (dof, mode).
        on_edges: Their products with b − a on each edge (a, b), with shape (dof, edge, mode).
        interpolation: The map to the dofs from the first modes on the edges and then inside.
    """

    values: np.ndarray
    curls: np.ndarray
    on_edges: np.ndarray
    interpolation: np.ndarray

    def dofs(self, on_edges: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The interpolants (field, dof) of fields that are given like the basis."""
        return _moments(self.on_edges.shape[2], on_edges, values) @ self.interpolation


@functools.cache
def reference_face(degree: int) -> ReferenceFace:
    """The tables for an element's degree."""
    (dofs,) = dofs_of(degree, edges_of(VERTICES_OF_FACE[3:]), np.array([3]))

    def basis(points: np.ndarray) -> np.ndarray:
        """(derivative, point, dof, axis). Face 3 is the reference triangle in the plane z = 0."""
        table = nedelec(degree).basix_element.tabulate(1, np.pad(points, ((0, 0), (0, 1))))
        return table[:3, :, dofs, :2]

    points, weights = gauss(_TRIANGLE, 2 * degree)
    tests = weights[:, None] * modes(_TRIANGLE, degree, points)
    fields, d_dx, d_dy = basis(points)
    values, curls = np.einsum("qm,qdi->dmi", tests, fields), (d_dx[..., 1] - d_dy[..., 0]).T @ tests

    t, weights = gauss(basix.CellType.interval, 2 * degree)
    tests = weights[:, None] * modes(basix.CellType.interval, degree - 1, t)
    along = [basis(a + t * (b - a))[0] @ (b - a) for a, b in basix.geometry(_TRIANGLE)[ENDS]]
    on_edges = np.einsum("qm,eqd->dem", tests, np.array(along))
    return ReferenceFace(values, curls, on_edges, np.linalg.inv(_moments(degree, on_edges, values)))


def _moments(degree: int, on_edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """∫_e v·(b − a) q for q in P_(degree − 1), and ∫_F v q for q in P_(degree − 2)."""
    count, inner = len(values), degree * (degree - 1) // 2
    along = on_edges[..., :degree].reshape(count, 3 * degree)
    return np.hstack([along, values[:, :inner].reshape(count, 2 * inner)])
