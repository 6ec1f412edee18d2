"""Closed forms that can be differentiated, typed into a problem file, and evaluated.

A formula is a polynomial in atoms, so like terms collect and the text stays short. Derivatives
are taken piece by piece: whoever builds a solution sees to it that its flux is continuous.
"""

import functools
import math
import operator
import re

import numpy as np
from scipy import special

NUMPY = {
    **{name: getattr(np, name) for name in ("sin", "cos", "exp", "log", "tanh", "abs", "sign")},
    **{"erf": special.erf, "atan2": np.atan2, "min": np.minimum, "max": np.maximum},
    "hypot": lambda *parts: np.sqrt(sum(part**2 for part in parts)),
    "where": lambda left, right, then, otherwise: np.where(left < right, then, otherwise),
    "number": float,
    "": lambda inner: inner,
}


class Atom:
    """A function of formulas; `linear` has a gradient and a root, and `pow` a plain exponent.

    The one without a name is a pair of brackets.
    """

    def __init__(self, name, *arguments):
        self.name, self.arguments = name, arguments
        if name == "linear":
            parts = zip(*arguments, "xyz", strict=False)
            self.text = _sum([f"{g!r}*({_sum([x, repr(-c)])})" for g, c, x in parts if g])
            self.text = f"({self.text})"
        elif name == "pow":
            self.text = "({})^({})".format(*arguments)
        elif name == "where":
            self.text = "where({} < {}, {}, {})".format(*arguments)
        else:
            self.text = f"{name}({', '.join(map(str, arguments))})"
        # Formulas that differ only in their numbers keep one order, and so share their kernels.
        self.order = re.sub(r"[-+\d.e ]+", "", self.text), self.text

    def __hash__(self):
        return hash(self.text)

    def __eq__(self, other):
        return self.text == other.text

    def diff(self, axis):
        """∂/∂x_axis, away from the switches."""
        if self.name == "linear":
            return Formula.of(self.arguments[0][axis])
        a, *others = self.arguments
        da, b = a.diff(axis), others[0] if others else None
        match self.name:
            case "where":
                return where(a, b, others[1].diff(axis), others[2].diff(axis))
            case "min":
                return where(a, b, da, b.diff(axis))
            case "max":
                return where(a, b, b.diff(axis), da)
            case "":
                return grouped(da)
            case "hypot":
                return sum(p * p.diff(axis) for p in self.arguments) * power(_alone(self), -1)
            case "atan2":
                return (b * da - a * b.diff(axis)) * power(a * a + b * b, -1)
            case "pow":
                return b * power(a, b - 1) * da
        return _SLOPES[self.name](a) * da

    def value(self, x, library, known):
        if self not in known:
            if self.name == "linear":
                number, parts = library["number"], zip(*self.arguments, x, strict=True)
                known[self] = sum(number(g) * (xi - number(c)) for g, c, xi in parts if g)
            elif self.name == "pow":
                known[self] = self.arguments[0](x, library, known) ** self.arguments[1]
            else:
                known[self] = library[self.name](*(a(x, library, known) for a in self.arguments))
        return known[self]


class Formula:
    """Σ c Π atoms, as a dictionary from the sorted atoms of each term to its c."""

    __array_ufunc__ = None  # NumPy's scalars then leave products to this class

    def __init__(self, terms=()):
        self.terms = {}
        for atoms, c in terms:
            before = self.terms.get(atoms, 0.0)
            self.terms[atoms] = before + float(c)
            if abs(before + c) <= 1e-15 * abs(c):
                del self.terms[atoms]

    @classmethod
    def of(cls, value):
        return value if isinstance(value, Formula) else cls([((), value)])

    def __add__(self, other):
        return Formula([*self.terms.items(), *Formula.of(other).terms.items()])

    def __mul__(self, other):
        return Formula(
            (tuple(sorted(first + second, key=lambda atom: atom.order)), a * b)
            for first, a in self.terms.items()
            for second, b in Formula.of(other).terms.items()
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return -1 * self

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, number):
        return self * (1 / number)

    def __bool__(self):
        return bool(self.terms)

    @property
    def is_number(self):
        return not any(self.terms)

    def diff(self, axis):
        """The product rule."""
        return Formula(
            term
            for atoms, c in self.terms.items()
            for i, atom in enumerate(atoms)
            for term in (Formula([(atoms[:i] + atoms[i + 1 :], c)]) * atom.diff(axis)).terms.items()
        )

    def on_side(self, t, is_below):
        """The formula with each of its factors where(t < 0, a, b) decided."""

        def decided(atom):
            if atom.name == "where" and str(atom.arguments[0]) == str(t):
                return atom.arguments[2 if is_below else 3]
            return _alone(atom) if atom.name else grouped(atom.arguments[0].on_side(t, is_below))

        terms = (math.prod(map(decided, atoms), start=c) for atoms, c in self.terms.items())
        return sum(terms, Formula())

    def summands(self, x, library=NUMPY, known=None):
        """The value of each term. `known` keeps the atoms' values at these x for other formulas."""
        known = {} if known is None else known
        for atoms, c in self.terms.items():
            factors = [atom.value(x, library, known) for atom in atoms]
            if c != 1 or not atoms:
                factors.append(library["number"](c))
            yield functools.reduce(operator.mul, factors)

    def __call__(self, x, library=NUMPY, known=None):
        """The value at the coordinates x[0], x[1], ..., by default as arrays."""
        return sum(self.summands(x, library, known))

    def __str__(self):
        texts = []
        for atoms, c in self.terms.items():
            counts = {atom: atoms.count(atom) for atom in atoms}
            factors = [a.text if n == 1 else f"({a.text})^{n}" for a, n in counts.items()]
            number = [] if c == 1 and atoms else [repr(c).removesuffix(".0")]
            texts.append("*".join(number + factors))
        return _sum(texts) or "0"


def linear(gradient, root):
    """gradient · (x − root)."""
    return _alone(Atom("linear", tuple(map(float, gradient)), tuple(map(float, root))))


def slope(t, dim):
    """The gradient of a linear formula."""
    return np.array([t.diff(axis)(()) for axis in range(dim)], float)


def call(name, *arguments):
    """A function of the problem file's language."""
    return _alone(Atom(name, *map(Formula.of, arguments)))


def grouped(formula):
    """The formula in brackets, which products do not multiply out."""
    return call("", formula) if len(formula.terms) > 1 else formula


def power(base, exponent):
    return _alone(Atom("pow", base, exponent))


def where(left, right, then, otherwise):
    """`then` where left < right."""
    return call("where", left, right, then, otherwise) if then or otherwise else Formula()


def dot(numbers, formulas):
    return sum((a * b for a, b in zip(numbers, formulas, strict=True)), Formula())


def _alone(atom):
    return Formula([((atom,), 1.0)])


def _sum(texts):
    return " + ".join(texts).replace("+ -", "- ")


_SLOPES = {
    "sin": lambda a: call("cos", a),
    "cos": lambda a: -call("sin", a),
    "exp": lambda a: call("exp", a),
    "log": lambda a: power(a, -1),
    "tanh": lambda a: 1 - call("tanh", a) * call("tanh", a),
    "erf": lambda a: 2 / math.sqrt(math.pi) * call("exp", -a * a),
    "abs": lambda a: call("sign", a),
    "sign": lambda a: Formula(),
}
