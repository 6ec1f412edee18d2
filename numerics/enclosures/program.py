"""Scalar formulas as one list of elementary operations, with their values and derivatives."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from numerics.enclosures import expansions
from numerics.enclosures.operations import Op

_AT_POINTS: dict[int, Callable[..., Any]] = {
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.ATAN: np.atan,
    Op.TANH: np.tanh,
    Op.ERF: special.erf,
}


class Node(NamedTuple):
    """An operation on earlier nodes.

    Attributes:
        op: The operation.
        arguments: Their positions. An alias lists what it equals, then what its rule takes.
        parameter: A number, an exponent, or the index of a variable or of a polynomial.
        rule: An alias's function on arrays.
    """

    op: Op
    arguments: tuple[int, ...] = ()
    parameter: float = 0.0
    rule: Callable[..., Any] | None = None


class Program:
    """A growing list of nodes without repeats. A formula is the position of its last node.

    The variables are the coordinates x, the cell's reference coordinates X, and then `constants`.

    Attributes:
        constants: Arrays with a number for each cell or facet on which the formulas hold.
        polynomials: Arrays with a polynomial for each of them.
        degrees: The polynomial degree of each node; infinite if it is no polynomial.
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.nodes: list[Node] = []
        self.degrees: list[float] = []
        self.constants: list[np.ndarray] = []
        self.polynomials: list[np.ndarray] = []
        self._multiplied_out: dict[int, int] = {}
        self._positions: dict[Node, int] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def number(self, value: float) -> int:
        return self._append(Node(Op.NUMBER, parameter=float(value)), 0)

    def coordinate(self, axis: int, *, reference: bool = False) -> int:
        return self._append(Node(Op.VARIABLE, parameter=axis + self.dim * reference), 1)

    def constant(self, values: np.ndarray) -> int:
        """A number for each cell or facet."""
        self.constants.append(values)
        return self._append(Node(Op.VARIABLE, parameter=2 * self.dim + len(self.constants) - 1), 0)

    def polynomial(self, coefficients: np.ndarray) -> int:
        """A polynomial on each cell or facet, in the form of `expansions`."""
        if coefficients.shape[1] == 1:
            return self.constant(coefficients[:, 0])
        if not self.polynomials:
            self._piece = self.constant(np.arange(len(coefficients), dtype=float))
        self.polynomials.append(coefficients)
        X = (self.coordinate(axis, reference=True) for axis in range(self.dim))
        node = Node(Op.POLYNOMIAL, (self._piece, *X), len(self.polynomials) - 1)
        return self._append(node, expansions.degree_of(self.dim, coefficients))

    def multiplied_out(self, formula: int) -> int:
        """A formula made of polynomials as one, whose bounds then see which terms cancel."""
        if formula not in self._multiplied_out:
            found: dict[int, np.ndarray] = {}
            for position in self.needed([formula], at_points=True):
                found[position] = self._expansion(position, found)
            equal = self.polynomial(found[formula])
            node = Node(Op.ALIAS, (equal, formula), rule=np.asarray)
            self._multiplied_out[formula] = self._append(node, self.degrees[equal])
        return self._multiplied_out[formula]

    def _expansion(self, position: int, found: dict[int, np.ndarray]) -> np.ndarray:
        op, arguments, parameter, _ = self.nodes[position]
        match op:
            case Op.NUMBER:
                return np.full((len(self.polynomials[0]), 1), parameter)
            case Op.VARIABLE:
                return self.constants[int(parameter) - 2 * self.dim][:, None]
            case Op.POLYNOMIAL:
                return self.polynomials[int(parameter)]
            case Op.ADD:
                return expansions.add(*map(found.__getitem__, arguments))
        assert op is Op.MULTIPLY or (op, parameter) == (Op.POWER, 2)
        return expansions.multiply(self.dim, found[arguments[0]], found[arguments[-1]])

    def add(self, *terms: int) -> int:
        total = self.zero
        for term in terms:
            if self.zero in (total, term):
                total = term if total == self.zero else total
            else:
                degree = max(self.degrees[total], self.degrees[term])
                total = self._folded(Node(Op.ADD, (total, term)), degree)
        return total

    def subtract(self, a: int, b: int) -> int:
        return self.add(a, self.scale(-1, b))

    def multiply(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return b if a == self.one else a
        if a == b:  # only a square knows that it is not negative
            return self.power(a, 2)
        return self._folded(Node(Op.MULTIPLY, (a, b)), self.degrees[a] + self.degrees[b])

    def scale(self, factor: float, a: int) -> int:
        return self.multiply(self.number(factor), a)

    def divide(self, a: int, b: int) -> int:
        return self.multiply(a, self.power(b, -1))

    def power(self, a: int, exponent: float) -> int:
        if exponent in (0, 1):
            return a if exponent else self.one
        base = self.nodes[a]
        # (c √s)² = c² s is analytic where √s is not.
        if self._is_root(a):
            return self.power(base.arguments[0], base.parameter * exponent)
        is_whole = float(exponent).is_integer()
        if is_whole and base.op is Op.MULTIPLY and any(map(self._is_root, base.arguments)):
            return self.multiply(*(self.power(factor, exponent) for factor in base.arguments))
        degree = self.degrees[a] * exponent if is_whole and exponent > 0 else self._of_function(a)
        return self._folded(Node(Op.POWER, (a,), float(exponent)), degree)

    def function(self, op: Op, a: int) -> int:
        return self._folded(Node(op, (a,)), self._of_function(a))

    def alias(self, equal: int, rule: Callable[..., Any], *arguments: int) -> int:
        """The formula `equal`, whose values at points are rule(*arguments)."""
        degree = self._of_function(*arguments)
        return self._folded(Node(Op.ALIAS, (equal, *arguments), rule=rule), degree)

    def switch(self, s: int, negative: int, zero: int, positive: int, op: Op = Op.SWITCH) -> int:
        """One of three formulas, by the sign of s."""
        cases = (negative, zero, positive)
        if self.nodes[s].op is Op.NUMBER:
            return cases[1 + int(np.sign(np.nan_to_num(self.nodes[s].parameter)))]
        if len(set(cases)) == 1:
            return zero
        s = self._without_root(s) if op is Op.SWITCH else s
        degree = max(self._of_function(s), *(self.degrees[case] for case in cases))
        return self._append(Node(op, (s, *cases)), degree)

    def derivative(self, formula: int, slopes: Sequence[int]) -> int:
        """The derivative along a direction in which x and X have these slopes."""
        found: dict[int, int] = {}
        for position in self.needed([formula]):
            op, arguments, parameter, _ = self.nodes[position]
            inner = [found[argument] for argument in arguments]
            if self.degrees[position] == 0:
                slope = self.zero
            elif op is Op.VARIABLE:
                slope = slopes[int(parameter)]
            elif op is Op.ADD:
                slope = self.add(*inner)
            elif op is Op.MULTIPLY:
                slope = self.add(*map(self.multiply, inner, arguments[::-1]))
            elif op is Op.POLYNOMIAL:
                own = self.polynomials[int(parameter)]
                partial = (expansions.derivative(self.dim, own, axis) for axis in range(self.dim))
                slope = self.add(*map(self.multiply, map(self.polynomial, partial), inner[1:]))
            elif op is Op.ALIAS:
                slope = inner[0]
            elif op >= Op.SWITCH:
                slope = self.switch(arguments[0], inner[1], inner[2], inner[3], min(op, Op.JOIN))
            else:
                slope = self.multiply(self._outer_derivative(position), inner[0])
            found[position] = slope
        return found[formula]

    def needed(self, formulas: Sequence[int], *, at_points: bool = False) -> list[int]:
        """The nodes that some formulas are made of, in order."""
        marked = set(formulas)
        for position in range(max(formulas), -1, -1):
            node = self.nodes[position]
            if position in marked and not (at_points and node.op is Op.POLYNOMIAL):
                skips_first = at_points and node.op is Op.ALIAS
                marked.update(node.arguments[skips_first:])
        return sorted(marked)

    def values(
        self,
        formulas: Sequence[int],
        variable: Callable[[int], np.ndarray],
        polynomial: Callable[[np.ndarray], np.ndarray],
    ) -> list[np.ndarray]:
        """The formulas at points, given the values of each variable and polynomial there."""
        found: dict[int, Any] = {}
        positions = self.needed(formulas, at_points=True)
        last_uses = {a: position for position in positions for a in self.nodes[position].arguments}
        for position in positions:
            node = self.nodes[position]
            if node.op is Op.VARIABLE:
                found[position] = variable(int(node.parameter))
            elif node.op is Op.POLYNOMIAL:
                found[position] = polynomial(self.polynomials[int(node.parameter)])
            else:
                found[position] = _value(node, [found.get(a) for a in node.arguments])
            for argument in set(node.arguments).difference(formulas):
                if last_uses[argument] == position:  # its memory is then still in the cache
                    found.pop(argument, None)
        return [found[formula] for formula in formulas]

    def _outer_derivative(self, position: int) -> int:
        op, (a,), exponent, _ = self.nodes[position]
        match op:
            case Op.POWER:
                return self.scale(exponent, self.power(a, exponent - 1))
            case Op.EXP:
                return position
            case Op.LOG:
                return self.power(a, -1)
            case Op.SIN:
                return self.cosine(a)
            case Op.ATAN:
                return self.power(self.add(self.one, self.power(a, 2)), -1)
            case Op.TANH:
                return self.subtract(self.one, self.power(position, 2))
        bell = self.function(Op.EXP, self.scale(-1, self.power(a, 2)))
        return self.scale(2 / math.sqrt(math.pi), bell)

    def cosine(self, a: int) -> int:
        return self.alias(self.function(Op.SIN, self.add(a, self.number(math.pi / 2))), np.cos, a)

    def _without_root(self, s: int) -> int:
        """For ±(√a − c) with c > 0, ±(a − c²): it has the same sign, and is often quadratic."""
        if self.nodes[s].op is not Op.ADD:
            return s
        for term, other in itertools.permutations(self.nodes[s].arguments):
            root, sign = self.nodes[term], 1.0
            if root.op is Op.MULTIPLY and root.arguments[0] == self.number(-1):
                root, sign = self.nodes[root.arguments[1]], -1.0
            c = -sign * self.nodes[other].parameter
            if (
                (root.op, root.parameter) == (Op.POWER, 0.5)
                and self.nodes[other].op is Op.NUMBER
                and c > 0
            ):
                return self.scale(sign, self.add(root.arguments[0], self.number(-(c**2))))
        return s

    def _is_root(self, a: int) -> bool:
        return self.nodes[a].op is Op.POWER and not self.nodes[a].parameter.is_integer()

    def _of_function(self, *arguments: int) -> float:
        return math.inf if any(self.degrees[a] for a in arguments) else 0

    def _folded(self, node: Node, degree: float) -> int:
        given = [self.nodes[argument] for argument in node.arguments]
        if all(argument.op is Op.NUMBER for argument in given):
            return self.number(_value(node, [np.float64(a.parameter) for a in given]))
        return self._append(node, degree)

    def _append(self, node: Node, degree: float) -> int:
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
            self.degrees.append(degree)
        return self._positions[node]


@np.errstate(all="ignore")
def _value(node: Node, arguments: list[Any]) -> Any:
    if node.op is Op.NUMBER:
        return np.float64(node.parameter)
    if node.op is Op.ADD:
        return arguments[0] + arguments[1]
    if node.op is Op.MULTIPLY:
        a, b = arguments
        product = a * b
        if np.isnan(product.sum()):  # as for √y along y = 0, whose derivative across is not needed
            return np.where((a == 0) | (b == 0), 0.0, product)
        return product
    if node.op is Op.POWER:
        return arguments[0] ** node.parameter
    if node.rule is not None:
        return node.rule(*arguments[1:])
    if node.op >= Op.SWITCH:
        s, negative, zero, positive = arguments
        return np.where(s < 0, negative, np.where(s > 0, positive, zero))
    return _AT_POINTS[node.op](arguments[0])
