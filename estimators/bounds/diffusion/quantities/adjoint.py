"""The adjoint problem of a quantity, solved and equilibrated."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_coefficients import Coefficients
from estimators.approximations.diffusion_data import DiffusionData
from estimators.approximations.diffusion_galerkin import Galerkin
from estimators.bounds.diffusion.quantities.hypercircle import DiffusionHypercircle, Strain
from estimators.bounds.diffusion.reconstructions import net_source
from estimators.bounds.diffusion.upper import Equilibration
from estimators.quantities.integrals import HIGH_RULES
from meshes.tagged import TaggedMesh
from numerics import pullback
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments, Term, cell_moments, total_degree
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.quadrature import data_degree
from numerics.spaces import from_rows, polynomials
from problems.equations.poisson import Diffusion
from problems.fields import Field, is_constant, is_zero, on_mesh


@dataclass(frozen=True, kw_only=True)
class Adjoint(Diffusion):
    """K, d and h of another problem, with the load (f, v) + (K P, ∇v) + (g + h·ambient, v)_Γ.

    Attributes:
        primal: The other problem.
        strain: P.
        support: The owned cells outside of which f and P vanish.
    """

    primal: Diffusion
    strain: Field = 0.0
    support: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @classmethod
    def without_load(cls, primal: Diffusion) -> "Adjoint":
        return cls(
            primal=primal,
            mesh=primal.mesh,
            diffusion=primal.diffusion,
            reaction=primal.reaction,
            robin=primal.robin,
            dirichlet=dict.fromkeys(primal.dirichlet, 0.0),
        )

    @property
    def is_loaded(self) -> bool:
        on_boundary = [*self.dirichlet.values(), *self.neumann.values(), *self.ambient.values()]
        return not all(map(is_zero, [self.source, self.strain, *on_boundary]))

    @cached_property
    def floating(self) -> list[int]:
        return self.primal.floating

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """They are those of the other problem."""


@dataclass(frozen=True)
class AdjointData(DiffusionData):
    """An adjoint's data, on the mesh of `primal`."""

    problem: Adjoint
    primal: DiffusionData = field(kw_only=True)

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.primal.coefficients

    @cached_property
    def strain(self) -> Strain | None:
        if is_zero(self.problem.strain):
            return None
        mesh, degree = self.mesh, self.degree + 2 - self.mesh.is_simplex
        element = polynomials(mesh.cell, degree, (mesh.dim,))
        P = on_mesh(self.problem.strain, mesh, (mesh.dim,))
        fields = [pullback.covariant(mesh, P)]
        if not self.is_piecewise_constant:
            fields.append(pullback.contravariant(mesh, self.given.K * P))
        are_numbers = is_constant(self.problem.strain) and self.problem.has_numbers
        enclosures = self._on_support(fields, are_numbers)

        def projected(first: int) -> tuple[fem.Function, Moments]:
            found = cell_moments(enclosures, [[Term(first + i)] for i in range(mesh.dim)], degree)
            return from_rows(mesh, element, found.coefficients), found

        function, of_P = projected(0)
        if self.is_piecewise_constant:
            greatest = self.coefficients.k_range[1][: mesh.num_owned]
            return Strain(function, of_P, self.K * function, greatest * of_P.moment_error)
        flux, of_flux = projected(mesh.dim)
        return Strain(function, of_P, flux, of_flux.moment_error)

    @cached_property
    def source_enclosures(self) -> list[Enclosure]:
        f = pullback.density(self.mesh, self.problem.load(self.mesh))
        return self._on_support([f], is_constant(self.problem.source))

    def _on_support(self, data: list[Expr], are_numbers: bool) -> list[Enclosure]:
        mesh, enclosures = self.mesh, []
        for cells in Pieces.of_cells(mesh, self.problem.support).by_shape():
            degree = max(data_degree(self.degree), HIGH_RULES[mesh.dim])
            if are_numbers and not cells.may_be_curved:
                degree = 2 * (self.degree + 2)
            formulas = Formulas(cells)
            for datum in data:
                formulas.add(datum, Role("'weight'"))
            enclosures.append(self.enclose(formulas, total_degree(mesh.cell, degree)))
        return enclosures


def solved(
    data: AdjointData, galerkin: Galerkin, equilibration: Equilibration
) -> DiffusionHypercircle:
    """The hypercircle round the continuous z_h of degree p. Collective."""
    mesh, p, strain = data.mesh, data.degree, data.strain
    load = data.load(galerkin.v)
    if strain:
        P = project_polynomial(mesh, strain.function, p, p + 2)
        load += ufl.dot(data.K * P, ufl.grad(galerkin.v)) * data.dx
    z = galerkin.solve(data, load)
    approximation = DiffusionApproximation.from_potential(data, Kind.CONFORMING, z, 0)
    if strain:
        # With ∇z_h − P as its gradient, it has the residual of an ordinary problem.
        gradient = ufl.grad(z) - P
        flux = -(data.K * gradient)
        approximation = replace(approximation, gradient=gradient, flux=flux, flux_degree=p)
    sigma = equilibration(approximation, net_source(approximation, p))
    return DiffusionHypercircle(approximation, sigma, z, strain=strain)
