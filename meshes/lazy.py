"""Imports that wait for their first use, so that `--help` and `--list` need no DOLFINx."""

import builtins
import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


class Deferred:
    """A name in a module that may not be imported yet. Its attributes are deferred too."""

    def __init__(self, module: str, *names: str) -> None:
        self._module, self._names = module, names

    def __getattr__(self, name: str) -> "Deferred":
        if name.startswith("_"):
            raise AttributeError(name)
        return Deferred(self._module, *self._names, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    @property
    def __wrapped__(self) -> Any:
        """The object itself, under the name by which `inspect` finds it."""
        module = __import__(self._module, fromlist=self._names[:1])
        return functools.reduce(getattr, self._names, module)


@contextlib.contextmanager
def deferred_imports(importer: str) -> Iterator[None]:
    """Within this block of a module, `from a import b` binds a `Deferred`.

    Linters and type checkers see ordinary imports, and so check every use.
    """
    ordinary, namespace = builtins.__import__, vars(sys.modules[importer])

    def deferring(name: str, scope: Any = None, *rest: Any, **keywords: Any) -> Any:
        return Deferred(name) if scope is namespace else ordinary(name, scope, *rest, **keywords)

    builtins.__import__ = deferring  # type: ignore[assignment]
    try:
        yield
    finally:
        builtins.__import__ = ordinary


def exports(package: str, **modules: str) -> Callable[[str], Any]:
    """A package's `__getattr__`, which loads each public name from its module on first use."""

    def attribute(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(importlib.import_module(modules[name]), name)

    return attribute
