"""Polar coordinates about the origin of the (x, y) plane, for domains with corners and slits."""

import numpy as np
import ufl

from numerics import measures
from numerics.forms import Expr


def polar(x: ufl.SpatialCoordinate) -> tuple[Expr, Expr]:
    """r and φ in [0, 2π]. On the positive x axis, the side of the cell decides between 0 and 2π."""
    c = measures.centroid(x)
    bearing = np.pi + ufl.atan2(-c[1], -c[0])
    turn = ufl.atan2(c[0] * x[1] - c[1] * x[0], c[0] * x[0] + c[1] * x[1])
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2), bearing + turn


def corner_function(x: ufl.SpatialCoordinate, exponent: float) -> Expr:
    """The harmonic function r^α sin(αφ)."""
    r, phi = polar(x)
    return r**exponent * ufl.sin(exponent * phi)
