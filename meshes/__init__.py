"""Geometry: tagged meshes, read from files, marked and refined. Knows no equation.

Importing this package starts MPI, which must happen before DOLFINx is imported.
"""

import contextlib
import importlib.util
import os

from meshes.lazy import exports

__getattr__ = exports(
    __name__,
    doerfler="meshes.marking",
    maximum="meshes.marking",
    refine_with_tags="meshes.user_meshes",
)

if importlib.util.find_spec("dolfinx_solver"):
    # The standalone wheel crashes on some hosts while it probes for fast interconnects.
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")

_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
if int(os.environ.get("MPI_LOCALNRANKS", "1")) > _cores:
    # Waiting ranks would otherwise spin on cores that working ranks need.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")

# Without MPI the tables still load, so the command can say how to get DOLFINx.
with contextlib.suppress(ImportError, RuntimeError):
    importlib.import_module("mpi4py.MPI")
