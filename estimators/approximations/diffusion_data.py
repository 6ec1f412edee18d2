"""A diffusion problem's data on one mesh, which the method and the estimators share."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.boundary import boundary_degree, enclosed, projected, pulled_back
from estimators.approximations.diffusion_boundary import Convection
from estimators.approximations.diffusion_cells import CellData
from estimators.cell_integrals import per_volume
from estimators.reconstruct.boundary_data import FacetMoments, as_normal_flux
from estimators.reconstruct.inputs import Weight
from estimators.reconstruct.lifting import Rays, dirichlet_formulas
from meshes.parallel import largest
from numerics import measures
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.norms import Norms
from numerics.forms import Expr
from numerics.spaces import from_rows, rows
from problems.conditions import Condition, Dirichlet, Neumann, tags_of
from problems.equations.poisson import Energy


@dataclass(frozen=True)
class DiffusionData(CellData):
    """The coefficients, and f, g and u_D enclosed and projected onto polynomials of a degree.

    Methods integrate the projections exactly, so solver and patches see the same load, and
    their compiled forms do not depend on its formulas. Every property is collective.
    """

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

    @property
    def energy(self) -> Energy:
        """The form a(u, v)."""
        on_boundary = (self.convection.h, self.convection.ds) if self.convection else ()
        return Energy(self.K, self.d, self.dx, *on_boundary)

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

    @cached_property
    def _rays(self) -> dict[bool, list[Rays]]:
        return {}
