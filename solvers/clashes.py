"""Our packages have common names, so a user's `problems.py` or `solvers.py` can hide one.

This file imports none of them, so that it also works when one is hidden.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGES = ("solvers", "estimators", "problems", "numerics", "meshes")
_ROOT = Path(__file__).parent.parent


def refuse_clashes() -> None:
    """Raise an `ImportError` that names the first file that hides one of our packages."""
    for name in _PACKAGES:
        spec = importlib.util.find_spec(name)
        if spec is not None and not _is_ours(spec):
            other = spec.origin or next(iter(spec.submodule_search_locations or ()), name)
            raise ImportError(
                f"'{other}' hides hypercircle's own package '{name}': rename it, or use the "
                "`hypercircle` command, which ignores it."
            )


def prefer_own_packages() -> None:
    """Move the folders that hide one of our packages to the end of the search path."""

    def hides_one(folder: str) -> bool:
        specs = (PathFinder.find_spec(name, [folder]) for name in _PACKAGES)
        return any(spec is not None and not _is_ours(spec) for spec in specs)

    sys.path.sort(key=hides_one)


def _is_ours(spec: ModuleSpec) -> bool:
    own = _ROOT / spec.name / "__init__.py"
    return spec.origin is not None and Path(spec.origin).resolve() == own.resolve()
