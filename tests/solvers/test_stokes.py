"""The Stokes methods and their residual estimator."""

from dataclasses import replace

import numpy as np
import pytest
import support
import ufl
from layered import flow, history, measured, orders, spread
from support import ROOT, WORLD, benchmark, error, estimate, rate, slow_except, solve, unit_box

from meshes import domains
from meshes.errors import InputError
from numerics import measures
from numerics.forms import evaluate, integrate
from problems.equations.stokes import Stokes
from problems.files.reader import read_problem
from solvers.methods.vector import multigrid

METHODS = ["stokes_taylor_hood", "stokes_mini", "stokes_cr", "stokes_ks", "stokes_dg"]
# The method, its degree, the form, and the order of convergence.
PLANAR = [
    ("stokes_taylor_hood", 1, "gradient", 2),
    ("stokes_taylor_hood", 2, "symmetric", 3),
    ("stokes_mini", 1, "gradient", 1),
    ("stokes_cr", 1, "gradient", 1),
    ("stokes_ks", 1, "symmetric", 1),
    ("stokes_dg", 1, "gradient", 1),
    ("stokes_dg", 3, "symmetric", 3),
]


@pytest.mark.parametrize(("method", "degree", "form", "order"), slow_except(PLANAR, PLANAR[0]))
def test_textbook_order(method, degree, form, order):
    sizes = (24, 48) if order == 1 else (10, 20)
    found = orders(method, lambda n: flow(2, n, form=form), sizes, degree)
    assert found == pytest.approx((order, order), rel=0.1)


@pytest.mark.parametrize(("method", "degree", "form", "order"), slow_except(PLANAR, PLANAR[0]))
def test_units_do_not_matter(method, degree, form, order):
    _, *plain = measured(method, flow(form=form), degree)
    _, *scaled = measured(method, flow(form=form, length=1e-3, modulus=1e12), degree)
    assert scaled == pytest.approx(1e6 * np.array(plain), rel=1e-8)


@pytest.mark.parametrize("enclosed", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_layered_shear_flow_is_exact(method, enclosed):
    problem = flow(bump=0, enclosed=enclosed)
    approximation = solve(method, problem)
    assert error(problem, approximation) < 1e-11
    assert (
        estimate("residual", problem, approximation).value < approximation.rounding_level() < 1e-8
    )


@pytest.mark.parametrize("method", slow_except(["stokes_taylor_hood", "stokes_cr"], "stokes_cr"))
def test_three_dimensions(method):
    assert max(measured(method, flow(3, 2, bump=0))[1:]) < 1e-11
    order = 2 if method == "stokes_taylor_hood" else 1
    assert orders(method, lambda n: flow(3, n), (4, 6)) == pytest.approx((order, order), rel=0.2)


@pytest.mark.parametrize("method", ["stokes_mini", "stokes_dg"])
def test_hydrostatic_pressure_in_three_dimensions(method):
    mesh = unit_box(3, 2)
    walls = dict.fromkeys(mesh.boundary_tags, 0.0)
    problem = Stokes(mesh=mesh, viscosity=3.0, source=(0, 0, -2), dirichlet=walls)
    approximation = solve(method, problem)
    wrong = approximation.p - (1 - 2 * ufl.SpatialCoordinate(mesh.domain)[2])
    # P0 cannot hold the pressure, whose norm is 0.58, but it comes near.
    assert integrate(wrong**2 * ufl.dx) ** 0.5 < (1e-11 if method == "stokes_mini" else 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_optimal_adaptive_rate_and_steady_effectivity(method):
    dofs, errors, estimates = history(method, benchmark("stokes_lshape"), dofs=8000)
    late = dofs > 1000
    optimal = 1 if method == "stokes_taylor_hood" else 0.5
    assert rate(dofs[late], errors[late]) > 0.9 * optimal
    assert spread((estimates / errors)[late]) < 2


def test_enclosed_pressure_has_mean_zero_and_no_cell_takes_the_interpolated_flux():
    approximation = solve("stokes_ks", flow(enclosed=True))
    assert abs(integrate(approximation.p * ufl.dx)) < 1e-12
    divergence = evaluate(approximation.mesh.domain, ufl.div(approximation.u), np.zeros((1, 2)))
    assert np.ptp(divergence) < 1e-12 < abs(divergence[0, 0])


def test_crouzeix_raviart_conserves_mass_on_each_cell():
    approximation = solve("stokes_cr", flow(enclosed=True))
    divergence = evaluate(approximation.mesh.domain, ufl.div(approximation.u), np.zeros((1, 2)))
    assert np.abs(divergence).max() < 1e-12


def test_quartic_flow_is_exact_and_has_the_stated_energy():
    problem = benchmark("colliding_flow")
    approximation = solve("stokes_taylor_hood", problem, 3)
    assert error(problem, approximation) < 1e-9
    assert integrate(ufl.grad(approximation.u) ** 2 * ufl.dx) == pytest.approx(problem.energy)


def test_backward_step_has_the_reference_energy():
    problem = benchmark("backward_step")
    *_, last = support.levels("stokes_taylor_hood", problem, dofs=5000)
    energy = integrate(ufl.grad(last.approximation.u) ** 2 * ufl.dx)
    assert energy == pytest.approx(problem.energy, rel=1e-3)


def test_what_enters_the_example_leaves_by_its_outlet():
    problem = read_problem(WORLD, ROOT / "examples" / "baffled_channel.toml").problem
    problem.check()
    mesh, u = problem.mesh, solve("stokes_taylor_hood", problem).u
    assert integrate(
        u[0] * measures.ds(mesh, mesh.features.boundary_names["outlet"])
    ) == pytest.approx(2 / 3 * 1e-7, rel=1e-9, abs=0)


def test_a_given_penalty_shrinks_the_jumps():
    problem = flow()
    loose, tight = (
        estimate("residual", problem, solve("stokes_dg", problem, penalty=penalty)).parts
        for penalty in (20, 2000)
    )
    assert tight["consistency"] < loose["consistency"]
    with pytest.raises(InputError, match="'penalty' must be a positive number"):
        solve("stokes_dg", problem, penalty=0)


def test_form_overrides_that_of_the_problem():
    problem = flow(form="symmetric")
    overridden = solve("stokes_ks", replace(problem, form="gradient"), form="symmetric")
    assert overridden.u.x.array == pytest.approx(solve("stokes_ks", problem).u.x.array)


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("stokes_cr", {"form": "symmetric"}, "Korn's inequality"),
        ("stokes_cr", {"form": "symetric"}, "Did you mean 'symmetric'"),
        ("stokes_mini", {"degree": 2}, "degree 1 only"),
        ("stokes_ks", {"mesh": unit_box(3, 2)}, "2D only"),
    ],
)
def test_unsupported_choices_are_refused(method, options, cause):
    with pytest.raises(InputError, match=cause):
        solve(method, flow(), **options)


