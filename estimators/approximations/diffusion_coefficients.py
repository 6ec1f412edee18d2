"""K and d on one mesh: as numbers by cell, or as enclosed formulas. All is collective."""

import abc
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.rough_coefficients import for_forms
from estimators.cell_integrals import cell_test, per_cell
from meshes.geometry import metric_diameters
from meshes.tagged import TaggedMesh
from numerics import measures, pullback
from numerics.enclosures.definite import Definite
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.norms import Norms, weighted_norms
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.spaces import from_rows, polynomials, with_ghosts
from problems.equations.poisson import Diffusion
from problems.fields import is_adjustable, is_zero, on_mesh, refuse_where, sample


class Pointwise(NamedTuple):
    """K, K⁻¹ and d. Without reaction, d is UFL's zero, which drops out of forms."""

    K: Expr
    K_inverse: Expr
    d: Expr

    @classmethod
    def given(cls, problem: Diffusion, mesh: TaggedMesh) -> "Pointwise":
        K = on_mesh(problem.diffusion, mesh)
        d = ufl.zero() if is_zero(problem.reaction) else on_mesh(problem.reaction, mesh)
        return cls(K, ufl.inv(K), d)

    def pulled_back(self, mesh: TaggedMesh) -> "Pointwise":
        """Those with which the straight cells have the energy of the curved ones."""
        return Pointwise(
            pullback.conductivity(mesh, self.K),
            pullback.resistivity(mesh, self.K_inverse),
            pullback.density(mesh, self.d),
        )


class Coefficients(abc.ABC):
    """Arrays have a row per owned or ghost cell, and norms one per owned cell.

    Attributes:
        K: A scalar or a matrix for forms; `K * vector` serves both.
        K_inverse: Its inverse, for forms.
        d: The reaction, for forms.
        dx: The measure of those forms.
        K_cells: A typical K on each cell.
        K_below: Scalars or matrices that are at most K on the whole cell.
        K_above: Those that are at least K.
        k_range: Bounds of K's least and greatest eigenvalue.
        d_range: Bounds of d.
        d_integrals: A lower bound of ∫_T d.
    """

    mesh: TaggedMesh
    K: Expr
    K_inverse: Expr
    d: Expr
    dx: ufl.Measure
    K_cells: np.ndarray
    K_below: np.ndarray
    K_above: np.ndarray
    k_range: tuple[np.ndarray, np.ndarray]
    d_range: tuple[np.ndarray, np.ndarray]
    d_integrals: np.ndarray

    @cached_property
    def widths(self) -> np.ndarray:
        """w_T = diam(K^−½T), with which ‖v − its mean‖_T ≤ w_T/π ‖K^½∇v‖_T."""
        if self.K_below.ndim == 1:
            return self.mesh.geometry.diameters / np.sqrt(self.K_below)
        return metric_diameters(self.mesh.geometry, np.linalg.inv(self.K_below))

    @abc.abstractmethod
    def flux_norms(self, a: Expr | None, b: Expr | None, degrees: tuple[int, int]) -> Norms:
        """‖K^−½(K a + b)‖_T, for polynomial fields of these degrees. None stands for zero."""

    @abc.abstractmethod
    def reaction_norms(self, v: Expr, degree: int) -> Norms:
        """‖d^½v‖_T, for a polynomial of this degree."""

    @abc.abstractmethod
    def times(
        self, field: Expr, given_degree: int, degree: int, *, inverse: bool
    ) -> tuple[Expr, np.ndarray]:
        """K or K⁻¹ times a polynomial field, as far as polynomials of a degree see it.

        With it comes its uncertainty in L²(T).
        """

    @abc.abstractmethod
    def project(self, expression: Expr, degree: int, given_degree: int) -> fem.Function:
        """Project K or d times a polynomial of `given_degree`, with the quadrature of `dx`."""


class ByRegion(Coefficients):
    """K and d are constant on each region, so that forms integrate them exactly."""

    def __init__(self, problem: Diffusion, mesh: TaggedMesh, given: Pointwise) -> None:
        self.mesh, self.dx = mesh, measures.dx(mesh)
        self.K, self.K_inverse, self.d = given
        self.K_cells = self.K_below = self.K_above = K = sample(problem.diffusion, mesh)[:, 0]
        eigenvalues = K[:, None] if K.ndim == 1 else np.linalg.eigvalsh(K)
        d = sample(problem.reaction, mesh)[:, 0]
        self.k_range, self.d_range = (eigenvalues[:, 0], eigenvalues[:, -1]), (d, d)
        self.d_integrals = d * mesh.geometry.volumes

    def flux_norms(self, a: Expr | None, b: Expr | None, degrees: tuple[int, int]) -> Norms:
        w = b if a is None else self.K * a if b is None else self.K * a + b
        return self._norms(ufl.dot(self.K_inverse * w, w))

    def reaction_norms(self, v: Expr, degree: int) -> Norms:
        return self._norms(self.d * v**2)

    def times(
        self, field: Expr, given_degree: int, degree: int, *, inverse: bool
    ) -> tuple[Expr, np.ndarray]:
        return (self.K_inverse if inverse else self.K) * field, np.zeros(self.mesh.num_owned)

    def project(self, expression: Expr, degree: int, given_degree: int) -> fem.Function:
        return project_polynomial(self.mesh, expression, degree, given_degree)

    def _norms(self, density: Expr) -> Norms:
        return Norms.exactly(np.sqrt(per_cell(self.mesh, density * cell_test(self.mesh) * self.dx)))


