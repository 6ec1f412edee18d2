"""K and d on one mesh: as numbers by cell, or as enclosed formulas. All is collective."""

import abc
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.rough_coefficients import for_forms
from estimators.cell_integrals import cell_test, per_cell
from meshes.geometry import metric_diameters
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.norms import Definite, Norms, weighted_norms
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.spaces import with_ghosts
from problems.equations.poisson import Diffusion
from problems.fields import is_adjustable, is_zero, on_mesh, refuse_where, sample


def pointwise(problem: Diffusion, mesh: TaggedMesh) -> tuple[Expr, Expr]:
    """K and d as they were given. Without reaction, d is UFL's zero, which drops out of forms."""
    d = ufl.zero() if is_zero(problem.reaction) else on_mesh(problem.reaction, mesh)
    return on_mesh(problem.diffusion, mesh), d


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


class ByRegion(Coefficients):
    """K and d are constant on each region, so that forms integrate them exactly."""

    def __init__(self, problem: Diffusion, mesh: TaggedMesh) -> None:
        self.mesh, self.dx = mesh, measures.dx(mesh)
        self.K, self.d = pointwise(problem, mesh)
        self.K_inverse = ufl.inv(self.K)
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

    def _norms(self, density: Expr) -> Norms:
        return Norms.exactly(np.sqrt(per_cell(self.mesh, density * cell_test(self.mesh) * self.dx)))


class Enclosed(Coefficients):
    """K or d is a formula.

    Forms evaluate it at the points of the ordinary rule. On a subdivided cell they take its
    projection instead, which has its moments against all products of a method's polynomials.

    Args:
        problem: The problem.
        K: K and K⁻¹ in an enclosure on the cells.
        d: The place of d in it.
        degree: The method's polynomials are of this degree at most.
    """

    def __init__(self, problem: Diffusion, K: Definite, d: int, degree: int) -> None:
        self.definite, self.d_place, self._enclosure = K, d, K.enclosure
        self.mesh = mesh = K.enclosure.pieces.mesh
        self.dx = measures.dx(mesh, K.enclosure.degree)
        self._refuse_bad_values()

        K_given, d_given = pointwise(problem, mesh)
        varies = is_adjustable(problem.diffusion, problem.reaction, problem.source, problem.exact)
        self.K = for_forms(K.enclosure, K_given, K.entries, 2 * degree, varies)
        self.K_inverse = for_forms(K.enclosure, ufl.inv(K_given), K.inverse, 2 * degree, varies)
        self.d = (
            d_given
            if is_zero(problem.reaction)
            else for_forms(K.enclosure, d_given, [d], 2 * degree, varies)
        )

        means = moments(self._enclosure, [[Term(place)] for place in (*K.entries, d)], 0)
        values = means.coefficients[:, 0] / np.sqrt(basix.cell.volume(mesh.cell))
        self.K_cells = with_ghosts(mesh, values[:, :-1].reshape(-1, *K_given.ufl_shape))
        self.K_below, self.K_above = (with_ghosts(mesh, k) for k in K.eigenvalue_range())
        self.k_range = self.K_below, self.K_above

        d_range, integrals = self._reaction_range()
        self.d_range = with_ghosts(mesh, d_range[0]), with_ghosts(mesh, d_range[1])
        if not is_zero(problem.reaction):
            # A range that reaches 0 says nothing of the integral, which may be all that holds u.
            of_d = moments(self._enclosure, [[Term(d)]], 0)
            by_rule = values[:, -1] * self._enclosure.pieces.sizes - of_d.integral_error
            integrals = np.where(integrals > 0, integrals, np.maximum(by_rule, 0))
        self.d_integrals = with_ghosts(mesh, integrals)

    def flux_norms(self, a: Expr | None, b: Expr | None, degrees: tuple[int, int]) -> Norms:
        return self.definite.norms(self._polynomial(a, degrees[0]), self._polynomial(b, degrees[1]))

    def reaction_norms(self, v: Expr, degree: int) -> Norms:
        polynomial = project_polynomial(self.mesh, v, degree, degree)
        return weighted_norms(self._enclosure, self.d_place, polynomial)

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
        for block in self._enclosure.leaf_blocks:
            K = np.moveaxis(block.values[self.definite.entries], 0, 2)
            K = np.nan_to_num(K).reshape(*K.shape[:2], size, size)
            least = K[..., 0, 0] if size == 1 else np.linalg.eigvalsh(K)[..., 0]
            counts = block.weights.sum(axis=1) > 1e-12
            is_bad[0, block.pieces[counts & ~(least > 0).all(axis=1)]] = True
            is_bad[1, block.pieces[counts & ~(block.values[self.d_place] >= 0).all(axis=1)]] = True
        refuse_where(is_bad[0], self.mesh, "'diffusion' must be positive")
        refuse_where(is_bad[1], self.mesh, "'reaction' must be zero or positive")

    def _polynomial(self, field: Expr | None, degree: int) -> fem.Function | None:
        return None if field is None else project_polynomial(self.mesh, field, degree, degree)
