"""The dual mixed formulation, which the saddle-point and the hybridised solver share.

(K⁻¹σ, τ) − (u, div τ) = −(u_D, τ·n)_Γ_D
(div σ, v) + (d u, v)  = (f, v),              σ·n = −g on Γ_N
"""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.facets import trace
from numerics.forms import Expr
from numerics.spaces import Element, element, polynomials


class Pair(NamedTuple):
    """An H(div) element of Basix, "RT" or "BDM", with the polynomials that are its divergences."""

    family: str
    cell: basix.CellType
    degree: int

    def flux(self, *, broken: bool = False) -> Element:
        """The element of σ_h. Its dofs are moments against orthonormal polynomials."""
        variant = basix.LagrangeVariant.legendre
        return element(self.family, self.cell, self.degree, variant, discontinuous=broken)

    def potential(self) -> Element:
        """The element of u_h."""
        return polynomials(self.cell, self.degree - 1)

    def num_dofs(self, mesh: TaggedMesh) -> tuple[int, int]:
        """The unknowns on all facets, and those of σ_h and u_h inside all cells. Collective."""
        per_entity = self.flux().num_entity_dofs
        return (
            per_entity[mesh.dim - 1][0] * mesh.index_map(mesh.dim - 1).size_global,
            (per_entity[mesh.dim][0] + self.potential().dim) * mesh.num_global,
        )


def flux_mass(data: DiffusionData, sigma: Expr, tau: Expr) -> ufl.Form:
    """(K⁻¹σ, τ)."""
    return ufl.dot(data.K_inverse * sigma, tau) * data.dx


def dirichlet_load(data: DiffusionData, tau: Expr) -> ufl.Form:
    """(u_D, τ·n)_Γ_D."""
    return data.u_D * ufl.dot(tau, measures.normal(data.mesh)) * data.ds_dirichlet


def neumann_dofs(data: DiffusionData, tau: Expr) -> ufl.Form:
    """The linear form whose values are the coefficients of a σ with σ·n = −Πg on Γ_N."""
    return -data.g * trace(data.mesh, tau) * data.ds_neumann


def mixed_approximation(
    data: DiffusionData,
    sigma: fem.Function,
    u: fem.Function,
    dofs: int,
    multiplier: Expr | None = None,
    robin_multiplier: np.ndarray | None = None,
) -> DiffusionApproximation:
    """The approximation with G_h = −K⁻¹σ_h."""
    return DiffusionApproximation(
        mesh=data.mesh,
        dofs=dofs,
        degree=data.degree,
        data=data,
        kind=Kind.MIXED,
        u=u,
        gradient=-(data.pointwise.K_inverse * sigma),
        flux=sigma,
        flux_degree=sigma.ufl_element().embedded_superdegree,
        multiplier=multiplier,
        robin_multiplier=robin_multiplier,
    )
