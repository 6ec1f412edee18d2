"""A discrete solution of a Stokes problem: a velocity and a pressure."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.vector import VectorApproximation, VectorData
from estimators.estimate import BoundaryField, Estimate, Stress
from numerics import measures
from numerics.forms import Expr, integrate
from numerics.quadrature import data_degree
from problems.equations.stokes import Stokes
from problems.fields import Field


class StokesData(VectorData[Stokes]):
    """A Stokes problem's data on one mesh."""

    @property
    def moduli(self) -> tuple[Field, ...]:
        return (self.problem.viscosity,)

    def shear_stress(self, u: Expr) -> Expr:
        """μ∇u, or 2μ ε(u)."""
        return self.mu * self.problem.shear(u)

    @property
    def shear_bound(self) -> int:
        return 1 if self.problem.form == "gradient" else 2


@dataclass(frozen=True, kw_only=True)
class StokesApproximation(VectorApproximation):
    """The error is ‖μ^½∇(u − u_h)‖² + ‖μ^−½(p − p_h)‖², with gradients taken cell by cell."""

    data: StokesData
    p: fem.Function

    def fields(self) -> dict[str, Expr]:
        """u_h and p_h."""
        return {"velocity": self.u, "pressure": self.p}

    def boundary_fields(self, estimate: Estimate) -> dict[str, BoundaryField]:
        """u_h·n, and σ_h n, the force on the fluid."""
        notice = None
        if self.data.problem.form == "gradient":
            notice = (
                "Forces use the stress of the gradient form, viscosity * grad u - p I. That is the "
                'physical force on walls at rest; elsewhere it needs form = "symmetric".'
            )
        force = BoundaryField(self.stress().value, notice, self.force)
        return {"outflow": BoundaryField(self.u), "force": force}

    def stress(self) -> Stress:
        """σ_h = τ(u_h) − p_h I, in the norm weighted with 1/μ."""
        return Stress(
            value=self.data.shear_stress(self.u) - self.p * ufl.Identity(self.mesh.dim),
            degree=self.degree - 1,
            density=lambda tau: ufl.inner(tau, tau) / self.data.mu,
            tractions=self.data.neumann,
        )

    def norm(self) -> float:
        """(‖μ^½∇u_h‖² + ‖μ^−½p_h‖²)^½."""
        mu, gradient = self.data.mu, ufl.grad(self.u)
        density = mu * ufl.inner(gradient, gradient) + self.p**2 / mu
        return float(np.sqrt(integrate(density * measures.dx(self.mesh, 2 * self.degree))))

    def true_error(self) -> float | None:
        """(‖μ^½∇(u − u_h)‖² + ‖μ^−½(p − p_h)‖²)^½, or None if u or p is unknown."""
        problem = self.data.problem
        if problem.exact is None or problem.exact_pressure is None:
            return None
        data, mesh = self.data, self.mesh
        dx = measures.data_dx(mesh, data_degree(data.degree))
        velocity = ufl.grad(problem.solution(mesh) - self.u)
        # Where the pressure is free up to a constant, the one given need not have mean zero.
        mean = data.per_enclosed_volume(lambda inside: inside * problem.pressure(mesh) * dx)
        pressure = problem.pressure(mesh) - mean - self.p
        density = data.mu * ufl.inner(velocity, velocity) + pressure**2 / data.mu
        return float(np.sqrt(integrate(density * dx)))
