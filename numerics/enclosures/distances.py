"""Powers and logarithms of a squared distance q, which boxes overestimate badly.

Let q be a sum of squares of affine functions, with the quadratic part q₂. On the line c + tδ it has
two conjugate roots, so q = q(c) (1 − s e^iθ)(1 − s e^−iθ) with s = t (q₂(δ)/q(c))^½. For |s| < 1,

    |log q − log q(c)| ≤ −2 log(1 − |s|).

That also covers a line through another point of the set, if both steps together stay within |s|.
"""

import math

from numerics.enclosures.code import Code, State
from numerics.enclosures.operations import Box, Op, kernel


@kernel
def find_squares(code: Code, state: State) -> None:
    """Fill `centres` and `offsets`, once the real ranges are known."""
    centres, offsets, degrees = state.centres, state.offsets, state.degrees
    count = offsets.shape[1]
    for node, op in enumerate(code.ops):
        a, b, copied = code.arguments[node, 0], code.arguments[node, 1], state.copies[node]
        centres[node] = math.nan
        if degrees[node] == 0 and state.real[node, 0] >= 0:
            centres[node] = state.real[node, 1]
            for v in range(count):
                offsets[node, v] = 0.0
        elif degrees[node] != 2:
            continue
        elif copied >= 0:
            centres[node] = centres[copied]
            for v in range(count):
                offsets[node, v] = offsets[copied, v]
        elif op == Op.POWER and degrees[a] == 1:
            centre = state.at_vertices[a].sum() / count
            centres[node] = centre**2
            for v in range(count):
                offsets[node, v] = (state.at_vertices[a, v] - centre) ** 2
        elif op == Op.ADD:
            centres[node] = centres[a] + centres[b]
            for v in range(count):
                offsets[node, v] = offsets[a, v] + offsets[b, v]


@kernel
def narrowed(box: Box, op: int, exponent: float, state: State, q: int, rho: float) -> Box:
    """A box of log q or of a power of q for the radius ρ, cut down by the estimate above."""
    centre = state.centres[q]
    s = rho * math.sqrt(state.offsets[q].max() / centre)
    if not s < 1:
        return box
    middle, reach = math.log(centre), -2 * math.log1p(-s)
    if op == Op.POWER:
        middle = centre**exponent
        reach = middle * math.expm1(abs(exponent) * reach)
    if not math.isfinite(reach):
        return box
    return max(box[0], middle - reach), min(box[1], middle + reach), min(box[2], reach)
