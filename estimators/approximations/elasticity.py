"""A discrete solution of an elasticity problem: a displacement and a stress."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.elasticity_galerkin import Galerkin
from estimators.approximations.elasticity_material import Material, PolynomialStress
from estimators.approximations.vector import VectorApproximation, VectorData
from estimators.approximations.vector_loads import VectorLoads
from estimators.cell_integrals import error_squares
from estimators.estimate import BoundaryField, Estimate, Stress
from meshes.parallel import total
from numerics import pullback
from numerics.forms import Expr
from numerics.projection import Projection, project
from numerics.spaces import cellwise, from_rows, polynomials, with_ghosts
from problems.equations.lame import Elasticity, compliance, hooke, strain
from problems.fields import Field, on_mesh, sample


class ElasticityData(VectorData[Elasticity]):
    """An elasticity problem's data on one mesh. Cε = 2μ dev ε + κ tr ε I."""

    @property
    def moduli(self) -> tuple[Field, ...]:
        return (self.problem.mu, self.problem.lam)

    @cached_property
    def material(self) -> Material:
        """C as it was given, where `mu` and `bulk` are the polynomials that methods use."""
        return Material(self)

    @cached_property
    def loads(self) -> VectorLoads:
        return VectorLoads(self)

    @cached_property
    def source(self) -> Projection:
        """Πf, and an upper bound of ‖f − Πf‖_T. Only indicators use it on a curved mesh."""
        mesh, found = self.mesh, self.loads.source(self.degree)
        if mesh.curving:
            return project(mesh, self.problem.load(mesh), self.degree)
        function = from_rows(
            mesh, polynomials(mesh.cell, self.degree, (mesh.dim,)), found.coefficients
        )
        return Projection(function, with_ghosts(mesh, found.remainder + found.norm_error))

    def load(self, v: Expr) -> ufl.Form:
        """(f, v) + (g, v)_Γ_N, with the enclosed projections."""
        return self.loads.work(v, self.degree)

    @cached_property
    def bulk(self) -> fem.Function:
        """κ = λ + 2μ/n, which unlike λ is always positive."""
        mesh, mu, lam = self.mesh, self.problem.mu, self.problem.lam
        if self.is_piecewise_constant:
            return cellwise(mesh, self.bulk_cells)
        return self.coefficient(lambda x: on_mesh(lam, mesh) + 2 * on_mesh(mu, mesh) / mesh.dim)

    @cached_property
    def bulk_cells(self) -> np.ndarray:
        """A typical κ on each cell."""
        return sample(self.problem.lam, self.mesh).mean(axis=1) + 2 * self.mu_cells / self.mesh.dim

    @property
    def lam(self) -> Expr:
        return self.bulk - 2 * self.mu / self.mesh.dim

    def shear_stress(self, u: Expr) -> Expr:
        """2μ dev ε(u)."""
        return 2 * self.mu * ufl.dev(strain(u))

    def hooke(self, u: Expr) -> Expr:
        """Cε(u)."""
        return hooke(strain(u), self.lam, self.mu)

    def compliance(self, tau: Expr) -> Expr:
        """C⁻¹τ."""
        return compliance(tau, self.lam, self.mu)


@dataclass(frozen=True, kw_only=True)
class ElasticityApproximation(VectorApproximation):
    """The error is ‖C^−½(σ − σ_h)‖. For a mixed method, `u` is recovered from σ_h.

    Attributes:
        sigma: σ_h. That of PEERS is not symmetric.
        stress_degree: Its polynomial degree on a cell with a constant material.
        galerkin: For the conforming method, the problem that it solved.
        is_polynomial: If not, σ_h is Cε(u_h) with a material that is a formula.
    """

    data: ElasticityData
    sigma: Expr
    stress_degree: int
    galerkin: Galerkin | None = None
    is_polynomial: bool = True

    @cached_property
    def polynomial(self) -> PolynomialStress:
        """σ_h, as the bounds need it."""
        if not self.is_polynomial:
            return self.data.material.stress(self.u)
        degree = self.data.quadrature_degree(self.stress_degree)
        return self.data.material.exactly(self.sigma, degree, is_of_gradient=self.is_conforming)

    def fields(self) -> dict[str, Expr]:
        """u_h, the symmetric part of σ_h in space, and its von Mises stress."""
        data = self.data
        stresses = data.problem.stress_fields(self.mesh, ufl.sym(self.sigma), data.lam, data.mu)
        return {"displacement": self.u, **stresses}

    def boundary_fields(self, estimate: Estimate) -> dict[str, BoundaryField]:
        """σ_h n, the force on the body."""
        return {"force": BoundaryField(self.sigma, total=self.force)}

    def stress(self) -> Stress:
        """σ_h, in the norm of the complementary energy."""
        return Stress(
            value=self.sigma,
            degree=self.stress_degree,
            density=lambda tau: _complementary(tau, self.data.mu, self.data.bulk),
            tractions=self.data.neumann,
        )

    def true_error(self) -> float | None:
        """‖C^−½(σ − σ_h)‖, or None if the solution is unknown."""
        problem = self.data.problem
        if problem.exact is None:
            return None
        mesh, mu, bulk = self.mesh, self.data.mu, self.data.bulk
        if not self.data.is_piecewise_constant:
            mu = on_mesh(problem.mu, mesh)
            bulk = on_mesh(problem.lam, mesh) + 2 * mu / mesh.dim
        density = _complementary(problem.exact_stress(mesh) - self.sigma, mu, bulk)
        density, sources = pullback.density(mesh, density), self.data.loads.source_enclosures
        squares = error_squares(mesh.pulled_back, density, self.data.degree, sources)
        return float(np.sqrt(total(mesh.comm, squares)))


def _complementary(tau: Expr, mu: Expr, bulk: Expr) -> Expr:
    """C⁻¹τ : τ as a sum of squares, which no rounding makes negative."""
    shear = ufl.inner(ufl.dev(tau), ufl.dev(tau)) / (2 * mu)
    return shear + (ufl.tr(tau) / tau.ufl_shape[0]) ** 2 / bulk
