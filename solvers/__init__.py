"""The methods, the adaptive loop and the command line."""

import os

from solvers.clashes import refuse_clashes

refuse_clashes()

# The ranks fill the cores, so BLAS threads would only fight them. Read when NumPy loads.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

import meshes  # noqa: E402, F401  (starts MPI)
