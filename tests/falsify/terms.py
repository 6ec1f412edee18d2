"""The functions that solutions are summed from, each with the places at which it is rough.

Those in SMOOTH_FLUX are C¹ and solve a problem for any smooth K. The POTENTIALS are harmonic away
from one small feature, so nothing else in the data betrays it; they need a constant scalar K.
"""

import math
from dataclasses import dataclass

import numpy as np

from falsify.formulas import Formula, call, linear, power, where
from falsify.rules import Planes, Spot

LAYER = (-16, -7, -3, -1.2, 0, 1.2, 3, 7, 16)


@dataclass(frozen=True)
class Term:
    """A function of size about 1.

    Attributes:
        value: The function.
        places: Where quadrature must split.
        is_local: Whether it vanishes on the whole boundary.
        load: For a potential, −Δ of it.
        trace: Its values on the bottom side, if they must be Dirichlet data.
        outflow: Its outward derivative there, if that must be Neumann data.
    """

    value: Formula
    places: tuple = ()
    is_local: bool = False
    load: Formula | None = None
    trace: Formula | None = None
    outflow: Formula | None = None


def across(chance, box, width):
    """The distance in s, in widths, from a plane that is parallel to the left side, or slanted."""
    direction = np.eye(box.dim)[0] if chance.happens(0.6) else chance.direction(box.dim)
    return box.linear(direction / width, chance.vector(box.dim, 0.1, 0.9))


def constant(chance, box):
    return Term(Formula())


def affine(chance, box):
    return Term(across(chance, box, chance.between(0.5, 2)))


def polynomial(chance, box):
    """a b or a² b², for linear a and b."""
    a, b = (box.linear(chance.direction(box.dim), chance.vector(box.dim, 0, 1)) for _ in "ab")
    return Term(a * b if chance.happens(0.4) else 4 * a * a * b * b)


def wave(chance, box):
    """sin(k a) sin(l b), with up to several periods in a cell."""
    rates = chance.scale(2, 60 if box.dim == 2 else 16), chance.scale(1, 12 if box.dim == 2 else 4)
    phases = [box.along(axis, chance.between(0, 1), rate) for axis, rate in enumerate(rates)]
    places = tuple(
        Planes(t, tuple(np.arange(-rate, rate, 4)))
        for t, rate in zip(phases, rates, strict=True)
        if rate > 5
    )
    return Term(call("sin", phases[0]) * call("sin", phases[1]), places)


def step(chance, box):
    """max(t, 0)², min(t, 0)² or t |t|, whose second derivatives step."""
    t = across(chance, box, chance.between(0.5, 1))
    name = chance.choice(("max", "min", "abs"))
    value = t * call("abs", t) if name == "abs" else call(name, t, 0) * call(name, t, 0)
    return Term(value, (Planes(t),))


def strip(chance, box):
    """|t|, rounded off so that its second derivative is 1 on |t| < 1, and 0 elsewhere."""
    width = chance.scale(2e-4, 0.1)
    t = across(chance, box, width)
    value = where(call("abs", t), 1, (t * t + 1) / 2, call("abs", t))
    return Term(width * value, (Planes(t, (-1, 1)),))


def source_layer(chance, box):
    """t erf t + exp(−t²)/√π, whose second derivative is a Gaussian."""
    width = chance.scale(2e-4, 0.1)
    t = across(chance, box, width)
    value = t * call("erf", t) + call("exp", -t * t) / math.sqrt(math.pi)
    return Term(width * value, (Planes(t, (-6, -3, -1.5, 0, 1.5, 3, 6)),))


def front(chance, box):
    """tanh t. In Dirichlet data it is a steep ramp."""
    t = across(chance, box, chance.scale(5e-4, 0.2))
    return Term(call("tanh", t), (Planes(t, LAYER),))


def boundary_layer(chance, box):
    """exp(−t) along the bottom side."""
    t = box.level(1, 0, 1 / chance.scale(5e-4, 0.2))
    return Term(call("exp", -t), (Planes(t, (1.5, 4, 8, 14, 22, 36)),))


def spot(chance, box):
    """exp(−|t|²), inside or on the bottom side."""
    width, centre = chance.scale(1e-3, 0.2), chance.vector(box.dim, 0.15, 0.85)
    is_inside = chance.happens(0.6)
    if not is_inside:
        centre[1] = width * chance.between(-1, 1)
    t = tuple(box.along(axis, c, 1 / width) for axis, c in enumerate(centre))
    is_local = is_inside and width < 0.02 and not box.is_curved
    return Term(call("exp", -_square(t)), (Spot(t),), is_local=is_local)


