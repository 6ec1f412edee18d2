"""What the tests share: unstructured meshes, the loop, and runs under mpirun."""

import inspect
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import Delaunay

from meshes.domains import coarse_mesh, grid
from solvers.adapt import adapt
from solvers.marking import marker
from solvers.table import EQUATIONS, METHODS

ROOT = Path(__file__).parent.parent
WORLD = MPI.COMM_WORLD

# Open MPI otherwise refuses root, and more ranks than cores. MPICH ignores these.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # version 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # version 5
}
# Other tests run beside the ranks, and need the cores while these wait.
NO_SPINNING = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


def unstructured(dim, n, seed=0):
    """Points and cells of a perturbed mesh of the unit square or cube, numbered at random.

    Points move only within the planes x_i = 0, 1/2, 1 that hold them. In 3D, and for even n,
    those planes remain unions of facets.
    """
    rng = np.random.default_rng(seed)
    points, cells = grid((0,) * dim, (1,) * dim, 1 / n)
    movable = ~np.isclose(2 * points, np.rint(2 * points))
    points = points + movable * rng.uniform(-1, 1, points.shape) * (0.6 - 0.15 * dim) / n
    if dim == 2 and n % 2:
        cells = Delaunay(points).simplices
    order = rng.permutation(len(points))
    return points[order], rng.permuted(np.argsort(order)[cells], axis=1)


def box_sides(x):
    """Tags 1, 2 for x = 0, 1; then 3, 4 for y and 5, 6 for z."""
    axis = np.argmax(np.abs(x - 0.5), axis=0)
    return 1 + 2 * axis + (x[axis, np.arange(x.shape[1])] > 0.5)


def halves(x):
    """Region 1 for x < 1/2, region 2 beyond."""
    return 1 + (x[0] > 0.5)


def unit_box(dim, n, seed=0, regions=1, comm=WORLD):
    """An unstructured unit square or cube with the tags of `box_sides`."""
    return coarse_mesh(comm, *unstructured(dim, n, seed), regions=regions, boundary=box_sides)


def benchmark(name, comm=WORLD, **parameters):
    """A named problem."""
    (row,) = [e.benchmarks[name] for e in EQUATIONS.values() if name in e.benchmarks]
    return row.build(comm, **parameters)


def solve(method, problem, degree=1, mesh=None, **parameters):
    """One solve, by default on the problem's own mesh."""
    return METHODS[method].solve(problem, mesh or problem.mesh, degree, **parameters)


def estimate(name, problem, approximation, **parameters):
    """One estimate."""
    return (
        EQUATIONS[problem.equation].estimators[name].estimate(problem, approximation, **parameters)
    )


def error(problem, approximation):
    """The true error."""
    return approximation.true_error()


def levels(
    method,
    problem,
    degree=1,
    *,
    estimator=None,
    marking="doerfler",
    dofs=None,
    count=None,
    **parameters,
):
    """The levels of an adaptive run, up to a number of unknowns or of levels."""
    problem.check()
    name = estimator or METHODS[method].estimators[0]

    def solve_from(problem, mesh, start):
        restart = {} if start is None else {"start": start}
        return solve(method, problem, degree, mesh, **parameters, **restart)

    run = adapt(problem, solve_from, lambda *pair: estimate(name, *pair), marker(marking, 0.5))
    for level in itertools.islice(run, count):
        yield level
        if dofs is not None and level.approximation.dofs >= dofs:
            return


def rate(dofs, values):
    """The s in values ~ dofs^(−s), by least squares."""
    return -np.polyfit(np.log(dofs), np.log(values), 1)[0]


def slow_except(cases, *quick):
    """Parameters of a test, all marked as slow but the quick ones."""
    assert all(case in cases for case in quick)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=[] if case in quick else pytest.mark.slow,
        )
        for case in cases
    ]


def mpirun(ranks, *arguments, timeout=600, **options):
    """Run Python with these arguments on some ranks, and return the finished process."""
    launcher = shutil.which(
        "mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    paths = [str(ROOT), str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**OPEN_MPI, **NO_SPINNING, **os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    environment |= options.pop("env", {})
    command = [
        "timeout",
        str(timeout),
        launcher,
        "-n",
        str(ranks),
        sys.executable,
        *map(str, arguments),
    ]
    return subprocess.run(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        **options,
    )


def on_ranks(ranks, function):
    """What a test module's function without arguments returns on rank 0 of an MPI run, via JSON."""
    folder = str(Path(inspect.getfile(function)).parent)
    script = (
        f"import sys; sys.path.append({folder!r})\n"
        f"import conftest, json, support, {function.__module__} as module\n"
        f"result = module.{function.__name__}()\n"
        "if support.WORLD.rank == 0: print(json.dumps(result, default=lambda a: a.tolist()))"
    )
    process = mpirun(ranks, "-m", "mpi4py", "-c", script)
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout.splitlines()[-1])
