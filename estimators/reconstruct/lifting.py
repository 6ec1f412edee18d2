"""The price of interpolating the Dirichlet data: |||w_D|||_T for a w_D with trace δ = u_D − s_h.

δ vanishes at the vertices. It enters each cell along rays, from each entity e on Γ_D:

    w_D = Σ_e m_e w_e,     w_e = ρ^α δ(ξ),     ρ = λ_0 + … + λ_k,     ξ_i = λ_i/ρ,

with the barycentric coordinates λ_i of e's vertices. A facet has m_e = 1. In 3D an edge has
m_e = 1 − (the number of the cell's Dirichlet facets that hold it), which counts it once, also in
cells that touch Γ_D along that edge only. The gradient is

    ∇w_e = ρ^(α−1) (α δ ∇ρ + Σ_i ∂δ/∂ξ_i (∇λ_i − ξ_i ∇ρ)).

Over the cell, ρ and ξ are independent, so each norm of w_e is one of δ on e times a mean of a power
of ρ. On a parallelogram, the rays fill a triangle within it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from estimators.reconstruct.rays import barycentric_gradients, mean_power
from meshes.parallel import local_size, shared_max
from meshes.tagged import TaggedMesh
from numerics.enclosures.enclosure import Block, Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces
from numerics.reference import facets_through
from problems.conditions import Dirichlet

# s_h and its derivatives in ξ at the points of a block, with shape (1 + k, set, point).
type Trace = Callable[[Block], np.ndarray]


class Rays(NamedTuple):
    """Entities with m_e, and in an enclosure u_D and its derivatives along their axes."""

    enclosure: Enclosure
    multiplicities: np.ndarray


def dirichlet_formulas(
    mesh: TaggedMesh, conditions: Sequence[Dirichlet], size: float
) -> list[tuple[Formulas, np.ndarray]]:
    """What `Rays` are made of, for the data that are not constant. Collective."""
    varying = [not isinstance(condition.value, fem.Constant) for condition in conditions]
    found = []
    for dim, owners, multiplicities in dirichlet_entities(mesh, conditions) if any(varying) else ():
        for index in np.flatnonzero(varying).tolist():
            chosen = (owners == index) & (multiplicities != 0)
            formulas = Formulas(pieces := Pieces.of_entities(mesh, dim, np.argwhere(chosen)))
            (value,) = formulas.add(conditions[index].value, Role("'dirichlet'", size=size))
            role = Role("the slope of 'dirichlet'", factor_degree=1, size=size / mesh.extent)
            for axis in pieces.axes().swapaxes(0, 1):
                formulas.add_derivative(value, axis / np.linalg.norm(axis, axis=1)[:, None], role)
            found.append((formulas, multiplicities[chosen]))
    return found


def trace_of(potential: fem.Function, component: int = 0) -> Trace:
    """That of a Lagrange function, or of one of its components."""

    def trace(block: Block) -> np.ndarray:
        values = block.evaluate(potential, derivatives=1)[:, component]
        axes = block.formulas.pieces.axes(reference=True)[block.pieces]
        return np.concatenate([values[:1], np.einsum("ski,isq->ksq", axes, values[1:])])

    return trace


def lifting_norms(
    mesh: TaggedMesh, rays: Sequence[Rays], trace: Trace, K: np.ndarray, d: np.ndarray, decay: int
) -> Norms:
    """|||w_D|||_T on each owned cell.

    Args:
        mesh: The mesh.
        rays: The data.
        trace: s_h, which is continuous and equals u_D at the vertices of Γ_D.
        K: Scalars or matrices that bound K on each cell from above.
        d: The same for d.
        decay: α in 3D, where neighbours must agree on it. In 2D each edge takes its best.
    """
    norms = np.zeros((2, mesh.num_owned))
    for enclosure, multiplicities in rays:
        cells = enclosure.pieces.cells
        found = _entity_norms(enclosure, trace, K[cells], d[cells], decay)
        np.add.at(norms.T, cells, (np.abs(multiplicities) * np.array(found)).T)
    return Norms(*norms)


def _entity_norms(
    enclosure: Enclosure, trace: Trace, K: np.ndarray, d: np.ndarray, decay: int
) -> Norms:
    """|||w_e|||_T. With V = Σ_i ∂δ/∂ξ_i (∇λ_i − ξ_i ∇ρ), all gradients in the metric of K."""
    pieces, lengths = enclosure.pieces, np.linalg.norm(enclosure.pieces.axes(), axis=2)
    gradients, volumes = barycentric_gradients(pieces)
    # Lᵀ∇λ_i, for K = L Lᵀ
    gradients = (
        gradients * np.sqrt(K)[:, None, None] if K.ndim == 1 else gradients @ np.linalg.cholesky(K)
    )
    rho = gradients.sum(axis=1)
    steepness = np.linalg.norm(rho, axis=1)
    # ∇λ_i − ξ_i ∇ρ is longest where ξ_i is 0 or 1.
    ends = np.array([gradients[:, 1:], gradients[:, 1:] - rho[:, None]])
    longest = np.linalg.norm(ends, axis=3).max(axis=0)

    # The means over e of δ², δ ∇ρ·V and |V|², and of the squared uncertainties of δ and V.
    means = np.zeros((5, len(pieces)))
    for block in enclosure.blocks():
        own, s_h = block.pieces, trace(block)
        delta = block.values[0] - s_h[0]
        slopes = lengths[own].T[..., None] * block.values[1:] - s_h[1:]  # (ξ, set, point)
        xi = np.moveaxis(np.broadcast_to(block.points, (*delta.shape, pieces.dim)), 2, 0)
        V = np.einsum("ksq,ski->sqi", slopes, gradients[own, 1:])
        V -= (slopes * xi).sum(axis=0)[..., None] * rho[own, None]
        sums = block.integrate(
            np.array([delta**2, delta * (V @ rho[own, :, None])[..., 0], (V**2).sum(axis=2)])
        )

        of_slopes = block.error(list(range(1, 1 + pieces.dim)), block.degree // 2 - 1)
        errors = (
            block.error(0, block.degree // 2),
            (of_slopes * (lengths * longest)[own]).sum(axis=1),
        )
        uncertain = (2 * np.array(errors)) ** 2 * block.weights.sum(axis=-1)
        np.add.at(means.T, own, np.vstack([sums, uncertain]).T)
    delta_squared, mixed, V_squared, *uncertain = means / basix.cell.volume(pieces.shape)
    delta_error, V_error = np.sqrt(uncertain)

    alpha = np.full(len(pieces), float(decay))
    if pieces.mesh.dim == 2:
        delta_size = np.sqrt(delta_squared) + delta_error
        pull = np.hypot(np.sqrt(V_squared) + V_error, np.sqrt(d) * delta_size)
        np.divide(pull, steepness * delta_size, out=alpha, where=delta_size > 0)
        alpha = np.clip(alpha, 0.5, 1e12)

    def squares(gradient: np.ndarray, value: np.ndarray) -> np.ndarray:
        powers = mean_power(np.array([2 * alpha - 2, 2 * alpha]), pieces.dim, pieces.mesh.dim)
        return volumes * (powers[0] * gradient**2 + d * powers[1] * value**2)

    gradient = (alpha * steepness) ** 2 * delta_squared + 2 * alpha * mixed + V_squared
    gradient, value = np.sqrt(np.maximum(gradient, 0)), np.sqrt(delta_squared)
    upper = squares(gradient + alpha * steepness * delta_error + V_error, value + delta_error)
    return Norms.between(squares(gradient, value), upper)


def dirichlet_entities(
    mesh: TaggedMesh, conditions: Sequence[Dirichlet]
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """For facets, and in 3D edges: the condition or −1, and m_e, as (owned cell, entity)."""
    on_facets = np.full((mesh.num_owned, mesh.sides.shape[1]), -1, np.int16)
    for index, condition in enumerate(conditions):
        on_facets[tuple(mesh.facets(condition.tags).T)] = index
    is_dirichlet = (on_facets >= 0).astype(np.int8)
    if mesh.dim == 2:
        return [(1, on_facets, is_dirichlet)]

    edge_bits = facets_through(mesh.cell)[4:10]
    holds = ((edge_bits >> np.arange(4)[:, None]) & 1).astype(np.int8)  # (facet, edge)
    edges, edge_map = mesh.entities(1)[: mesh.num_owned], mesh.index_map(1)
    by_edge = np.full(local_size(edge_map), -1, np.int16)
    cells, facets = np.nonzero(is_dirichlet)
    np.maximum.at(
        by_edge, edges[cells], np.where(holds[facets], on_facets[cells, facets, None], -1)
    )
    on_edges = shared_max(edge_map, by_edge)[edges]
    return [(2, on_facets, is_dirichlet), (1, on_edges, (on_edges >= 0) - is_dirichlet @ holds)]
