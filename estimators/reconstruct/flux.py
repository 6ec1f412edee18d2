"""A flux in H(div) that balances a load, near a given one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from estimators.reconstruct.balance import Drainage
from estimators.reconstruct.flux_patches import FluxPatches
from estimators.reconstruct.inputs import Flux, Load, Weight
from meshes.parallel import anywhere
from meshes.tagged import TaggedMesh
from numerics.patches.weights import energies
from numerics.spaces import from_rows
from problems.conditions import Condition, Dirichlet, of_kind, tags_of


@dataclass(frozen=True)
class EquilibratedFlux:
    """σ_h in H(div). Arrays have a row per owned cell.

    Attributes:
        patches: The problems that it came from.
        drainage: Where their defects went.
        coefficients: σ_h in `patches.tables.element`.
        defects: ∫_T (f − div σ_h) as the patches left it.
        kept: The same in the end. Only cells with reaction keep any.
        transported: ‖K^−½·‖_T of the part that carries away what the patches left unbalanced.
        drained: The outflows (cell, facet) that the drainage has added to the patches' flux.
    """

    patches: FluxPatches
    drainage: Drainage
    coefficients: np.ndarray
    defects: np.ndarray
    kept: np.ndarray
    transported: np.ndarray
    drained: np.ndarray

    @cached_property
    def function(self) -> fem.Function:
        """σ_h, held cell by cell. Collective."""
        return from_rows(self.patches.mesh, self.patches.tables.element, self.coefficients)

    def imbalance(self, source: np.ndarray, degree: int) -> np.ndarray:
        """‖r − div σ_h − its mean‖_T, for an r of any degree up to that of div σ_h.

        Args:
            source: r on each owned cell, in the basis of `polynomials`.
            degree: Its degree.
        """
        mesh, tables = self.patches.mesh, self.patches.tables
        determinants = mesh.geometry.determinants[: mesh.num_owned]
        moments = determinants[:, None] * (source @ tables.embedding(degree)[:, 1:])
        moments -= self.coefficients @ tables.divergence[:, 1:]
        return np.sqrt(np.einsum("ci,ci->c", moments, moments) / np.abs(determinants))


def equilibrate(
    mesh: TaggedMesh,
    flux: Flux,
    load: Load,
    weight: Weight,
    conditions: Sequence[Condition],
    *,
    extra_degree: int = 0,
    relax_interfaces: bool = False,
) -> EquilibratedFlux:
    """A σ_h near τ + F, with div σ_h = f and σ_h·n = −g on Γ_N. Collective.

    For every v that vanishes on Γ_D, the residual of τ is then

        (f, v) + (F, ∇v) + (g, v)_Γ_N + (τ, ∇v) = (τ + F − σ_h, ∇v) + (f − div σ_h, v).

    The nearer that residual is to zero on the hat functions, the nearer σ_h is to τ + F.

    Args:
        mesh: The mesh.
        flux: τ.
        load: f, of degree p, and F.
        weight: σ_h is near in ‖K^−½·‖. Where d dominates, ‖d^−½(f − div σ_h)‖ is only kept small.
            So is ‖h^−½(g + σ_h·n)‖ on the facets of Γ_N where h dominates.
        conditions: They cover the boundary. Each g is of degree p, from `as_normal_flux`.
        extra_degree: σ_h is in RT_p, plus curls of this many degrees more. 1 gives BDM_(p+1).
        relax_interfaces: Penalise every patch that has a cell on which d dominates, and not only
            those on all of whose cells it does.
    """
    patches = FluxPatches(mesh, flux, load, weight, conditions, extra_degree, relax_interfaces)
    coefficients, tables = patches.coefficients(), patches.tables
    signs = mesh.geometry.signs[: mesh.num_owned]
    means = patches.source[:, 0] - coefficients @ tables.divergence[:, 0]
    defects = signs * tables.integral * means

    drainage = Drainage(mesh, tags_of(of_kind(Dirichlet, conditions)), weight)
    flows, kept = drainage.carry(defects)
    coefficients += (signs[:, None] * flows) @ tables.lowest_order
    # The defects of a floating part sum to zero.
    kept = np.where(drainage.roots, 0, kept)
    of_solver = flows
    if relax_interfaces and anywhere(mesh.comm, patches.nearly_constrained):
        # What a penalty has left is not the solver's doing.
        defects = np.where(patches.nearly_constrained, 0, defects)
        of_solver, _ = drainage.carry(defects)
    transported = flow_norms(patches, of_solver, patches.curls.weights)
    return EquilibratedFlux(patches, drainage, coefficients, defects, kept, transported, flows)


def flow_norms(patches: FluxPatches, flows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """‖K^−½τ‖_T for the τ in RT_0 with these outflows (cell, facet), given K's `flux_weights`."""
    basis = patches.tables.lowest_order
    return np.sqrt(np.abs(energies(weights, basis @ patches.tables.mass @ basis.T, flows)))
