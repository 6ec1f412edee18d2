"""L² projections of data times polynomials, with all that quadrature leaves uncertain.

On a set S let c be within E_n of a polynomial of degree n, and let a rule with positive weights be
exact up to the degree N. For polynomials φ, ψ and s of the degrees a, b and at most N/2,

    |∫ c φ ψ − its sum| ≤ 2 E_(N−a−b) ‖φ‖ ‖ψ‖,       ‖c φ − s‖ ≤ ‖c φ − s‖_rule + 2 E_(N/2−a) ‖φ‖.

Both follow on replacing c by that polynomial, in the integral and in the sum.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from numerics.enclosures.enclosure import Block, Enclosure
from numerics.enclosures.pieces import Pieces
from numerics.spaces import polynomials


class Term(NamedTuple):
    """A formula, by its place in `Formulas`, times a multiple of a polynomial's component."""

    formula: int
    factor: fem.Function | None = None
    component: int = 0
    scale: float = 1.0


class Moments(NamedTuple):
    """The projection Πv by the rule. Arrays have a row per piece, and norms are over it.

    Attributes:
        coefficients: Πv as (piece, mode, component), in the basis of `polynomials`.
        remainder: ‖v − Πv‖ by the rule.
        norm_error: For s of Πv's degree, ‖v − s‖ ≤ (remainder² + ‖Πv − s‖²)^½ + norm_error.
        moment_error: The norm of the difference between Πv and the true projection.
        integral_error: That of their integrals.
    """

    coefficients: np.ndarray
    remainder: np.ndarray
    norm_error: np.ndarray
    moment_error: np.ndarray
    integral_error: np.ndarray

    def by_cell(self, cells: Pieces) -> "Moments":
        """From the moments on some cells, those on all owned ones: zero on the others."""
        return Moments(*map(cells.on_owned_cells, self))

    def with_cells(self, cells: Pieces, own: "Moments") -> "Moments":
        """Moments on all owned cells, with others in place of those on some of them."""
        arrays = [array.copy() for array in self]
        for array, rows in zip(arrays, own, strict=True):
            array[cells.cells] = rows
        return Moments(*arrays)


def total_degree(cell: basix.CellType, degree: int) -> int:
    """On a parallelogram, a degree counts per variable."""
    return 2 * degree if cell == basix.CellType.quadrilateral else degree


def degree_of(function: fem.Function) -> int:
    """The total degree of a function on a cell."""
    used = function.ufl_element()
    return total_degree(used.cell_type, used.embedded_superdegree)


def moments(enclosure: Enclosure, components: Sequence[Sequence[Term]], degree: int) -> Moments:
    """Project a field whose components are sums of terms."""
    pieces, modes = enclosure.pieces, polynomials(enclosure.pieces.shape, degree)
    coefficients = np.zeros((len(pieces), modes.dim, len(components)))
    remainder, errors = np.zeros(len(pieces)), np.zeros((3, len(pieces)))

    on_leaves = []
    for block in enclosure.blocks():
        values, own = _sampled(block, components, total_degree(pieces.shape, degree))
        basis = block.tabulate(modes)[0]
        if block.is_whole:
            found = values @ (block.weights[:, None] * basis)  # (component, set, mode)
            coefficients[block.pieces], errors[:, block.pieces] = found.transpose(1, 2, 0), own
            remainder[block.pieces] = block.integrate((values - found @ basis.T) ** 2).sum(axis=0)
        else:
            weighted = (values * block.weights).transpose(1, 2, 0)  # (set, point, component)
            np.add.at(coefficients, block.pieces, basis.mT @ weighted)
            np.add.at(errors.T, block.pieces, own.T)
            on_leaves.append((replace(block, values=np.empty(0)), values))
    for block, values in on_leaves:
        projected = (block.tabulate(modes)[0] @ coefficients[block.pieces]).transpose(2, 0, 1)
        np.add.at(remainder, block.pieces, block.integrate((values - projected) ** 2).sum(axis=0))

    scales = pieces.scales
    norms = np.sqrt(scales * np.array([remainder, errors[0], errors[1]]))
    return Moments(coefficients, norms[0], norms[1], norms[2], scales * errors[2])


def cell_moments(
    enclosures: Sequence[Enclosure], components: Sequence[Sequence[Term]], degree: int
) -> Moments:
    """`moments` on all owned cells, from enclosures on different ones: zero on the rest."""
    first, *others = enclosures
    found = moments(first, components, degree).by_cell(first.pieces)
    for enclosure in others:
        found = found.with_cells(enclosure.pieces, moments(enclosure, components, degree))
    return found


def _sampled(
    block: Block, components: Sequence[Sequence[Term]], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The values (component, set, point), and norm_error², moment_error², integral_error in ξ."""
    factors = {t.factor for terms in components for t in terms if t.factor is not None}
    factor_values = {factor: block.evaluate(factor)[0] for factor in factors}
    root_size = np.sqrt(block.weights.sum(axis=-1))
    assert 2 * max([degree, *map(degree_of, factors)]) <= block.degree

    values = np.zeros((len(components), *block.values.shape[1:]))
    errors = np.zeros((3, len(components), len(block.pieces)))
    for index, terms in enumerate(components):
        for formula, factor, component, scale in terms:
            phi, size, a = scale, abs(scale) * root_size, 0
            if factor is not None:
                phi, a = scale * factor_values[factor][component], degree_of(factor)
                size = np.sqrt(block.integrate(phi**2))
            values[index] += block.values[formula] * phi
            orders = block.degree // 2 - a, block.degree - a - degree, block.degree - a
            errors[:, index] += [2 * block.error(formula, n) * size for n in orders]
    squares = (errors**2).sum(axis=1)
    return values, np.array([squares[0], squares[1], np.sqrt(squares[2]) * root_size])