def bump(chance, box):
    """max(1 − |t|², 0)², whose Laplacian steps on a circle or a sphere."""
    radius, centre = chance.scale(3e-3, 0.4), chance.vector(box.dim, 0.15, 0.85)
    t = tuple(box.along(axis, c, 1 / radius) for axis, c in enumerate(centre))
    cap = call("max", 1 - _square(t), 0)
    return Term(cap * cap, (Spot(t, has_rim=True),), is_local=radius < 0.15 and not box.is_curved)


def heater(chance, box):
    """The potential of a disc or a ball: −Δu = dim/R² inside."""
    radius = box.length * chance.scale(2e-3, 0.3)
    t = _round(box.point(chance.vector(box.dim, 0.1, 0.9)), radius)
    q, r = _square(t), call("hypot", *t)
    value = where(q, 1, (1 - q) / 2, _newton(q, box.dim) - (box.dim - 2))
    inside = chance.choice((where(r, 1, 1, 0), where(q, 1, 1, 0), (1 - call("sign", r - 1)) / 2))
    return Term(value, (Spot(t, has_rim=True),), load=box.dim / radius**2 * inside)


def soft_heater(chance, box):
    """Newton's potential of 1 + |t|²: −Δu = dim/R² (1 + |t|²)^−(dim/2 + 1)."""
    radius = box.length * chance.scale(1e-3, 0.1)
    t = _round(box.point(chance.vector(box.dim, 0.1, 0.9)), radius)
    q = 1 + _square(t)
    load = box.dim / radius**2 * power(q, -box.dim / 2 - 1)
    return Term(_newton(q, box.dim), (Spot(t, 1),), load=load)


def boundary_spot(chance, box):
    """The potential of a point just below the bottom side: a spot in that side's data."""
    depth, s = chance.scale(1e-3, 0.1), chance.vector(box.dim, 0.1, 0.9)
    s[1] = -depth
    t = _round(box.image(s), depth * box.matrix[1, 1])
    return Term(_newton(_square(t), box.dim), (Spot(t, 1),), load=Formula())


def ramp(chance, box):
    """Im(z log z − (z − 1) log(z − 1))/π, which falls from 1 to 0 on a piece of the bottom."""
    a, b, n, _ = _piece_of_bottom(chance, box)
    first, second = (t * call("atan2", n, t) + n * call("log", call("hypot", t, n)) for t in (a, b))
    places, trace = (Spot((a, n), 0.02), Spot((b, n), 0.02)), call("min", 1, call("max", 0, -b))
    return Term((first - second) / math.pi, places, load=Formula(), trace=trace)


def patch(chance, box):
    """The real part of the same, whose normal derivative is 0 but on that piece."""
    a, b, n, width = _piece_of_bottom(chance, box)
    first, second = (t * call("log", call("hypot", t, n)) - n * call("atan2", n, t) for t in (a, b))
    places = Spot((a, n), 0.02), Spot((b, n), 0.02)
    outflow = -where(call("abs", a - 0.5), 0.5, 1, 0) / width
    return Term((first - second) / math.pi, places, load=Formula(), outflow=outflow)


def cutoff(box, sides):
    """A smooth function that vanishes on some sides."""
    value = Formula.of(1)
    for axis in range(box.dim):
        ends = [side % 2 for side in sides if side // 2 == axis]
        if len(ends) == 2 and box.is_curved and box.bending.moves(axis):
            value *= box.level(axis, 0, 2) * box.level(axis, 1, -2)
        elif len(ends) == 2:
            value *= call("sin", box.along(axis, 0, math.pi))
        elif ends:
            value *= box.level(axis, ends[0])
    return value


def _square(t):
    return sum(part * part for part in t)


def _round(centre, radius):
    return tuple(linear(unit / radius, centre) for unit in np.eye(len(centre)))


def _newton(q, dim):
    """−log r or 1/r, for q = r²."""
    return -call("log", q) / 2 if dim == 2 else power(q, -0.5)


def _piece_of_bottom(chance, box):
    """Re z, Re(z − 1) and Im z, in which the piece is [0, 1]; and its width."""
    left = chance.between(0.1, 0.6)
    begin, end = box.point([left, 0]), box.point([left + chance.scale(5e-4, 0.3), 0])
    width = end[0] - begin[0]
    (a, n), (b, _) = _round(begin, width), _round(end, width)
    return a, b, n, width


SMOOTH_FLUX = {
    term.__name__: term
    for term in (polynomial, wave, step, strip, source_layer, front, boundary_layer, spot, bump)
}
POTENTIALS = {term.__name__: term for term in (heater, soft_heater, boundary_spot, ramp, patch)}
# Their error comes from rounding or from a loose solve alone.
TRIVIAL = {"constant": constant, "affine": affine}
# They need two dimensions, and a flat bottom.
PLANAR_ONLY = ("ramp", "patch")
