"""Loops that Numba compiles once, and keeps on disk."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.sigutils import normalize_signature


class _CheckedCache(FunctionCache):
    """Two runs that compile one function for different types at once may pick the same file.

    Numba would then call the wrong version for ever. Here it is compiled again.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        arguments, _ = normalize_signature(sig)
        return found if found and found.signature.args == tuple(arguments) else None


def compiled(function: Callable, **options: Any) -> Any:
    """`numba.njit` with a cache that concurrent runs can share."""
    dispatcher = numba.njit(function, **options)
    dispatcher._cache = _CheckedCache(function)
    return dispatcher
