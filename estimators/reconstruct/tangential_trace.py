"""Tangential boundary data in a Nédélec space, and the size of what the space cannot hold.

The interpolant is the canonical one, so it maps gradients to gradients, up to the uncertainty of
its moments. The norms of the rest δ hold for the interpolant as it is computed.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from estimators.reconstruct.reference_face import dofs_of, modes, nedelec, reference_face
from estimators.reconstruct.tangential_data import TangentialData
from meshes.parallel import local_size, shared_max, shared_sum
from meshes.tagged import TaggedMesh
from numerics.quadrature import gauss
from numerics.spaces import space


class Rest(NamedTuple):
    """Norms of δ = d − interpolant, with a row per owned cell.

    Attributes:
        on_edges: For the six edges (a, b), ‖ψ‖ and ‖ψ′‖ in L²(0, 1) and |c|, where
            ψ′(t) + c = δ(a + t(b − a))·(b − a) and ψ(0) = ψ(1) = 0.
        on_faces: For the four faces, ‖δ × n‖_F and ‖n·curl δ‖_F.
    """

    on_edges: np.ndarray
    on_faces: np.ndarray


@dataclass(frozen=True)
class Trace:
    """The interpolant of tangential data d.

    Attributes:
        function: The interpolant; its dofs away from the data vanish.
        tags: Where the data hold.
        by_rule: The norms of the rest, as quadrature finds them.
        upper: Upper bounds of the true ones.
    """

    function: fem.Function
    tags: tuple[int, ...]
    by_rule: Rest
    upper: Rest

    @property
    def degree(self) -> int:
        return self.function.ufl_element().degree


def tangential_trace(
    mesh: TaggedMesh, tags: tuple[int, ...], data: Sequence[TangentialData], degree: int
) -> Trace:
    """Interpolate data that are projected onto at least this degree; no data mean 0. Collective."""
    function = fem.Function(space(mesh, nedelec(degree)))
    on_faces, on_edges = np.zeros((2, mesh.num_owned, 4, 2)), np.zeros((2, mesh.num_owned, 6, 3))
    if data:
        dofmap, reference = function.function_space.dofmap, reference_face(degree)
        fields = [_on_reference(datum) for datum in data]
        dofs = [
            dofmap.list[d.faces.cells[:, None], dofs_of(degree, d.local_edges, d.faces.local)]
            for d in data
        ]
        claims = np.concatenate([reference.dofs(field.on_edges, field.values) for field in fields])
        function.x.array[:] = _means(dofmap.index_map, np.concatenate(dofs), claims)

        by_edge = np.zeros((local_size(mesh.index_map(1)), 2, 3))
        for datum, field, own in zip(data, fields, dofs, strict=True):
            delta = field.minus(function.x.array[own], degree)
            on_faces[:, datum.faces.cells, datum.faces.local] = _face_norms(datum, delta)
            np.maximum.at(by_edge, datum.edges.ravel(), _edge_norms(datum, delta).swapaxes(0, 1))
        by_edge = shared_max(mesh.index_map(1), by_edge.reshape(-1, 6)).reshape(-1, 2, 3)
        on_edges = np.moveaxis(by_edge[mesh.entities(1)[: mesh.num_owned]], 2, 0)
    return Trace(function, tags, Rest(on_edges[0], on_faces[0]), Rest(on_edges[1], on_faces[1]))


class _Field(NamedTuple):
    """A polynomial field on each face, with arrays like those of `ReferenceFace`."""

    values: np.ndarray
    curls: np.ndarray
    on_edges: np.ndarray

    def minus(self, dofs: np.ndarray, degree: int) -> "_Field":
        """The difference from the Nédélec fields with these dofs (face, dof)."""
        difference = _Field(*(array.copy() for array in self))
        for array, basis in zip(difference, reference_face(degree)[:3], strict=True):
            array[:, *map(slice, basis.shape[1:])] -= np.tensordot(dofs, basis, 1)
        return difference


def _on_reference(datum: TangentialData) -> _Field:
    """The projections of the data, in the coordinates of the sorted vertices."""
    sides, sorting = datum.sides, _sorting(datum.degree)[*datum.order.T]
    jacobians = datum.orientations * datum.faces.scales
    along = datum.on_edges.coefficients
    return _Field(
        sorting @ datum.values.coefficients @ sides[:, :2].mT,
        (sorting @ datum.curls.coefficients)[..., 0] * jacobians[:, None],
        along.reshape(-1, 3, along.shape[1]) * np.linalg.norm(sides, axis=2, keepdims=True),
    )


@functools.cache
def _sorting(degree: int) -> np.ndarray:
    """For each order of a triangle's vertices, the map to the modes in its coordinates."""
    triangle = basix.CellType.triangle
    points, weights = gauss(triangle, 2 * degree)
    tests = weights * modes(triangle, degree, points).T
    maps = np.zeros((3, 3, 3, len(tests), len(tests)))
    for order in itertools.permutations(range(3)):
        corners = basix.geometry(triangle)[list(order)]
        given = corners[0] + points @ (corners[1:] - corners[0])
        maps[order] = tests @ modes(triangle, degree, given)
    return maps


