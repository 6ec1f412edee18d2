"""Discrete solutions of the nonlinear problems, each with its stress and its norm."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.cell_integrals import cell_test
from estimators.estimate import Approximation, Stress
from meshes.parallel import largest
from numerics import measures
from numerics.facets import squared
from numerics.forms import Expr, integrate
from numerics.quadrature import data_degree
from numerics.spaces import cellwise
from problems.equations.lame import compliance
from problems.equations.obstacle import Obstacle
from problems.equations.plaplace import PLaplace
from problems.equations.plasticity import Plasticity
from problems.equations.two_well import TwoWell
from problems.fields import is_constant, on_mesh
from problems.minimisation import TINY, Minimisation, length, positive_part

# Restricts an expression to one side of a facet.
type Side = Callable[[Expr], Expr]


def _unrestricted(expression: Expr) -> Expr:
    return expression


@dataclass(frozen=True, kw_only=True)
class Minimiser[P: (Obstacle, PLaplace, Plasticity, TwoWell)](Approximation):
    """The P1 function of least energy.

    Attributes:
        problem: Its problem.
        data: The data that the method used.
        u: u_h.
        smoothing: The slope below which the method rounded off the stored energy.
    """

    problem: P
    data: ProblemData[Minimisation]
    u: fem.Function
    smoothing: fem.Constant

    @cached_property
    def sigma(self) -> Expr:
        """σ_h = DW(∇u_h)."""
        return self.problem.stress_at(self.mesh, ufl.grad(self.u), self.smoothing)

    def measured(self, gradient: Expr) -> Expr:
        """The field whose error counts, for a given gradient. For ∇u_h it is `stress().value`."""
        return self.problem.stress_at(self.mesh, gradient, self.smoothing)

    def distance(self, gradient: Expr) -> Expr:
        """The integrand of the error, if this were the exact gradient."""
        stress = self.stress()
        return stress.density(self.measured(gradient) - stress.value)

    def load(self) -> Expr:
        """What −div σ should equal: −∂Z/∂u with the projected source, so mostly Πf."""
        u = ufl.variable(self.u)
        return -ufl.diff(self.problem.load_energy(u, self.data.source.function), u)

    @abc.abstractmethod
    def force_density(self, force: Expr, side: Side = _unrestricted) -> Expr:
        """The integrand of the error for a misfit in σ_h·n, with the material of one side."""

    def rounding_level(self) -> float:
        """Includes the noise in the last two digits of u_h, which counts where σ_h vanishes."""
        noise = on_mesh(1e-14 * largest(self.mesh.comm, abs(self.u.x.array)), self.mesh)
        ones = on_mesh(np.ones((*self.problem.shape, self.mesh.dim)), self.mesh)
        density = self.distance(ufl.grad(self.u) + noise / measures.diameter(self.mesh) * ones)
        power = abs(integrate(density * measures.dx(self.mesh, 0)))
        return super().rounding_level() + power ** (1 / self.stress().exponent)

    def true_error(self) -> float | None:
        """The error of the stress in its own norm, or None if the exact solution is unknown."""
        problem = self.data.problem
        if problem.exact is None:
            return None
        density = self.distance(problem.exact_gradient(self.mesh))
        power = integrate(density * measures.data_dx(self.mesh, data_degree(1)))
        return max(power, 0.0) ** (1 / self.stress().exponent)


@dataclass(frozen=True, kw_only=True)
class ObstacleApproximation(Minimiser[Obstacle]):
    """The error is ‖∇(u − u_h)‖.

    Attributes:
        contact: The P1 function that is 1 at the nodes where u_h = χ, and 0 at the others.
        force: m_h ≥ 0, the lumped contact force. It is 0 at Dirichlet nodes.
    """

    contact: fem.Function
    force: fem.Function

    def fields(self) -> dict[str, Expr]:
        """u_h, the contact zone and the contact force."""
        return {"u": self.u, "contact": self.contact, "contact_force": self.force}

    def stress(self) -> Stress:
        """∇u_h, with three further parts that all vanish where the obstacle is out of reach.

        penetration² = ‖∇(χ − u_h)₊‖²,   complementarity² = ∫ m_h (u_h − χ)₊,
        lift² = Σ h_T² ‖(f + Δχ)₊‖²_T over the cells in full contact.

        The last sees a load that lifts u between nodes which all rest on the obstacle.
        """
        mesh, h = self.mesh, measures.diameter(self.mesh)
        chi = on_mesh(self.problem.obstacle, mesh)
        gap = self.u - chi
        lifting = self.data.source.function
        if not is_constant(self.problem.obstacle):
            lifting = lifting + ufl.div(ufl.grad(chi))
        # Within a cell of a contact node, the gap is wider than this only beyond a jump of χ.
        # There it would not shrink with h, although the error does.
        widest = h * (length(ufl.grad(self.u)) + length(ufl.grad(chi)))
        clearance = ufl.conditional(ufl.gt(gap, widest), widest, positive_part(gap))
        densities = {
            "penetration": ufl.conditional(ufl.lt(gap, 0), squared(ufl.grad(gap)), 0),
            "complementarity": self.force * clearance,
            "lift": self._resting * (h * positive_part(lifting)) ** 2,
        }
        w, dx = cell_test(mesh), measures.data_dx(mesh, data_degree(1))
        return Stress(
            value=ufl.grad(self.u),
            degree=0,
            density=squared,
            tractions=self.data.neumann,
            tangential=self.data.dirichlet,
            gradient_of=lambda tau: on_mesh(1.0, mesh) * tau,  # keeps its slope on the mesh
            extra={name: density * w * dx for name, density in densities.items()},
        )

    def load(self) -> Expr:
        """f, except on the cells in full contact, where the obstacle carries it."""
        return (1 - self._resting) * self.data.source.function

    def force_density(self, force: Expr, side: Side = _unrestricted) -> Expr:
        return force**2

    @cached_property
    def _resting(self) -> fem.Function:
        nodes = self.contact.function_space.dofmap.list
        return cellwise(self.mesh, self.contact.x.array[nodes].all(axis=1))


@dataclass(frozen=True, kw_only=True)
class PLaplaceApproximation(Minimiser[PLaplace]):
    """The error is ‖F(∇u) − F(∇u_h)‖, with F(G) = |G|^((p−2)/2) G."""

    def fields(self) -> dict[str, Expr]:
        """u_h and −σ_h, with the sign of the flux in diffusion."""
        return {"u": self.u, "flux": -self.sigma}

    def stress(self) -> Stress:
        """F(∇u_h) = |σ_h|^((p′−2)/2) σ_h, for which the error is a plain L² norm."""
        p = on_mesh(self.problem.p, self.mesh)
        # Boundary data are converted with |∇u_h| frozen, since F⁻¹ has no useful slope near zero.
        slope = length(ufl.grad(self.u), self.smoothing)
        stretch = ufl.conditional(ufl.gt(slope, 2 * TINY), slope ** (1 - p / 2), 1)

        def normal_part(g: Expr) -> Expr:
            return ufl.max_value(length(self.sigma), abs(g)) ** self._half_power * g

        return Stress(
            value=self.measured(ufl.grad(self.u)),
            degree=0,
            density=squared,
            tractions=[replace(g, value=normal_part(g.value)) for g in self.data.neumann],
            tangential=self.data.dirichlet,
            gradient_of=lambda tau: stretch * tau,
        )

    def measured(self, gradient: Expr) -> Expr:
        return self.problem.natural(self.mesh, gradient)

    def force_density(self, force: Expr, side: Side = _unrestricted) -> Expr:
        """The quasi-norm (|σ_h| + |r|)^(p′−2) |r|²."""
        return ((side(length(self.sigma)) + abs(force)) ** side(self._half_power) * force) ** 2

    @property
    def _half_power(self) -> Expr:
        """(p′ − 2)/2."""
        p = on_mesh(self.problem.p, self.mesh)
        return (2 - p) / (2 * (p - 1))


@dataclass(frozen=True, kw_only=True)
class PlasticityApproximation(Minimiser[Plasticity]):
    """The error is ‖C^−½(σ − σ_h)‖, with the elastic C."""

    def fields(self) -> dict[str, Expr]:
        """u_h, σ_h and its von Mises stress as in elasticity, and 1 where the material yields."""
        excess = self.problem.excess(self.mesh, ufl.grad(self.u))
        return {
            "displacement": self.u,
            **self.problem.stress_fields(self.mesh, self.sigma, *self._moduli),
            "plastic_zone": ufl.conditional(ufl.gt(excess, 0), 1.0, 0.0),
        }

    def stress(self) -> Stress:
        """σ_h, in the norm weighted with C⁻¹."""
        return Stress(
            value=self.sigma,
            degree=0,
            density=lambda tau: ufl.inner(compliance(tau, *self._moduli), tau),
            tractions=self.data.neumann,
        )

    def force_density(self, force: Expr, side: Side = _unrestricted) -> Expr:
        return squared(force) / (2 * side(self._moduli[1]))

    @cached_property
    def _moduli(self) -> tuple[Expr, Expr]:
        return on_mesh(self.problem.lam, self.mesh), on_mesh(self.problem.mu, self.mesh)


@dataclass(frozen=True, kw_only=True)
class TwoWellApproximation(Minimiser[TwoWell]):
    """The error is ‖σ − σ_h‖ in L^(4/3)."""

    def fields(self) -> dict[str, Expr]:
        """u_h, and the volume fraction of one phase in its microstructure."""
        return {"u": self.u, "volume_fraction": self.problem.volume_fraction(ufl.grad(self.u))}

    def stress(self) -> Stress:
        """σ_h, in L^(4/3)."""
        return Stress(
            value=self.sigma,
            degree=0,
            density=self.force_density,
            exponent=4 / 3,
            tractions=self.data.neumann,
        )

    def force_density(self, force: Expr, side: Side = _unrestricted) -> Expr:
        return squared(force) ** (2 / 3)
