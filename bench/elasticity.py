"""The bound for elasticity: `python -m bench.elasticity [TABLE …]`."""

import sys
import time
from dataclasses import replace

import solvers  # noqa: F401  (one BLAS thread, and MPI before DOLFINx)

# isort: split
from mpi4py import MPI

import basix
import numpy as np

from bench.jobs import timed_solve
from estimators.bounds.elasticity.lower import lower_bound
from estimators.bounds.elasticity.upper import equilibrated
from estimators.reconstruct.stress.constants import simplex_constants
from meshes.domains import coarse_mesh, grid
from meshes.refine import refine
from problems.benchmarks.elasticity import cook_membrane, lame_locking, lame_lshape
from problems.equations.lame import Elasticity, lame_parameters
from solvers.adapt import adapt
from solvers.marking import marker
from solvers.table import METHODS

COMM = MPI.COMM_SELF
FEWEST, MOST = 1_000, {2: 10_000, 3: 5_000}
OTHERS = [("ks", 1), ("dg", 1), ("dg", 2), ("peers", 1), ("aw", 1)]


def cantilever(comm, *, poisson, lines=((0, 1, 2, 3, 4), (0, 1), (0, 1))):
    """A beam of 4 × 1 × 1, clamped at one end and sheared at the other. Or a quarter of it."""
    index, cells = grid((0, 0, 0), [len(line) - 1 for line in lines], 1)
    points = np.column_stack([*map(np.take, lines, index.T.astype(int))])

    def boundary(x):
        return np.select(
            [x[0] < 1e-5, x[0] > 4 - 1e-5, *(abs(x[1:] - 0.5) < 1e-5)], [1, 2, 4, 5], 3
        )

    mesh, (lam, mu) = (
        coarse_mesh(comm, points, cells, boundary=boundary),
        lame_parameters(1000, poisson),
    )
    symmetry = {4: (None, 0.0, None), 5: (0.0, 0.0, None)} if lines[1][-1] == 0.5 else {}
    supports = {1: 0.0} | symmetry
    return Elasticity(mesh=mesh, lam=lam, mu=mu, dirichlet=supports, neumann={2: (0, 0, -1.0)})


PROBLEMS = {"L-shape": lame_lshape, "Cook": cook_membrane, "cantilever": cantilever}


def levels(problem, method, degree, most):
    solve = METHODS[f"lame_{method}"].solve
    run = adapt(
        problem, lambda p, mesh, _: solve(p, mesh, degree), equilibrated, marker("doerfler", 0.5)
    )
    for level in run:
        yield level
        if level.approximation.dofs > most:
            return


def energy_range(name, poisson):
    """Bounds of |||u|||² from a much better solution, for which |||u|||² = |||u_h|||² + error²."""
    if name == "Cook":
        problem, copies, degree, most = cook_membrane(COMM, poisson=poisson), 1, 5, 25_000
    else:
        lines = np.arange(9) / 2, (0, 0.5), (0, 0.5)
        problem, copies, degree, most = cantilever(COMM, poisson=poisson, lines=lines), 4, 3, 12_000
    *_, level = levels(problem, "lagrange", degree, most)
    errors = lower_bound(problem, level.approximation).value, level.estimate.value
    return copies * (level.approximation.norm() ** 2 + np.square(errors))


def ratios(problem, method, degree, energies):
    """upper/error and lower/error on each level, each for the least favourable error."""
    for level in levels(problem, method, degree, MOST[problem.mesh.dim]):
        if (found := level.approximation).dofs > FEWEST:
            upper, lower = level.estimate.value, lower_bound(problem, found).value
            least, greatest = lower, upper
            if problem.exact:
                least = greatest = found.true_error()
            elif method == "lagrange":
                errors = np.sqrt(np.maximum(energies - found.norm() ** 2, 0))
                least, greatest = np.clip(errors, lower, upper)
            yield upper / least, lower / greatest