def _face_norms(datum: TangentialData, delta: _Field) -> np.ndarray:
    """‖δ × n‖_F and ‖n·curl δ‖_F, as (by rule or upper, face, norm)."""
    axes, scales = datum.sides[:, :2], datum.faces.scales
    physical = delta.values @ np.linalg.inv(axes @ datum.frames.mT).mT
    projected = (physical**2).sum(axis=(1, 2)) * scales, (delta.curls**2).sum(axis=1) / scales
    by_rule = np.hypot(np.sqrt(projected), [datum.values.remainder, datum.curls.remainder])
    errors = np.array([datum.values.norm_error, datum.curls.norm_error])
    return np.array([by_rule.T, (by_rule + errors).T])


def _edge_norms(datum: TangentialData, delta: _Field) -> np.ndarray:
    """‖ψ‖, ‖ψ′‖ and |c|, as (by rule or upper, edge of a face, norm).

    ψ′ is the known polynomial of degree n, plus the error of its moments, plus a remainder that is
    orthogonal to P_n. Their primitives are known, and smaller by π and by 2√((n + 1)(n + 2)).
    """
    found, n = datum.on_edges, delta.on_edges.shape[2] - 1
    root_lengths = np.linalg.norm(datum.sides, axis=2).ravel() ** 0.5
    remainder, norm_error, moment_error = root_lengths * np.array(
        [found.remainder, found.norm_error, found.moment_error]
    )
    coefficients = delta.on_edges.reshape(-1, n + 1)

    # ∫₀ᵗ L_j = γ_(j+1) L_(j+1) − γ_j L_(j−1) for j ≥ 1, with γ_j = 1/(2√(4j² − 1))
    gamma = 0.5 / np.sqrt(4 * np.arange(1, n + 2) ** 2 - 1)
    primitives = gamma[1:, None] * np.eye(n, n + 2, 2) - gamma[:-1, None] * np.eye(n, n + 2)
    gain = 2 * np.sqrt((n + 1) * (n + 2))
    by_rule = np.column_stack(
        [
            np.linalg.norm(coefficients[:, 1:] @ primitives, axis=1) + remainder / gain,
            np.hypot(np.linalg.norm(coefficients, axis=1), remainder),
            np.abs(coefficients[:, 0]),
        ]
    )
    errors = [moment_error / np.pi + norm_error / gain, norm_error, found.integral_error]
    return np.array([by_rule, by_rule + np.column_stack(errors)])


def _means(index_map: IndexMap, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each owned or ghost index, the mean of the values that all ranks give it, or zero."""
    sums = np.zeros((local_size(index_map), 2))
    np.add.at(sums, indices, np.stack([values, np.ones_like(values)], axis=-1))
    sums = shared_sum(index_map, sums)
    return sums[:, 0] / np.maximum(sums[:, 1], 1)
