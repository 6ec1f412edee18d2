"""A diffusion problem's boundary data on one mesh, enclosed facet by facet. All is collective."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.boundary import Enclose, boundary_degree, require_finite
from estimators.reconstruct.boundary_data import FacetMoments, as_normal_flux, trace_on
from estimators.reconstruct.inputs import FacetWeight
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.enclosures.enclosure import Block
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.spaces import polynomials
from problems.conditions import Robin, tags_of
from problems.equations.poisson import refuse_negative_robin

# The places of h and q among the formulas on Γ_R.
_H, _Q = 0, 1


class Convection:
    """h and q in K∇u·n + h u = q on Γ_R, for a method of a degree p.

    Arrays have a row per facet. A polynomial on the facets is an array (facet, mode) of its
    coefficients in `polynomials`, of a degree up to p + 2.

    Attributes:
        facets: Those of Γ_R.
        tags: Their tags.
        degree: p + 2.
        least: A lower bound of h on each facet.
        greatest: An upper bound.
        means: The mean of h, by the rule.
        integrals: A lower bound of ∫_F h.
    """

    def __init__(
        self, mesh: TaggedMesh, conditions: Sequence[Robin], degree: int, enclose: Enclose
    ) -> None:
        groups = [mesh.facets(condition.tags) for condition in conditions]
        self.facets = Pieces.of_entities(mesh, mesh.dim - 1, np.concatenate(groups))
        self.tags, self.degree, self._p = tags_of(conditions), degree + 2, degree
        self._is_uniform = all(isinstance(robin.value, fem.Constant) for robin in conditions)
        self._size = basix.cell.volume(self.facets.shape)

        self._blocks: list[tuple[np.ndarray, Block]] = []
        self.least, self.greatest = np.full(len(self.facets), np.inf), np.zeros(len(self.facets))
        by_range, first = np.zeros(len(self.facets)), 0
        for condition, group in zip(conditions, groups, strict=True):
            formulas = Formulas(Pieces.of_entities(mesh, mesh.dim - 1, group))
            formulas.add(condition.value, Role("'robin'", factor_degree=degree))
            formulas.add(condition.load, Role("'neumann' + 'robin' × 'ambient'"))
            enclosure = enclose(formulas, boundary_degree(mesh, 2 * degree))
            refuse_negative_robin(enclosure)
            for block in enclosure.blocks():
                self._blocks.append((rows := first + block.pieces, block))
                low, high = np.maximum(enclosure.ranges(block)[:, _H].T, 0)
                np.minimum.at(self.least, rows, low)
                np.maximum.at(self.greatest, rows, high)
                np.add.at(by_range, rows, low * block.weights.sum(axis=-1))
            first += len(group)

        h = self._h_moments(0).moments
        self.means = h.coefficients[:, 0, 0] / np.sqrt(self._size)
        by_rule = self.means * self.facets.sizes - h.integral_error
        self.integrals = np.maximum(by_range * self.facets.scales, by_rule)

    @cached_property
    def ds(self) -> ufl.Measure:
        return measures.ds(self.facets.mesh, self.tags)

    @cached_property
    def h(self) -> Expr:
        """h for forms: its projection, with its moments against products of two polynomials."""
        return self.for_forms(self._h_moments(0 if self._is_uniform else 2 * self._p))

    @cached_property
    def q(self) -> Expr:
        """q for forms."""
        return self.for_forms(self.q_moments)

    @cached_property
    def q_moments(self) -> FacetMoments:
        """Π_p q."""
        found = self._moments(1, np.zeros((len(self.facets), 1)), 0, self._p)
        key = "neumann' + 'robin' × 'ambient"
        require_finite(key, self.facets.mesh, self.facets.cells, found.moments)
        return found

    def for_forms(self, datum: FacetMoments) -> Expr:
        """A projection as an expression on Γ_R."""
        return as_normal_flux(self.facets.mesh, [datum], datum.degree)

    def weight(self, k: np.ndarray) -> FacetWeight:
        """h for the patches. With k ≤ K on each cell, it dominates where h diam(Ω)/k > 1."""
        facets = self.facets
        dominates = self.least * facets.mesh.extent > k[facets.cells] * (1 + 1e-9)
        resistances = np.zeros(len(facets))
        np.divide(1, self.least * facets.scales, out=resistances, where=dominates)
        return FacetWeight(
            *map(self.by_side, (self.means * facets.scales, resistances, self.integrals))
        )

    def inflow(self, u: FacetMoments, degree: int) -> FacetMoments:
        """q − h u projected, for a polynomial u."""
        return self._moments(1, -u.polynomials, u.degree, degree)

    def trace(self, v: fem.Function) -> np.ndarray:
        """A scalar function as a polynomial on the facets."""
        return trace_on(self.facets, v, v.ufl_element().embedded_superdegree)[..., 0]

    def masses(self, degree: int) -> np.ndarray:
        """∫ h φ_i φ_j over ξ by the rule, as (facet, mode, mode)."""
        modes = polynomials(self.facets.shape, degree)
        masses = np.zeros((len(self.facets), modes.dim, modes.dim))
        for rows, block in self._blocks:
            basis = block.tabulate(modes)[0]
            weighted = (block.values[_H] * block.weights)[..., None] * basis
            np.add.at(masses, rows, basis.mT @ weighted)
        return masses

    def norms(self, v: np.ndarray) -> Norms:
        """‖h^½v‖_F. Its square is within 2 E_(N − 2 deg v) ‖v‖² of the sum."""
        squares = np.zeros((len(self.facets), 2))
        for rows, block, values in self._sampled(v):
            found = block.integrate(block.values[_H] * values**2)
            error = 2 * block.error(_H, block.degree - 2 * self.degree) * block.integrate(values**2)
            np.add.at(squares, rows, np.column_stack([found, found + error]))
        return Norms.between(*(squares.T * self.facets.scales))

    def squared_distances(self, u: Expr, v: np.ndarray) -> np.ndarray:
        """‖h^½(u − v)‖²_F by the rule, for any expression u. Nothing is proved."""
        formulas, squares = Formulas(self.facets), np.zeros(len(self.facets))
        formulas.add(u, Role("the solution"))
        for rows, block, values in self._sampled(v):
            gap = formulas.values(rows, block.points)[0] - values
            np.add.at(squares, rows, block.integrate(block.values[_H] * gap**2))
        return squares * self.facets.scales

    def by_side(self, values: np.ndarray) -> np.ndarray:
        """Numbers on the facets as (owned cell, local facet), with zeros off Γ_R."""
        mesh = self.facets.mesh
        sides = np.zeros((mesh.num_owned, mesh.sides.shape[1]))
        sides[self.facets.cells, self.facets.local] = values
        return sides

    def cell_norms(self, norms: Norms) -> Norms:
        """From norms over the facets, those over Γ_R ∩ ∂T."""
        return Norms.between(*map(self.facets.by_cell, (norms.value**2, norms.upper**2)))

    def _h_moments(self, degree: int) -> FacetMoments:
        one = np.full((len(self.facets), 1), np.sqrt(self._size))
        return self._moments(0, one, 0, degree)

    def _sampled(self, v: np.ndarray) -> Iterator[tuple[np.ndarray, Block, np.ndarray]]:
        """Each block with its facets, and a polynomial's values (set, point) on it."""
        modes = polynomials(self.facets.shape, self.degree)
        for rows, block in self._blocks:
            basis = block.tabulate(modes)[0][..., : v.shape[1]]
            yield rows, block, (basis @ v[rows, :, None])[..., 0]

    def _moments(self, times: int, v: np.ndarray, of_v: int, degree: int) -> FacetMoments:
        """`times` × q + h v, projected as `moments` does it. The degree of v is `of_v` at most."""
        modes, count = polynomials(self.facets.shape, degree), len(self.facets)
        coefficients, errors = np.zeros((count, modes.dim, 1)), np.zeros((count, 4))
        samples = []
        for rows, block, factor in self._sampled(v):
            values = block.values[_H] * factor + (block.values[_Q] if times else 0)
            basis = block.tabulate(modes)[0]
            np.add.at(coefficients, rows, basis.mT @ (values * block.weights)[..., None])
            samples.append((rows, block, basis, values))

            root_size = np.sqrt(block.weights.sum(axis=-1))
            size = np.sqrt(block.integrate(factor**2))
            of_norm, of_moments, of_integral = (
                2 * block.error(_H, n - of_v) * size
                + (2 * block.error(_Q, n) * root_size if times else 0)
                for n in (block.degree // 2, block.degree - degree, block.degree)
            )
            own = np.column_stack([of_norm**2, of_moments**2, of_integral * root_size])
            np.add.at(errors[:, 1:], rows, own)
        for rows, block, basis, values in samples:
            rest = values - (basis @ coefficients[rows])[..., 0]
            np.add.at(errors[:, 0], rows, block.integrate(rest**2))
        scaled = errors.T * self.facets.scales
        remainder, norm_error, moment_error = np.sqrt(scaled[:3])
        found = Moments(coefficients, remainder, norm_error, moment_error, scaled[3])
        return FacetMoments(self.facets, degree, found)
