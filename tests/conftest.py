import gc
import os

import solvers  # noqa: F401  (sets the thread counts and starts MPI before DOLFINx loads)

# On small meshes, optimising a kernel takes longer than it saves. Subprocesses inherit this.
os.environ.setdefault("HYPERCIRCLE_CFLAGS", "-O0")


def pytest_collection_finish():
    # Otherwise every full collection walks through all imported modules again.
    gc.freeze()
