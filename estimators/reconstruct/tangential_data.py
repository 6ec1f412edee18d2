"""The tangential part of a boundary datum d, enclosed and projected on each face and its edges.

On a curved mesh d stands for Fᵀ d∘Φ, which has the same integrals along the straight edges.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import ufl

from estimators.reconstruct.boundary_data import FacetMoments, as_normal_flux
from estimators.reconstruct.reference_face import ENDS, VERTICES_OF_FACE, edges_of
from meshes.errors import InputError
from meshes.parallel import anywhere
from meshes.tagged import TaggedMesh
from numerics import measures, pullback
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments, Term, moments
from numerics.enclosures.pieces import Pieces
from numerics.facets import curl
from numerics.forms import Expr
from numerics.quadrature import ON_CURVED_FACES, data_degree
from problems.conditions import Condition
from problems.continuity import NEGLIGIBLE, resolution_of, rounding_level

# The places of the formulas on the faces: d along two orthonormal tangents, and n·curl d.
TANGENTIAL, _CURL = [0, 1], 2
# Fields are singular along re-entrant edges; see `Role`.
REACH = 2.0
# A projection of this degree leaves little of the primitive along an edge.
_EDGE_DEGREE = 15


class TangentialData(NamedTuple):
    """One condition, in the cells of one shape. Arrays have a row per face.

    Attributes:
        enclosure: The formulas on the faces.
        degree: That of the projections on them.
        order: Sorts a face's vertices by their global numbers. DOLFINx orients dofs in this order.
        frames: Two orthonormal tangents, with shape (face, 2, axis).
        values: The projection of the tangential part, as vectors in space.
        curls: That of n·curl d, with n the cross product of the tangents.
        on_edges: That of d·t on the edges `ENDS` of the sorted vertices, with rows (face, edge).
        is_singular: Whether d·t has no finite range on an edge, with shape (face, edge).
        resolution: The least distance at which points are told apart.
        rounding: The difference of values that rounding can explain.
    """

    enclosure: Enclosure
    degree: int
    order: np.ndarray
    frames: np.ndarray
    values: Moments
    curls: Moments
    on_edges: Moments
    is_singular: np.ndarray
    resolution: float
    rounding: float

    @property
    def faces(self) -> Pieces:
        return self.enclosure.pieces

    @property
    def sides(self) -> np.ndarray:
        """b − a for each edge (a, b), with shape (face, edge, axis)."""
        return _sides(self.faces, self.order)

    @property
    def orientations(self) -> np.ndarray:
        """+1 if the sorted vertices run round n, and otherwise −1."""
        return np.sign(self.order[:, ENDS[:, 1]] - self.order[:, ENDS[:, 0]]).prod(axis=1)

    @property
    def local_edges(self) -> np.ndarray:
        """The cell's numbers for the edges."""
        return edges_of(_vertices(self.faces, self.order))

    @property
    def edges(self) -> np.ndarray:
        """The rank's numbers for them."""
        return self.faces.mesh.entities(1)[self.faces.cells[:, None], self.local_edges]


@dataclass(frozen=True)
class _Rims(Pieces):
    """Edges, each as the limit from within a face, whose normal the data may use."""

    face_normals: np.ndarray

    @property
    def normals(self) -> np.ndarray:
        return self.face_normals


def tangential_data(
    mesh: TaggedMesh,
    condition: Condition,
    degree: int,
    enclose: Callable[[Formulas, int], Enclosure],
) -> list[TangentialData]:
    """Enclose a datum as given, and project it onto polynomials of a degree. Collective."""
    mesh = mesh.pulled_back
    d, curl_d = with_curl(mesh, condition.value)
    faces = Pieces.of_boundary(mesh, condition.tags)
    rounding = max(rounding_level(mesh, replace(condition, value=d)), 0.0)
    role = Role(f"'{condition.key}'", size=rounding / NEGLIGIBLE, reach=REACH)
    limits = resolution_of(mesh, faces.corners), rounding
    return [
        _on_faces(own, d, curl_d, role, degree, enclose, *limits)
        for own in faces.by_shape()
        if mesh.curving is None or anywhere(mesh.comm, len(own) > 0)
    ]


def with_curl(mesh: TaggedMesh, datum: Expr) -> tuple[Expr, Expr]:
    """A datum pulled back, and a vector whose normal part is the surface curl of that."""
    d = pullback.covariant(mesh, datum)
    if measures.has_normal(datum):  # UFL takes n for constant, until it is pulled back
        return d, curl(d)
    return d, pullback.contravariant(mesh, curl(datum))


