"""The text of a formula. Python's parser reads it and a whitelist translates it; nothing is run."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from meshes.errors import InputError, unknown
from problems.formula import (
    COORDINATES,
    FUNCTIONS,
    NORMAL,
    Adjustable,
    Formula,
    Tree,
    compute,
    structure,
)

MAX_LENGTH = 2000
MAX_DEPTH = 30

type Scalar = float | Formula
# By name in lower case.
type Parameters = Mapping[str, Adjustable]

_CONSTANTS = {"pi": math.pi, "e": math.e}
_NOT_FINITE = ("nan", "inf", "infinity")
_WORDS = ("and", "or", "not", "if", "else", "exact", "free")
_SYNONYMS = {"ln": "log", "fabs": "abs", "conditional": "where", "sgn": "sign"}
# Replaced in the text: Python's ^ would bind more weakly than +.
_TYPOGRAPHY = str.maketrans(
    {"^": "**", "²": "**2", "³": "**3", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*"}
    | {"π": "pi", "≤": "<=", "≥": ">="}
)
_SYMBOLS: dict[type, str] = {
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_TOO_DEEP = f"It is nested more than {MAX_DEPTH} deep. Simplify it."
DECIMAL_COMMA = "Write decimals with a point, as in 1.5, and no thousands separators."


def parse(
    text: str, key: str, variables: Sequence[str], parameters: Parameters = MappingProxyType({})
) -> Scalar:
    """A formula in some of the variables, or its value if it uses none.

    Args:
        text: The formula.
        key: What messages call it.
        variables: The coordinates and normal components that it may use.
        parameters: The numbers that it may use by name.
    """
    return _translate(text, key, {name: name for name in variables} | dict(parameters))


def names_in(text: str) -> list[str]:
    """The names that a formula holds, in lower case."""
    return re.findall(r"(?<![\w.])[a-z_]\w*", _normalised(text))


def meaning(name: str) -> str | None:
    """What a name in lower case stands for in formulas, unless a parameter may take it."""
    meanings = {
        "a coordinate": name in COORDINATES,
        "a component of the normal": name in NORMAL,
        "a function": _function(name) in FUNCTIONS,
        "a constant": name == "pi" or name in _NOT_FINITE,
        "a word with a meaning of its own": name in _WORDS,
    }
    return next((what for what, applies in meanings.items() if applies), None)


def combine(text: str, key: str, **parts: Scalar) -> Scalar:
    """A formula whose variables stand for other formulas."""
    trees = {name: p.tree if isinstance(p, Formula) else p for name, p in parts.items()}
    return _translate(text, key, trees)


def shown(text: str) -> str:
    """A user's text, quoted, on one line and short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _translate(text: str, key: str, variables: Mapping[str, Tree]) -> Scalar:
    try:
        tree = _Translator(variables).tree(_syntax(text, variables))
    except InputError as error:
        raise InputError(f"Cannot use {key} = {shown(text)}. {error}") from None
    return tree if isinstance(tree, float) else Formula(tree)


def _normalised(text: str) -> str:
    return " ".join(text.lower().translate(_TYPOGRAPHY).split())


