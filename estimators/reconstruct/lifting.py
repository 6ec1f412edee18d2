"""The price of interpolating the Dirichlet data: |||w_D|||_T for a w_D with trace δ = u_D − s_h.

δ vanishes at the vertices. It enters each cell along rays, from each entity e on Γ_D:

    w_D = Σ_e m_e ρ_e^α δ(π_e x),

where π_e projects the cell onto e, and ρ_e falls from 1 on e to 0 on the opposite entity. A facet
has m_e = 1. In 3D an edge has m_e = 1 − (the number of the cell's Dirichlet facets that hold it),
which counts it once, also in cells that touch Γ_D along that edge only.
"""

import functools
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion_data import DiffusionData
from meshes.parallel import local_size, shared_max
from meshes.tagged import TaggedMesh
from numerics.forms import Expr, compile_expression
from numerics.quadrature import composite, gauss
from numerics.reference import facets_through
from problems.fields import is_constant, sample

_CHUNK = 200_000


class _Rays(NamedTuple):
    """For each entity (facets, then in 3D edges) and quadrature point of the reference cell."""

    feet: np.ndarray  # π_e
    of_value: np.ndarray  # δ(π_e) → w and its reference gradient
    of_gradient: np.ndarray  # the reference gradient of δ at π_e → that of w
    weights: np.ndarray


