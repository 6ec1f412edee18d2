"""A discrete solution of an eddy current problem."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.eddy_data import EddyData
from estimators.approximations.eddy_energy import as_field
from estimators.cell_integrals import error_squares
from estimators.estimate import Approximation, Stress
from estimators.reconstruct.tangential_trace import Trace
from meshes.parallel import total
from numerics import pullback
from numerics.facets import curl
from numerics.forms import Expr, integrate


@dataclass(frozen=True)
class Penalty:
    """The weights γ_F with which a method penalises tangential jumps, as facet expressions."""

    interior: Expr
    boundary: Expr


@dataclass(frozen=True, kw_only=True)
class EddyApproximation(Approximation):
    """The error is ‖μ^−½ curl(u − u_h)‖² + ‖σ^½(u − u_h)‖², with curls taken cell by cell.

    On a curved mesh, all is pulled back to the straight cells, but for `fields` and `stress`.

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
        return as_field(self.mesh, ufl.curl(self.u)) / pullback.composed(self.mesh, self.data.mu)

    def fields(self) -> dict[str, Expr]:
        """u_h and its curl."""
        return {"u": self.u, "curl_u": ufl.curl(self.u)}

    def stress(self) -> Stress:
        """μ⁻¹curl u_h, in the norm weighted with μ."""
        return Stress(
            value=ufl.curl(self.u) / self.data.mu,
            degree=self.degree - 1,
            density=lambda field: self.data.mu * ufl.dot(field, field),
        )

    def norm(self) -> float:
        """(‖μ^−½ curl u_h‖² + ‖σ^½ u_h‖²)^½."""
        energy = self.data.energy
        return float(np.sqrt(integrate(energy.product(self.u, self.u) * energy.dx)))

    def rounding_level(self) -> float:
        """A fraction of the whole energy norm, since the curl alone may vanish."""
        return 1e-10 * self.norm()

    def true_error(self) -> float | None:
        """(‖μ^−½ curl(u − u_h)‖² + ‖σ^½(u − u_h)‖²)^½, or None if the solution is unknown."""
        problem = self.data.problem
        if problem.exact is None:
            return None
        data, mesh = self.data, self.mesh
        u, mu, sigma = problem.solution(mesh), data.mu, data.sigma
        mu, sigma = pullback.composed(mesh, mu), pullback.composed(mesh, sigma)
        energy = data.primal._replace(alpha=1 / mu, beta=sigma)
        error = pullback.covariant(mesh, u) - self.u
        its_curl = pullback.contravariant(mesh, curl(u)) - ufl.curl(self.u)
        density = energy.of_curls(its_curl, its_curl) + energy.of_values(error, error)
        squares = error_squares(mesh, density, self.degree, data.enclosures())
        return float(np.sqrt(total(mesh.comm, squares)))
