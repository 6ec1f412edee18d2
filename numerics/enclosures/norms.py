"""Norms of polynomials with a weight that is a formula, bounded from above."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.moments import degree_of


class Norms(NamedTuple):
    """On each piece, the true norm is at most `value` + `uncertainty`."""

    value: np.ndarray
    uncertainty: np.ndarray

    @classmethod
    def exactly(cls, value: np.ndarray) -> "Norms":
        return cls(value, np.zeros_like(value))

    @classmethod
    def between(cls, squares: np.ndarray, upper_squares: np.ndarray) -> "Norms":
        """From the squares by the rule, and upper bounds of the true ones."""
        value, upper = np.sqrt(np.maximum([squares, upper_squares], 0))
        return cls(np.minimum(value, upper), np.maximum(upper - value, 0))

    @property
    def upper(self) -> np.ndarray:
        return self.value + self.uncertainty

    def beside(self, other: "Norms") -> "Norms":
        """The root of the sum of both squares."""
        return Norms.between(self.value**2 + other.value**2, self.upper**2 + other.upper**2)


def weighted_norms(enclosure: Enclosure, weight: int, v: fem.Function) -> Norms:
    """‖d^½v‖, for a formula d ≥ 0. Its square is within 2 E_(N − 2 deg v) ‖v‖² of the sum."""
    squares = np.zeros((2, len(enclosure.pieces)))
    for block in enclosure.blocks():
        density = (block.evaluate(v)[0] ** 2).sum(axis=0)
        found = block.integrate(block.values[weight] * density)
        error = 2 * block.error(weight, block.degree - 2 * degree_of(v)) * block.integrate(density)
        np.add.at(squares.T, block.pieces, np.column_stack([found, found + error]))
    return Norms.between(*(squares * enclosure.pieces.scales))
