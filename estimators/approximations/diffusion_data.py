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
    require_finite,
)
from estimators.approximations.diffusion_coefficients import (
    ByRegion,
    Coefficients,
    Enclosed,
    pointwise,
)
from estimators.approximations.rough_coefficients import jump_notices
from estimators.reconstruct.boundary_data import FacetMoments, as_normal_flux
from estimators.reconstruct.inputs import Weight
from estimators.reconstruct.lifting import Rays, dirichlet_formulas
from meshes.parallel import largest
from numerics import measures
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments, Term, moments, total_degree
from numerics.enclosures.norms import Definite, Norms
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr, integrate
from numerics.projection import Projection, project_polynomial
from numerics.quadrature import data_degree
from numerics.spaces import cellwise, from_rows, polynomials, rows, with_ghosts
from problems.conditions import Condition, Neumann, tags_of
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

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether K and d are constant on each region."""
        return is_constant(self.problem.diffusion) and is_constant(self.problem.reaction)

    @property
    def has_reaction(self) -> bool:
        return not is_zero(self.problem.reaction)

    @cached_property
    def convection(self) -> Convection | None:
        """The data on Γ_R, if there is any."""
        conditions = self.problem.robin_data(self.mesh)
        return Convection(self.mesh, conditions, self.degree, self.enclose) if conditions else None

    @property
    def natural_tags(self) -> tuple[int, ...]:
        """Those of Γ_N and Γ_R."""
        return *tags_of(self.neumann), *self.problem.robin_tags

    @cached_property
    def coefficients(self) -> Coefficients:
        if self.is_piecewise_constant:
            return ByRegion(self.problem, self.mesh)
        enclosure, (K, K_inverse, (d,)) = self._on_cells
        return Enclosed(self.problem, Definite(enclosure, K, K_inverse), d, self.degree)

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
    def pointwise(self) -> tuple[Expr, Expr]:
        """K and d for values at points, where those of forms may be projections."""
        if self.is_piecewise_constant:
            return self.K, self.d
        return pointwise(self.problem, self.mesh)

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

    @property
    def enclosure(self) -> Enclosure:
        """f on the cells, with K, K⁻¹ and d if one of them is a formula."""
        return self._on_cells[0]

    @property
    def source_moments(self) -> Moments:
        return self.projected_source(self.degree)

    def projected_source(self, degree: int) -> Moments:
        """f projected onto a degree, once."""
        if degree not in self._sources:
            enclosure = self._source_enclosure
            found = moments(enclosure, [[Term(SOURCE)]], degree)
            require_finite("source", enclosure.pieces, found)
            self._sources[degree] = found.by_cell(enclosure.pieces)
        return self._sources[degree]

    @cached_property
    def source(self) -> Projection:
        """Πf, and an upper bound of ‖f − Πf‖_T."""
        found, element = self.source_moments, polynomials(self.mesh.cell, self.degree)
        remainder = with_ghosts(self.mesh, found.remainder + found.norm_error)
        return Projection(from_rows(self.mesh, element, found.coefficients), remainder)

    @cached_property
    def excess(self) -> np.ndarray:
        """On a floating part, what quadrature leaves of ∫ f + ∫ g, per volume; elsewhere zero."""
        inside = self.mean_on_floating(self.source.function, measures.dx(self.mesh))
        if not self.problem.floating:
            return inside
        if self.convection:
            inside += self.mean_on_floating(self.convection.q, self.convection.ds)
        return inside + self.mean_on_floating(self.g, self.ds_neumann)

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

    def project(self, expression: Expr, degree: int, given_degree: int) -> fem.Function:
        """Project K or d times a polynomial of `given_degree`, with the quadrature of `dx`."""
        if not self.is_piecewise_constant:
            given_degree = self.enclosure.degree - degree
        return project_polynomial(self.mesh, expression, degree, given_degree)

    def mean_on_floating(self, expression: Expr, measure: ufl.Measure) -> np.ndarray:
        """On each cell of a floating part, an integral over its volume; elsewhere zero."""
        means = np.zeros(len(self.mesh.regions))
        for component in self.problem.floating:
            inside = self.mesh.components == component
            weight = cellwise(self.mesh, inside)
            volume = integrate(weight * measures.dx(self.mesh))
            means[inside] = integrate(weight * expression * measure) / volume
        return means

    def notices(self) -> list[str]:
        """Only on the mesh as given, whose cells the user can change."""
        if not isinstance(self.coefficients, Enclosed) or self.mesh is not self.problem.mesh:
            return []
        enclosure, (K, _, d) = self._on_cells
        return jump_notices(enclosure, {"diffusion": K, "reaction": d})

    @property
    def _source_enclosure(self) -> Enclosure:
        """f on the cells on which it may not vanish."""
        return self.enclosure

    @cached_property
    def _sources(self) -> dict[int, Moments]:
        return {}

    @cached_property
    def _rays(self) -> dict[bool, list[Rays]]:
        return {}

    @cached_property
    def _on_cells(self) -> tuple[Enclosure, list[list[int]]]:
        """The enclosure, and the places of K, K⁻¹ and d in it."""
        formulas, p = Formulas(Pieces.of_cells(self.mesh)), self.degree
        formulas.add(self.problem.load(self.mesh), Role("'source'", method_degree=p))
        degree, places = data_degree(p), []
        if not self.is_piecewise_constant:
            # K must be near a polynomial of degree p + 1 whose products with fluxes stay exact.
            degree, (K, d) = max(degree, 4 * p + 4), self.pointwise
            names = {"'diffusion'": K, "the inverse of 'diffusion'": ufl.inv(K), "'reaction'": d}
            factor = total_degree(self.mesh.cell, p)
            places = [formulas.add(value, Role(name, 1, factor)) for name, value in names.items()]
        return self.enclose(formulas, total_degree(self.mesh.cell, degree)), places
