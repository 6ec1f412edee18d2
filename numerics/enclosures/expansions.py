"""Polynomials in X − X₀ on each piece, for the centre X₀ of the reference cell.

Each is an array (piece, monomial), with the monomials in the order of their degrees.
"""

import functools
import itertools
import math

import numpy as np

from numerics.enclosures.operations import kernel


@functools.cache
def exponents(dim: int, degree: int) -> np.ndarray:
    """Those of all monomials up to a degree, as (monomial, axis)."""
    powers = itertools.product(range(degree + 1), repeat=dim)
    return np.array(sorted((each for each in powers if sum(each) <= degree), key=sum))


@functools.cache
def divided(dim: int, degree: int) -> np.ndarray:
    """For each monomial, the number of its quotient by the variable with the highest exponent."""
    powers = exponents(dim, degree)
    lower = np.maximum(powers - np.eye(dim, dtype=int)[powers.argmax(axis=1)], 0)
    return _positions(dim, degree)[*lower.T]


def degree_of(dim: int, polynomial: np.ndarray) -> int:
    return next(n for n in itertools.count() if math.comb(n + dim, n) == polynomial.shape[1])


def monomials(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Their values (monomial, …), at points X − X₀ given as (axis, …)."""
    axes, lower = exponents(len(offsets), degree).argmax(axis=1), divided(len(offsets), degree)
    values = np.ones((len(axes), *offsets.shape[1:]))
    for row in range(1, len(axes)):
        np.multiply(values[lower[row]], offsets[axes[row]], out=values[row])
    return values


def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    shorter, longer = sorted((a, b), key=lambda own: own.shape[1])
    total = longer.copy()
    total[:, : shorter.shape[1]] += shorter
    return total


def multiply(dim: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    degrees = degree_of(dim, a), degree_of(dim, b)
    sums = exponents(dim, degrees[0])[:, None] + exponents(dim, degrees[1])
    targets = _positions(dim, sum(degrees))[*np.moveaxis(sums, 2, 0)]
    return _convolved(np.ascontiguousarray(a), np.ascontiguousarray(b), targets)


def derivative(dim: int, polynomial: np.ndarray, axis: int) -> np.ndarray:
    """∂/∂X of a polynomial that is not constant."""
    degree = degree_of(dim, polynomial)
    raised = exponents(dim, degree - 1) + np.eye(dim, dtype=int)[axis]
    return polynomial[:, _positions(dim, degree)[*raised.T]] * raised[:, axis]


@functools.cache
def _positions(dim: int, degree: int) -> np.ndarray:
    """The number of each monomial, by its exponents."""
    powers, positions = exponents(dim, degree), np.zeros((degree + 1,) * dim, np.int64)
    positions[*powers.T] = np.arange(len(powers))
    return positions


@kernel
def _convolved(a: np.ndarray, b: np.ndarray, targets: np.ndarray) -> np.ndarray:
    product = np.zeros((len(a), targets.max() + 1))
    for piece in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(b.shape[1]):
                product[piece, targets[i, j]] += a[piece, i] * b[piece, j]
    return product
