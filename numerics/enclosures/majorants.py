"""Polynomials in the cell's coordinates. Term by term, boxes would be slow and far too wide.

Expand p about the centre c of the set, and let τ_k bound its terms of degree k there. Then

    |p(c + t(X − c)) − p(c)| ≤ Σ_k τ_k |t|^k      for all X in the set and complex t.

With X − c = Σ_v λ_v (X_v − c) over the vertices, those terms are a convex combination of their
Bernstein coefficients, the greatest of which is τ_k.
"""

import math

import numpy as np

from numerics.enclosures.code import Code, State
from numerics.enclosures.operations import Box, kernel


@kernel
def expand(code: Code, state: State, node: int) -> tuple[Box, float]:
    """Fill a node's `majorants` and `at_vertices`, and return its range and its degree."""
    dim, room, powers = len(code.centre), state.room, code.exponents
    coefficients, tau, terms = _coefficients(code, state, node), state.majorants[node], room.terms
    degree = powers[len(coefficients) - 1].sum()
    for m, value in enumerate(coefficients):
        terms[powers[m, 0], powers[m, 1], powers[m, 2]] = value
    _take_vertices(code, state, node)
    for axis in range(dim):
        step = room.centre[axis] - code.centre[axis]
        if abs(step) > 1e-16:
            _shift(terms, degree, dim, axis, step)

    tau[:] = 0.0
    tau[0] = low = high = terms[0, 0, 0]
    m = 1
    for k in range(1, degree + 1):
        size = room.sizes[k]
        room.sums[:size] = 0.0
        while m < len(coefficients) and powers[m, 0] + powers[m, 1] + powers[m, 2] == k:
            term, image = terms[powers[m, 0], powers[m, 1], powers[m, 2]], room.images[m]
            if k >= len(room.lowered):  # the two entries bound the monomial from both sides
                term = abs(term)
            for b in range(size):
                room.sums[b] += term * image[b]
            m += 1
        least, greatest = room.sums[:size].min(), room.sums[:size].max()
        tau[k], low, high = max(-least, greatest), low + min(least, 0), high + max(greatest, 0)
        if k == 1:
            state.at_vertices[node] = tau[0] + room.sums[:size]

    if not math.isfinite(tau.sum()):
        return (-math.inf, math.inf, 0.0), math.inf
    while degree > 0 and tau[degree] == 0:
        degree -= 1
    return (low, high, 0.0), float(degree)


@kernel
def disc(state: State, node: int, rho: float) -> Box:
    """The box for a radius ρ."""
    tau, reach = state.majorants[node], 0.0
    for k in range(len(tau) - 1, 0, -1):
        reach = (reach + tau[k]) * rho
    return tau[0] - reach, tau[0] + reach, reach


@kernel
def narrowed(box: Box, exponent: float, state: State, p: int, rho: float) -> Box:
    """A box of a power of p for the radius ρ, cut down by |(1 + s)^e − 1| ≤ (1 − |s|)^−|e| − 1."""
    centre, (_, _, reach) = state.majorants[p, 0], disc(state, p, rho)
    if not reach < centre:
        return box
    middle = centre**exponent
    reach = middle * math.expm1(-abs(exponent) * math.log1p(-reach / centre))
    return max(box[0], middle - reach), min(box[1], middle + reach), min(box[2], reach)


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
def _take_vertices(code: Code, state: State, node: int) -> None:
    """Find the Bernstein coefficients of all monomials, unless the set has the last one's X_v."""
    room, count, is_same = state.room, state.at_vertices.shape[1], True
    for axis in range(len(code.centre)):
        for v in range(count):
            X = state.at_vertices[code.arguments[node, 1 + axis], v]
            is_same &= room.vertices[axis, v] == X
            room.vertices[axis, v] = X
    if is_same:
        return
    for axis in range(len(code.centre)):
        room.centre[axis] = room.vertices[axis].sum() / count
    room.images[0, 0] = 1.0
    for m in range(1, len(code.exponents)):
        k, axis = code.exponents[m].sum(), code.exponents[m].argmax()
        image, lower = room.images[m], room.images[code.divided[m]]
        if k >= len(room.lowered):
            radius = np.abs(room.vertices[axis] - room.centre[axis]).max()
            image[1] = radius * np.abs(lower[: room.sizes[k - 1]]).max()
            image[0] = -image[1]
            continue
        # The coefficient β of a product with an affine ℓ is Σ_v (β_v/k) ℓ(X_v) b_(β − e_v).
        for b in range(room.sizes[k]):
            total = 0.0
            for v in range(count):
                offset = room.vertices[axis, v] - room.centre[axis]
                total += room.shares[k, b, v] * offset * lower[room.lowered[k, b, v]]
            image[b] = total


@kernel
def _shift(terms: np.ndarray, degree: int, dim: int, axis: int, step: float) -> None:
    """Move the point of expansion along an axis, by Horner's scheme."""
    for a in range(degree + 1):
        for b in range(degree + 1 - a if dim == 3 else 1):
            line = terms[:, a, b] if axis == 0 else terms[a, :, b] if axis == 1 else terms[a, b, :]
            for done in range(degree - a - b):
                for n in range(degree - a - b - 1, done - 1, -1):
                    line[n] += step * line[n + 1]