def _on_faces(
    faces: Pieces,
    d: Expr,
    curl_d: Expr,
    role: Role,
    degree: int,
    enclose: Callable[[Formulas, int], Enclosure],
    resolution: float,
    rounding: float,
) -> TangentialData:
    mesh = faces.mesh
    vertices = mesh.entities(0)[faces.cells[:, None], VERTICES_OF_FACE[faces.local]]
    order = np.argsort(mesh.index_map(0).local_to_global(vertices.ravel()).reshape(-1, 3))

    rule = data_degree(degree) + ON_CURVED_FACES * faces.may_be_curved
    axes = faces.axes()
    first, normals = _unit(axes[:, 0]), _unit(np.cross(axes[:, 0], axes[:, 1]))
    frames = np.stack([first, np.cross(normals, first)], axis=1)
    formulas = Formulas(faces)
    for tangents in frames.swapaxes(0, 1):
        formulas.add_along(d, tangents, role)
    curl_role = role._replace(
        name=f"the surface curl of {role.name}", size=role.size / mesh.extent, derivatives=1
    )
    formulas.add_along(curl_d, normals, curl_role)
    on_faces = enclose(formulas, rule)

    values = moments(on_faces, [[Term(place)] for place in TANGENTIAL], degree)
    values = values._replace(coefficients=values.coefficients @ frames)
    curls = moments(on_faces, [[Term(_CURL)]], degree)
    # Intervals cannot see that the unbounded terms in the curl of a singular gradient cancel.
    # On a face with such a place, the curl rests on quadrature, as the singularity's notice says.
    is_proved = ~_is_unbounded(on_faces, _CURL)
    curls = curls._replace(norm_error=np.where(is_proved, curls.norm_error, 0))

    rims, is_reversed = _rims(on_faces, order, resolution)
    formulas = Formulas(rims)
    formulas.add_along(d, _unit(_sides(faces, order)).reshape(-1, 3), role)
    edge_degree = max(degree, _EDGE_DEGREE)
    along = enclose(formulas, 2 * edge_degree)
    on_edges = moments(along, [[Term(0)]], edge_degree)
    signs = np.where(is_reversed[:, None], -1, 1) ** np.arange(edge_degree + 1)
    on_edges = on_edges._replace(coefficients=signs[..., None] * on_edges.coefficients)

    if anywhere(mesh.comm, ~np.isfinite(np.append(values.remainder, on_edges.remainder))):
        raise InputError(f"{role.name} must be finite, but it is not at a point of the boundary.")
    is_singular = _is_unbounded(along, 0).reshape(-1, 3)
    return TangentialData(
        on_faces, degree, order, frames, values, curls, on_edges, is_singular, resolution, rounding
    )


def projected(mesh: TaggedMesh, data: list[TangentialData], degree: int) -> Expr:
    """The tangential data projected face by face, for forms on the boundary. Collective."""

    def component(datum: TangentialData, axis: int) -> FacetMoments:
        own = datum.values.coefficients[:, : (degree + 1) * (degree + 2) // 2, [axis]]
        return FacetMoments(datum.faces, degree, datum.values._replace(coefficients=own))

    return ufl.as_vector(
        [as_normal_flux(mesh, [component(d, axis) for d in data], degree) for axis in range(3)]
    )


def _rims(on_faces: Enclosure, order: np.ndarray, resolution: float) -> tuple[Pieces, np.ndarray]:
    """Each face's edges, and whether their coordinate runs against the sorted vertices.

    They are moved a hair into the face, since a formula may switch or be unbounded along an edge.
    A single end at which it is unbounded stays, so that the enclosure finds the singularity.
    """
    faces = on_faces.pieces
    ends = np.sort(order[:, ENDS], axis=2)  # (face, edge, end), as the cell orders them
    rows = np.arange(len(faces))
    is_pole = _poles(on_faces)[rows[:, None, None], ends]
    stays = is_pole & ~is_pole.all(axis=2, keepdims=True)

    corners = faces.corners[rows[:, None, None], ends]
    inwards = _unit(faces.corners.mean(axis=1)[:, None, None] - corners)
    moved = corners + np.where(stays[..., None], 0, resolution * inwards)
    rims = _Rims(
        faces.mesh,
        1,
        faces.cells.repeat(3),
        edges_of(_vertices(faces, order)).ravel(),
        corners.reshape(-1, 2, 3),
        faces.normals.repeat(3, axis=0),
        is_straight=faces.is_straight,
    ).moved(moved.reshape(-1, 2, 3))
    return rims, (order[:, ENDS[:, 0]] > order[:, ENDS[:, 1]]).ravel()


def _poles(on_faces: Enclosure) -> np.ndarray:
    """The mask (face, vertex) of the vertices beside which the datum has no finite range."""
    mask = np.zeros((len(on_faces.pieces), 3), bool)
    if (leaves := on_faces.leaves) is not None:
        leaves = leaves.take(leaves.is_unbounded[:, TANGENTIAL].any(axis=1))
        offsets = leaves.corners[:, :, None] - np.eye(3, 2, -1)  # (leaf, corner, vertex, ξ)
        np.logical_or.at(mask, leaves.pieces, (np.abs(offsets) < 1e-12).all(axis=3).any(axis=1))
    return mask


def _is_unbounded(enclosure: Enclosure, place: int) -> np.ndarray:
    """The mask of the pieces on which a formula has no finite range."""
    mask = np.zeros(len(enclosure.pieces), bool)
    if (leaves := enclosure.leaves) is not None:
        mask[leaves.pieces[leaves.is_unbounded[:, place]]] = True
    return mask


def _vertices(faces: Pieces, order: np.ndarray) -> np.ndarray:
    return np.take_along_axis(VERTICES_OF_FACE[faces.local], order, axis=1)


def _sides(faces: Pieces, order: np.ndarray) -> np.ndarray:
    corners = np.take_along_axis(faces.corners, order[..., None], axis=1)
    return corners[:, ENDS[:, 1]] - corners[:, ENDS[:, 0]]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
