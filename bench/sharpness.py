"""Effectivities of the diffusion bounds on adaptive meshes: python -m bench.sharpness"""

import solvers  # noqa: F401  (one BLAS thread, and MPI before DOLFINx)

# isort: split
from mpi4py import MPI

import numpy as np

from estimators.bounds.diffusion.lower import lower_value
from estimators.bounds.diffusion.upper import equilibrated, equilibrated_sharp
from solvers.adapt import adapt
from solvers.marking import marker
from solvers.table import EQUATIONS, METHODS

FEWEST, MOST = 1_000, 15_000


def row(benchmark, method, degree, estimator):
    problem = EQUATIONS["poisson"].benchmarks[benchmark].build(MPI.COMM_SELF)
    solve, records = METHODS[f"poisson_{method}"].solve, []
    for level in adapt(
        problem,
        lambda problem, mesh, start: solve(problem, mesh, degree),
        estimator,
        marker("doerfler", 0.5),
    ):
        found = level.approximation
        lower = lower_value(found) if found.dofs > FEWEST else np.nan
        records.append((found.dofs, found.true_error(), level.estimate.value, lower))
        if found.dofs > MOST:
            break
    dofs, error, upper, lower = np.transpose(records)
    fine = dofs > FEWEST
    rate = -np.polyfit(np.log(dofs[fine]), np.log(error[fine]), 1)[0]
    ratios = upper / error, (upper / error)[fine], (lower / error)[fine]
    ranges = " | ".join(f"{ratio.min():.2f}–{ratio.max():.2f}" for ratio in ratios)
    name = f"`{benchmark}`" + (", sharp" if estimator is equilibrated_sharp else "")
    gap = (upper / lower)[fine].max()
    return f"| {name} | `{method}` | {degree} | {ranges} | {gap:.2f} | {rate:.2f} |"


if __name__ == "__main__":
    ratios = "upper/error, all levels | upper/error | lower/error | upper/lower"
    print(f"| Benchmark | Method | Degree | {ratios} | Rate |")
    print("|---" * 8 + "|")
    for benchmark in ("lshape", "sine"):
        for method in ("lagrange", "cr", "rt"):
            for degree in (1, 2, 3):
                print(row(benchmark, method, degree, equilibrated), flush=True)
        for method in ("bdm", "sipg", "nipg", "ldg"):
            print(row(benchmark, method, 1, equilibrated), flush=True)
    print(row("kellogg", "lagrange", 1, equilibrated), flush=True)
    for method in ("lagrange", "cr", "rt"):
        print(row("kellogg", method, 1, equilibrated_sharp), flush=True)
