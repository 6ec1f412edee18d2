"""A flux in H(div) that balances a load, near a given one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from estimators.reconstruct.balance import balance
from estimators.reconstruct.flux_patches import FluxPatches
from estimators.reconstruct.inputs import Flux, Load, Weight
from meshes.tagged import TaggedMesh
from numerics.patches.weights import energies
from numerics.spaces import from_rows
from problems.conditions import Condition, Dirichlet, of_kind, tags_of


@dataclass(frozen=True)
class EquilibratedFlux:
    """σ_h in H(div). Arrays have a row per owned cell.

    Attributes:
        patches: The problems that it came from.
        coefficients: σ_h in `patches.tables.element`.
        defects: ∫_T (f − div σ_h). Only cells with d > 0 keep any.
        transported: ‖K^−½·‖_T of the part that carries away what the patches left unbalanced.
    """

    patches: FluxPatches
    coefficients: np.ndarray
    defects: np.ndarray
    transported: np.ndarray

    @cached_property
    def function(self) -> fem.Function:
        """σ_h, held cell by cell. Collective."""
        return from_rows(self.patches.mesh, self.patches.tables.element, self.coefficients)

    def imbalance(self) -> np.ndarray:
        """‖f − div σ_h − its mean‖_T. It is rounding, except where d dominates."""
        mesh, tables = self.patches.mesh, self.patches.tables
        moments = self.patches.source @ tables.load[:, 1:]
        moments -= self.coefficients @ tables.divergence[:, 1:]
        squares = np.einsum("ci,ci->c", moments, moments)
        return np.sqrt(squares / mesh.geometry.scales[: mesh.num_owned])


def equilibrate(
    mesh: TaggedMesh,
    flux: Flux,
    load: Load,
    weight: Weight,
    conditions: Sequence[Condition],
    *,
    extra_degree: int = 0,
    noise: np.ndarray | float = 0.0,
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
        conditions: They cover the boundary. Each g is of degree p, from `project_on_boundary`.
        extra_degree: σ_h is in RT_p, plus curls of this many degrees more. 1 gives BDM_(p+1).
        noise: The defects up to which a cell counts as balanced.
    """
    patches = FluxPatches(mesh, flux, load, weight, conditions, extra_degree)
    coefficients, outlets = patches.coefficients(), tags_of(of_kind(Dirichlet, conditions))
    defects, correction = balance(patches, coefficients, weight, outlets, noise)
    if correction is None:
        return EquilibratedFlux(patches, coefficients, defects, np.zeros(mesh.num_owned))
    squares = energies(patches.curls.weights, patches.tables.mass, correction)
    return EquilibratedFlux(patches, coefficients + correction, defects, np.sqrt(np.abs(squares)))