def _syntax(text: str, names: Collection[str]) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"It is longer than {MAX_LENGTH} characters. Shorten it.")
    text = _normalised(text)
    if not text:
        raise InputError("It is empty. Give a number or a formula.")
    if stray := re.search(r"[^a-z0-9_ .,+\-*/()<>=!]", text):
        raise InputError(f"The character {stray[0]!r} has no meaning in a formula.")
    for name in filter(keyword.iskeyword, names):
        text = re.sub(rf"\b{name}\b", name.upper(), text)  # hides lambda and yield from Python
    try:
        with warnings.catch_warnings(action="ignore"):
            # Python would refuse the leading zeros of 05.
            return ast.parse(re.sub(r"(?<![\w.])0+(?=\d)", "", text), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise InputError(_TOO_DEEP) from None
        if text.count("(") != text.count(")"):
            raise InputError("Its parentheses do not match.") from None
        raise InputError(
            "It is not a formula. Write every operator, as in 2*x*sin(y), and leave out units."
        ) from None


class _Translator:
    """From Python's syntax to a tree, in which all that is constant has become a number."""

    def __init__(self, variables: Mapping[str, Tree]) -> None:
        self._names = {**variables, **_CONSTANTS} | dict(variables)  # E may hide e

    def tree(self, node: ast.expr, depth: int = 0) -> Tree:
        if depth > MAX_DEPTH:
            raise InputError(_TOO_DEEP)

        def below(child: ast.expr) -> Tree:
            return self.tree(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as number):
                return _finite(float(str(number)))  # as text, a huge integer becomes infinite
            case ast.Name(id=name):
                return self._variable(name.lower())
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return below(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _apply("-", below(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _apply("==", below(operand), 0.0)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = [_apply("-", below(t)) if minus else below(t) for minus, t in _terms(node)]
                return _join("+", terms)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                return _apply(_SYMBOLS[type(op)], below(left), below(right))
            case ast.Compare(left=left, ops=ops) if all(type(op) in _SYMBOLS for op in ops):
                # An inner side of a chain occurs twice, so nested chains would grow exponentially.
                inner = [part for side in node.comparators[:-1] for part in ast.walk(side)]
                if any(isinstance(part, ast.Compare) for part in inner):
                    raise InputError("It nests a comparison in a chain of them. Use 'and'.")
                sides = [below(side) for side in (left, *node.comparators)]
                tests = [_apply(_SYMBOLS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                return _join("min", tests)
            case ast.BoolOp(op=op, values=values):
                tests = [_apply("!=", below(value), 0.0) for value in values]
                return _join("min" if isinstance(op, ast.And) else "max", tests)
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return _apply("where", below(test), below(body), below(orelse))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return _call(name, [below(argument) for argument in arguments])
            case ast.Tuple(elts=[_, *_]):
                raise InputError(f"It has a comma. {DECIMAL_COMMA} A vector is an array, [1, 0].")
        raise InputError(
            "A formula may hold only numbers, variables, + - * / ** ^, comparisons and the "
            f"functions {', '.join(FUNCTIONS)}."
        )

    def _variable(self, name: str) -> Tree:
        if name in self._names:
            return self._names[name]
        if name in _NOT_FINITE:
            return _finite(math.nan)
        if name in COORDINATES + NORMAL and COORDINATES[0] not in self._names:
            raise InputError(f"It must be one number, so it cannot depend on '{name}'.")
        if name in NORMAL and NORMAL[0] not in self._names:
            raise InputError(
                f"The normal '{name}' exists only in 'neumann', 'robin', 'ambient' and the "
                "'weight' on a boundary."
            )
        if name in (COORDINATES[2], NORMAL[2]):
            raise InputError(f"The mesh is 2D, so there is no '{name}'.")
        if name in FUNCTIONS:
            raise InputError(f"The function '{name}' needs parentheses, as in {name}(x).")
        raise unknown("variable", name, self._names)


def _terms(node: ast.expr) -> list[tuple[bool, ast.expr]]:
    """The terms of a sum, each with whether it is subtracted. A long sum is not a deep one."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((isinstance(node.op, ast.Sub), node.right))
        node = node.left
    return [(False, node), *reversed(terms)]


def _function(spelling: str) -> str:
    return _SYNONYMS.get(spelling, re.sub("^arc", "a", spelling))


def _call(spelling: str, arguments: list[Tree]) -> Tree:
    name = _function(spelling)
    if name not in FUNCTIONS:
        raise unknown("function", spelling, FUNCTIONS)
    arity = FUNCTIONS[name].arity
    if name in ("min", "max", "hypot") and len(arguments) >= arity:
        return _join(name, arguments)
    if len(arguments) != arity:
        hint = f" {DECIMAL_COMMA}" if len(arguments) > arity else ""
        raise InputError(
            f"'{spelling}' takes {arity} argument{'s' * (arity > 1)}, not {len(arguments)}.{hint}"
        )
    return _apply(name, *arguments)


def _join(name: str, trees: list[Tree]) -> Tree:
    """An associative operation on many arguments, as a shallow tree."""
    if len(trees) == 1:
        return trees[0]
    half = (len(trees) + 1) // 2
    return _apply(name, _join(name, trees[:half]), _join(name, trees[half:]))


def _apply(name: str, *arguments: Any) -> Tree:
    if all(isinstance(argument, float) for argument in arguments):
        number = _finite(float(compute(name, *arguments)))
        if any(isinstance(argument, Adjustable) for argument in arguments):
            return Adjustable.of(number, structure((name, *arguments)))
        return number
    return (name, *arguments)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise InputError("It is not finite: a part of it overflows or is undefined.")
    return number
