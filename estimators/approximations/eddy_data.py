"""An eddy current problem's data on one mesh, which the method and the estimators share."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from estimators.approximations.data import ProblemData
from estimators.approximations.rough_coefficients import for_forms, jump_notices
from estimators.reconstruct.tangential_data import REACH, TangentialData, projected, tangential_data
from estimators.reconstruct.tangential_jumps import tangential_jump
from estimators.reconstruct.tangential_trace import Trace, tangential_trace
from numerics import measures
from numerics.enclosures.definite import Definite
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments, Term, moments
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.projection import Projection
from numerics.quadrature import data_degree
from numerics.spaces import cellwise, from_rows, polynomials, with_ghosts
from problems.conditions import Condition, tags_of
from problems.equations.eddy import Eddy
from problems.fields import is_adjustable, is_constant, on_mesh, refuse_where, sample

# The places of the formulas on the cells. μ and σ are there only if one of them is a formula.
SOURCE = [0, 1, 2]
MU_INVERSE, SIGMA, SIGMA_INVERSE, MU = range(3, 7)
_COEFFICIENTS = ("permeability", MU, MU_INVERSE), ("conductivity", SIGMA, SIGMA_INVERSE)
_EXTRA_QUADRATURE = 4


class Energy(NamedTuple):
    """The inner product (α curl v, curl w) + (β v, w), with curls taken cell by cell.

    Attributes:
        alpha: α.
        beta: β.
        maxima: Upper bounds of the true α and β, with shape (cell, 2).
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
    """μ, σ, f and the tangential data, enclosed for a method of some degree. All is collective."""

    _on_cells: dict[int, Enclosure] = field(default_factory=dict, init=False, repr=False)
    _on_faces: dict[str, list[TangentialData]] = field(default_factory=dict, init=False, repr=False)
    _sources: dict[int, Moments] = field(default_factory=dict, init=False, repr=False)
    _traces: dict[tuple[str, int], Trace] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether μ and σ are constant on each region."""
        return is_constant(self.problem.permeability) and is_constant(self.problem.conductivity)

    @cached_property
    def mu(self) -> Expr:
        """μ, for values at points."""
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

    def enclosure(self, degree: int = 0) -> Enclosure:
        """The formulas on the cells, with a rule for Nédélec fields up to a degree."""
        # With a lower rule, subdividing smooth cells costs more than the rule saves.
        order = data_degree(self.degree + 1)
        if not self.is_piecewise_constant:
            order = max(order, 4 * self.degree + 4)
        order = max(order, 2 * degree + 2)
        if order not in self._on_cells:
            formulas = Formulas(Pieces.of_cells(self.mesh))
            formulas.add(self.problem.load(self.mesh), Role("'source'", reach=REACH))
            for name, value in self._coefficients.values():
                formulas.add(value, Role(name, 1, self.degree))
            self._on_cells[order] = self.enclose(formulas, order)
            self._refuse_bad_values(self._on_cells[order])
        return self._on_cells[order]

    def source_moments(self, degree: int) -> Moments:
        """The projection of f onto a degree."""
        if degree not in self._sources:
            found = moments(self.enclosure(degree + 1), [[Term(i)] for i in SOURCE], degree)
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
        if self.is_piecewise_constant or self.mesh is not self.problem.mesh:
            return []
        return jump_notices(self.enclosure(), {"permeability": [MU], "conductivity": [SIGMA]})

    @cached_property
    def _coefficients(self) -> dict[int, tuple[str, Expr]]:
        """The names and formulas by their places."""
        if self.is_piecewise_constant:
            return {}
        return {
            MU_INVERSE: ("the inverse of 'permeability'", 1 / self.mu),
            SIGMA: ("'conductivity'", self.sigma),
            SIGMA_INVERSE: ("the inverse of 'conductivity'", 1 / self.sigma),
            MU: ("'permeability'", self.mu),
        }

    @property
    def _is_adjustable(self) -> bool:
        p = self.problem
        return is_adjustable(p.permeability, p.conductivity, p.source, p.exact)

    @cached_property
    def _for_forms(self) -> dict[int, Expr]:
        return {
            place: for_forms(self.enclosure(), value, [place], 2 * self.degree, self._is_adjustable)
            for place, (_, value) in self._coefficients.items()
        }

    @cached_property
    def _ranges(self) -> dict[int, np.ndarray]:
        """Bounds of each coefficient, with shape (cell, 2)."""
        ranges = {}
        for key, place, inverse in _COEFFICIENTS:
            if self.is_piecewise_constant:
                ranges[place] = sample(getattr(self.problem, key), self.mesh).repeat(2, axis=1)
            else:
                found = Definite(self.enclosure(), [place], [inverse]).eigenvalue_range()
                ranges[place] = with_ghosts(self.mesh, np.column_stack(found))
            ranges[inverse] = 1 / ranges[place][:, ::-1]
        return ranges

    def _positive_energy(self, *places: int) -> Energy:
        mesh = self.mesh
        minima, maxima = np.stack([self._ranges[place] for place in places], axis=2).swapaxes(0, 1)
        if self.is_piecewise_constant:
            # In this shape all problems, primal and dual, share their compiled forms.
            weights = cellwise(mesh, maxima)
            return Energy(weights[0], weights[1], maxima, measures.dx(mesh))
        alpha, beta = (self._for_forms[place] for place in places)
        if self.enclosure().is_subdivided or self._is_adjustable:
            least = cellwise(mesh, minima)
            alpha, beta = ufl.max_value(alpha, least[0]), ufl.max_value(beta, least[1])
        # The rule is exact for a projection times two of the method's fields.
        dx = measures.dx(mesh, 2 * self.degree + max(2 * self.degree, _EXTRA_QUADRATURE))
        return Energy(alpha, beta, maxima, dx, _EXTRA_QUADRATURE)

    def _refuse_bad_values(self, enclosure: Enclosure) -> None:
        """The leaves reach narrow features that the problem's own check has missed."""
        for key, place, _ in () if self.is_piecewise_constant else _COEFFICIENTS:
            is_bad = np.zeros(len(self.mesh.regions), bool)
            for block in enclosure.leaf_blocks:
                counts = block.weights.sum(axis=1) > 1e-12
                is_bad[block.pieces[counts & ~(block.values[place] > 0).all(axis=1)]] = True
            refuse_where(is_bad, self.mesh, f"'{key}' must be positive")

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
            self._on_faces[key] = found
        return self._on_faces[key]

    def _trace(self, key: str, degree: int) -> Trace:
        if (key, degree) not in self._traces:
            tags, data = tags_of(self._conditions(key)), self._tangential(key, degree)
            self._traces[key, degree] = tangential_trace(self.mesh, tags, data, degree)
        return self._traces[key, degree]
