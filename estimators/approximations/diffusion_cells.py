"""A diffusion problem's data on the cells of one mesh: K, d and f."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.boundary import require_finite
from estimators.approximations.data import ProblemData
from estimators.approximations.diffusion_coefficients import (
    ByRegion,
    Coefficients,
    Enclosed,
    Pointwise,
)
from estimators.approximations.diffusion_curved import ByShape
from estimators.approximations.rough_coefficients import jump_notices
from numerics import pullback
from numerics.enclosures.definite import Definite, add_definite
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments, Term, cell_moments, moments, total_degree
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.projection import Projection, project_polynomial
from numerics.quadrature import curved_degree, data_degree, spare_degrees
from numerics.spaces import from_rows, polynomials, rows, with_ghosts
from problems.equations.poisson import Diffusion
from problems.fields import is_constant, is_zero

# The place of f among the formulas on the cells.
SOURCE = 0
# On curved tetrahedra intervals overrate the variation of f, beside which its error must be small.
_STRICTNESS = 0.01


@dataclass(frozen=True)
class CellData(ProblemData[Diffusion]):
    """The coefficients, and f enclosed and projected. Every property is collective."""

    pulls_back = True

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether K and d are constant on each cell."""
        return self.problem.has_numbers and self.mesh.curving is None

    @property
    def has_reaction(self) -> bool:
        return not is_zero(self.problem.reaction)

    @cached_property
    def coefficients(self) -> Coefficients:
        if self.is_piecewise_constant:
            return ByRegion(self.problem, self.mesh, self.given)
        enclosed = Enclosed(self.problem, self.pointwise, *self._on_cells, self.degree)
        if self.problem.has_numbers:
            return ByShape(ByRegion(self.problem, self.mesh, self.given), enclosed)
        return enclosed

    @property
    def K(self) -> Expr:
        return self.coefficients.K

    @property
    def K_inverse(self) -> Expr:
        return self.coefficients.K_inverse

    @property
    def d(self) -> Expr:
        return self.coefficients.d

    @property
    def dx(self) -> ufl.Measure:
        """The cell measure for forms with K or d."""
        return self.coefficients.dx

    @cached_property
    def given(self) -> Pointwise:
        """The coefficients as they were given, which is how `mesh.physical` needs them."""
        return Pointwise.given(self.problem, self.mesh)

    @cached_property
    def pointwise(self) -> Pointwise:
        """The coefficients for values at points, where those of forms may be projections."""
        return self.given.pulled_back(self.mesh)

    @cached_property
    def source_enclosures(self) -> list[Enclosure]:
        """f, on the cells on which it may not vanish."""
        formulas = [] if self.is_piecewise_constant else [self._on_cells[0].enclosure]
        if not self.problem.has_numbers:
            return formulas
        straight = self._with_source(Pieces.of_cells(self.mesh).by_shape()[-1])
        degree = total_degree(self.mesh.cell, data_degree(self.degree) + spare_degrees(self.mesh))
        return [*formulas, self.enclose(straight, degree)]

    @property
    def source_moments(self) -> Moments:
        return self.projected_source(self.degree)

    def projected_source(self, degree: int) -> Moments:
        """f projected onto a degree, once."""
        if degree not in self._sources:
            found = cell_moments(self.source_enclosures, [[Term(SOURCE)]], degree)
            require_finite("source", self.mesh, np.arange(self.mesh.num_owned), found)
            self._sources[degree] = found
        return self._sources[degree]

    def source_less_reaction(self, u: fem.Function, given_degree: int, degree: int) -> Moments:
        """f − d u projected onto a degree, for a u of `given_degree`."""
        mesh, found = self.mesh, None
        if self.problem.has_numbers:
            found = self.projected_source(degree)
            reaction = rows(project_polynomial(mesh, self.given.d * u, degree, given_degree))
            net = found.coefficients - reaction[: mesh.num_owned, :, None]
            found = found._replace(coefficients=net)
            if self.is_piecewise_constant:
                return found
        (enclosure, *_), d = self._on_cells
        factor = project_polynomial(mesh, u, given_degree, given_degree)
        own = moments(enclosure, [[Term(SOURCE), Term(d, factor, scale=-1)]], degree)
        return own if found is None else found.with_cells(enclosure.pieces, own)

    @cached_property
    def source(self) -> Projection:
        """Πf, and an upper bound of ‖f − Πf‖_T."""
        found, element = self.source_moments, polynomials(self.mesh.cell, self.degree)
        remainder = with_ghosts(self.mesh, found.remainder + found.norm_error)
        return Projection(from_rows(self.mesh, element, found.coefficients), remainder)

    def as_polynomial(self, field: Expr, given_degree: int) -> Expr:
        """K or K⁻¹ times a polynomial, projected onto the method's degree wherever K varies."""
        if is_constant(self.problem.diffusion) and self.mesh.curving is None:
            return field
        projected = self.coefficients.project(field, self.degree, given_degree)
        if is_constant(self.problem.diffusion):
            return pullback.by_shape(self.mesh, projected, field)
        return projected

    def notices(self) -> list[str]:
        """Only on the mesh as given, whose cells the user can change."""
        if self.problem.has_numbers or self.mesh.domain is not self.problem.mesh.domain:
            return []
        K, d = self._on_cells
        return jump_notices(K.enclosure, {"diffusion": K.entries, "reaction": [d]})

    @cached_property
    def _sources(self) -> dict[int, Moments]:
        return {}

    @cached_property
    def _on_cells(self) -> tuple[Definite, int]:
        """K and the place of d, enclosed with f on the cells where they are formulas."""
        mesh, p = self.mesh, self.degree
        cells, factor = Pieces.of_cells(mesh), total_degree(mesh.cell, p)
        formulas = self._with_source(cells.by_shape()[0] if self.problem.has_numbers else cells)
        places = add_definite(formulas, self.given.K, "'diffusion'", factor)
        role = Role("'reaction'", 1, factor)
        (d,) = formulas.add_pulled_back(self.given.d, pullback.density, role)
        # K must be near a polynomial of degree p + 1 whose products with fluxes stay exact.
        degree = max(data_degree(p), 0 if self.problem.has_numbers else 4 * p + 4)
        if mesh.curving:
            # Beyond the degree 3, the error is so small that a cheaper rule would hide it.
            degree = max(degree, curved_degree(mesh, p), 4 * p + 4 if p > 3 else 0)
        return Definite(self.enclose(formulas, total_degree(mesh.cell, degree)), *places), d

    def _with_source(self, cells: Pieces) -> Formulas:
        formulas, role = Formulas(cells), Role("'source'", method_degree=self.degree)
        if cells.may_be_curved and cells.dim == 3:
            role = role._replace(strictness=_STRICTNESS)
        formulas.add_pulled_back(self.problem.load(self.mesh), pullback.density, role)
        return formulas