def sharpness():
    print("| Problem | Method | Degree | ν | upper/error | lower/error |\n" + "|---" * 6 + "|")
    for name, build in PROBLEMS.items():
        others = [row for row in OTHERS if name != "cantilever" or row[0] == "dg"]
        lagrange = [("lagrange", degree) for degree in (1, 2, 3)]
        for poisson, methods in ((0.3, lagrange + others), (0.49, lagrange), (0.499, others)):
            needs_energies = name != "L-shape" and lagrange[0] in methods
            energies = energy_range(name, poisson) if needs_energies else None
            for method, degree in methods:
                found = ratios(build(COMM, poisson=poisson), method, degree, energies)
                upper, lower = np.transpose(list(found))
                figures = f"{upper.max():.2f} | {lower.min():.2f}"
                print(f"| {name} | `{method}` | {degree} | {poisson} | {figures} |", flush=True)


def coarse():
    """A load with one period in the square, on 32, 128 and 512 triangles."""
    print("| Method | Degree | ν = 0.3 | ν = 0.499 |\n" + "|---" * 4 + "|")
    for method, degree in [*(("lagrange", degree) for degree in (1, 2, 3)), *OTHERS]:
        columns = []
        for poisson in (0.3, 0.499):
            problem, found = lame_locking(COMM, poisson=poisson), []
            mesh = problem.mesh
            for _ in range(3):
                mesh = refine(mesh, np.arange(mesh.num_owned))
                u_h = METHODS[f"lame_{method}"].solve(problem, mesh, degree)
                found.append(equilibrated(problem, u_h).value / u_h.true_error())
            columns.append(", ".join(f"{ratio:.2f}" for ratio in found))
        print(f"| `{method}` | {degree} | {' | '.join(columns)} |", flush=True)


def constants():
    print("| Orthogonal to | Ĉ, 2D | Ĉ, 3D | Ĉ_F, 2D | Ĉ_F, 3D |\n" + "|---" * 5 + "|")
    cells = basix.CellType.triangle, basix.CellType.tetrahedron
    rows = {"rigid motions": [simplex_constants(cell, 3).general for cell in cells]}
    for k in (2, 3):
        rows[f"P{k - 1}, and P{k} on facets"] = [simplex_constants(c, k).remainders for c in cells]
    for name, found in rows.items():
        print(f"| {name} | {' | '.join(f'{C:.3f}' for C in np.transpose(found).ravel())} |")


def jobs():
    print("| Example | --rtol | Result | Unknowns | Seconds |\n" + "|---" * 5 + "|")
    for example, rtol in (("cook_membrane", 1e-5), ("cantilever", 1e-3)):
        seconds, last_line, history = timed_solve(example, rtol)
        dofs = history[-1]["dofs"]
        print(f"| `{example}` | {rtol:g} | `{last_line}` | {dofs:,} | {seconds:.1f} |", flush=True)


def cost():
    print("| Mesh | Unknowns | Solve | Bound | Solves |\n" + "|---" * 5 + "|")
    for dim, count in ((2, 112), (3, 16)):
        for side in (1 / 10, 1 / count):  # the first one loads the kernels
            mesh = coarse_mesh(
                COMM, *grid((0,) * dim, (1,) * dim, side), boundary=lambda x: 1 + (x[0] > 1e-6)
            )
            problem = Elasticity(mesh=mesh, lam=1.5, source=(1.0,) * dim, dirichlet={1: 0.0})
            times = [time.process_time()]
            found = METHODS["lame_lagrange"].solve(problem, replace(mesh), 2)
            times.append(time.process_time())
            equilibrated(problem, found)
            solve, bound = np.diff([*times, time.process_time()])
        figures = f"{solve:.1f} s | {bound:.1f} s | {bound / solve:.1f}"
        print(f"| {('square', 'cube')[dim - 2]} | {found.dofs:,} | {figures} |", flush=True)


if __name__ == "__main__":
    for table in (constants, sharpness, coarse, jobs, cost):
        if table.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            table()
            print()
