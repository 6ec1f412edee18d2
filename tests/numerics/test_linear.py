"""Linear solvers: multigrid agrees with MUMPS, a stall falls back, and the user's options rule."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc
from random_problems import random_problem
from support import WORLD, error, estimate, on_ranks, solve, unit_box

from estimators.approximations import diffusion_galerkin
from meshes.errors import SolveError
from meshes.parallel import largest
from meshes.refine import refine
from numerics.linalg import multigrid as hierarchy
from numerics.linalg import solve as linear
from numerics.linalg.multigrid import multigrid
from numerics.spaces import element, space
from problems.equations.poisson import Diffusion


def bound(degree, **options):
    """The bound and the error; with options, from multigrid even on this small mesh."""
    problem = random_problem(2, 0, tensor=True, reaction=1e-6)
    mesh = problem.mesh
    for _ in range(2):
        mesh = refine(mesh, np.arange(mesh.num_owned))
    steps = []

    def always(mesh, V):
        preset = multigrid(mesh, V)

        def prepare(ksp):
            preset.prepare(ksp)
            ksp.setMonitor(lambda ksp, step, norm: steps.append(step))

        return replace(preset, options=preset.options | options, above=0, prepare=prepare)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hierarchy, "_COARSEST", 0)
        if options:
            patch.setattr(diffusion_galerkin, "multigrid", always)
        approximation = solve("poisson_lagrange", problem, degree, mesh)
    return estimate("equilibrated", problem, approximation), error(problem, approximation), steps


def multigrid_against_mumps():
    results = [(bound(degree)[0], *bound(degree, ksp_max_it=200)) for degree in (1, 2)]
    return [(direct.value, found.value, steps[-1]) for direct, found, _, steps in results]


@pytest.mark.slow
def test_multigrid_converges_to_the_direct_bound():
    for direct, iterative, steps in multigrid_against_mumps() + on_ranks(
        3, multigrid_against_mumps
    ):
        assert iterative == pytest.approx(direct, rel=1e-8)
        assert 1 < steps < 60


@pytest.mark.parametrize("unit", [1e-18, 1e12])
def test_multigrid_is_as_exact_in_any_units(monkeypatch, unit):
    problem = Diffusion(mesh=unit_box(2, 20), diffusion=unit, source=unit, dirichlet={1: 300.0})
    direct = estimate("equilibrated", problem, solve("poisson_lagrange", problem))
    monkeypatch.setattr(
        diffusion_galerkin, "multigrid", lambda *pair: replace(multigrid(*pair), above=0)
    )
    monkeypatch.setattr(linear, "_WORKSPACE_MARGINS", ())  # no falling back on MUMPS
    found = estimate("equilibrated", problem, solve("poisson_lagrange", problem))
    assert found.value / direct.value == pytest.approx(1, rel=1e-7)


def interpolation_errors():
    """Of an affine function, through three local refinements that move cells between ranks."""
    errors = []
    for dim in (2, 3):
        mesh = coarse = unit_box(dim, 2)
        for _ in range(3):
            near = mesh.corners(slice(mesh.num_owned))[..., 0].min(axis=1) < 0.1
            mesh = refine(mesh, np.flatnonzero(near))
        V, slope = space(mesh, element("P", mesh.cell, 1)), np.array([1.0, 2.0, 5.0])
        matrix = hierarchy._prolongation(mesh, range(3))
        given, found = matrix.createVecs()
        nodes = coarse.domain.geometry
        values = np.concatenate(WORLD.allgather(nodes.x[: nodes.index_map().size_local] @ slope))
        given.array[:] = values[slice(*given.getOwnershipRange())]
        matrix.mult(given, found)
        expected = V.tabulate_dof_coordinates()[: len(found.array)] @ slope
        errors.append(largest(WORLD, np.abs(found.array - expected)))
    return errors


@pytest.mark.slow
def test_the_ancestry_interpolates_affine_functions():
    assert max(interpolation_errors() + on_ranks(3, interpolation_errors)) < 1e-14


def test_stalled_solver_falls_back_to_mumps():
    assert bound(1, ksp_max_it=1)[0].value == pytest.approx(bound(1)[0].value, rel=1e-12)


def test_users_loose_solver_is_obeyed_and_its_error_is_covered():
    options = PETSc.Options()
    chosen = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.02}
    for key, value in chosen.items():
        options[key] = value
    try:
        loose, true, _ = bound(1)
    finally:
        for key in chosen:
            del options[key]
    exact, discretisation, _ = bound(1)
    assert exact.parts["algebraic"] == 0 < loose.parts["algebraic"]
    assert 1.5 * discretisation < true <= loose.value


def test_singular_system_fails_loudly():
    matrix = PETSc.Mat().createAIJ(2, csr=([0, 2, 4], [0, 1, 0, 1], [1.0] * 4))
    load, solution = matrix.createVecs()
    load.array[:] = 1, 2
    with pytest.raises(SolveError, match="singular"):
        linear.solve_system(matrix, load, solution)


def solved_twice():
    """Between two solves in one space, only rank 0 lets go of the first solution."""
    problem, norms = random_problem(2, 0), []
    for method in ("poisson_lagrange", "poisson_rt_hybrid", "poisson_ldg"):
        first = solve(method, problem)
        norms.append(first.norm())
        if WORLD.rank == 0:
            del first
            gc.collect()
        norms.append(solve(method, problem).norm())
    return norms


@pytest.mark.slow
def test_ranks_may_free_a_solution_at_different_times():
    norms = on_ranks(2, solved_twice)
    assert norms[1::2] == pytest.approx(norms[::2])
