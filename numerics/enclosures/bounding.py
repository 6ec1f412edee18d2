"""How far formulas are from polynomials on a convex set, by interval arithmetic.

Let f be analytic, and within M of a constant, at all points c + t(x − c) with x in the set and
complex |t| ≤ ρ. By Cauchy's estimate, f is on the set within

    E_n = M ρ^−(n+1) / (1 − 1/ρ)

of its Taylor polynomial of degree n at c. Half the width of its range is such a bound too, and the
only one where a switch crosses the set.
"""

import math
from typing import NamedTuple

import numpy as np

from numerics.enclosures import distances, majorants
from numerics.enclosures.code import Code, State
from numerics.enclosures.operations import EVERYTHING, Box, Op, add, apply, kernel, multiply

UNDECIDED = 2
_RADII = (1.25, 1.6, 2.3, 3.5, 6.0, 12.0, 32.0, 128.0, 2048.0)
# An affine switch that enters a set by less than this share of its width is on its boundary.
_ROUNDING = 1e-12


class Bounds(NamedTuple):
    """What is proved of some formulas on each of some sets.

    Attributes:
        ranges: (set, formula, 2).
        errors: E_n as (set, formula, n).
        crossing: The column of a switch that may cross the set and matters there, or −1.
        at_vertices: On a simplex, the values of an affine function near that switch's s.
        curvature: How far s is at most from it.
    """

    ranges: np.ndarray
    errors: np.ndarray
    crossing: np.ndarray
    at_vertices: np.ndarray
    curvature: np.ndarray


def bound(
    code: Code, variables: np.ndarray, signs: np.ndarray, degree: int, ratio: float = 0.0
) -> Bounds:
    """Bound formulas on the convex hulls of some vertices.

    Args:
        code: The formulas.
        variables: Their variables at the vertices, with shape (set, vertex, variable).
        signs: The known sign of each switch on each set, or UNDECIDED.
        degree: The highest n. With −1, only the ranges are found.
        ratio: If given, the sets are boxes, and E_n holds on each box inside one of them that is
            this many times smaller.
    """
    count, vertices, _ = variables.shape
    found = Bounds(
        np.empty((count, len(code.outputs), 2)),
        np.empty((count, len(code.outputs), degree + 1)),
        np.full(count, -1, np.int64),
        np.zeros((count, vertices)),
        np.zeros(count),
    )
    state = State.empty(code, vertices)
    variables, signs = np.ascontiguousarray(variables), np.ascontiguousarray(signs, np.int8)
    _bound_all(code, variables, signs, float(ratio), state, found)
    return found


@kernel
def _bound_all(
    code: Code, variables: np.ndarray, signs: np.ndarray, ratio: float, state: State, out: Bounds
) -> None:
    real, boxes, degrees = state.real, state.complex, state.degrees
    for i in range(len(variables)):
        _ranges(code, variables[i], signs[i], state)
        errors, switch = out.errors[i], -1
        for j, node in enumerate(code.outputs):
            out.ranges[i, j, 0], out.ranges[i, j, 1] = real[node, 0], real[node, 1]
            half = (real[node, 1] - real[node, 0]) / 2
            for n in range(errors.shape[1]):
                errors[j, n] = 0.0 if degrees[node] <= n else half if half >= 0 else math.inf
            switch = max(switch, state.crossing[node])

        if errors.shape[1] == 0:
            continue
        distances.find_squares(code, state)

        # E_2 of the switch's s, if one crosses the set
        s, off_quadratic = code.arguments[max(switch, 0), 0], 0.0
        if switch >= 0 and degrees[s] > 2:
            off_quadratic = (real[s, 1] - real[s, 0]) / 2
        for rho in _RADII:
            radius = (rho - 1) * ratio if ratio else rho
            if radius <= 1:  # the Taylor series need not converge on the set
                continue
            _boxes(code, state, rho, 0, 0)
            has_gained = False
            for j, node in enumerate(code.outputs):
                error = _spread(boxes, node) / (radius - 1)
                for n in range(errors.shape[1]):
                    if error < errors[j, n]:
                        errors[j, n], has_gained = error, True
                    error /= radius
            error = _spread(boxes, s) / (rho**2 * (rho - 1))
            if error < off_quadratic:
                off_quadratic, has_gained = error, True
            if not has_gained and rho > 2:
                break

        if switch >= 0:
            out.crossing[i] = int(code.parameters[switch])
            out.curvature[i] = _linearise(code, state, s, off_quadratic, out.at_vertices[i])


