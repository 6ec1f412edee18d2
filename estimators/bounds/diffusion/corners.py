"""Curls of a higher degree at re-entrant corners.

There, one degree more than u_h gains little: for p = 3, even the best flux in RT_p is 20 % off
while the corner holds most of the error. The corners are few, so their patches can afford more.
"""

import functools
from dataclasses import replace

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.reconstruct.flux import EquilibratedFlux
from meshes.parallel import anywhere, local_size, shared_max, shared_sum, total
from meshes.tagged import TaggedMesh
from numerics import reference
from numerics.patches.space import stream_space
from numerics.patches.weights import contract, energies
from numerics.spaces import Element

_FROM_DEGREE = 3
_EXTRA_DEGREES = 3
_WIDEST_REGULAR_ANGLE = 1.25 * np.pi


def corner_gain(
    approximation: DiffusionApproximation, flux: EquilibratedFlux
) -> np.ndarray | float:
    """How much ‖K^−½(K∇u_h + σ_h)‖²_T falls when σ_h gets those curls. Collective."""
    mesh, patches, tables = approximation.mesh, flux.patches, flux.patches.tables
    applies = approximation.kind is Kind.CONFORMING and approximation.data.problem.has_numbers
    if not (applies and mesh.dim == 2 and mesh.is_simplex and approximation.degree >= _FROM_DEGREE):
        return 0.0
    corners = _reentrant_vertices(mesh)
    if not anywhere(mesh.comm, corners):
        return 0.0
    degree = approximation.degree + _EXTRA_DEGREES
    problem = replace(patches.curls, space=stream_space(mesh.cell, degree))
    cells = np.flatnonzero(corners[mesh.entities(0)[: mesh.num_owned]].any(axis=1))
    mismatch = patches.target[cells] @ tables.flux - flux.coefficients[cells]
    loads = np.zeros((mesh.num_owned, 1, problem.space.element.dim))
    loads[cells, 0] = contract(
        problem.weights[cells], _load_table(tables.element, degree), mismatch
    )
    z = problem.solve(loads, active=corners)[cells]

    # The patches of two corners may overlap, so scale their sum to the minimum.
    linear = np.sum(loads[cells, 0] * z, axis=1)
    quadratic = energies(problem.weights[cells], problem.space.tensors, z)
    step = total(mesh.comm, linear) / (total(mesh.comm, quadratic) or 1)
    gain = np.zeros(mesh.num_owned)
    gain[cells] = 2 * step * linear - step**2 * quadratic
    return gain


@functools.cache
def _load_table(fluxes: Element, degree: int) -> np.ndarray:
    """(k, dof of σ, dof of φ) → (K⁻¹σ, curl φ)."""
    curls = reference.curls(reference.stream_element(fluxes.cell_type, degree))

    def both(points: np.ndarray) -> np.ndarray:
        return np.hstack([reference.values(fluxes)(points), curls(points)])

    return reference.tensors(fluxes.cell_type, degree, both)[:, : fluxes.dim, fluxes.dim :]


def _reentrant_vertices(mesh: TaggedMesh) -> np.ndarray:
    vertices, vertex_map = mesh.entities(0)[: mesh.num_owned], mesh.index_map(0)
    on_boundary = np.zeros(local_size(vertex_map), np.int8)
    cells, facets, _ = mesh.boundary.T
    on_boundary[vertices[cells][np.arange(3) != facets[:, None]]] = 1
    cells, local = np.nonzero(shared_max(vertex_map, on_boundary)[vertices])
    points = mesh.corners(cells) @ [1, 1j]
    tip, first, second = (points[np.arange(len(cells)), (local + i) % 3] for i in range(3))
    angles = np.zeros(len(on_boundary))
    np.add.at(angles, vertices[cells, local], np.abs(np.angle((first - tip) / (second - tip))))
    # On a curved cell the patches' weights only approximate K, so the gain would not be exact.
    angles[vertices[mesh.is_curved[: mesh.num_owned]]] = -np.inf
    return shared_sum(vertex_map, angles) > _WIDEST_REGULAR_ANGLE + 1e-9
