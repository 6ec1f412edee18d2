"""A discrete solution of a diffusion problem: a potential, a gradient and a flux."""

import enum
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion_data import DiffusionData
from estimators.approximations.diffusion_galerkin import Galerkin
from estimators.cell_integrals import error_squares
from estimators.estimate import Approximation, BoundaryField, Estimate, Stress
from estimators.reconstruct.boundary_data import FacetMoments
from estimators.reconstruct.inputs import Flux
from meshes.errors import InputError
from meshes.parallel import anywhere, largest, total
from meshes.tagged import components_without
from numerics import pullback
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr, integrate
from problems.conditions import tags_of
from problems.fields import is_constant, is_zero

# A defect below this share of the terms that make it up is as a direct solver leaves it.
_ROUNDING = 1024 * np.finfo(float).eps


class Kind(enum.Enum):
    """What an approximation gets right by construction."""

    CONFORMING = "u_h is continuous"
    NONCONFORMING = "the jumps of u_h have mean zero"
    DISCONTINUOUS = "the jumps of u_h are penalised"
    MIXED = "the flux is in H(div), and in equilibrium on each cell"


@dataclass(frozen=True, kw_only=True)
class DiffusionApproximation(Approximation):
    """The error is ‖K^½(∇u − G_h)‖² + ‖d^½(u − u_h)‖² + ‖h^½(u − u_Γ)‖²_Γ_R.

    On a curved mesh, all is pulled back to the straight cells, but for `fields` and `stress`.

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
        robin_multiplier: For a mixed method, λ_h as a polynomial on the facets of Γ_R.
        galerkin: For the conforming method, the problem that it solved.
    """

    data: DiffusionData
    kind: Kind
    u: fem.Function
    gradient: Expr
    flux: Expr
    flux_degree: int
    multiplier: Expr | None = None
    robin_multiplier: np.ndarray | None = None
    galerkin: Galerkin | None = None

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
    def weighted_gradient(self) -> Expr:
        """K G_h, for forms."""
        return -self.flux if self.kind is Kind.MIXED else self.data.K * self.gradient

    @property
    def form_gradient(self) -> Expr:
        """G_h, for forms."""
        return -(self.data.K_inverse * self.flux) if self.kind is Kind.MIXED else self.gradient

    def robin_values(self, degree: int) -> FacetMoments:
        """u_Γ, which stands for u on Γ_R: the trace of u_h, or a mixed method's multiplier."""
        robin, values = self.data.convection, self.robin_multiplier
        assert robin is not None
        values = robin.trace(self.u) if values is None else values
        return FacetMoments.exactly(robin.facets, degree, values)

    def robin_inflow(self, degree: int) -> FacetMoments:
        """q − h u_Γ projected: the Neumann datum that convection gives the approximation."""
        assert self.data.convection is not None
        return self.data.convection.inflow(self.robin_values(self.degree), degree)

    def energy(self, v: Expr) -> ufl.Form:
        """(K G_h, ∇v) + (d u_h, v) + (h u_Γ, v)_Γ_R."""
        trace = None
        if self.data.convection and self.robin_multiplier is not None:
            trace = self.data.convection.for_forms(self.robin_values(self.degree))
        return self.data.energy.of_flux(self.weighted_gradient, self.u, v, trace=trace)

    def distance(self, a: Expr | None, b: Expr | None, degree: int) -> Norms:
        """‖K^½(G_h + a + K⁻¹b)‖_T, for polynomial fields a and b of a degree."""
        own, degrees = self.degree - self.mesh.is_simplex, [degree, degree]
        if self.kind is Kind.MIXED:
            degrees[1] = max(self.flux_degree, 0 if b is None else degree)
            b = -self.flux if b is None else b - self.flux
        else:
            degrees[0] = max(own, 0 if a is None else degree)
            a = self.gradient if a is None else a + self.gradient
        return self.data.coefficients.flux_norms(a, b, (degrees[0], degrees[1]))

    def polynomial(self, flux: Expr) -> Flux:
        """A flux like σ_h as a polynomial, which has one degree more if K varies on a cell."""
        if self.data.is_piecewise_constant:
            return Flux(flux, self.flux_degree)
        degree = max(self.flux_degree, self.degree)
        return Flux(self.data.coefficients.project(flux, degree, degree), degree)

    def norm(self) -> float:
        """(‖K^½G_h‖² + ‖d^½u_h‖² + ‖h^½u_Γ‖²)^½."""
        density = ufl.dot(self.weighted_gradient, self.form_gradient)
        square = abs(integrate((density + self.data.d * self.u**2) * self.data.dx))
        if robin := self.data.convection:
            values = self.robin_values(self.degree).polynomials
            square += total(self.mesh.comm, robin.norms(values).value ** 2)
        return float(np.sqrt(square))

    def fields(self) -> dict[str, Expr]:
        """u_h and −K G_h."""
        return {"u": self.u, "flux": self._physical_flux}

    @property
    def _physical_flux(self) -> Expr:
        """−K G_h on `mesh.physical`, where ∇ and the Piola map follow the curved cells."""
        return self.flux if self.kind is Kind.MIXED else -(self.data.given.K * self.gradient)

    def boundary_fields(self, estimate: Estimate) -> dict[str, BoundaryField]:
        """The outflow; of the equilibrated flux if there is one, since that is conservative."""
        return {"outflow": BoundaryField(estimate.fields.get("flux", self.fields()["flux"]))}

    def stress(self) -> Stress:
        """K G_h, in the norm weighted with K⁻¹."""
        refuse_convection(self.data, "The averaging estimators")
        problem, K_inverse = self.data.problem, self.data.given.K_inverse
        return Stress(
            value=-self._physical_flux,
            degree=self.flux_degree,
            density=lambda tau: ufl.dot(K_inverse * tau, tau),
            tractions=problem.neumann_data(self.mesh),
            tangential=problem.dirichlet_data(self.mesh),
            gradient_of=lambda tau: K_inverse * tau,
        )

    def solver_parts(self, size: float, defects: np.ndarray) -> dict[str, float]:
        """A term from the defects (cell, …) that the solve left, under the name of their cause."""
        mesh = self.mesh
        scale = largest(mesh.comm, np.abs(self.u.x.array)) * self.data.stiffness[: mesh.num_owned]
        is_algebraic = anywhere(mesh.comm, np.abs(defects.T) > _ROUNDING * scale)
        return {
            "algebraic": size if is_algebraic else 0.0,
            "rounding": 0.0 if is_algebraic else size,
        }

    def rounding_level(self) -> float:
        """The energy of noise in the last two digits of u_h's coefficients."""
        energy = self.degree**2 * total(self.mesh.comm, self.data.stiffness[: self.mesh.num_owned])
        level = 3e-15 * largest(self.mesh.comm, np.abs(self.u.x.array)) * float(np.sqrt(energy))
        return level + 3e-15 * self._weakly_held() if self.data.convection else level

    def _weakly_held(self) -> float:
        """Without Γ_D, an imbalance δ of a part's loads shifts u by the energy δ/(∫h + ∫d)^½.

        This is that energy for δ = the sum of the loads' sizes, on the parts with convection.
        """
        mesh, data, robin = self.mesh, self.data, self.data.convection
        assert robin is not None
        loose = components_without(mesh, mesh.facets(tags_of(data.dirichlet))[:, 0])
        if not loose:
            return 0.0
        owned, loads = slice(mesh.num_owned), np.zeros(mesh.num_owned)
        on_facets = [(g.facets, g.moments) for g in (*data.neumann_moments, robin.q_moments)]
        for pieces, found in ((Pieces.of_cells(mesh), data.source_moments), *on_facets):
            norms = np.linalg.norm(found.coefficients, axis=(1, 2))
            np.add.at(loads, pieces.cells, norms * np.sqrt(pieces.scales * pieces.sizes))
        masses = mesh.sum_by_part(
            robin.facets.by_cell(robin.integrals) + data.coefficients.d_integrals[owned]
        )
        counts = np.isin(mesh.components[owned], loose) & (masses > 0)
        return total(mesh.comm, loads[counts] / np.sqrt(masses[counts]))

    def true_error(self) -> float | None:
        """The error, or None if the problem does not tell."""
        problem, mesh = self.data.problem, self.mesh
        if problem.exact is None:
            return self._error_from_energy()
        u, (K, _, d) = pullback.composed(mesh, problem.solution(mesh)), self.data.pointwise
        mismatch = ufl.grad(u) - self.gradient
        density = ufl.dot(K * mismatch, mismatch) + d * (u - self.u) ** 2
        squares = error_squares(mesh, density, self.degree, self.data.source_enclosures)
        square = total(mesh.comm, squares) + (problem.gap(mesh) if problem.gap else 0)
        if robin := self.data.convection:
            values = self.robin_values(self.degree).polynomials
            square += total(mesh.comm, robin.squared_distances(u, values))
        return float(np.sqrt(square))

    def _error_from_energy(self) -> float | None:
        """For zero boundary data, a constant load and no reaction, with E = ‖K^½∇u‖²:

        conforming: error² = E − 2(f, u_h) + ‖K^½∇u_h‖²;   mixed: error² = ‖K^−½σ_h‖² − E.
        """
        data, problem = self.data, self.data.problem
        vanishing = [problem.reaction, *problem.dirichlet.values(), *problem.neumann.values()]
        if (
            problem.energy is None
            or problem.robin_tags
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


def refuse_convection(data: DiffusionData, estimators: str) -> None:
    """Refuse some estimators for a problem with convection."""
    if data.problem.robin_tags:
        raise InputError(
            f"{estimators} have no theory for convection ('robin'). "
            "Use --estimator equilibrated or residual."
        )
