"""A discrete solution of a diffusion problem: a potential, a gradient and a flux."""

import enum
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion_data import DiffusionData
from estimators.estimate import Approximation, Stress
from estimators.reconstruct.inputs import Flux
from meshes.parallel import largest, total
from numerics import measures
from numerics.forms import Expr, integrate
from numerics.quadrature import data_degree
from problems.equations.poisson import Broken
from problems.fields import is_constant, is_zero


class Kind(enum.Enum):
    """What an approximation gets right by construction."""

    CONFORMING = "u_h is continuous"
    NONCONFORMING = "the jumps of u_h have mean zero"
    DISCONTINUOUS = "the jumps of u_h are penalised"
    MIXED = "the flux is in H(div), and in equilibrium on each cell"


@dataclass(frozen=True, kw_only=True)
class DiffusionApproximation(Approximation):
    """The error is ‖K^½(∇u − G_h)‖² + ‖d^½(u − u_h)‖².

    `degree` is the order p of convergence in h, and equals `data.degree`. The reconstructions
    take the flux from RT_p and the potential from P_(p+1).

    Attributes:
        data: The data that the method used.
        kind: What the method gets right by construction.
        u: u_h, of degree at most p.
        gradient: G_h: the cellwise gradient of u_h, or −K⁻¹σ_h for a mixed method.
        flux: σ_h ≈ −K∇u. Unless the method is mixed, the bound is sharpest if every hat function
            ψ that vanishes on Γ_D has (f − d u_h, ψ) + (g, ψ)_Γ_N + (σ_h, ∇ψ) = 0.
        flux_degree: Its polynomial degree on a cell with constant K; on rectangles, per variable.
        multiplier: For a hybridised method, λ_h as an expression on facets.
    """

    data: DiffusionData
    kind: Kind
    u: fem.Function
    gradient: Expr
    flux: Expr
    flux_degree: int
    multiplier: Expr | None = None

    @classmethod
    def from_potential(
        cls, data: DiffusionData, kind: Kind, u: fem.Function, dofs: int, flux: Expr | None = None
    ) -> "DiffusionApproximation":
        """The approximation with G_h = ∇u_h, and by default σ_h = −K∇u_h."""
        return cls(
            mesh=data.mesh,
            dofs=dofs,
            degree=data.degree,
            data=data,
            kind=kind,
            u=u,
            gradient=ufl.grad(u),
            flux=-(data.K * ufl.grad(u)) if flux is None else flux,
            flux_degree=data.degree - 1 if data.mesh.is_simplex else data.degree,
        )

    @property
    def broken(self) -> Broken:
        """u_h with G_h."""
        return Broken(self.u, self.gradient)

    def polynomial(self, flux: Expr) -> Flux:
        """A flux like σ_h as a polynomial, which has one degree more if K varies on a cell."""
        if self.data.is_piecewise_constant:
            return Flux(flux, self.flux_degree)
        degree = max(self.flux_degree, self.degree)
        return Flux(self.data.project(flux, degree, degree), degree)

    def norm(self) -> float:
        """(‖K^½G_h‖² + ‖d^½u_h‖²)^½."""
        return float(np.sqrt(abs(integrate(self.data.energy(self.broken, self.broken)))))

    def fields(self) -> dict[str, Expr]:
        """u_h and −K G_h."""
        return {"u": self.u, "flux": -(self.data.K * self.gradient)}

    def stress(self) -> Stress:
        """K G_h, in the norm weighted with K⁻¹."""
        K_inverse = self.data.K_inverse
        return Stress(
            value=self.data.K * self.gradient,
            degree=self.flux_degree,
            density=lambda tau: ufl.dot(K_inverse * tau, tau),
            tractions=self.data.neumann,
            tangential=self.data.dirichlet,
            gradient_of=lambda tau: K_inverse * tau,
        )

    def rounding_level(self) -> float:
        """The energy of noise in the last two digits of u_h's coefficients."""
        energy = self.degree**2 * total(self.mesh.comm, self.data.stiffness[: self.mesh.num_owned])
        return 3e-15 * largest(self.mesh.comm, np.abs(self.u.x.array)) * float(np.sqrt(energy))

    def true_error(self) -> float | None:
        """(‖K^½(∇u − G_h)‖² + ‖d^½(u − u_h)‖²)^½, or None if the problem does not tell."""
        problem, mesh = self.data.problem, self.mesh
        if problem.exact is None:
            return self._error_from_energy()
        error = self.broken.minus(problem.solution(mesh))
        energy = replace(self.data.energy, dx=measures.data_dx(mesh, data_degree(self.degree)))
        square = integrate(energy(error, error)) + (problem.gap(mesh) if problem.gap else 0)
        return float(np.sqrt(square))

    def _error_from_energy(self) -> float | None:
        """For zero boundary data, a constant load and no reaction, with E = ‖K^½∇u‖²:

        conforming: error² = E − 2(f, u_h) + ‖K^½∇u_h‖²;   mixed: error² = ‖K^−½σ_h‖² − E.
        """
        data, problem = self.data, self.data.problem
        vanishing = [problem.reaction, *problem.dirichlet.values(), *problem.neumann.values()]
        if (
            problem.energy is None
            or not is_constant(problem.source)
            or not all(map(is_zero, vanishing))
        ):
            return None
        if self.kind is Kind.CONFORMING:
            square = problem.energy - 2 * integrate(data.load(self.u)) + self.norm() ** 2
        elif self.kind is Kind.MIXED:
            square = self.norm() ** 2 - problem.energy
        else:
            return None
        # The last digit of the reference energy must not reach the second digit of the error.
        last_digit = 10.0 ** -len(repr(problem.energy).partition(".")[2])
        return float(np.sqrt(square)) if square > 30 * last_digit else None
