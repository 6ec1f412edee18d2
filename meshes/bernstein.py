"""Proofs that polynomials are positive on the reference triangle or tetrahedron.

A polynomial is a convex combination of its Bernstein coefficients. On a piece of the simplex of
size h, these approach its values like h², so subdivision decides all but borderline cases.
"""

import functools
import itertools

import numpy as np
from scipy.special import factorial

# Coefficients below this share of the largest value may be rounding errors.
_MARGIN = 1e-10
_DEEPEST = 7
_BATCH = 1000

# The children of the regular refinement, in an order that keeps their shapes. "01" is a midpoint.
_CHILDREN = {
    2: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


@functools.cache
def lattice(dim: int, degree: int) -> np.ndarray:
    """The barycentric coordinates (point, vertex) of equally spaced points."""
    indices = np.array(list(itertools.product(range(degree + 1), repeat=dim + 1)))
    return indices[indices.sum(axis=1) == degree] / degree


def coefficients(values: np.ndarray, dim: int, degree: int) -> np.ndarray:
    """Those of polynomials, given their values (…, `lattice` point)."""
    return values @ _matrices(dim, degree)[0]


def are_positive(values: np.ndarray, dim: int, degree: int) -> np.ndarray:
    """Which polynomials are proven positive, given their values (polynomial, `lattice` point)."""
    from_values, to_children = _matrices(dim, degree)
    margins = _MARGIN * np.abs(values).max(axis=1)
    is_positive = np.ones(len(values), bool)
    # Depth first, since one failure makes the other pieces of a polynomial needless.
    pending = [(0, np.arange(len(values)), values)]
    while pending:
        depth, owners, pieces = pending.pop()
        is_open = ~((pieces @ from_values).min(axis=1) > margins[owners])
        has_failed = (pieces.min(axis=1) <= margins[owners]) | (depth == _DEEPEST)
        is_positive[owners[is_open & has_failed]] = False
        undecided = np.flatnonzero(is_open & is_positive[owners])
        for start in range(0, len(undecided), _BATCH // 2**dim):
            batch = undecided[start : start + _BATCH // 2**dim]
            children = (pieces[batch] @ to_children).reshape(-1, values.shape[1])
            pending.append((depth + 1, owners[batch].repeat(2**dim), children))
    return is_positive


@functools.cache
def _matrices(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """From a row of values on the lattice to the coefficients, and to the children's values."""
    points = lattice(dim, degree)
    powers = np.rint(degree * points)

    def basis(at: np.ndarray) -> np.ndarray:
        # B_α = n! λ^α / α!
        scales = factorial(degree) / factorial(powers).prod(axis=1)
        return scales[:, None] * (at ** powers[:, None]).prod(axis=2)

    ends = np.array([[list(map(int, v)) for v in child.split()] for child in _CHILDREN[dim]])
    children = np.eye(dim + 1)[ends].mean(axis=2)  # (child, vertex, barycentric)
    from_values = np.linalg.inv(basis(points))
    return from_values, from_values @ basis((points @ children).reshape(-1, dim + 1))