def dirichlet_term(data: DiffusionData, potential: fem.Function) -> np.ndarray:
    """|||w_D|||_T on each owned cell. Collective.

    Args:
        data: The data.
        potential: s_h, in a Lagrange space. It is continuous and equals u_D at Γ_D's nodes.
    """
    mesh = data.mesh
    squares = np.zeros(mesh.num_owned)
    if all(is_constant(datum) for datum in data.problem.dirichlet.values()):
        return squares
    conditions, counts = _dirichlet_entities(mesh, data)
    element = potential.function_space.ufl_element().basix_element
    rays = _rays(mesh.cell, element.degree)
    points = rays.feet.reshape(-1, mesh.dim)
    basis = _tabulated(potential.function_space.ufl_element(), element.degree)
    zero = fem.Constant(mesh.domain, 0.0) * ufl.SpatialCoordinate(mesh.domain)[0]
    u_D = [compile_expression(_with_gradient(c.value + zero), points) for c in data.dirichlet]

    touching = np.flatnonzero(counts.any(axis=1)).astype(np.int32)
    K, d = _upper_coefficients(data, touching)
    step = max(1, _CHUNK // len(points))
    for chunk in (slice(start, start + step) for start in range(0, len(touching), step)):
        cells = touching[chunk]
        J = mesh.geometry.jacobians[cells]
        nodal = potential.x.array[potential.function_space.dofmap.list[cells]]
        w = np.zeros((len(cells), len(rays.weights), 1 + mesh.dim))
        for index, expression in enumerate(u_D):
            mine = (conditions[cells] == index) & (counts[cells] != 0)
            used = np.flatnonzero(mine.any(axis=1))
            given = expression.eval(mesh.domain, cells[used]).reshape(len(used), *basis.shape[:3])
            for e in range(len(basis)):
                some = used[mine[used, e]]
                delta = given[mine[used, e], e]
                # A datum may have no finite derivative across the boundary. None is needed.
                across = ~np.any(J[some] @ rays.of_gradient[e, 0], axis=2)
                lost = ~np.isfinite(delta[..., 1:]) & across[:, None]
                delta[..., 1:] = np.where(lost, 0, delta[..., 1:]) @ J[some]
                delta -= np.tensordot(nodal[some], basis[e], (1, 2))
                part = delta[..., :1] * rays.of_value[e]
                part[..., 1:] += np.einsum("cqi,qij->cqj", delta[..., 1:], rays.of_gradient[e])
                w[some] += counts[cells[some], e, None, None] * part
        gradient = w[..., 1:] @ np.linalg.inv(J)
        density = np.sum(gradient @ K[chunk] * gradient, axis=2) + d[chunk, None] * w[..., 0] ** 2
        squares[cells] = density @ rays.weights * mesh.geometry.scales[cells]
    return np.sqrt(squares)


def _with_gradient(value: Expr) -> Expr:
    gradient = ufl.grad(value)
    return ufl.as_vector([value, *(gradient[i] for i in range(gradient.ufl_shape[0]))])


def _upper_coefficients(data: DiffusionData, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """K as matrices and d on some cells; their largest values where they vary."""
    K = data.K_cells[cells] if is_constant(data.problem.diffusion) else data.k_range[1][cells]
    if K.ndim == 1:
        K = K[:, None, None] * np.eye(data.mesh.dim)
    return K, sample(data.problem.reaction, data.mesh)[cells].max(axis=1)


def _dirichlet_entities(mesh: TaggedMesh, data: DiffusionData) -> tuple[np.ndarray, np.ndarray]:
    """For each owned cell and entity: the index of its condition, or −1, and m_e."""
    conditions = np.full((mesh.num_owned, mesh.sides.shape[1]), -1, np.int16)
    for index, condition in enumerate(data.dirichlet):
        conditions[tuple(mesh.facets(condition.tags).T)] = index
    counts = (conditions >= 0).astype(np.int8)
    if mesh.dim == 2:
        return conditions, counts
    holds = (facets_through(mesh.cell)[4:10] >> np.arange(4)[:, None] & 1).astype(np.int8)
    edges, edge_map = mesh.entities(1)[: mesh.num_owned], mesh.index_map(1)
    on_edges = np.full(local_size(edge_map), -1, np.int16)
    cells, facets = np.nonzero(counts)
    np.maximum.at(
        on_edges, edges[cells], np.where(holds[facets], conditions[cells, facets, None], -1)
    )
    on_edges = shared_max(edge_map, on_edges)[edges]
    return np.hstack([conditions, on_edges]), np.hstack([counts, (on_edges >= 0) - counts @ holds])


@functools.cache
def _tabulated(element: basix.ufl._ElementBase, degree: int) -> np.ndarray:
    """The basis and its gradient at the feet of the rays: (entity, point, 1 + dim, dof)."""
    feet = _rays(element.cell_type, degree).feet
    return np.array([element.basix_element.tabulate(1, on)[..., 0].swapaxes(0, 1) for on in feet])


@functools.cache
def _rays(cell: basix.CellType, degree: int) -> _Rays:
    vertices, topology = basix.geometry(cell), basix.topology(cell)
    dim = vertices.shape[1]
    if dim == 2:
        X, weights = composite(cell, 2 * degree + 6, 150)
    else:
        X, weights = gauss(cell, 2 * degree + 6)
    # δ has about degree + 1 zeros along an edge, and a harmonic function decays as fast.
    alpha = degree + 1
    feet, of_value, of_gradient = [], [], []
    for entity in topology[dim - 1] + (topology[1] if dim == 3 else []):
        corners = vertices[entity]
        if cell == basix.CellType.quadrilateral:
            along = np.abs(corners[1] - corners[0])
            slope = (2 * corners[0] - 1) * (1 - along)
            rho, foot = 1 + (X - corners[0]) @ slope, corners[0] + X * along
            jacobian = np.broadcast_to(np.diag(along), (len(X), 2, 2))
        else:
            slopes = np.vstack([-np.ones(dim), np.eye(dim)])[entity]
            barycentric = np.column_stack([1 - X.sum(axis=1), X])[:, entity]
            rho, slope = barycentric.sum(axis=1), slopes.sum(axis=0)
            foot = barycentric @ corners / rho[:, None]
            jacobian = (corners.T @ slopes - foot[:, :, None] * slope) / rho[:, None, None]
        feet.append(foot)
        of_value.append(np.column_stack([rho**alpha, np.outer(alpha * rho ** (alpha - 1), slope)]))
        of_gradient.append(rho[:, None, None] ** alpha * jacobian)
    return _Rays(np.array(feet), np.array(of_value), np.array(of_gradient), weights)