@pytest.mark.parametrize(
    ("method", "arrays"),
    [("stokes_ks", domains.lshape()), ("stokes_taylor_hood", domains.grid((0, 0), (1, 1), 1))],
)
def test_a_spurious_pressure_is_refused(method, arrays):
    problem = Stokes(mesh=domains.coarse_mesh(WORLD, *arrays), dirichlet={1: 0.0}, source=(1, 2))
    with pytest.raises(InputError, match="spurious pressure"):
        solve(method, problem)


def test_an_inflow_needs_a_way_out():
    walls = {1: (1.0, 0.0), 3: 0.0, 4: 0.0}
    problem = Stokes(mesh=unit_box(2, 3), dirichlet=walls)
    problem.check()
    replace(problem, dirichlet=walls | {2: (None, 0.0)}).check()
    with pytest.raises(InputError, match="an inflow cannot leave"):
        replace(problem, dirichlet=walls | {2: (0.0, None)}).check()


def test_only_the_symmetric_form_lets_the_fluid_rotate():
    problem = Stokes(mesh=unit_box(2, 3), dirichlet={1: (None, 0.0), 3: (0.0, None)})
    problem.check()
    with pytest.raises(InputError, match="rotating"):
        replace(problem, form="symmetric").check()


def figures():
    """Adaptive runs, a mesh of two cells that leaves a rank empty, and the iterative solver."""
    runs = [history(method, flow(enclosed=True), count=3) for method in METHODS]
    runs += [history(m, flow(2, 1, enclosed=True), count=2) for m in ("stokes_cr", "stokes_dg")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multigrid, "TAYLOR_HOOD_FROM", 0)
        patch.setattr("numerics.linalg.solve._WORKSPACE_MARGINS", ())  # no falling back on MUMPS
        runs.append(np.array(measured("stokes_taylor_hood", flow(3, 4))))
    return np.concatenate([run.ravel() for run in runs])


@pytest.mark.slow
def test_three_ranks_agree_with_one_and_multigrid_with_mumps():
    serial = figures()
    assert support.on_ranks(3, figures) == pytest.approx(serial, rel=1e-7)
    assert serial[-3:] == pytest.approx(measured("stokes_taylor_hood", flow(3, 4)), rel=1e-7)


@pytest.mark.slow
def test_multigrid_agrees_with_mumps(monkeypatch):
    direct = measured("stokes_taylor_hood", flow(3, 2))
    monkeypatch.setattr(multigrid, "TAYLOR_HOOD_FROM", 0)
    monkeypatch.setattr("numerics.linalg.solve._WORKSPACE_MARGINS", ())  # no falling back on MUMPS
    assert measured("stokes_taylor_hood", flow(3, 2)) == pytest.approx(direct, rel=1e-7)
