"""A diffusion problem's data on one mesh, which the method and the estimators share."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.approximations.diffusion_boundary import (
    Convection,
    boundary_degree,
    enclosed,
    projected,
    pulled_back,
    require_finite,
)
from estimators.approximations.diffusion_coefficients import (
    ByRegion,
    Coefficients,
    Enclosed,
    Pointwise,
)
from estimators.approximations.diffusion_curved import ByShape
from estimators.approximations.rough_coefficients import jump_notices
from estimators.cell_integrals import per_volume
from estimators.reconstruct.boundary_data import FacetMoments, as_normal_flux
from estimators.reconstruct.inputs import Weight
from estimators.reconstruct.lifting import Rays, dirichlet_formulas
from meshes.parallel import largest
from numerics import measures, pullback
from numerics.enclosures.definite import Definite, add_definite
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments, Term, cell_moments, moments, total_degree
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.projection import Projection, project_polynomial
from numerics.quadrature import curved_degree, data_degree, spare_degrees
from numerics.spaces import from_rows, polynomials, rows, with_ghosts
from problems.conditions import Condition, Dirichlet, Neumann, tags_of
from problems.equations.poisson import Diffusion, Energy
from problems.fields import is_constant, is_zero

# The place of f among the formulas on the cells.
SOURCE = 0


@dataclass(frozen=True)
class DiffusionData(ProblemData[Diffusion]):
    """The coefficients, and f, g and u_D enclosed and projected onto polynomials of a degree.

    Methods integrate the projections exactly, so solver and patches see the same load, and
    their compiled forms do not depend on its formulas. Every property is collective.
    """

    pulls_back = True

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether K and d are constant on each cell."""
        return self.problem.has_numbers and self.mesh.curving is None

    @property
    def has_reaction(self) -> bool:
        return not is_zero(self.problem.reaction)

    @cached_property
    def dirichlet(self) -> list[Dirichlet]:
        return pulled_back(self.mesh, self.problem.dirichlet_data(self.mesh))

    @cached_property
    def neumann(self) -> list[Neumann]:
        return pulled_back(self.mesh, self.problem.neumann_data(self.mesh))

    @cached_property
    def convection(self) -> Convection | None:
        """The data on Γ_R, if there is any."""
        conditions = pulled_back(self.mesh, self.problem.robin_data(self.mesh))
        return Convection(self.mesh, conditions, self.degree, self.enclose) if conditions else None

    @property
    def natural_tags(self) -> tuple[int, ...]:
        """Those of Γ_N and Γ_R."""
        return *tags_of(self.neumann), *self.problem.robin_tags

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

    @property
    def energy(self) -> Energy:
        """The form a(u, v)."""
        on_boundary = (self.convection.h, self.convection.ds) if self.convection else ()
        return Energy(self.K, self.d, self.dx, *on_boundary)

    @cached_property
    def given(self) -> Pointwise:
        """The coefficients as they were given, which is how `mesh.physical` needs them."""
        return Pointwise.given(self.problem, self.mesh)

    @cached_property
    def pointwise(self) -> Pointwise:
        """The coefficients for values at points, where those of forms may be projections."""
        return self.given.pulled_back(self.mesh)

    @cached_property
    def weight(self) -> Weight:
        """K and d by cell. d dominates on cells wider than its layers: h_T √(d_T/k_T) > 1."""
        c = self.coefficients
        h = self.convection.weight(c.k_range[0]) if self.convection else None
        if not self.has_reaction:
            return Weight(c.K_cells, h=h)
        dominates = self.mesh.geometry.diameters**2 * c.d_range[0] > c.k_range[0] * (1 + 1e-9)
        return Weight(c.K_cells, c.d_range[0], dominates, c.d_integrals, h)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The size of the entries of each cell's matrix, which scales rounding errors."""
        geometry, c = self.mesh.geometry, self.coefficients
        width = geometry.volumes / geometry.diameters ** (self.mesh.dim - 1)
        sizes = (c.k_range[1] * (self.degree / width) ** 2 + c.d_range[0]) * geometry.volumes
        if robin := self.convection:
            np.add.at(sizes, robin.facets.cells, robin.means * robin.facets.sizes)
        return sizes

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

    @cached_property
    def excess(self) -> np.ndarray:
        """On a floating part, what quadrature leaves of ∫ f + ∫ g, per volume; elsewhere zero."""
        mesh, parts = self.mesh, self.problem.floating
        inside = per_volume(mesh, parts, self.source.function, measures.dx(mesh))
        if not parts:
            return inside
        if self.convection:
            inside += per_volume(mesh, parts, self.convection.q, self.convection.ds)
        return inside + per_volume(mesh, parts, self.g, self.ds_neumann)

    @cached_property
    def excess_errors(self) -> np.ndarray:
        """Each owned cell's share of the uncertainty of its part's `excess`."""
        mesh, owned, robin = self.mesh, slice(self.mesh.num_owned), self.convection
        errors = self.source_moments.integral_error.copy()
        for facets, _, found in (*self.neumann_moments, *([robin.q_moments] if robin else [])):
            errors += facets.by_cell(found.integral_error)
        floats = np.isin(mesh.components[owned], self.problem.floating)
        return np.where(floats, errors, 0) / mesh.sum_by_part(mesh.geometry.volumes[owned])

    @cached_property
    def f(self) -> fem.Function:
        """Πf − `excess`, with which the discrete problem has a solution."""
        given = self.source.function
        if not self.problem.floating:
            return given
        coefficients = rows(given).copy()
        coefficients[:, 0] -= self.excess * np.sqrt(basix.cell.volume(self.mesh.cell))
        return from_rows(self.mesh, given.ufl_element(), coefficients)

    @cached_property
    def ds_dirichlet(self) -> ufl.Measure:
        return measures.ds(self.mesh, tags_of(self.dirichlet))

    @cached_property
    def ds_neumann(self) -> ufl.Measure:
        return measures.ds(self.mesh, tags_of(self.neumann))

    @cached_property
    def dirichlet_enclosures(self) -> list[Enclosure]:
        return enclosed(self.mesh, self.dirichlet, self.degree, self.enclose)

    @cached_property
    def neumann_enclosures(self) -> list[Enclosure]:
        return enclosed(self.mesh, self.neumann, self.degree, self.enclose)

    @cached_property
    def neumann_moments(self) -> list[FacetMoments]:
        return projected("neumann", self.neumann_enclosures, self.degree)

    @cached_property
    def u_D(self) -> Expr:
        """The Dirichlet data projected facet by facet, for methods that impose them weakly."""
        found = projected("dirichlet", self.dirichlet_enclosures, self.degree)
        return as_normal_flux(self.mesh, found, self.degree)

    @cached_property
    def g(self) -> Expr:
        """The Neumann data projected facet by facet, as ν·n with a broken RT field ν."""
        return as_normal_flux(self.mesh, self.neumann_moments, self.degree)

    @property
    def projected_conditions(self) -> list[Condition]:
        """The boundary conditions with `g` in place of the Neumann data."""
        insulated = [condition for condition in self.neumann if condition.is_zero]
        loaded = tags_of([condition for condition in self.neumann if not condition.is_zero])
        with_g = [Neumann(loaded, self.g, (0,), is_zero=False)] if loaded else []
        return [*self.dirichlet, *insulated, *with_g]

    def rays(self, potential: fem.Function, *, halved: bool = False) -> list[Rays]:
        """The Dirichlet data for `lifting_norms`. A potential tells what is small beside them."""

        def build() -> list[Rays]:
            size = largest(self.mesh.comm, np.abs(potential.x.array))
            degree = boundary_degree(self.mesh, self.degree)
            return [
                Rays(self.enclose(formulas, degree, halved=halved), counts)
                for formulas, counts in dirichlet_formulas(self.mesh, self.dirichlet, size)
            ]

        if halved not in self._rays:
            self._rays[halved] = build()
        return self._rays[halved]

    def energy_norms(self, v: fem.Function) -> Norms:
        """|||v|||_T on the owned cells."""
        c, degree = self.coefficients, v.ufl_element().degree
        norms = c.flux_norms(ufl.grad(v), None, (degree - self.mesh.is_simplex, 0))
        if robin := self.convection:
            norms = norms.beside(robin.cell_norms(robin.norms(robin.trace(v))))
        return norms.beside(c.reaction_norms(v, degree)) if self.has_reaction else norms

    def load(self, v: Expr) -> ufl.Form:
        """(f, v) + (g, v)_Γ_N + (q, v)_Γ_R. Where g = 0, its field is never made."""
        form = self.f * v * measures.dx(self.mesh)
        if self.convection:
            form += self.convection.q * v * self.convection.ds
        if all(condition.is_zero for condition in self.neumann):
            return form
        return form + self.g * v * self.ds_neumann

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
    def _rays(self) -> dict[bool, list[Rays]]:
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
            degree = max(degree, curved_degree(mesh, p))
        return Definite(self.enclose(formulas, total_degree(mesh.cell, degree)), *places), d

    def _with_source(self, cells: Pieces) -> Formulas:
        formulas, role = Formulas(cells), Role("'source'", method_degree=self.degree)
        formulas.add_pulled_back(self.problem.load(self.mesh), pullback.density, role)
        return formulas
