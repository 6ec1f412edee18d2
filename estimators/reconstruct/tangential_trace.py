"""Tangential boundary data in a Nédélec space, and the size of what the space cannot hold.

The interpolant is the canonical one, so it maps gradients to gradients. Its moments are
integrated with care, and the data are evaluated on the boundary only.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap

from estimators.reconstruct.reference_face import (
    ENDS,
    VERTICES_OF_FACE,
    ReferenceFace,
    dofs_of,
    edges_of,
    nedelec,
    reference_face,
)
from meshes.errors import InputError
from meshes.parallel import anywhere, largest, local_size, shared_max, shared_sum
from meshes.tagged import TaggedMesh
from numerics.facets import curl
from numerics.forms import compile_expression
from numerics.quadrature import data_rules
from numerics.spaces import space
from problems.conditions import Condition, tags_of

# Shares of the data's size that rounding, and that quadrature, can explain.
_ROUNDING = 1e-9
_QUADRATURE = 1e-6


@dataclass(frozen=True)
class Trace:
    """The interpolant of tangential data d, and norms of δ = d − interpolant.

    Attributes:
        function: The interpolant; its dofs away from the data vanish.
        tags: Where the data hold.
        on_edges: For the six edges (a, b) of each owned cell, ‖ψ‖ and ‖ψ′‖ in L²(0, 1), where
            ψ′(t) = δ(a + t(b − a))·(b − a) and ψ(0) = 0.
        on_faces: ‖δ × n‖_F for the four faces of each owned cell.
        curl_on_faces: ‖n·curl δ‖_F, likewise.
        flaw: Why d is not the trace of a field in H(curl), if it seems not to be.
    """

    function: fem.Function
    tags: tuple[int, ...]
    on_edges: np.ndarray
    on_faces: np.ndarray
    curl_on_faces: np.ndarray
    flaw: str | None = None

    @property
    def degree(self) -> int:
        return self.function.ufl_element().degree


def tangential_trace(
    mesh: TaggedMesh, conditions: Sequence[Condition], degree: int, quadrature: int, key: str
) -> Trace:
    """Interpolate the data that the problem calls `key`. Collective."""
    function = fem.Function(space(mesh, nedelec(degree)))
    on_faces, curl_on_faces = np.zeros((2, mesh.num_owned, 4))
    if all(condition.is_zero for condition in conditions):
        on_edges = np.zeros((mesh.num_owned, 6, 2))
        return Trace(function, tags_of(conditions), on_edges, on_faces, curl_on_faces)

    # Collective, so it must not be left to the ranks that happen to have facets.
    mesh.domain.topology.create_entity_permutations()
    pieces = []
    for is_special, (cells, _) in enumerate(data_rules(mesh, quadrature)):
        reference = reference_face(degree, quadrature, mesh.features.singularity, bool(is_special))
        for condition in conditions:
            facets = mesh.facets(condition.tags)
            facets = facets[np.isin(facets[:, 0], cells)]
            pieces.append(_on_facets(mesh, condition, facets, reference))
    facets, coefficients, along, remainders, norms, curls, defects, sizes = map(
        np.concatenate, zip(*pieces, strict=True)
    )
    if anywhere(mesh.comm, ~np.isfinite(coefficients)):
        raise InputError(f"'{key}' must be finite, but it is not at a point of the boundary.")
    cells, faces = facets.T
    local_edges, dofmap = edges_of(_vertices(mesh, facets)), function.function_space.dofmap
    dofs = dofmap.list[cells[:, None], dofs_of(degree, local_edges, faces)]
    function.x.array[:] = _means(dofmap.index_map, dofs, coefficients[:, :, None])[:, 0]
    on_faces[cells, faces], curl_on_faces[cells, faces] = norms, np.nan_to_num(curls, posinf=0)

    edges = mesh.entities(1)[cells[:, None], local_edges]
    by_edge = np.zeros((local_size(mesh.index_map(1)), 2))
    np.maximum.at(by_edge, edges, remainders)
    on_edges = shared_max(mesh.index_map(1), by_edge)[mesh.entities(1)[: mesh.num_owned]]

    flaw, size = None, largest(mesh.comm, sizes)
    if anywhere(mesh.comm, ~(defects <= _QUADRATURE * size)):
        flaw = f"'{key}' jumps inside a boundary face, or is too rough to integrate there"
    jumps = np.abs(along - _means(mesh.index_map(1), edges, along)[edges]) @ reference.edge_weights
    if anywhere(mesh.comm, jumps > _ROUNDING * size):
        flaw = f"'{key}' jumps across a boundary edge, so no solution has finite energy"
    return Trace(function, tags_of(conditions), on_edges, on_faces, curl_on_faces, flaw)


def _on_facets(
    mesh: TaggedMesh, condition: Condition, facets: np.ndarray, reference: ReferenceFace
) -> tuple[np.ndarray, ...]:
    """Interpolate on each facet by itself, in the coordinates of the reference triangle."""
    values = np.zeros((len(facets), len(reference.points), 2, 3))
    if len(facets) and not condition.is_zero:
        fields = condition.value, curl(condition.value)
        both = ufl.as_matrix([[field[i] for i in range(3)] for field in fields])
        values = compile_expression(both, reference.points).eval(mesh.domain, facets.copy())
    corners = np.take_along_axis(mesh.corners(facets[:, 0]), _vertices(mesh, facets)[..., None], 1)
    sides = corners[:, ENDS[:, 1]] - corners[:, ENDS[:, 0]]
    lengths = np.linalg.norm(sides, axis=2)
    tangents, normals = sides[:, :2], np.cross(sides[:, 0], sides[:, 1])
    jacobians = np.linalg.norm(normals, axis=1)

    inside, weights = reference.inside, reference.face_weights
    d = values[:, :, 0] @ tangents.swapaxes(1, 2)
    coefficients = np.tensordot(d, reference.interpolation, 2)
    delta = d - np.tensordot(coefficients, reference.values, 1)
    delta_curl = np.einsum("fqi,fi->fq", values[:, inside, 1], normals)
    delta_curl -= coefficients @ reference.curls
    slopes = reference.along_edges(delta)
    physical = delta[:, inside] @ np.linalg.solve(tangents @ tangents.swapaxes(1, 2), tangents)
    return (
        facets,
        coefficients,
        reference.along_edges(d) / lengths[:, :, None],
        np.sqrt(np.stack([slopes @ reference.primitive, slopes], 2) ** 2 @ reference.edge_weights),
        np.sqrt((physical**2).sum(axis=2) @ weights * jacobians),
        np.sqrt(delta_curl**2 @ weights / jacobians),
        np.abs(delta_curl @ weights) / lengths.sum(axis=1),  # zero by Stokes's theorem
        np.sqrt(2 * (values[:, inside, 0] ** 2).sum(axis=2) @ weights),
    )


def _vertices(mesh: TaggedMesh, facets: np.ndarray) -> np.ndarray:
    """The cell's numbers for each facet's vertices, in the order of their global numbers.

    DOLFINx orients dofs and facet points in this order, so they need no transformation.
    """
    local = VERTICES_OF_FACE[facets[:, 1]]
    numbers = mesh.index_map(0).local_to_global(mesh.entities(0)[facets[:, :1], local].ravel())
    return np.take_along_axis(local, np.argsort(numbers.reshape(-1, 3)), 1)


def _means(index_map: IndexMap, indices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each owned or ghost index, the mean of the rows that all ranks give it, or zero."""
    sums = np.zeros((local_size(index_map), rows.shape[2] + 1))
    np.add.at(sums, indices, np.pad(rows, ((0, 0), (0, 0), (0, 1)), constant_values=1))
    sums = shared_sum(index_map, sums)
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1)
