"""A discrete solution of an elasticity problem: a displacement and a stress."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.vector import VectorApproximation, VectorData
from estimators.estimate import BoundaryField, Estimate, Stress
from numerics import measures
from numerics.forms import Expr, integrate
from numerics.quadrature import data_degree
from numerics.spaces import cellwise
from problems.equations.lame import Elasticity, compliance, strain
from problems.fields import Field, on_mesh, sample


class ElasticityData(VectorData[Elasticity]):
    """An elasticity problem's data on one mesh. Cε = 2μ dev ε + κ tr ε I."""

    @property
    def moduli(self) -> tuple[Field, ...]:
        return (self.problem.mu, self.problem.lam)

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

    def compliance(self, tau: Expr) -> Expr:
        """C⁻¹τ."""
        return compliance(tau, self.lam, self.mu)


@dataclass(frozen=True, kw_only=True)
class ElasticityApproximation(VectorApproximation):
    """The error is ‖C^−½(σ − σ_h)‖. For a mixed method, `u` is recovered from σ_h.

    Attributes:
        sigma: σ_h. That of PEERS is not symmetric.
        stress_degree: Its polynomial degree on a cell with a constant material.
    """

    data: ElasticityData
    sigma: Expr
    stress_degree: int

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

        def density(tau: Expr) -> Expr:
            # C⁻¹τ : τ as a sum of squares, which no rounding makes negative.
            shear = ufl.inner(ufl.dev(tau), ufl.dev(tau)) / (2 * self.data.mu)
            return shear + (ufl.tr(tau) / self.mesh.dim) ** 2 / self.data.bulk

        return Stress(
            value=self.sigma,
            degree=self.stress_degree,
            density=density,
            tractions=self.data.neumann,
        )

    def true_error(self) -> float | None:
        """‖C^−½(σ − σ_h)‖, or None if the solution is unknown."""
        problem = self.data.problem
        if problem.exact is None:
            return None
        mesh, stress = self.mesh, self.stress()
        density = stress.density(problem.exact_stress(mesh) - stress.value)
        dx = measures.data_dx(mesh, data_degree(self.data.degree))
        return float(np.sqrt(integrate(density * dx)))
