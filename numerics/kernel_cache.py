"""The disk cache of compiled forms: safe when runs start together, or were killed mid-compile."""

import contextlib
import fcntl
import functools
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import jit

# FFCx would round table entries within 1e-9 of 0 or 1e-6 of 1, where graded rules have points.
COMPILER_OPTIONS = {"table_atol": 1e-14, "table_rtol": 1e-14}
C_FLAGS = ["-O2", "-g0", "-fno-math-errno", "-fno-trapping-math"]

_ready: set[Path] = set()


class Fingerprinted(np.ndarray):
    """An array that prints as its hash. UFL prints a rule's points and weights to tell forms
    apart, which for a plain array is slow, and leaves out all but a few entries of a long one."""

    def __repr__(self) -> str:
        return hashlib.sha1(self.tobytes()).hexdigest()

    __str__ = __repr__


@functools.cache
def cache_folder() -> Path:
    """The user's cache folder for this project, or a temporary one if that is not writable."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hypercircle"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(_scratch().name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="hypercircle-")


def compiled(subject: Any, signature: str) -> dict[str, Any]:
    """Compile a form, or a pair (expression, points), unless the cache has it. Not collective.

    Returns:
        The keyword arguments with which DOLFINx then finds it in the cache.
    """
    folder = cache_folder() / hashlib.sha1(signature.encode()).hexdigest()
    options = {
        "form_compiler_options": {**COMPILER_OPTIONS, "scalar_type": np.float64},
        "jit_options": {"cache_dir": folder, "cffi_extra_compile_args": C_FLAGS, "timeout": 600},
    }
    if folder not in _ready:
        folder.mkdir(exist_ok=True)
        with (folder / "lock").open("w") as lock:
            # Where the file system has no locks, FFCx's own waiting has to do.
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
                for source in folder.glob("*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()  # left by a killed run; FFCx would wait for it in vain
            jit.ffcx_jit(MPI.COMM_SELF, subject, **options)
        _ready.add(folder)
    return options
