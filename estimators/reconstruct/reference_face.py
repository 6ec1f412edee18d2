"""Nédélec's moments on a face of the reference tetrahedron, with quadrature fit for data."""

import functools
from typing import NamedTuple

import basix
import numpy as np
from scipy.linalg import block_diag

from meshes.tagged import Singularity
from numerics.quadrature import composite, gauss, graded
from numerics.spaces import Element, element

_TETRAHEDRON, _TRIANGLE = basix.CellType.tetrahedron, basix.CellType.triangle

VERTICES_OF_EDGE = np.array(basix.topology(_TETRAHEDRON)[1])
VERTICES_OF_FACE = np.array(basix.topology(_TETRAHEDRON)[2])
EDGE_BETWEEN = np.zeros((4, 4), int)
EDGE_BETWEEN[*VERTICES_OF_EDGE.T] = EDGE_BETWEEN[*VERTICES_OF_EDGE.T[::-1]] = range(6)
# A face's edges, by its own vertices. The first two are the axes of its coordinates.
ENDS = np.array([(0, 1), (0, 2), (1, 2)])

_CORNERS = basix.geometry(_TRIANGLE)
_SIDES = _CORNERS[ENDS[:, 1]] - _CORNERS[ENDS[:, 0]]
# Data are read this far inside a face, since they may be unbounded on an edge.
_INSET = 1e-12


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


class ReferenceFace(NamedTuple):
    """Tangential fields are arrays (…, points, 2) of their products with a face's two axes.

    Attributes:
        points: On the reference triangle: those of each edge in turn, then those inside.
        edge_weights: The weights of one edge; the rule is symmetric.
        primitive: Maps an edge's values of ψ′ to those of ψ, if ψ vanishes at both ends.
        face_weights: The weights inside.
        values: The basis functions of the face and its edges, with shape (dofs, points, 2).
        curls: Their surface curls, with shape (dofs, points inside).
        interpolation: The map from a field to its dofs, with shape (points, 2, dofs).
    """

    points: np.ndarray
    edge_weights: np.ndarray
    primitive: np.ndarray
    face_weights: np.ndarray
    values: np.ndarray
    curls: np.ndarray
    interpolation: np.ndarray

    @property
    def inside(self) -> slice:
        return slice(3 * len(self.edge_weights), None)

    def along_edges(self, fields: np.ndarray) -> np.ndarray:
        """The products with b − a on each edge (a, b), with shape (fields, 3, points)."""
        on_edges = fields[:, : self.inside.start].reshape(-1, 3, len(self.edge_weights), 2)
        return np.einsum("feqi,ei->feq", on_edges, _SIDES)


@functools.cache
def reference_face(
    degree: int, quadrature: int, singularity: Singularity | None, is_special: bool
) -> ReferenceFace:
    """The tables for an element's degree, on ordinary cells or on those that need care."""
    t, edge_weights, primitive = _edge_rule(quadrature, singularity.grading if singularity else 1)
    if not is_special:
        inner, face_weights = gauss(_TRIANGLE, quadrature)
    elif singularity is None:
        inner, face_weights = composite(_TRIANGLE, quadrature, 400)
    else:
        inner, face_weights = graded(_TRIANGLE, quadrature, singularity.grading, True)
    outer = _CORNERS[ENDS[:, 0], None] + t[:, None] * _SIDES[:, None]
    points = np.vstack([*outer, inner])

    # ∫_e v·(b − a) q for q in P_(degree − 1), and ∫_F v q for q in P_(degree − 2)
    on_edge = np.polynomial.legendre.legvander(2 * t - 1, degree - 1).T * edge_weights
    padded = np.pad(np.kron(np.eye(3), on_edge), ((0, 0), (0, len(inner))))
    moments = [padded[:, :, None] * _SIDES.repeat(degree, axis=0)[:, None]]
    if degree > 1:
        legendre = basix.PolynomialType.legendre
        on_face = basix.tabulate_polynomials(legendre, _TRIANGLE, degree - 2, inner) * face_weights
        moments += [np.pad(on_face, ((0, 0), (3 * len(t), 0)))[..., None] * i for i in np.eye(2)]
    functionals = np.concatenate(moments)

    # Face 3 of the tetrahedron is the reference triangle in the plane z = 0.
    (dofs,) = dofs_of(degree, edges_of(VERTICES_OF_FACE[3:]), np.array([3]))
    table = nedelec(degree).basix_element.tabulate(1, np.pad(points, ((0, 0), (0, 1))))
    values, d_dx, d_dy = table[:3, :, dofs, :2].swapaxes(1, 2)
    dual = np.linalg.inv(np.tensordot(functionals, values, ((1, 2), (1, 2))))
    return ReferenceFace(
        points + _INSET * (1 / 3 - points),
        edge_weights,
        primitive,
        face_weights,
        values,
        (d_dx[..., 1] - d_dy[..., 0])[:, 3 * len(t) :],
        np.tensordot(functionals, dual, (0, 1)),
    )


def _edge_rule(degree: int, grading: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss points on each half of (0, 1), graded towards the ends, and `primitive`."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(grading * degree // 2 + 3)
    s = (nodes + 1) / 2
    t, stretch = s**grading / 2, grading * s ** (grading - 1) / 4
    cardinal = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
    from_start = stretch[:, None] * legendre.legval(nodes, legendre.legint(cardinal, lbnd=-1))
    weights = weights * stretch
    return (
        np.append(t, 1 - t[::-1]),
        np.append(weights, weights[::-1]),
        block_diag(from_start, -from_start[::-1, ::-1]),
    )
