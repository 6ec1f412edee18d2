"""`--set KEY=VALUE`: keyword-only arguments of benchmarks, methods and estimators.

The other keys are a problem file's [parameters].
"""

import contextlib
import enum
import functools
import inspect
import math
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from meshes.errors import InputError, unknown
from solvers.table import EQUATIONS

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def settable(function: Callable) -> dict[str, inspect.Parameter]:
    """The arguments that `--set` fills, by key. The key `lambda` stands for `lambda_`."""
    return {
        name.removesuffix("_"): parameter
        for name, parameter in inspect.signature(function, eval_str=True).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name != "start"
    }


def keys_of(functions: Iterable[Callable]) -> list[str]:
    """The keys that some functions take."""
    return sorted({key for function in functions for key in settable(function)})


def refuse_unused(given: Iterable[str], keys: Collection[str], names: Collection[str] = ()) -> None:
    """Refuse what is neither one of the keys nor, in any letter case, a parameter's name."""
    for key in given:
        if key not in keys and key.lower() not in map(str.lower, names):
            raise unknown("--set key", key, [*names, *keys])


def refuse_clashes(names: Collection[str], equation: str) -> None:
    """Refuse a parameter that is named like a key of any method or estimator of its equation."""
    if not names:
        return  # spares importing them all
    row = EQUATIONS[equation]
    functions: list[Callable] = [method.solve for method in row.methods.values()]
    functions += [estimator.estimate for estimator in row.estimators.values()]
    keys = keys_of([*functions, *filter(None, [row.lower_bound])])
    for name in names:
        if name.lower() in keys:
            raise InputError(
                f"In [parameters]: '{name}' is a --set key of a {equation} method or estimator. "
                f"Choose a name other than: {', '.join(keys)}."
            )


def bound(function: Callable, given: Mapping[str, str]) -> functools.partial:
    """The function with those values filled in that it takes, converted as it annotates them."""
    values = {
        parameter.name: _converted(key, given[key], parameter)
        for key, parameter in settable(function).items()
        if key in given
    }
    return functools.partial(function, **values)


def _converted(key: str, text: str, parameter: inspect.Parameter) -> Any:
    is_annotated = parameter.annotation is not parameter.empty
    wanted = []
    for kind in _alternatives(parameter.annotation if is_annotated else type(parameter.default)):
        if kind in (int, float):
            with contextlib.suppress(ValueError):
                if math.isfinite(number := float(text)) and kind(number) == number:
                    return kind(number)
            wanted.append("a whole number" if kind is int else "a finite number")
        elif (words := _words(kind)) is None:
            return text
        elif text.lower() in words:
            return words[text.lower()]
        else:
            wanted += words
    raise InputError(f"--set {key} takes {' or '.join(wanted)}, not '{text}'.")


def _alternatives(annotation: Any) -> list[Any]:
    if isinstance(annotation, typing.TypeAliasType):
        return _alternatives(annotation.__value__)
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        members = [member for member in typing.get_args(annotation) if member is not type(None)]
        return [kind for member in members for kind in _alternatives(member)]
    return [annotation]


def _words(kind: Any) -> dict[str, Any] | None:
    """The spellings of a type with few values."""
    if kind is bool:
        return _TRUTHS
    if typing.get_origin(kind) is typing.Literal:
        return {str(value).lower(): value for value in typing.get_args(kind)}
    if isinstance(kind, type) and issubclass(kind, enum.Enum):
        return {name.lower(): kind[name] for name in kind.__members__}
    return None
