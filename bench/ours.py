"""Our side of the benchmarks: python -m bench.ours TASK ARGUMENTS..."""

import json
import resource
import sys
import time
from unittest import mock

import solvers  # noqa: F401  (one BLAS thread, and MPI before DOLFINx)

# isort: split
from mpi4py import MPI

import basix
import numpy as np

from estimators.bounds.diffusion.upper import equilibrated
from meshes.domains import coarse_mesh, grid
from meshes.parallel import Route
from meshes.refine import refine
from numerics.enclosures.enclosure import Enclosure
from problems.benchmarks.singular_diffusion import fichera_unit_load, lshape_unit_load
from problems.equations.poisson import Diffusion
from problems.expression import parse
from solvers.adapt import Stopwatch, adapt
from solvers.marking import marker
from solvers.methods.diffusion.conforming import poisson_lagrange
from solvers.table import METHODS


def unit_load(dim, n):
    """−Δu = 1 on the L-shape or Fichera's corner, and a fresh mesh of boxes of side 1/(2n)."""
    dim, n = int(dim), int(n)
    arrays = grid((-1,) * dim, (1,) * dim, 1 / n, keep=lambda centres: (centres < 0).any(axis=0))
    coarse = coarse_mesh(MPI.COMM_SELF, *arrays)
    problem = Diffusion(mesh=coarse, source=1.0, dirichlet={1: 0.0})
    return problem, refine(coarse, np.arange(coarse.num_owned))


def save(path, dim=None, n=None):
    """Write such a mesh, or that of `lshape_unit_load`, as arrays with oriented cells."""
    mesh = unit_load(dim, n)[1] if dim else lshape_unit_load(MPI.COMM_SELF).mesh
    cells = mesh.domain.geometry.dofmaps[0].copy()
    flipped = (mesh.geometry.determinants < 0) == (mesh.dim == 2)
    owners, local, _ = mesh.boundary.T
    facets = cells[owners[:, None], np.array(basix.topology(mesh.cell)[-2])[local]]
    cells[flipped, :2] = cells[flipped, 1::-1]
    np.savez(path, points=mesh.domain.geometry.x[:, : mesh.dim], cells=cells, facets=facets)
    return {"cells": len(cells)}


def smooth(varying, degree, dim, n):
    """A level with formulas for the source, or for all data, and the time spent enclosing them."""
    formulas = {"source": "cos(4 * x * y) * exp(x)"}
    if varying == "all":
        formulas |= {"diffusion": "2 + y * sin(3 * x)", "reaction": "exp(x)", "u_D": "sin(x + y)"}
    data = {key: parse(text, key, "xy") for key, text in formulas.items()}
    dirichlet, enclose, runs = {1: data.pop("u_D", 0.0)}, Enclosure.__init__, []

    def timed_enclose(*arguments, **options):
        begin = time.perf_counter()
        enclose(*arguments, **options)
        runs[-1]["enclose"] += time.perf_counter() - begin

    for size in (2, n, n, n):
        runs.append({"enclose": 0.0})
        problem = Diffusion(mesh=unit_load(dim, size)[0].mesh, dirichlet=dirichlet, **data)
        timed = Stopwatch(MPI.COMM_SELF)
        with mock.patch.object(Enclosure, "__init__", timed_enclose):
            mesh = timed("refine", refine, problem.mesh, np.arange(problem.mesh.num_owned))
            approximation = timed("solve", poisson_lagrange, problem, mesh, int(degree))
            estimate = timed("estimate", equilibrated, problem, approximation)
        runs[-1]["level"] = sum(timed.seconds.values())
    best = {stage: min(run[stage] for run in runs[1:]) for stage in ("enclose", "level")}
    return {**best, "dofs": approximation.dofs, "data": estimate.parts["data"] / estimate.value}


def level(method, degree, dim, n):
    """Time the solve and the estimate on a fresh mesh, the best of three after a warm-up."""
    solve, runs = METHODS[method].solve, []
    for size in (2, n, n, n):
        (problem, mesh), timed = unit_load(dim, size), Stopwatch(MPI.COMM_SELF)
        approximation = timed("solve", solve, problem, mesh, int(degree))
        estimate = timed("estimate", equilibrated, problem, approximation)
        runs.append(timed.seconds)
    best = {stage: min(run[stage] for run in runs[1:]) for stage in ("solve", "estimate")}
    return {**best, "cells": mesh.num_global, "dofs": approximation.dofs, "value": estimate.value}


def loop(dofs):
    """Each level of the adaptive P1 loop on `lshape_unit_load`, up to a number of unknowns."""
    comm, records = MPI.COMM_WORLD, []
    levels = adapt(
        lshape_unit_load(comm),
        lambda problem, mesh, start: poisson_lagrange(problem, mesh, 1),
        equilibrated,
        marker("doerfler", 0.5),
        ghosts=False,  # as the command does
    )
    while not records or records[-1]["dofs"] < int(dofs):
        found = next(levels)
        records.append(
            {
                "dofs": found.approximation.dofs,
                "seconds": found.seconds,
                "imbalance": max(comm.allgather(found.mesh.num_owned))
                * comm.size
                / found.mesh.num_global,
                "bytes": comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss),
            }
        )
        del found
    return records


def messages(dim, times):
    """What each rank sends for the patch problems of one estimate, and who its neighbours are."""
    comm = MPI.COMM_WORLD
    problem = {"2": lshape_unit_load, "3": fichera_unit_load}[dim](comm)
    mesh = problem.mesh
    for _ in range(int(times)):
        mesh = refine(mesh, np.arange(mesh.num_owned))
    approximation, sent = poisson_lagrange(problem, mesh, 1), []
    exchange = Route._exchange

    def recorded(route, rows, counts, received):
        sent.append(counts * rows.itemsize * int(np.prod(rows.shape[1:])))
        return exchange(route, rows, counts, received)

    with mock.patch.object(Route, "_exchange", recorded):
        equilibrated(problem, approximation)
    corners = mesh.index_map(0).local_to_global(np.unique(mesh.entities(0)))
    neighbours = [len(np.intersect1d(corners, other)) > 0 for other in comm.allgather(corners)]
    sent = np.array(sent)
    mine = {
        "cells": mesh.num_owned,
        "partners": int(sent.any(axis=0).sum()),
        "strangers": int((sent.any(axis=0) & ~np.array(neighbours)).sum()),
        "messages": int(np.count_nonzero(sent)),
        "bytes": int(sent.sum()),
    }
    return {key: comm.allreduce(value, MPI.MAX) for key, value in mine.items()}


if __name__ == "__main__":
    tasks = {"save": save, "level": level, "smooth": smooth, "loop": loop, "messages": messages}
    result = tasks[sys.argv[1]](*sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
