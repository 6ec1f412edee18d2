"""Compiled kernels and their disk cache, which is safe when runs start together or are killed.

FFCx writes the C code, and the C compiler is called directly. DOLFINx would wrap each kernel in a
Python extension, which takes longer to build than most kernels, and load it anew on every use.
"""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import basix
import ffcx
import ffcx.codegeneration
import ffcx.compiler
import numpy as np
import ufl

# FFCx would round table entries within 1e-9 of 0 or 1e-6 of 1, where graded rules have points.
FFCX_OPTIONS = {"scalar_type": "float64", "table_atol": 1e-14, "table_rtol": 1e-14}
C_FLAGS = ["-std=c17", "-O2", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared"]
# The Bessel functions are not in ISO C. Undeclared, they would return integers.
C_FLAGS += ["-D_DEFAULT_SOURCE", "-Werror=implicit-function-declaration"]

# Appended to FFCx's code, so that Python need not know the layout of the structs in ufcx.h.
_ACCESSORS = """
void* address(void) {{ return {struct}; }}
int num_coefficients(void) {{ return {struct}->num_coefficients; }}
int coefficient_position(int i) {{ return {struct}->original_coefficient_positions[i]; }}
"""


class Kernel(NamedTuple):
    """A compiled form or expression. It stays loaded until the process ends."""

    address: int  # of its ufcx_form or ufcx_expression
    coefficient_positions: list[int]  # which of UFL's coefficients it reads, in its own order


_loaded: dict[str, Kernel] = {}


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


def compiled(subject: Any, signature: str) -> Kernel:
    """The kernel of a form, or of a pair (expression, points). Not collective."""
    if signature not in _loaded:
        _loaded[signature] = _load_or_build(subject, signature)
    return _loaded[signature]


def _load_or_build(subject: Any, signature: str) -> Kernel:
    options, command = ffcx.get_options(FFCX_OPTIONS), _compiler_command()
    versions = ffcx.__version__, ufl.__version__, basix.__version__, platform.machine()
    key = signature, versions, ffcx.codegeneration.get_signature(), options, command, _ACCESSORS
    library = cache_folder() / f"{hashlib.sha1(repr(key).encode()).hexdigest()}.so"
    with contextlib.suppress(OSError):
        return _load(library)
    library.parent.mkdir(parents=True, exist_ok=True)  # the user may delete the cache at any time
    with _locked(library.with_suffix(".lock")):
        with contextlib.suppress(OSError):  # another process may have built it meanwhile
            return _load(library)
        _build(_c_code(subject, options), command, library)
    return _load(library)


def _compiler_command() -> list[str]:
    """The compiler and its flags. Of two that conflict, the later one holds."""
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return [
        *shlex.split(compiler),
        *shlex.split(os.environ.get("CFLAGS", "")),
        *C_FLAGS,
        *shlex.split(os.environ.get("HYPERCIRCLE_CFLAGS", "")),
    ]


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Spare other processes the same work. Where the file system has no locks, each does it."""
    with path.open("w") as lock:
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _c_code(subject: Any, options: dict[str, Any]) -> str:
    (_, code), _ = ffcx.compiler.compile_ufl_objects([subject], options, namespace="hypercircle")
    kind = "form" if isinstance(subject, ufl.Form) else "expression"
    return code + _ACCESSORS.format(struct=f"{kind}_hypercircle_0")


def _build(code: str, command: list[str], library: Path) -> None:
    """Compile aside and rename, so that nobody ever finds half a library."""
    with tempfile.TemporaryDirectory(prefix="build-", dir=library.parent) as folder:
        source, output = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        source.write_text(code, "utf-8")
        process = subprocess.run(
            [*command, f"-I{ffcx.codegeneration.get_include_path()}", source, "-o", output, "-lm"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if process.returncode:
            raise RuntimeError(f"'{shlex.join(command)}' failed on a form:\n{process.stderr}")
        output.replace(library)


def _load(library: Path) -> Kernel:
    functions = ctypes.CDLL(str(library.absolute()))
    functions.address.restype = ctypes.c_void_p
    positions = [functions.coefficient_position(i) for i in range(functions.num_coefficients())]
    return Kernel(functions.address(), positions)