@kernel
def _linearise(
    code: Code, state: State, s: int, off_quadratic: float, at_vertices: np.ndarray
) -> float:
    """Set the vertex values of an affine function near s on a simplex, and return how near it is.

    The quadratic interpolant is within 3 E_2 of s, since its Lebesgue constant is at most 2. It
    exceeds the affine one by Σ 4 λ_a λ_b d_ab, with d_ab the excess in the middle of an edge.
    """
    count, least, greatest = len(at_vertices), 0.0, 0.0
    for a in range(count):
        _boxes(code, state, 0.0, a, a)
        at_vertices[a] = state.complex[s, 0]
        for b in range(a if state.degrees[s] > 1 else 0):
            _boxes(code, state, 0.0, a, b)
            excess = state.complex[s, 0] - (at_vertices[a] + at_vertices[b]) / 2
            least, greatest = min(least, excess), max(greatest, excess)
    peak = 2 * (count - 1) / count  # of Σ 4 λ_a λ_b
    for a in range(count):
        at_vertices[a] += peak * (least + greatest) / 2
    return peak * (greatest - least) / 2 + 3 * off_quadratic


@kernel
def _ranges(code: Code, variables: np.ndarray, signs: np.ndarray, state: State) -> None:
    """The real ranges, which decide the switches. That of an affine node is exact."""
    real, degrees, at_vertices = state.real, state.degrees, state.at_vertices
    for node, op in enumerate(code.ops):
        a, b, parameter = code.arguments[node, 0], code.arguments[node, 1], code.parameters[node]
        box, degree, crossing, copied = (parameter, parameter, 0.0), 0.0, -1, -1
        if op == Op.VARIABLE:
            degree = 1.0
        elif op == Op.POLYNOMIAL:
            box, degree = majorants.expand(code, state, node)
        elif op == Op.ALIAS:
            copied = a
        elif op >= Op.SWITCH:
            sign = signs[int(parameter)]
            sign = _sign(code, state, node) if sign == UNDECIDED else sign
            if sign == UNDECIDED:
                box, degree = _hull(code, real, node), math.inf
                crossing = state.crossing[a] if state.crossing[a] >= 0 else node
            else:
                copied = code.arguments[node, 2 + sign]
        elif op in (Op.ADD, Op.MULTIPLY):
            box = _operate(op, parameter, real, a, b)
            degree = max(degrees[a], degrees[b]) if op == Op.ADD else degrees[a] + degrees[b]
            crossing = max(state.crossing[a], state.crossing[b])
        elif op != Op.NUMBER:
            box, crossing = _operate(op, parameter, real, a, b), state.crossing[a]
            is_polynomial = op == Op.POWER and parameter > 0 and parameter == math.floor(parameter)
            degree = degrees[a] * parameter if is_polynomial else math.inf

        if copied >= 0:
            box, degree, crossing = _box(real, copied), degrees[copied], state.crossing[copied]
        if degree == 1 and op != Op.POLYNOMIAL:
            low, high = math.inf, -math.inf
            for v in range(len(variables)):
                if copied >= 0:
                    value = at_vertices[copied, v]
                elif op == Op.VARIABLE:
                    value = variables[v, int(parameter)]
                elif op == Op.ADD:
                    value = at_vertices[a, v] + at_vertices[b, v]
                else:
                    value = at_vertices[a, v] * at_vertices[b, v]
                at_vertices[node, v], low, high = value, min(low, value), max(high, value)
            box = (low, high, 0.0)
        if box[0] == box[1] and math.isfinite(box[0]):
            degree, crossing = 0.0, -1
            for v in range(len(variables)):
                at_vertices[node, v] = box[0]
        elif degree <= 1 and not math.isfinite(box[1] - box[0]):
            degree = math.inf
        real[node, 0], real[node, 1], real[node, 2] = box
        degrees[node], state.crossing[node], state.copies[node] = degree, crossing, copied


