"""Formulas as trees, with their values as UFL and at arrays of points."""

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import special

from numerics.measures import centroid, normal_at

# A number, a variable, or the name of an operation followed by its arguments.
type Tree = float | str | tuple[Any, ...]

COORDINATES = ("x", "y", "z")
NORMAL = ("nx", "ny", "nz")

# Decides the sign of a zero, and changes no other number.
_TINY = 1e-200


class Adjustable(float):
    """A number that follows from parameters. No kernel may depend on its value.

    Attributes:
        origin: The parameter's name, or the `structure` of the operation that gave the number.
    """

    origin: Hashable

    @classmethod
    def of(cls, value: float, origin: Hashable) -> "Adjustable":
        """The number with this origin."""
        number = cls(value)
        number.origin = origin
        return number


class Operation(NamedTuple):
    """One operation, on arrays and on UFL."""

    arity: int
    numeric: Callable[..., Any]
    symbolic: Callable[..., Any]


def _comparison(numeric: Callable[..., Any], symbolic: Callable[..., Any]) -> Operation:
    """Truth is 1, and falsehood 0."""
    return Operation(
        2, lambda a, b: 1.0 * numeric(a, b), lambda a, b: ufl.conditional(symbolic(a, b), 1, 0)
    )


def _power(base: Any, exponent: Any) -> Any:
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100
    return ufl.as_ufl(base) ** (int(exponent) if is_whole else exponent)


def _absolute(a: Any) -> Any:
    """UFL would make abs(abs(a)) its own operand."""
    return a if isinstance(a, ufl.classes.Abs) else abs(a)


OPERATORS = {
    "+": Operation(2, np.add, operator.add),
    "*": Operation(2, np.multiply, operator.mul),
    "/": Operation(2, np.divide, operator.truediv),
    "**": Operation(2, np.power, _power),
    "-": Operation(1, np.negative, operator.neg),
    "<": _comparison(np.less, ufl.lt),
    "<=": _comparison(np.less_equal, ufl.le),
    ">": _comparison(np.greater, ufl.gt),
    ">=": _comparison(np.greater_equal, ufl.ge),
    "==": _comparison(np.equal, ufl.eq),
    "!=": _comparison(np.not_equal, ufl.ne),
}

FUNCTIONS = {
    **{
        name: Operation(1, getattr(np, name), getattr(ufl, name))
        for name in "sqrt exp sin cos tan asin acos atan sinh cosh tanh sign".split()  # noqa: SIM905
    },
    "log": Operation(1, np.log, ufl.ln),
    "log10": Operation(1, np.log10, lambda a: ufl.ln(a) / np.log(10)),
    "log2": Operation(1, np.log2, lambda a: ufl.ln(a) / np.log(2)),
    "asinh": Operation(1, np.asinh, lambda a: ufl.ln(a + ufl.sqrt(a**2 + 1))),
    "acosh": Operation(1, np.acosh, lambda a: ufl.ln(a + ufl.sqrt(a**2 - 1))),
    "atanh": Operation(1, np.atanh, lambda a: ufl.ln((1 + a) / (1 - a)) / 2),
    "erf": Operation(1, special.erf, ufl.erf),
    "abs": Operation(1, np.abs, _absolute),
    "atan2": Operation(2, np.atan2, ufl.atan2),
    "hypot": Operation(2, np.hypot, lambda a, b: ufl.sqrt(a**2 + b**2)),
    "min": Operation(2, np.minimum, ufl.min_value),
    "max": Operation(2, np.maximum, ufl.max_value),
    "pow": OPERATORS["**"],
    "where": Operation(3, np.where, lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b)),
}

_OPERATIONS = OPERATORS | FUNCTIONS


@dataclass(frozen=True)
class Formula:
    """A scalar function of the position, and on the boundary of the normal.

    On its cut, atan2 takes the limit from within the cell, which tells a crack's banks apart.
    """

    tree: Tree

    def __call__(self, x: ufl.SpatialCoordinate) -> Any:
        normal = normal_at(x)
        domain = ufl.domain.extract_unique_domain(x)
        return _evaluate(
            _with_constants(self.tree, domain),
            _symbolic,
            _variables(x, normal),
            _variables(centroid(x), normal),
        )

    def at(self, points: np.ndarray, centroids: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """The values at points of cells with these centroids; the last axis is the coordinate."""
        x, c, n = (np.moveaxis(array, -1, 0) for array in (points, centroids, normals))
        values = _evaluate(self.tree, compute, _variables(x, n), _variables(c, n))
        return np.broadcast_to(values, points.shape[:-1])


def structure(value: Any) -> Any:
    """A key that is equal for data which are equal whatever values the parameters have."""
    if isinstance(value, Adjustable):
        return Adjustable, value.origin
    if isinstance(value, Formula):
        return Formula, structure(value.tree)
    return tuple(map(structure, value)) if isinstance(value, tuple) else value


def compute(name: str, *arguments: Any) -> Any:
    """An operation on numbers or arrays. What is undefined is NaN, and what overflows infinite."""
    with np.errstate(all="ignore"):
        return _OPERATIONS[name].numeric(*arguments)


def _with_constants(tree: Tree, domain: ufl.Mesh) -> Any:
    """Numbers as constants of the kernels, so that other numbers need no other kernels.

    Exponents and small whole numbers stay, since UFL simplifies with them, unless they are
    adjustable.
    """
    if isinstance(tree, float):
        stays = tree.is_integer() and abs(tree) <= 10 and not isinstance(tree, Adjustable)
        return tree if stays else fem.Constant(domain, float(tree))
    if not isinstance(tree, tuple):
        return tree
    name, *branches = tree
    if name in ("**", "pow") and type(branches[1]) is float:
        return name, _with_constants(branches[0], domain), branches[1]
    return name, *(_with_constants(branch, domain) for branch in branches)


def _symbolic(name: str, *arguments: Any) -> Any:
    # UFL folds 0 * x and the like to numbers, on which its own functions may fail.
    if all(isinstance(a, float | ufl.classes.RealValue | ufl.classes.Zero) for a in arguments):
        value = float(compute(name, *map(float, arguments)))
        if not np.isfinite(value):
            raise FloatingPointError(name)
        return value
    try:
        return _OPERATIONS[name].symbolic(*arguments)
    except (ArithmeticError, ValueError):
        raise FloatingPointError(name) from None


def _variables(x: Any, normal: Any) -> dict[str, Any]:
    return dict(zip(COORDINATES, x, strict=False)) | dict(zip(NORMAL, normal, strict=False))


def _evaluate(
    root: Tree, apply: Callable[..., Any], here: Mapping[str, Any], centre: Mapping[str, Any]
) -> Any:
    def value(tree: Tree, at_centre: bool) -> Any:
        if not isinstance(tree, tuple):
            return (centre if at_centre else here)[tree] if isinstance(tree, str) else tree
        name, *branches = tree
        arguments = [value(branch, at_centre) for branch in branches]
        if name == "atan2" and not at_centre:
            side = apply("+", apply(">=", value(branches[0], True), 0.0), -0.5)
            arguments[0] = apply("+", arguments[0], apply("*", _TINY, side))
        return apply(name, *arguments)

    return value(root, False)
