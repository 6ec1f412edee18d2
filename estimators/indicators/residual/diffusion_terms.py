"""The weighted residuals from which the explicit estimators for diffusion are put together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from estimators.approximations.postprocessing import broken_potential
from estimators.cell_integrals import cell_test
from estimators.reconstruct.boundary_data import trace_on
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.facets import smaller, squared, tangential
from numerics.forms import Expr
from numerics.projection import field_of, project_polynomial
from numerics.quadrature import data_degree
from numerics.spaces import cellwise, rows
from problems.conditions import Condition


@dataclass(frozen=True)
class Terms:
    """Squared norms as linear forms. An interior facet gives half of its term to either side.

    With the extreme eigenvalues k_T ≤ k̄_T of K and the smallest reaction d_T on a cell,

        ρ_T = min(h_T²/k_T, 1/d_T),    ρ_F = min(h_F/k_T, 1/√(k_T d_T)),    κ_F = k̄_T + d_T h_T²

    weigh the residuals of equilibrium and of consistency. A facet takes the smaller weight of
    its two sides, which makes the estimators robust in the contrast.

    Attributes:
        approximation: The discrete solution.
        facet_test: The test function of the facet terms, if not the DG0 one of the cells.
    """

    approximation: DiffusionApproximation
    facet_test: Expr | None = None

    @property
    def data(self) -> DiffusionData:
        return self.approximation.data

    @property
    def mesh(self) -> TaggedMesh:
        return self.approximation.mesh

    @cached_property
    def gradient(self) -> Expr:
        """G_h as a polynomial on each cell."""
        gradient = self.approximation.gradient
        return self._polynomial(gradient) if self.approximation.kind is Kind.MIXED else gradient

    @cached_property
    def flux(self) -> Expr:
        """σ_h = −K G_h as a polynomial on each cell."""
        if self.approximation.kind is Kind.MIXED:
            return self.approximation.flux
        return self._polynomial(-(self.data.K * self.gradient))

    @cached_property
    def rho_cells(self) -> np.ndarray:
        """ρ_T on the owned and ghost cells."""
        stiffness = self.data.coefficients.k_range[0] / self.mesh.geometry.diameters**2
        return 1 / np.maximum(stiffness, self.data.coefficients.d_range[0])

    @cached_property
    def kappa(self) -> Expr:
        """κ_F as either side sees it."""
        reacting = self.data.coefficients.d_range[0] * self.mesh.geometry.diameters**2
        return cellwise(self.mesh, self.data.coefficients.k_range[1] + reacting)

    def imbalance(self, u: Expr) -> Expr:
        """Πf − d u − div σ_h."""
        return self.data.f - self.data.d * u - ufl.div(self.flux)

    def cells(self, u: Expr) -> ufl.Form:
        """ρ_T ‖Πf − d u − div σ_h‖²_T."""
        return self.on_cells(cellwise(self.mesh, self.rho_cells) * self.imbalance(u) ** 2)

    def oscillation(self) -> np.ndarray:
        """ρ_T ‖f − Πf‖²_T on the owned cells."""
        return (self.rho_cells * self.data.source.remainder**2)[: self.mesh.num_owned]

    def curl(self) -> ufl.Form:
        """κ_T h_T² ‖curl G_h‖²_T."""
        h = measures.diameter(self.mesh)
        return self.on_cells(self.kappa * h**2 * squared(ufl.curl(self.gradient)))

    def normal_jumps(self) -> ufl.Form:
        """ρ_F ‖[σ_h·n]‖²_F inside."""
        return self.inside(smaller(self._rho) * ufl.jump(self.flux, self.normal) ** 2)

    def neumann(self) -> ufl.Form:
        """ρ_F ‖g + σ_h·n‖²_F on Γ_N."""
        return self._mismatch(self._rho, self.data.neumann, -ufl.dot(self.flux, self.normal))

    def convection(self) -> np.ndarray:
        """On Γ_R, as (owned cell, facet): min(ρ_F, 1/h) ‖q − h u_Γ + σ_h·n‖²_F.

        A mixed method adds min(h, κ_F/h_F) ‖u* − u_Γ‖²_F, with Stenberg's u*.
        """
        approximation, robin, p = self.approximation, self.data.convection, self.data.degree
        assert robin is not None
        facets, c = robin.facets, self.data.coefficients
        sides = facets.corners - np.roll(facets.corners, 1, axis=1)
        h_F, k = np.linalg.norm(sides, axis=2).max(axis=1), c.k_range[0][facets.cells]
        rho = 1 / np.max([k / h_F, np.sqrt(k * c.d_range[0][facets.cells]), robin.least], axis=0)

        flux = trace_on(facets, project_polynomial(self.mesh, self.flux, p, p), p)
        inflow = approximation.robin_inflow(p)
        residual = inflow.polynomials + np.einsum("fmi,fi->fm", flux, facets.normals)
        squares = rho * (facets.scales * (residual**2).sum(axis=1) + inflow.moments.remainder**2)
        if approximation.kind is Kind.MIXED:
            gap = robin.trace(broken_potential(approximation))
            gap -= approximation.robin_values(p + 1).polynomials
            weight = np.minimum(robin.means, rows(self.kappa)[facets.cells, 0] / h_F)
            squares += weight * facets.scales * (gap**2).sum(axis=1)
        return robin.by_side(squares)

    def jumps(self, u: Expr) -> ufl.Form:
        """κ_F/h_F ‖[u]‖²_F inside."""
        return self.inside(smaller(self.kappa) / self.h("+") * ufl.jump(u) ** 2)

    def dirichlet(self, u: Expr) -> ufl.Form:
        """κ_F/h_F ‖u_D − u‖²_F on Γ_D."""
        return self._mismatch(self.kappa / self.h, self.data.dirichlet, u)

    def tangential_jumps(self, field: Expr) -> ufl.Form:
        """κ_F h_F ‖n × [field]‖²_F inside."""
        jump = tangential(ufl.jump(field), self.normal("+"))
        return self.inside(smaller(self.kappa) * self.h("+") * squared(jump))

    def tangential_dirichlet(self) -> ufl.Form:
        """κ_F h_F ‖n × (G_h − ∇Πu_D)‖²_F on Γ_D. The formula of u_D need have no derivative."""
        slope = ufl.dot(self.normal, ufl.grad(field_of(self.data.u_D)))
        density = self.kappa * self.h * squared(tangential(self.gradient - slope, self.normal))
        return density * self._facet_test * self.data.ds_dirichlet

    def on_cells(self, density: Expr) -> ufl.Form:
        """The integral of a density over each cell."""
        return density * cell_test(self.mesh) * self.data.dx

    def inside(self, density: Expr) -> ufl.Form:
        """The integral of a density over each interior facet."""
        return density * ufl.avg(self._facet_test) * measures.dS(self.mesh)

    @property
    def normal(self) -> Expr:
        return measures.normal(self.mesh)

    @property
    def h(self) -> Expr:
        """h_F."""
        return measures.facet_diameter(self.mesh)

    @property
    def _facet_test(self) -> Expr:
        return cell_test(self.mesh) if self.facet_test is None else self.facet_test

    @cached_property
    def _rho(self) -> Expr:
        k = self.data.coefficients.k_range[0]
        screening = cellwise(self.mesh, np.sqrt(k * self.data.coefficients.d_range[0]))
        return 1 / ufl.max_value(cellwise(self.mesh, k) / self.h, screening)

    def _mismatch(self, weight: Expr, conditions: Sequence[Condition], discrete: Expr) -> ufl.Form:
        form = ufl.Form([])
        for condition in conditions:
            ds = measures.data_ds(self.mesh, condition.tags, data_degree(self.data.degree))
            form += weight * (condition.value - discrete) ** 2 * self._facet_test * ds
        return form

    def _polynomial(self, field: Expr) -> Expr:
        """A formula for K may have no derivative, and cannot tell the sides of a facet apart."""
        return self.data.as_polynomial(field, self.data.degree)
