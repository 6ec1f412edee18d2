"""Adaptive finite elements with guaranteed error bounds. These are all the public names.

Importing this package starts MPI. DOLFINx loads with the first name that is used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hypercircle import _search_path  # noqa: F401  (must come first)
from solvers import installation as _installation

if TYPE_CHECKING:
    from estimators.certificate import certify
    from meshes.marking import doerfler, maximum
    from meshes.user_meshes import refine_with_tags
    from solvers.api import Result, solve

__all__ = ["Result", "certify", "doerfler", "maximum", "refine_with_tags", "solve"]

_MODULES = {
    "solve": "solvers.api",
    "Result": "solvers.api",
    "certify": "estimators",
    "doerfler": "meshes",
    "maximum": "meshes",
    "refine_with_tags": "meshes",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'hypercircle' has no attribute '{name}'")
    _installation.load_dolfinx()
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
