"""Norms of polynomials with a weight that is a formula, bounded from above."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from numerics.enclosures.enclosure import Block, Enclosure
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


class Definite(NamedTuple):
    """A positive scalar or a positive definite matrix K, by the places of its entries and K⁻¹'s."""

    enclosure: Enclosure
    entries: list[int]
    inverse: list[int]

    def eigenvalue_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds of K's least and greatest eigenvalue on each piece."""
        greatest = np.zeros((2, len(self.enclosure.pieces)))
        for block in self.enclosure.blocks(with_values=False):
            ranges = self.enclosure.ranges(block)
            for found, places in zip(greatest, (self.inverse, self.entries), strict=True):
                np.maximum.at(found, block.pieces, _greatest(ranges[:, places]))
        return 1 / greatest[0], greatest[1]

    def norms(self, a: fem.Function | None, b: fem.Function | None, g: Sequence[int] = ()) -> Norms:
        """‖K^−½(K a + b + g)‖, for polynomial fields a and b and the places of a formula g.

        None, or no places, stands for zero.
        """
        squares = np.zeros((2, len(self.enclosure.pieces)))
        for block in self.enclosure.blocks():
            found = self._on_block(block, a, b, list(g))
            np.add.at(squares.T, block.pieces, np.column_stack(found) ** 2)
        return Norms.between(*(squares * self.enclosure.pieces.scales))

    def _on_block(
        self, block: Block, a: fem.Function | None, b: fem.Function | None, g: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The norm by the rule, and an upper bound of the true one.

        Let P and Q be polynomials near K and K⁻¹, and s = P a + b. If |K⁻¹ − Q| ≤ ε K⁻¹ and the
        rule is exact for Q s·s, then ‖K^−½s‖ ≤ γ ‖K^−½s‖_rule with γ² = (1 + ε)/(1 − ε). Going
        over to s and back costs ‖K^−½(K − P) a‖ each time. A polynomial near g joins s likewise.
        """
        degrees = [0 if field is None else degree_of(field) for field in (a, b)]
        a_values, b_values = np.broadcast_arrays(
            *(0.0 if field is None else block.evaluate(field)[0] for field in (a, b))
        )
        w = _times(block.values[self.entries], a_values) + b_values
        if g:
            w += block.values[g]
        density = (_times(block.values[self.inverse], w) * w).sum(axis=0)
        by_rule = np.sqrt(np.maximum(block.integrate(density), 0))

        # Matrices are compared after scaling by D = (diag K)^½, which takes out most anisotropy.
        ranges, size = self.enclosure.ranges(block), round(len(self.entries) ** 0.5)
        D = np.sqrt(ranges[:, self.entries[:: size + 1], 1])  # (set, axis)
        products = (D[:, :, None] * D[:, None]).reshape(len(D), -1)
        top = _greatest(ranges[:, self.entries] / products[..., None])
        top_inverse = _greatest(ranges[:, self.inverse] * products[..., None])
        a_size = np.sqrt(block.integrate(((D.T[..., None] * a_values) ** 2).sum(axis=0)))
        b_size = np.sqrt(block.integrate(((b_values / D.T[..., None]) ** 2).sum(axis=0)))

        root_size = np.sqrt(block.weights.sum(axis=-1))
        if g:
            b_size += np.linalg.norm(np.abs(ranges[:, g]).max(axis=2) / D, axis=1) * root_size

        def through(of_s: int) -> np.ndarray:
            """The bound through an s of this degree."""
            of_P = block.error(self.entries, of_s - degrees[0]) / products
            of_Q = block.error(self.inverse, block.degree - 2 * of_s) * products
            detour = np.linalg.norm(of_P, axis=1) * a_size
            if g:
                detour += np.linalg.norm(block.error(g, of_s) / D, axis=1) * root_size
            detour *= np.sqrt(top_inverse)
            epsilon = np.minimum(top * np.linalg.norm(of_Q, axis=1), 1 - 1e-15)
            gamma_squared = np.where(epsilon < 0.99, (1 + epsilon) / (1 - epsilon), np.inf)
            gamma = np.sqrt(np.minimum(gamma_squared, top * top_inverse))
            return gamma * (by_rule + detour) + detour

        highest = max(*degrees, block.degree // 2)
        bounds = [through(of_s) for of_s in range(max(*degrees, highest - 3), highest + 1)]
        # Where K jumps, the triangle inequality does better.
        apart = np.sqrt(top) * a_size + np.sqrt(top_inverse) * b_size
        return by_rule, np.min([*bounds, apart], axis=0)


def _times(entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A scalar (1, …) or a flat matrix (n², …) times vectors (n, …)."""
    if len(entries) == 1:
        return entries * vectors
    return np.einsum("ij...,j...->i...", entries.reshape(len(vectors), *vectors.shape), vectors)


def _greatest(ranges: np.ndarray) -> np.ndarray:
    """A bound of the greatest eigenvalue of symmetric matrices with these ranges (set, n², 2)."""
    if ranges.shape[1] == 1:
        return ranges[:, 0, 1]
    size = round(ranges.shape[1] ** 0.5)
    middle, radius = ranges.mean(axis=2), (ranges[..., 1] - ranges[..., 0]) / 2
    greatest = np.linalg.eigvalsh(middle.reshape(-1, size, size))[:, -1]
    return greatest + np.linalg.norm(radius, axis=1)
