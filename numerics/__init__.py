"""Forms, spaces, quadrature and solvers on a tagged mesh. Knows no equation."""

import meshes  # noqa: F401  (starts MPI)
