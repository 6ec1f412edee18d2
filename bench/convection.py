"""The table of docs/convection.md: `python -m bench.convection`."""

import itertools

import solvers  # noqa: F401  (sets the thread counts and starts MPI before NumPy and DOLFINx load)

# isort: split
from mpi4py import MPI

import numpy as np
import ufl

from estimators.bounds.diffusion.lower import lower_value
from estimators.bounds.diffusion.upper import equilibrated
from meshes.domains import coarse_mesh, grid
from numerics.forms import Expr
from problems.equations.poisson import Diffusion
from problems.fields import EXACT
from solvers.table import METHODS

COEFFICIENTS = (0, 1e-8, 1e-4, 1, 1e4, 1e8)
RUNS = (("lagrange", 1), ("lagrange", 2), ("rt", 1), ("rt", 2), ("sipg", 1), ("sipg", 2))


def solution(x: Expr) -> Expr:
    """It varies along every side, and so does the ambient value."""
    return ufl.sin(2 * x[0] + 3 * x[1]) + x[0] * x[1]


def main() -> None:
    """Print upper/error and lower/error on 512 triangles."""
    points, cells = grid((0, 0), (1, 1), 1 / 16)
    mesh = coarse_mesh(MPI.COMM_WORLD, points, cells, boundary=lambda x: 1 + (x[0] > 1e-9))
    print("| Method | Degree | Γ_D |", " | ".join(f"h = {h:g}" for h in COEFFICIENTS), "|")
    print("|---" * (3 + len(COEFFICIENTS)) + "|")
    for (method, degree), is_held in itertools.product(RUNS, (True, False)):
        tags, ratios = (2,) if is_held else (1, 2), []
        for h in COEFFICIENTS:
            problem = Diffusion(
                mesh=mesh,
                exact=solution,
                source=EXACT,
                dirichlet={1: EXACT} if is_held else {},
                neumann=dict.fromkeys(tags, EXACT),
                robin=dict.fromkeys(tags, h),
            )
            found = METHODS[f"poisson_{method}"].solve(problem, mesh, degree)
            bounds = np.array([equilibrated(problem, found).value, lower_value(found)])
            ratios.append("{:.2f} / {:.2f}".format(*bounds / found.true_error()))
        side = "one side" if is_held else "none"
        print(f"| `{method}` | {degree} | {side} |", " | ".join(ratios), "|", flush=True)


if __name__ == "__main__":
    main()
