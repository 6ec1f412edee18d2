"""Polynomials in the cell's coordinates. Term by term, boxes would be slow and far too wide.

Expand p about the centre c of the set, and let τ_k bound its terms of degree k there. Then

    |p(c + t(X − c)) − p(c)| ≤ Σ_k τ_k |t|^k      for all X in the set and complex t.

The affine part takes its extremes at the vertices, so τ_1 is exact.
"""

import math

import numpy as np

from numerics.enclosures.code import Code, State
from numerics.enclosures.operations import Box, kernel


@kernel
def expand(code: Code, state: State, node: int) -> tuple[Box, float]:
    """Fill a node's `majorants` and `at_vertices`, and return its range and its degree."""
    dim, count = len(code.centre), state.at_vertices.shape[1]
    terms, tau, powers = state.terms, state.majorants[node], code.exponents
    coefficients = _coefficients(code, state, node)
    degree = powers[len(coefficients) - 1].sum()
    for m, value in enumerate(coefficients):
        terms[powers[m, 0], powers[m, 1], powers[m, 2]] = value

    centre, radii = state.centre, state.radii
    radii[:, 0] = 1.0
    for axis in range(dim):
        X = code.arguments[node, 1 + axis]
        centre[axis] = state.at_vertices[X].sum() / count
        radius = max(state.real[X, 1] - centre[axis], centre[axis] - state.real[X, 0])
        for n in range(degree):
            radii[axis, n + 1] = radii[axis, n] * radius
        if abs(centre[axis] - code.centre[axis]) > 1e-16:
            _shift(terms, degree, dim, axis, centre[axis] - code.centre[axis])

    tau[:] = 0.0
    tau[0] = terms[0, 0, 0]
    for m in range(1 + dim, len(coefficients)):
        i, j, k = powers[m, 0], powers[m, 1], powers[m, 2]
        tau[i + j + k] += abs(terms[i, j, k]) * radii[0, i] * radii[1, j] * radii[2, k]
    low, high = math.inf, -math.inf
    for v in range(count):
        rise = 0.0
        for m in range(1, 1 + dim):
            axis = powers[m].argmax()
            offset = state.at_vertices[code.arguments[node, 1 + axis], v] - centre[axis]
            rise += terms[powers[m, 0], powers[m, 1], powers[m, 2]] * offset
        state.at_vertices[node, v], low, high = tau[0] + rise, min(low, rise), max(high, rise)
    tau[1], rest = max(-low, high), tau[2:].sum()

    if not math.isfinite(tau.sum()):
        return (-math.inf, math.inf, 0.0), math.inf
    while degree > 0 and tau[degree] == 0:
        degree -= 1
    return (tau[0] + low - rest, tau[0] + high + rest, 0.0), float(degree)


@kernel
def disc(state: State, node: int, rho: float) -> Box:
    """The box for a radius ρ."""
    tau, reach = state.majorants[node], 0.0
    for k in range(len(tau) - 1, 0, -1):
        reach = (reach + tau[k]) * rho
    return tau[0] - reach, tau[0] + reach, reach


@kernel
def at_point(code: Code, state: State, node: int) -> Box:
    """The value at the point that `state.complex` holds."""
    total = 0.0
    for m, term in enumerate(_coefficients(code, state, node)):
        for axis, middle in enumerate(code.centre):
            offset = state.complex[code.arguments[node, 1 + axis], 0] - middle
            term *= offset ** code.exponents[m, axis]
        total += term
    return total, total, 0.0


@kernel
def _coefficients(code: Code, state: State, node: int) -> np.ndarray:
    piece, index = int(state.real[code.arguments[node, 0], 0]), int(code.parameters[node])
    return code.coefficients[piece, code.starts[index] : code.starts[index + 1]]


@kernel
def _shift(terms: np.ndarray, degree: int, dim: int, axis: int, step: float) -> None:
    """Move the point of expansion along an axis, by Horner's scheme."""
    for a in range(degree + 1):
        for b in range(degree + 1 - a if dim == 3 else 1):
            line = terms[:, a, b] if axis == 0 else terms[a, :, b] if axis == 1 else terms[a, b, :]
            for done in range(degree - a - b):
                for n in range(degree - a - b - 1, done - 1, -1):
                    line[n] += step * line[n + 1]
