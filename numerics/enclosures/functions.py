"""UFL's scalar operators and functions, in terms of the elementary operations."""

import math

import numpy as np
from ufl import classes

from meshes.errors import InputError
from numerics.enclosures.operations import Op
from numerics.enclosures.program import Program

_ELEMENTARY = {
    classes.Exp: Op.EXP,
    classes.Ln: Op.LOG,
    classes.Sin: Op.SIN,
    classes.Atan: Op.ATAN,
    classes.Tanh: Op.TANH,
    classes.Erf: Op.ERF,
}
# Bessel functions are enclosed for arguments up to this size.
_BESSEL_REACH = 60


def translate(p: Program, kind: type, arguments: list[int]) -> int:
    """The formula of an operator of some class, applied to formulas."""
    a, b = arguments[0], arguments[-1]
    if kind in _ELEMENTARY:
        return p.function(_ELEMENTARY[kind], a)
    match kind:
        case classes.Sum:
            return p.add(a, b)
        case classes.Product:
            return p.multiply(a, b)
        case classes.Division:
            return p.divide(a, b)
        case classes.Sqrt:
            return p.power(a, 0.5)
        case classes.Power if p.nodes[b].op is Op.NUMBER:
            return p.power(a, p.nodes[b].parameter)
        case classes.Power:
            exponential = p.function(Op.EXP, p.multiply(b, p.function(Op.LOG, a)))
            return p.alias(exponential, np.power, a, b)
        case classes.Abs:
            return p.switch(a, p.scale(-1, a), a, a, Op.MAXIMUM)
        case classes.MinValue:
            return p.switch(p.subtract(a, b), a, a, b, Op.MINIMUM)
        case classes.MaxValue:
            return p.switch(p.subtract(a, b), b, a, a, Op.MAXIMUM)
        case classes.Cos:
            return p.cosine(a)
        case classes.Tan:
            return p.alias(p.divide(p.function(Op.SIN, a), p.cosine(a)), np.tan, a)
        case classes.Cosh:
            return p.alias(_hyperbolic(p, a, 1), np.cosh, a)
        case classes.Sinh:
            return p.alias(_hyperbolic(p, a, -1), np.sinh, a)
        case classes.Asin:
            return p.alias(_arcsine(p, a), np.asin, a)
        case classes.Acos:
            return p.alias(p.subtract(p.number(math.pi / 2), _arcsine(p, a)), np.acos, a)
        case classes.Atan2:
            return p.alias(_angle(p, a, b), np.atan2, a, b)
        case classes.BesselJ | classes.BesselI if p.nodes[a].parameter.is_integer():
            return _bessel(p, abs(int(p.nodes[a].parameter)), b, kind is classes.BesselI)
    raise InputError(f"No bound can be proved for data with {kind.__name__}. Interpolate them.")


def _hyperbolic(p: Program, a: int, sign: int) -> int:
    """(e^a ± e^−a)/2."""
    rising, falling = p.function(Op.EXP, a), p.function(Op.EXP, p.scale(-1, a))
    return p.add(p.scale(0.5, rising), p.scale(sign / 2, falling))


def _arcsine(p: Program, a: int) -> int:
    """2 atan(a / (1 + √(1 − a²)))."""
    root = p.power(p.subtract(p.one, p.power(a, 2)), 0.5)
    return p.scale(2, p.function(Op.ATAN, p.divide(a, p.add(p.one, root))))


def _angle(p: Program, y: int, x: int) -> int:
    """atan2, in the four sectors between the diagonals, where no quotient exceeds 1."""
    flat, steep = p.function(Op.ATAN, p.divide(y, x)), p.function(Op.ATAN, p.divide(x, y))
    north, south = (p.subtract(p.number(sign * math.pi / 2), steep) for sign in (1, -1))
    west = p.add(flat, p.switch(y, p.number(-math.pi), p.number(math.pi), p.number(math.pi)))
    upper = p.switch(p.subtract(x, y), north, flat, flat, Op.JOIN)
    lower = p.switch(p.subtract(x, y), west, south, south, Op.JOIN)
    return p.switch(p.add(x, y), lower, upper, upper, Op.JOIN)


def _bessel(p: Program, order: int, a: int, is_modified: bool) -> int:
    """J_n(a) and I_n(a) are the means of cos(nθ − a sin θ) and of e^(a cos θ) cos nθ over (0, π).

    The midpoint rule misses them by the functions of order 2·count − n, which are below rounding.
    """
    count = _BESSEL_REACH + order
    terms = []
    for theta in (np.arange(count) + 0.5) * math.pi / count:
        if is_modified:
            growth = p.function(Op.EXP, p.scale(math.cos(theta), a))
            terms.append(p.scale(math.cos(order * theta), growth))
        else:
            terms.append(p.cosine(p.add(p.number(order * theta), p.scale(-math.sin(theta), a))))
    excess = p.subtract(p.power(a, 2), p.number(_BESSEL_REACH**2))
    mean = p.scale(1 / count, p.add(*terms))
    return p.switch(excess, mean, mean, p.number(math.nan))
