"""The elasticity methods and their residual estimator."""

from dataclasses import replace

import numpy as np
import pytest
import support
import ufl
from layered import history, measured, orders, solid, spread
from support import (
    ROOT,
    WORLD,
    benchmark,
    error,
    estimate,
    levels,
    rate,
    slow_except,
    solve,
    unit_box,
)

from meshes.domains import coarse_mesh, grid
from meshes.errors import InputError
from meshes.refine import refine
from numerics import measures
from numerics.forms import evaluate, integrate
from numerics.linalg import rigid_multigrid
from problems.equations.lame import Elasticity, lame_parameters
from problems.fields import EXACT
from problems.files.reader import read_problem

ROBUST = ["lame_ks", "lame_dg", "lame_peers", "lame_aw"]
METHODS = ["lame_lagrange", *ROBUST]
CORNERS = np.array([(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)])


def refined(problem, times):
    mesh = problem.mesh
    for _ in range(times):
        mesh = refine(mesh, np.arange(mesh.num_owned))
    return replace(problem, mesh=mesh)


@pytest.mark.parametrize(
    ("method", "degree", "order"),
    [*((m, 1, 3 if m == "lame_aw" else 1) for m in METHODS), ("lame_lagrange", 3, 3)],
)
def test_textbook_order(method, degree, order):
    found = orders(method, lambda n: solid(2, n), (12, 24), degree)
    assert found == pytest.approx((order, order), rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_stress_that_jumps_between_materials_is_exact(method):
    problem = solid(bump=0)
    approximation = solve(method, problem)
    assert error(problem, approximation) < 1e-11
    assert (
        estimate("residual", problem, approximation).value < approximation.rounding_level() < 1e-8
    )
    assert integrate((approximation.u - problem.solution(problem.mesh)) ** 2 * ufl.dx) < 1e-22


@pytest.mark.parametrize("method", slow_except(["lame_lagrange", "lame_dg"], "lame_lagrange"))
def test_three_dimensions(method):
    assert max(measured(method, solid(3, 2, bump=0))[1:]) < 1e-11
    sizes = (6, 12) if method == "lame_lagrange" else (6, 8)
    assert orders(method, lambda n: solid(3, n), sizes) == pytest.approx((1, 1), rel=0.2)


def test_a_material_given_by_formulas_keeps_the_order():
    def graded(n):
        return Elasticity(
            mesh=unit_box(2, n),
            lam=lambda x: 3 * x[1] - 0.5,
            mu=lambda x: ufl.exp(2 * x[0]),
            source=EXACT,
            dirichlet=dict.fromkeys([1, 2, 3, 4], EXACT),
            exact=lambda x: [ufl.sin(2 * x[1]), x[0] ** 3 * x[1]],
        )

    assert orders("lame_dg", graded, (8, 16), 2) == pytest.approx((2, 2), rel=0.1)


@pytest.mark.parametrize("method", slow_except(METHODS, "lame_lagrange"))
def test_units_change_neither_meshes_nor_effectivities(method):
    plain = history(method, solid(), count=4)
    for length, modulus in [(1e3, 2e11), (1e-3, 1e-9)]:
        scaled = history(method, solid(length=length, modulus=modulus), count=4)
        assert list(scaled[0]) == list(plain[0])
        assert scaled[1:] / modulus**0.5 == pytest.approx(plain[1:], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_optimal_adaptive_rate_and_steady_effectivity(method):
    dofs, errors, estimates = history(method, benchmark("lame_lshape"), dofs=8000)
    late = dofs > 1000
    assert rate(dofs[late], errors[late]) > 0.9 * (1.5 if method == "lame_aw" else 0.5)
    assert spread((estimates / errors)[late]) < 2


def test_p1_locks_and_its_estimators_show_it():
    coarse = measured("lame_lagrange", refined(benchmark("lame_lshape"), 1))
    problem = refined(benchmark("lame_lshape", poisson=0.499), 3)
    locked = solve("lame_lagrange", problem)
    assert estimate("residual", problem, locked).value > error(problem, locked) > coarse[1]
    assert 0.5 < estimate("averaging", problem, locked).value / error(problem, locked) < 2


@pytest.mark.parametrize("method", ROBUST)
def test_no_locking(method):
    problems = [refined(benchmark("lame_lshape", poisson=nu), 3) for nu in (0.3, 0.499, 0.49999)]
    _, errors, estimates = np.transpose([measured(method, problem) for problem in problems])
    assert spread(errors) < 2
    assert spread(estimates / errors) < 2


def test_kouhia_stenberg_does_not_lock_on_interpolated_boundary_values():
    def swirl(x):
        return [ufl.exp(x[0] + x[1] ** 2) * 2 * x[1], -ufl.exp(x[0] + x[1] ** 2)]

    walls = dict.fromkeys([1, 2, 3, 4], EXACT)
    problem = Elasticity(mesh=unit_box(2, 5), source=EXACT, dirichlet=walls, exact=swirl)
    problems = [replace(problem, lam=lam) for lam in (1.0, 1e7)]
    assert spread([error(each, solve("lame_ks", each)) for each in problems]) < 2


@pytest.mark.parametrize("method", ["lame_peers", "lame_aw"])
def test_mixed_stresses_are_in_equilibrium(method):
    # At two corners of Cook's membrane, no single symmetric stress meets both tractions.
    problem = refined(benchmark("cook_membrane"), 1)
    sigma, n = solve(method, problem).sigma, ufl.FacetNormal(problem.mesh.domain)
    assert (
        integrate((ufl.jump(sigma) * n("+")) ** 2 * ufl.dS + ufl.div(sigma) ** 2 * ufl.dx) < 1e-20
    )
    assert integrate((sigma * n)[1] * measures.ds(problem.mesh, [1])) == pytest.approx(
        -100, rel=1e-11
    )


def test_arnold_winther_has_its_dofs_and_a_symmetric_stress():
    problem = benchmark("lame_locking")
    approximation = solve("lame_aw", problem)
    assert approximation.dofs == 3 * 9 + 4 * 16 + (3 + 6) * 8
    sigma = evaluate(problem.mesh.domain, approximation.sigma, CORNERS)
    assert np.array_equal(sigma, sigma.swapaxes(2, 3))


@pytest.mark.parametrize("method", slow_except(METHODS, "lame_lagrange"))
def test_the_tip_of_cooks_membrane(method):
    problem = read_problem(WORLD, ROOT / "examples" / "cook_membrane.toml").problem
    *_, last = levels(method, problem, dofs=15000)
    u = evaluate(last.mesh.domain, last.approximation.fields()["displacement"], CORNERS)
    at_tip = np.isclose(last.mesh.corners(), (48, 60)).all(axis=2)
    assert u[at_tip][:, 1].mean() == pytest.approx(32.30, rel=0.005)


def test_von_mises_stress_in_plane_strain():
    lam, mu = lame_parameters(10, 0.25)
    rollers = {1: (0.0, None), 3: (None, 0.0)}
    problem = Elasticity(
        mesh=unit_box(2, 3), lam=lam, mu=mu, dirichlet=rollers, neumann={2: (4, 0)}
    )
    von_mises = solve("lame_lagrange", problem).fields()["von_mises"]
    # The principal stresses are 4, 0 and ν · 4.
    assert evaluate(problem.mesh.domain, von_mises, CORNERS) == pytest.approx(np.sqrt(13))


@pytest.mark.parametrize(
    ("dim", "dirichlet", "cause"),
    [
        (2, {}, "nothing holds the domain in x or y"),
        (2, {1: (0.0, None)}, "nothing holds the domain in y"),
        (2, {1: (None, 0.0), 3: (0.0, None)}, "rotating"),
        (3, {1: (None, 0.0, 0.0), 3: (0.0, None, 0.0)}, "rotating"),
    ],
)
def test_rigid_motions_are_refused(dim, dirichlet, cause):
    with pytest.raises(InputError, match=f"can move rigidly: .*{cause}"):
        Elasticity(mesh=unit_box(dim, 2), dirichlet=dirichlet).check()


def test_each_connected_part_needs_its_own_support():
    arrays = grid((0, 0), (3, 1), 1, keep=lambda x: abs(x[0] - 1.5) > 0.5)
    mesh = coarse_mesh(WORLD, *arrays, boundary=lambda x: 1 + (x[0] > 1.5))
    Elasticity(mesh=mesh, dirichlet={1: 0.0, 2: 0.0}).check()
    with pytest.raises(InputError, match="a connected part"):
        Elasticity(mesh=mesh, dirichlet={1: 0.0}).check()


def test_a_hinge_in_kouhia_stenberg_is_refused():
    points, cells = [(0, 0), (1, 0), (0.3, -1), (0.6, 1)], [(0, 1, 2), (0, 1, 3)]
    mesh = coarse_mesh(WORLD, points, cells, boundary=lambda x: 1 + (x[1] > 0))
    with pytest.raises(InputError, match="horizontal edge"):
        solve("lame_ks", Elasticity(mesh=mesh, dirichlet={1: 0.0}, source=(1, 0)))


def test_regions_too_thin_for_peers_are_refused():
    with pytest.raises(InputError, match="rotation of each region"):
        solve("lame_peers", solid(2, 1))


def test_materials_without_a_positive_energy_are_refused():
    with pytest.raises(InputError, match="bulk modulus"):
        Elasticity(mesh=unit_box(3, 2), lam=-0.7, mu=1.0, dirichlet={1: 0.0}).check()
    with pytest.raises(InputError, match="'poisson' must lie"):
        benchmark("lame_lshape", poisson=0.5)


def figures():
    """Adaptive runs, a mesh of two cells that leaves a rank empty, and the iterative solver."""
    problems = solid(), replace(solid(), mesh=unit_box(2, 1))
    runs = [history(method, each, count=2) for method in METHODS for each in problems]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rigid_multigrid, "ITERATIVE_FROM", 0)
        patch.setattr("numerics.linalg.solve._WORKSPACE_MARGINS", ())  # no falling back on MUMPS
        runs.append(np.array(measured("lame_lagrange", solid(3, 6))))
    return np.concatenate([run.ravel() for run in runs])


@pytest.mark.slow
def test_three_ranks_agree_with_one_and_multigrid_with_mumps():
    serial = figures()
    assert support.on_ranks(3, figures) == pytest.approx(serial, rel=1e-7)
    assert serial[-3:] == pytest.approx(measured("lame_lagrange", solid(3, 6)), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_multigrid_agrees_with_mumps(monkeypatch, degree):
    direct = measured("lame_lagrange", solid(3, 4), degree)
    monkeypatch.setattr(rigid_multigrid, "ITERATIVE_FROM", 0)
    monkeypatch.setattr("numerics.linalg.solve._WORKSPACE_MARGINS", ())  # no falling back on MUMPS
    assert measured("lame_lagrange", solid(3, 4), degree) == pytest.approx(direct, rel=1e-7)
