"""The elementary operations, on boxes [low, high] + i [−height, height] of complex numbers.

A box of height 0 is a real interval. Where a function is not analytic on a box, the result is
`EVERYTHING`. Ends are not rounded outward: rounding is outside the guarantee anyway.
"""

import enum
import functools
import math

from meshes.compiled import compiled

type Box = tuple[float, float, float]

kernel = functools.partial(compiled, error_model="numpy")
EVERYTHING = (-math.inf, math.inf, math.inf)


class Op(enum.IntEnum):
    """What a node of a program does."""

    NUMBER = 0
    VARIABLE = 1  # a coordinate, or a number that depends on the cell
    ADD = 2
    MULTIPLY = 3
    POWER = 4  # with a constant exponent
    EXP = 5
    LOG = 6
    SIN = 7
    ATAN = 8
    TANH = 9
    ERF = 10
    POLYNOMIAL = 11  # one of `Program.polynomials`; its arguments are the piece's number and X
    ALIAS = 12  # equals its first argument, but has a faster or more accurate rule at points
    # The others have four arguments: s, and their values where s < 0, where s = 0 and where s > 0.
    SWITCH = 13
    JOIN = 14  # a switch whose cases agree almost everywhere on s = 0
    MINIMUM = 15
    MAXIMUM = 16


@kernel
def add(a: Box, b: Box) -> Box:
    return _checked(a[0] + b[0], a[1] + b[1], a[2] + b[2])


@kernel
def multiply(a: Box, b: Box) -> Box:
    """(x + iy)(u + iv) = xu − yv + i(xv + yu)."""
    p, q = _times(a[0], b[0]), _times(a[0], b[1])
    r, s = _times(a[1], b[0]), _times(a[1], b[1])
    cross = _times(a[2], b[2])
    height = _times(_magnitude(a), b[2]) + _times(_magnitude(b), a[2])
    return _checked(min(p, q, r, s) - cross, max(p, q, r, s) + cross, height)


@kernel
def apply(op: int, exponent: float, z: Box) -> Box:
    """A function of one argument."""
    low, high, y = z
    if op == Op.POWER:
        return _power(z, exponent)
    if op == Op.EXP:
        # e^(x + iy) = e^x (cos y + i sin y)
        top, cosine = math.exp(high), math.cos(min(y, math.pi))
        bottom = cosine * (math.exp(low) if cosine > 0 else top)
        return _checked(bottom, top, _times(top, min(y, 1.0)))
    if op == Op.LOG:
        if y > 0 and low <= 0:
            return EVERYTHING
        top = math.log(math.hypot(max(high, 0.0), y))
        return _checked(math.log(max(low, 0.0)), top, y / low if y else 0.0)
    if op == Op.SIN:
        # sin(x + iy) = sin x cosh y + i cos x sinh y
        (bottom, top), stretch = _sine(low, high), math.cosh(y)
        return _checked(min(bottom, bottom * stretch), max(top, top * stretch), math.sinh(y))

    # The rest increase on the real line, and |g(x + iy) − g(x)| ≤ y max |g′|.
    x = _mignitude(z)
    if op == Op.ATAN:
        bottom, top = math.atan(low), math.atan(high)
        slope = 1 / (math.hypot(x, max(1 - y, 0.0)) * math.hypot(x, 1.0))
    elif op == Op.TANH:
        bottom, top = math.tanh(low), math.tanh(high)
        slope = 1 / (math.sinh(x) ** 2 + (math.cos(y) ** 2 if y < math.pi / 2 else 0.0))
    else:
        bottom, top = math.erf(low), math.erf(high)
        slope = 2 / math.sqrt(math.pi) * math.exp(y * y - x * x)
    change = y * slope if y else 0.0
    return _checked(bottom - change, top + change, change)


@kernel
def _power(z: Box, n: float) -> Box:
    low, high, y = z
    is_whole = n == math.floor(n)
    if y > 0 and ((not is_whole and low <= 0) or (n < 0 and low <= 0 <= high)):
        return EVERYTHING
    if not is_whole:  # a formula is defined where it holds, so the rest is overestimation
        low, high = max(low, 0.0), max(high, 0.0)
    near, far = _mignitude((low, high, y)), _magnitude((low, high, y))

    if not is_whole or n % 2 == 0 or low >= 0:
        first, second = near**n, far**n
    elif high <= 0:
        first, second = -(near**n), -(far**n)
    elif n > 0:
        first, second = low**n, high**n
    else:
        first, second = -math.inf, math.inf
    bottom, top = min(first, second), max(first, second)
    if y == 0:
        return _checked(bottom, top, 0.0)

    # The imaginary part is of first order in y, and the change of the real part of second.
    far = math.hypot(far, y)
    height = y * abs(n) * (far if n >= 1 else near) ** (n - 1)
    change = min(height, y * y / 2 * abs(n * (n - 1)) * (far if n >= 2 else near) ** (n - 2))
    return _checked(bottom - change, top + change, height)


@kernel
def _sine(low: float, high: float) -> tuple[float, float]:
    if not high - low < 2 * math.pi:
        return -1.0, 1.0
    first, second = math.sin(low), math.sin(high)
    has_trough = (-math.pi / 2 - low) % (2 * math.pi) <= high - low
    has_crest = (math.pi / 2 - low) % (2 * math.pi) <= high - low
    return -1.0 if has_trough else min(first, second), 1.0 if has_crest else max(first, second)


@kernel
def _times(a: float, b: float) -> float:
    """An infinite end is never attained, so times zero it is zero."""
    return 0.0 if a == 0 or b == 0 else a * b


@kernel
def _magnitude(z: Box) -> float:
    return max(abs(z[0]), abs(z[1]))


@kernel
def _mignitude(z: Box) -> float:
    return max(z[0], -z[1], 0.0)


@kernel
def _checked(low: float, high: float, height: float) -> Box:
    if math.isnan(height) or height == math.inf:
        return EVERYTHING
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high, height
