"""A bound of the residual ℓ(v) − (σ, ε(v)) of a stress σ, from an equilibrated one."""

from typing import NamedTuple

import basix
import numpy as np

from estimators.approximations.elasticity import ElasticityData
from estimators.approximations.elasticity_material import PolynomialStress
from estimators.approximations.vector_loads import ProjectedLoad, Sizes
from estimators.reconstruct.stress.equilibration import EquilibratedStress, Equilibration
from meshes.bending import MILD_CHRISTOFFEL, bending
from meshes.parallel import norm, total
from numerics.enclosures.norms import Norms


class Remote(NamedTuple):
    """A term U |||v|||, for forces that must cross the body to reach its supports.

    Attributes:
        size: U.
        shares: Each owned cell's share in causing it. They add up to 1, or are all zero.
    """

    size: float
    shares: np.ndarray


class ResidualBound(NamedTuple):
    """The residual is at most Σ_T (equilibrium + rest)_T |||v|||_T + U |||v|||.

    Attributes:
        stress: σ_eq.
        equilibrium: ‖C^−½(σ_eq − σ)‖_T.
        oscillation: The terms for what σ_eq leaves of f.
        neumann: And of g.
        uncertain: For the uncertain projections of f and g.
        unbalanced: For what σ_eq leaves on a curved mesh.
        unresolved: About what of `rest` would stay at one degree more.
        leaks: Bounds (cell, facet) of the norms over ξ of tractions on the supports, beside
            `stress.reactions`. They count for a v that does not vanish there.
    """

    stress: EquilibratedStress
    equilibrium: Norms
    oscillation: Norms
    neumann: Norms
    uncertain: Remote
    unbalanced: Remote
    unresolved: np.ndarray
    leaks: np.ndarray

    @property
    def rest(self) -> np.ndarray:
        return self.oscillation.upper + self.neumann.upper

    @property
    def remote(self) -> Remote:
        """Both terms of that kind."""
        size = self.uncertain.size + self.unbalanced.size
        shares = sum(term.size * term.shares for term in (self.uncertain, self.unbalanced))
        return Remote(size, np.asarray(shares) / (size or 1.0))

    def indicators(self) -> np.ndarray:
        """Numbers whose squares add up to that of the bound. U falls to the cells that cause it."""
        local, (size, shares) = self.equilibrium.upper + self.rest, self.remote
        added = size * (2 * norm(self.stress.equilibration.mesh.comm, local) + size)
        return np.sqrt(local**2 + added * shares)


def residual_bound(
    data: ElasticityData,
    equilibration: Equilibration,
    sigma: PolynomialStress,
    load: ProjectedLoad,
    *,
    is_galerkin: bool,
    beside: float = 0.0,
) -> ResidualBound:
    """For a load at `equilibration.load_degree`; see `Equilibration.equilibrated`. Collective."""
    mesh, bound = equilibration.mesh, equilibration.inequalities.remainders
    beside = float(np.hypot(beside, norm(mesh.comm, bound(*load.remainders))))
    stress = equilibration.equilibrated(
        sigma.numerator, sigma.degree, load.forces, is_galerkin=is_galerkin, beside=beside
    )
    is_curved = mesh.is_curved[: mesh.num_owned]

    # On straight cells, what the projections leave is orthogonal to what σ_eq leaves of them.
    cells, facets = (
        np.where(is_curved, (own + given).T, np.hypot(own, given).T).T
        for own, given in zip(stress.remainders[:2], load.remainders, strict=True)
    )
    none, errors = Sizes(np.zeros_like(cells), np.zeros_like(facets)), load.remainder_errors
    uncertain, leaks = _uncertain(equilibration, load)
    unbalanced = norm(mesh.comm, stress.unbalanced)
    return ResidualBound(
        stress=stress,
        equilibrium=data.material.distances(stress, sigma),
        oscillation=Norms(bound(cells, none.facets), bound(errors.cells, none.facets)),
        neumann=Norms(bound(none.cells, facets), bound(none.cells, errors.facets)),
        uncertain=uncertain,
        unbalanced=Remote(unbalanced, _shares(equilibration, _bent(stress))),
        unresolved=bound(load.remainders.cells + errors.cells, errors.facets),
        leaks=leaks + stress.remainders.held,
    )


def _uncertain(equilibration: Equilibration, load: ProjectedLoad) -> tuple[Remote, np.ndarray]:
    """Forces of which only the norms are known, with the worst signs. And their reactions."""
    mesh, tables, errors = equilibration.mesh, equilibration.cells.tables, load.errors
    roots = np.sqrt([basix.cell.volume(shape) for shape in (tables.cell, tables.facet)])
    supply = roots[0] * errors.cells + roots[1] * errors.facets.sum(axis=1)
    # On a straight cell the rigid motions are affine, and far better known.
    is_curved = mesh.is_curved[: mesh.num_owned]
    supply = np.where(is_curved, supply, np.minimum(supply, load.resultants))
    if not total(mesh.comm, errors.cells + errors.facets.sum(axis=1)) > 0:
        return Remote(0.0, supply), errors.facets
    tractions = equilibration.balance.worst_tractions(supply)
    bounds = equilibration.inequalities.general(errors.cells, errors.facets + tractions)
    return Remote(norm(mesh.comm, bounds), _shares(equilibration, supply)), tractions


def _bent(stress: EquilibratedStress) -> np.ndarray:
    """How much each cell keeps σ_eq from settling: its δ, times how far it is from its chord."""
    mesh = stress.equilibration.mesh
    if mesh.curving is None:
        return stress.unbalanced
    bounds = bending(mesh)
    bends = np.where(bounds.is_mild, bounds.christoffel, MILD_CHRISTOFFEL)
    return (bends * stress.equilibration.cells.norms(stress.field)) ** 2 + 1e-300


def _shares(equilibration: Equilibration, weights: np.ndarray) -> np.ndarray:
    return weights / (total(equilibration.mesh.comm, weights) or 1.0)