class Enclosed(Coefficients):
    """K or d is a formula, on the cells of an enclosure. On any others, arrays hold zeros.

    Forms evaluate it at the points of the ordinary rule. On a subdivided cell they take its
    projection instead, which has its moments against all products of a method's polynomials.

    Args:
        problem: The problem.
        given: The formulas.
        K: K and K⁻¹ in the enclosure.
        d: The place of d in it.
        degree: The method's polynomials are of this degree at most.
    """

    def __init__(
        self, problem: Diffusion, given: Pointwise, K: Definite, d: int, degree: int
    ) -> None:
        self.definite, self.d_place, self._enclosure = K, d, K.enclosure
        self.mesh = mesh = K.enclosure.pieces.mesh
        self.dx = measures.dx(mesh, K.enclosure.degree, K.enclosure.degree)
        self._refuse_bad_values()

        self.K, self.K_inverse, self.d = given
        if not problem.has_numbers:  # what curved cells alone make of numbers is smooth
            data = problem.diffusion, problem.reaction, problem.source, problem.exact
            varies = is_adjustable(*data)
            self.K = for_forms(K.enclosure, given.K, K.entries, 2 * degree, varies)
            self.K_inverse = for_forms(K.enclosure, given.K_inverse, K.inverse, 2 * degree, varies)
            if not is_zero(problem.reaction):
                self.d = for_forms(K.enclosure, given.d, [d], 2 * degree, varies)

        means = moments(self._enclosure, [[Term(place)] for place in (*K.entries, d)], 0)
        values = means.coefficients[:, 0] / np.sqrt(basix.cell.volume(mesh.cell))
        self.K_cells = self._on_all(values[:, :-1].reshape(-1, *given.K.ufl_shape))
        self.K_below, self.K_above = map(self._on_all, K.eigenvalue_range())
        self.k_range = self.K_below, self.K_above

        d_range, integrals = self._reaction_range()
        self.d_range = self._on_all(d_range[0]), self._on_all(d_range[1])
        if not is_zero(problem.reaction):
            # A range that reaches 0 says nothing of the integral, which may be all that holds u.
            of_d = moments(self._enclosure, [[Term(d)]], 0)
            by_rule = values[:, -1] * self._enclosure.pieces.sizes - of_d.integral_error
            integrals = np.where(integrals > 0, integrals, np.maximum(by_rule, 0))
        self.d_integrals = self._on_all(integrals)

    def flux_norms(self, a: Expr | None, b: Expr | None, degrees: tuple[int, int]) -> Norms:
        norms = self.definite.norms(
            self._polynomial(a, degrees[0]), self._polynomial(b, degrees[1])
        )
        return Norms(*map(self._enclosure.pieces.on_owned_cells, norms))

    def reaction_norms(self, v: Expr, degree: int) -> Norms:
        polynomial = project_polynomial(self.mesh, v, degree, degree)
        norms = weighted_norms(self._enclosure, self.d_place, polynomial)
        return Norms(*map(self._enclosure.pieces.on_owned_cells, norms))

    def times(
        self, field: Expr, given_degree: int, degree: int, *, inverse: bool
    ) -> tuple[Expr, np.ndarray]:
        mesh, places = self.mesh, self.definite.inverse if inverse else self.definite.entries
        factor, axes = self._polynomial(field, given_degree), range(mesh.dim)
        components = [[Term(places[0], factor, i)] for i in axes]
        if len(places) > 1:
            components = [[Term(places[i * mesh.dim + j], factor, j) for j in axes] for i in axes]
        found = moments(self._enclosure, components, degree).by_cell(self._enclosure.pieces)
        element = polynomials(mesh.cell, degree, (mesh.dim,))
        return from_rows(mesh, element, found.coefficients), found.moment_error

    def project(self, expression: Expr, degree: int, given_degree: int) -> fem.Function:
        rule = self._enclosure.degree
        return project_polynomial(self.mesh, expression, degree, rule - degree, rule)

    def _on_all(self, values: np.ndarray) -> np.ndarray:
        return with_ghosts(self.mesh, self._enclosure.pieces.on_owned_cells(values))

    def _reaction_range(self) -> tuple[np.ndarray, np.ndarray]:
        count = len(self._enclosure.pieces)
        least, greatest, integrals = np.full(count, np.inf), np.zeros(count), np.zeros(count)
        for block in self._enclosure.blocks(with_values=False):
            low, high = np.maximum(self._enclosure.ranges(block)[:, self.d_place].T, 0)
            np.minimum.at(least, block.pieces, low)
            np.maximum.at(greatest, block.pieces, high)
            np.add.at(integrals, block.pieces, low * block.weights.sum(axis=-1))
        return np.array([least, greatest]), integrals * self._enclosure.pieces.scales

    def _refuse_bad_values(self) -> None:
        """The leaves reach narrow features that the problem's own check has missed."""
        size = round(len(self.definite.entries) ** 0.5)
        is_bad = np.zeros((2, len(self.mesh.regions)), bool)
        for block in self._enclosure.leaf_blocks():
            K = np.moveaxis(block.values[self.definite.entries], 0, 2)
            K = np.nan_to_num(K).reshape(*K.shape[:2], size, size)
            least = K[..., 0, 0] if size == 1 else np.linalg.eigvalsh(K)[..., 0]
            counts = block.weights.sum(axis=1) > 1e-12
            cells = self._enclosure.pieces.cells[block.pieces]
            is_bad[0, cells[counts & ~(least > 0).all(axis=1)]] = True
            is_bad[1, cells[counts & ~(block.values[self.d_place] >= 0).all(axis=1)]] = True
        refuse_where(is_bad[0], self.mesh, "'diffusion' must be positive")
        refuse_where(is_bad[1], self.mesh, "'reaction' must be zero or positive")

    def _polynomial(self, field: Expr | None, degree: int) -> fem.Function | None:
        return None if field is None else project_polynomial(self.mesh, field, degree, degree)