@kernel
def _sign(code: Code, state: State, switch: int) -> int:
    """The case that holds almost everywhere on the set."""
    s, negative, zero, positive = code.arguments[switch]
    low, high = state.real[s, 0], state.real[s, 1]
    if low == 0 == high:
        return 0
    slack = _ROUNDING * (high - low) if state.degrees[s] <= 1 else 0.0
    # An s with switches of its own can vanish on a part of the set.
    may_touch = state.crossing[s] < 0 or code.ops[switch] != Op.SWITCH
    if low > 0 or (low >= -slack and (may_touch or zero == positive)):
        return 1
    if high < 0 or (high <= slack and (may_touch or zero == negative)):
        return -1
    return UNDECIDED


@kernel
def _hull(code: Code, real: np.ndarray, switch: int) -> Box:
    """The range of a switch that is not decided."""
    s, negative, zero, positive = code.arguments[switch]
    a, b, c = _box(real, negative), _box(real, positive), _box(real, zero)
    if code.ops[switch] == Op.MINIMUM:
        return min(a[0], b[0]), min(a[1], b[1]), 0.0
    if code.ops[switch] == Op.MAXIMUM:
        floor = 0.0 if positive == s else -math.inf  # |s|
        return max(a[0], b[0], floor), max(a[1], b[1]), 0.0
    return min(a[0], b[0], c[0]), max(a[1], b[1], c[1]), 0.0


@kernel
def _boxes(code: Code, state: State, rho: float, first: int, second: int) -> None:
    """The complex boxes for a radius ρ, or with ρ = 0 the values midway between two vertices."""
    boxes, at_vertices = state.complex, state.at_vertices
    for node, op in enumerate(code.ops):
        if state.degrees[node] == 0:
            box = _box(state.real, node)
        elif state.degrees[node] == 1:
            centre = 0.0
            for v in range(at_vertices.shape[1]):
                centre += at_vertices[node, v] / at_vertices.shape[1]
            reach = rho * max(centre - state.real[node, 0], state.real[node, 1] - centre)
            if rho == 0:
                centre = (at_vertices[node, first] + at_vertices[node, second]) / 2
            box = (centre - reach, centre + reach, reach)
        elif state.crossing[node] >= 0:
            box = EVERYTHING
        elif state.copies[node] >= 0:
            box = _box(boxes, state.copies[node])
        elif op == Op.POLYNOMIAL:
            box = majorants.disc(state, node, rho) if rho else majorants.at_point(code, state, node)
        else:
            a, b = code.arguments[node, 0], code.arguments[node, 1]
            box = _operate(op, code.parameters[node], boxes, a, b)
            if rho > 0 and op in (Op.POWER, Op.LOG) and state.centres[a] > 0:
                box = distances.narrowed(box, op, code.parameters[node], state, a, rho)
            base = state.copies[a] if state.copies[a] >= 0 else a
            if rho > 0 and op == Op.POWER and code.ops[base] == Op.POLYNOMIAL:
                box = majorants.narrowed(box, code.parameters[node], state, base, rho)
        boxes[node, 0], boxes[node, 1], boxes[node, 2] = box


@kernel
def _operate(op: int, parameter: float, boxes: np.ndarray, a: int, b: int) -> Box:
    if op == Op.ADD:
        return add(_box(boxes, a), _box(boxes, b))
    if op == Op.MULTIPLY:
        return multiply(_box(boxes, a), _box(boxes, b))
    return apply(op, parameter, _box(boxes, a))


@kernel
def _box(boxes: np.ndarray, node: int) -> Box:
    return boxes[node, 0], boxes[node, 1], boxes[node, 2]


@kernel
def _spread(boxes: np.ndarray, node: int) -> float:
    """M: how far a box reaches from its centre."""
    return math.hypot((boxes[node, 1] - boxes[node, 0]) / 2, boxes[node, 2])
