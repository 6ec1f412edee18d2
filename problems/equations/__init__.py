"""One module per equation, named as problem files name it, with one subclass of `Problem`."""

import importlib
import pkgutil

from problems.problem import Problem

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__))


def problem_class(name: str) -> type[Problem]:
    """The class that holds the data of an equation."""
    members = vars(importlib.import_module(f"{__name__}.{name}")).values()
    return next(member for member in members if getattr(member, "equation", None) == name)
