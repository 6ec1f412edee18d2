"""What a run needs from the host, and one message for each thing that is missing or unfit."""

import contextlib
import importlib
import importlib.util
import os
import re
import shutil
import signal
import sys
import sysconfig
from typing import Any

_OLDEST_DOLFINX = (0, 11)

_NO_DOLFINX = """\
DOLFINx 0.11 is not installed for this Python. Get it in one of these ways:
  pip install '.[standalone]'    in the checkout; Linux x86_64, Python 3.12 or newer
  conda install -c conda-forge fenics-dolfinx mpich
  docker build -f docker/Dockerfile .    which starts from dolfinx/dolfinx:v0.11.0"""


class Unavailable(RuntimeError):
    """Something that a run needs is not installed."""


def world() -> Any:
    """All ranks, once it is clear that DOLFINx and a compiler are there. Imports neither."""
    _find_dolfinx()
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        raise Unavailable(
            f"Forms need a C compiler, but '{compiler}' is missing. Install it, or set CC."
        )
    return sys.modules["mpi4py.MPI"].COMM_WORLD


def load_dolfinx() -> None:
    """Import DOLFINx with PETSc, and refuse a build that this program cannot use."""
    _find_dolfinx()
    dolfinx = importlib.import_module("dolfinx")
    version = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if version < _OLDEST_DOLFINX:
        raise Unavailable(
            f"DOLFINx {dolfinx.__version__} is too old: install 0.11, for instance with "
            "pip install '.[standalone]' in a new environment."
        )
    scalars = dolfinx.default_scalar_type.__name__
    if scalars != "float64":
        raise Unavailable(
            f"This DOLFINx computes in {scalars}, but hypercircle needs real numbers in double "
            "precision: run 'source dolfinx-real-mode' in the official image, or install a real "
            "build such as dolfinx-solver-real."
        )
    importlib.import_module("dolfinx.fem.petsc")
    # PETSc makes a closed pipe fatal. A run must outlive its painter, and a reader like `head`.
    with contextlib.suppress(ValueError):  # only the main thread may set handlers
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def _find_dolfinx() -> None:
    # Importing `meshes` has started MPI, if it is there.
    if "mpi4py.MPI" not in sys.modules or importlib.util.find_spec("dolfinx") is None:
        raise Unavailable(_NO_DOLFINX)
