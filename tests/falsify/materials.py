"""Coefficients of size about 1, each with the places at which it is rough."""

import math
from dataclasses import dataclass

import numpy as np

from falsify.formulas import Formula, call, where
from falsify.rules import Planes
from falsify.terms import across

INTERFACES = ("regions", "jump", "glue")


@dataclass(frozen=True)
class Material:
    """A scalar coefficient k.

    Attributes:
        value: k.
        places: Where quadrature must split.
        t: If k jumps, the linear formula that it depends on.
        xi: Then a multiple of ∫ dt/k. For any smooth U, k dU(ξ)/dt is continuous.
    """

    value: Formula
    places: tuple = ()
    t: Formula | None = None
    xi: Formula | None = None


def material(chance, box, kind):
    """A positive coefficient, with a contrast of up to 10⁶."""
    if kind == "number":
        return Material(Formula.of(chance.between(0.5, 2)))
    contrast = chance.scale(2, 1e6)
    if kind == "smooth":
        t = box.linear(chance.direction(box.dim) * math.log(contrast) / box.dim, 0.5)
        return Material(call("exp", t), (Planes(t, (-3, 0, 3)),) * (contrast > 100))
    if kind == "seam":
        t = across(chance, box, chance.scale(5e-4, 0.1))
        value = chance.between(0.5, 2) + contrast * call("exp", -t * t)
        return Material(value, (Planes(t, (-6, -4.5, -3.5, -2.5, -1.3, 0, 1.3, 2.5, 3.5, 4.5, 6)),))
    k = chance.between(0.5, 2)
    other = k * contrast ** chance.choice((-1, 1))
    if kind == "glue":
        width = chance.scale(2e-4, 0.05)
        t, size = across(chance, box, width), 1 / (k * width) + 1 / other
        outside = t / k + call("sign", t) * (1 / other - 1 / k)
        xi = where(call("abs", t), 1, t / other / size, outside / size)
        return Material(where(call("abs", t), 1, other, k), (Planes(t, (-1, 1)),), t, xi)
    t = box.interface if kind == "regions" else across(chance, box, chance.between(0.5, 1))
    size = 1 / k + 1 / other
    xi = where(t, 0, t / k / size, t / other / size)
    return Material(where(t, 0, k, other), (Planes(t),), t, xi)


def reaction(chance, box, kind):
    """A d ≥ 0. Where it steps, it may be 0 on one side."""
    if kind in ("number", "smooth"):
        return material(chance, box, kind)
    low = chance.choice((0, chance.scale(1e-6, 1)))
    if kind == "glue":
        t = across(chance, box, chance.scale(2e-4, 0.05))
        return Material(where(call("abs", t), 1, 1, low), (Planes(t, (-1, 1)),))
    t = box.interface if kind == "regions" else across(chance, box, chance.between(0.5, 1))
    return Material(where(t, 0, low, 1), (Planes(t),))


def tensor(chance, dim):
    """A symmetric matrix with eigenvalues from 1 down to 10⁻⁶, turned or not."""
    values = np.array(
        [1, *(chance.scale(1e-6, 1) ** chance.choice((0.3, 1)) for _ in range(dim - 1))]
    )
    if chance.happens(0.4):
        return np.diag(chance.sample(list(values), dim))
    axes = np.linalg.qr([chance.direction(dim) for _ in range(dim)])[0]
    matrix = axes * values @ axes.T
    return (matrix + matrix.T) / 2
