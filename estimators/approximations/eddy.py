"""A discrete solution of an eddy current problem, and the data that it was computed from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.estimate import Approximation, Stress
from estimators.reconstruct.tangential_trace import Trace, tangential_trace
from numerics import measures
from numerics.forms import Expr, integrate
from numerics.quadrature import data_degree
from numerics.spaces import cellwise
from problems.conditions import Condition
from problems.equations.eddy import Eddy
from problems.fields import Field, is_constant, on_mesh, sample

_EXTRA_QUADRATURE = 4


@dataclass(frozen=True)
class Energy:
    """The inner product (α curl v, curl w) + (β v, w), with curls taken cell by cell.

    Attributes:
        alpha: α.
        beta: β.
        maxima: The largest α and β on each cell; sampled, unless they are constant there.
        dx: The measure for forms with them.
        extra_quadrature: The degrees that a rule should add for them.
    """

    alpha: Expr
    beta: Expr
    maxima: np.ndarray
    dx: ufl.Measure
    extra_quadrature: int = 0

    def product(self, v: Expr, w: Expr) -> Expr:
        """The integrand."""
        return self.alpha * ufl.dot(ufl.curl(v), ufl.curl(w)) + self.beta * ufl.dot(v, w)


@dataclass(frozen=True)
class EddyData(ProblemData[Eddy]):
    """A problem's data on one mesh, for a method of some degree. Every property is collective."""

    _traces: dict[tuple[str, int], Trace] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether μ and σ are constant on each region."""
        return is_constant(self.problem.permeability) and is_constant(self.problem.conductivity)

    @cached_property
    def primal(self) -> Energy:
        """The energy of u: α = 1/μ and β = σ."""
        return self._energy(self.problem.permeability, self.problem.conductivity)

    @cached_property
    def dual(self) -> Energy:
        """The energy of H = μ⁻¹curl u: α = 1/σ and β = μ."""
        return self._energy(self.problem.conductivity, self.problem.permeability)

    @property
    def mu(self) -> Expr:
        return self.dual.beta

    @property
    def sigma(self) -> Expr:
        return self.primal.beta

    def dirichlet_trace(self, degree: int) -> Trace:
        """u_D in the Nédélec space of a degree."""
        return self._trace(self.dirichlet, degree, "dirichlet")

    def neumann_trace(self, degree: int) -> Trace:
        """n × g, the tangential part of H on Γ_N, in the Nédélec space of a degree."""
        normal = measures.normal(self.mesh)
        turned = [replace(g, value=ufl.cross(normal, g.value)) for g in self.neumann]
        return self._trace(turned, degree, "neumann")

    def _trace(self, conditions: Sequence[Condition], degree: int, key: str) -> Trace:
        if (key, degree) not in self._traces:
            order = data_degree(max(degree, self.degree + 1))
            self._traces[key, degree] = tangential_trace(self.mesh, conditions, degree, order, key)
        return self._traces[key, degree]

    def _energy(self, inverse_alpha: Field, beta: Field) -> Energy:
        mesh = self.mesh
        alpha_max = 1 / sample(inverse_alpha, mesh).min(axis=1)
        maxima = np.column_stack([alpha_max, sample(beta, mesh).max(axis=1)])  # (cell, 2)
        if self.is_piecewise_constant:
            # In this shape all problems, primal and dual, share their compiled forms.
            weights = cellwise(mesh, maxima)
            return Energy(weights[0], weights[1], maxima, measures.dx(mesh))
        dx = measures.dx(mesh, 2 * self.degree + _EXTRA_QUADRATURE)
        alpha = 1 / on_mesh(inverse_alpha, mesh)
        return Energy(alpha, on_mesh(beta, mesh), maxima, dx, _EXTRA_QUADRATURE)


@dataclass(frozen=True)
class Penalty:
    """The weights γ_F with which a method penalises tangential jumps, as facet expressions."""

    interior: Expr
    boundary: Expr


@dataclass(frozen=True, kw_only=True)
class EddyApproximation(Approximation):
    """The error is ‖μ^−½ curl(u − u_h)‖² + ‖σ^½(u − u_h)‖², with curls taken cell by cell.

    Attributes:
        data: The data that the method used.
        u: u_h, of degree at most `degree`.
        trace: The Dirichlet data as the method imposed them.
        penalty: None if u_h is in H(curl) and takes the values of `trace`.
    """

    data: EddyData
    u: fem.Function
    trace: Trace
    penalty: Penalty | None = None

    @property
    def magnetic_field(self) -> Expr:
        """μ⁻¹curl u_h."""
        return ufl.curl(self.u) / self.data.mu

    def fields(self) -> dict[str, Expr]:
        """u_h and its curl."""
        return {"u": self.u, "curl_u": ufl.curl(self.u)}

    def stress(self) -> Stress:
        """μ⁻¹curl u_h, in the norm weighted with μ."""
        return Stress(
            value=self.magnetic_field,
            degree=self.degree - 1,
            density=lambda field: self.data.mu * ufl.dot(field, field),
        )

    def norm(self) -> float:
        """(‖μ^−½ curl u_h‖² + ‖σ^½ u_h‖²)^½."""
        energy = self.data.primal
        return float(np.sqrt(integrate(energy.product(self.u, self.u) * energy.dx)))

    def rounding_level(self) -> float:
        """A fraction of the whole energy norm, since the curl alone may vanish."""
        return 1e-10 * self.norm()

    def true_error(self) -> float | None:
        """(‖μ^−½ curl(u − u_h)‖² + ‖σ^½(u − u_h)‖²)^½, or None if the solution is unknown."""
        problem = self.data.problem
        if problem.exact is None:
            return None
        mesh = self.mesh
        error = problem.solution(mesh) - self.u
        dx = measures.data_dx(mesh, data_degree(self.degree))
        return float(np.sqrt(integrate(self.data.primal.product(error, error) * dx)))
