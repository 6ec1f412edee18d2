"""An eddy current problem's data on one mesh, which the method and the estimators share."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import ufl

from estimators.approximations.data import ProblemData
from estimators.approximations.eddy_cells import (
    COEFFICIENTS,
    MU,
    MU_INVERSE,
    SIGMA,
    SIGMA_INVERSE,
    SOURCE,
    CellData,
    Materials,
    cell_data,
    scalar_coefficients,
)
from estimators.approximations.eddy_energy import Energy
from estimators.approximations.rough_coefficients import for_forms, jump_notices
from estimators.reconstruct.tangential_data import TangentialData, projected, tangential_data
from estimators.reconstruct.tangential_jumps import tangential_jump
from estimators.reconstruct.tangential_trace import Trace, tangential_trace
from numerics import measures
from numerics.enclosures.definite import Definite
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.moments import Moments, Term, cell_moments
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.projection import Projection
from numerics.quadrature import curved_degree, data_degree
from numerics.spaces import cellwise, from_rows, polynomials, with_ghosts
from problems.conditions import Condition, tags_of
from problems.equations.eddy import Eddy
from problems.fields import is_adjustable, on_mesh, refuse_where, sample

_EXTRA_QUADRATURE = 4


@dataclass(frozen=True)
class EddyData(ProblemData[Eddy]):
    """μ, σ, f and the tangential data, enclosed for a method of some degree. All is collective.

    On a curved mesh all is pulled back, but for `mu`, `sigma`, `dirichlet` and `neumann`.
    """

    pulls_back = True

    _on_cells: dict[tuple[int, bool], CellData] = field(
        default_factory=dict, init=False, repr=False
    )
    _on_faces: dict[str, list[TangentialData]] = field(default_factory=dict, init=False, repr=False)
    _sources: dict[int, Moments] = field(default_factory=dict, init=False, repr=False)
    _traces: dict[tuple[str, int], Trace] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether μ and σ, as given, are constant on each region."""
        return self.problem.has_numbers

    @cached_property
    def mu(self) -> Expr:
        """μ as given, for values at points."""
        if self.is_piecewise_constant:
            return self.dual.beta
        return on_mesh(self.problem.permeability, self.mesh)

    @cached_property
    def sigma(self) -> Expr:
        """σ, likewise."""
        if self.is_piecewise_constant:
            return self.primal.beta
        return on_mesh(self.problem.conductivity, self.mesh)

    @cached_property
    def energy(self) -> Energy:
        """The method's form: α = 1/μ and β = σ, or on subdivided cells their projections."""
        if self.is_piecewise_constant:
            return self.primal
        alpha, beta = self._for_forms[MU_INVERSE], self._for_forms[SIGMA]
        return self.primal._replace(alpha=alpha, beta=beta)

    @cached_property
    def primal(self) -> Energy:
        """The energy of u, α = 1/μ and β = σ, with weights that are positive at every point."""
        return self._positive_energy(MU_INVERSE, SIGMA)

    @cached_property
    def dual(self) -> Energy:
        """That of H = μ⁻¹curl u: α = 1/σ and β = μ."""
        return self._positive_energy(SIGMA_INVERSE, MU)

    def enclosures(self, degree: int = 0) -> list[Enclosure]:
        """The formulas on the cells of each shape, with rules for Nédélec fields up to a degree."""
        return [self._enclosed(cells, degree).enclosure for cells in self._cells]

    def materials(self, degree: int = 0) -> list[Materials]:
        """μ and σ in those enclosures, on the cells on which they vary."""
        varying = (c for c in self._cells if c.may_be_curved or not self.is_piecewise_constant)
        return [own for cells in varying if (own := self._enclosed(cells, degree).materials)]

    @cached_property
    def scalar_ranges(self) -> dict[int, np.ndarray]:
        """Bounds of μ, σ and their inverses as given, by their places and with shape (cell, 2)."""
        ranges = {}
        for key, place, inverse in COEFFICIENTS:
            if self.is_piecewise_constant:
                ranges[place] = sample(getattr(self.problem, key), self.mesh).repeat(2, axis=1)
            else:
                own = [Definite(enclosure, [place], [inverse]) for enclosure in self.enclosures()]
                ranges[place] = self._eigenvalue_ranges(own)
            ranges[inverse] = 1 / ranges[place][:, ::-1]
        return ranges

    def source_moments(self, degree: int) -> Moments:
        """The projection of f onto a degree."""
        if degree not in self._sources:
            found = cell_moments(self.enclosures(degree + 1), [[Term(i)] for i in SOURCE], degree)
            is_bad = with_ghosts(self.mesh, ~np.isfinite(found.remainder)) > 0
            refuse_where(is_bad, self.mesh, "'source' must be finite")
            self._sources[degree] = found
        return self._sources[degree]

    @cached_property
    def source(self) -> Projection:
        """Πf, and an upper bound of ‖f − Πf‖_T."""
        found = self.source_moments(self.degree)
        element = polynomials(self.mesh.cell, self.degree, (3,))
        remainder = with_ghosts(self.mesh, found.remainder + found.norm_error)
        return Projection(from_rows(self.mesh, element, found.coefficients), remainder)

    @cached_property
    def boundary_field(self) -> Expr:
        """n × g, the tangential part of H on Γ_N, projected face by face."""
        return projected(self.mesh, self._tangential("neumann", self.degree), self.degree)

    def dirichlet_trace(self, degree: int) -> Trace:
        """u_D in the Nédélec space of a degree."""
        return self._trace("dirichlet", degree)

    def neumann_trace(self, degree: int) -> Trace:
        """n × g in the Nédélec space of a degree."""
        return self._trace("neumann", degree)

    def jumps(self) -> list[str | None]:
        """Why u_D and n × g are not the traces of fields in H(curl), if they are not."""
        keys = "dirichlet", "neumann"
        return [tangential_jump(self.mesh, self._tangential(key, 0), key) for key in keys]

    def notices(self) -> list[str]:
        """Only on the mesh as given, whose cells the user can change."""
        if self.is_piecewise_constant or self.mesh.domain is not self.problem.mesh.domain:
            return []
        places = {key: [place] for key, place, _ in COEFFICIENTS}
        return [text for own in self.enclosures() for text in jump_notices(own, places)][:1]

    @cached_property
    def _cells(self) -> list[Pieces]:
        return Pieces.of_cells(self.mesh).by_shape()

    def _enclosed(self, cells: Pieces, degree: int) -> CellData:
        # With a lower rule, subdividing smooth cells costs more than the rule saves.
        order = max(data_degree(self.degree + 1), 2 * degree + 2)
        if not self.is_piecewise_constant:
            order = max(order, 4 * self.degree + 4)
        if cells.may_be_curved:
            order = max(order, curved_degree(self.mesh, self.degree + 1))
        if (key := (order, cells.may_be_curved)) not in self._on_cells:
            enclose = partial(self.enclose, degree=order)
            self._on_cells[key] = cell_data(self.problem, cells, self.degree, enclose)
        return self._on_cells[key]

    @property
    def _is_adjustable(self) -> bool:
        p = self.problem
        return is_adjustable(p.permeability, p.conductivity, p.source, p.exact)

    @cached_property
    def _for_forms(self) -> dict[int, Expr]:
        found = {}
        for place, (_, value) in scalar_coefficients(self.problem, self.mesh).items():
            for enclosure in self.enclosures():
                value = for_forms(enclosure, value, [place], 2 * self.degree, self._is_adjustable)
            found[place] = value
        return found

    @cached_property
    def _ranges(self) -> dict[int, np.ndarray]:
        """`scalar_ranges`, but on curved cells those of the eigenvalues."""
        if self.mesh.curving is None:
            return self.scalar_ranges
        curved, ranges = self.materials()[0], {}
        for (_, place, inverse), own in zip(COEFFICIENTS, (curved.mu, curved.sigma), strict=True):
            both = self._eigenvalue_ranges([own]), self.scalar_ranges[place]
            ranges[place] = np.where(self.mesh.is_curved[:, None], *both)
            ranges[inverse] = 1 / ranges[place][:, ::-1]
        return ranges

    def _eigenvalue_ranges(self, parts: list[Definite]) -> np.ndarray:
        """As (owned or ghost cell, 2), with zeros beyond the parts' cells."""
        ranges = np.zeros((self.mesh.num_owned, 2))
        for part in parts:
            ranges[part.enclosure.pieces.cells] = np.column_stack(part.eigenvalue_range())
        return with_ghosts(self.mesh, ranges)

    def _positive_energy(self, *places: int) -> Energy:
        mesh = self.mesh
        minima = np.column_stack([self.scalar_ranges[place][:, 0] for place in places])
        maxima = np.column_stack([self._ranges[place][:, 1] for place in places])
        if self.is_piecewise_constant:
            # In this shape all problems, primal and dual, share their compiled forms.
            weights = cellwise(mesh, minima)
            return Energy(mesh, weights[0], weights[1], maxima, measures.dx(mesh))
        alpha, beta = (self._for_forms[place] for place in places)
        if any(own.is_subdivided for own in self.enclosures()) or self._is_adjustable:
            least = cellwise(mesh, minima)
            alpha, beta = ufl.max_value(alpha, least[0]), ufl.max_value(beta, least[1])
        # The rule is exact for a projection times two of the method's fields.
        dx = measures.dx(mesh, 2 * self.degree + max(2 * self.degree, _EXTRA_QUADRATURE))
        return Energy(mesh, alpha, beta, maxima, dx, _EXTRA_QUADRATURE)

    def _conditions(self, key: str) -> list[Condition]:
        if key == "dirichlet":
            return list(self.dirichlet)
        normal = measures.normal(self.mesh)
        return [replace(g, value=ufl.cross(normal, g.value)) for g in self.neumann]

    def _tangential(self, key: str, degree: int) -> list[TangentialData]:
        """Projected onto at least a degree; empty if all data of the kind are zero."""
        if key not in self._on_faces or any(d.degree < degree for d in self._on_faces[key]):
            conditions, degree = self._conditions(key), max(degree, self.degree + 2)
            if all(condition.is_zero for condition in conditions):
                conditions = []
            found = [tangential_data(self.mesh, c, degree, self.enclose) for c in conditions]
            self._on_faces[key] = [datum for data in found for datum in data]
        return self._on_faces[key]

    def _trace(self, key: str, degree: int) -> Trace:
        if (key, degree) not in self._traces:
            tags, data = tags_of(self._conditions(key)), self._tangential(key, degree)
            self._traces[key, degree] = tangential_trace(self.mesh, tags, data, degree)
        return self._traces[key, degree]
