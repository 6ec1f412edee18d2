"""The nonlinear methods: optimality conditions, linear limits, bad data and rank independence."""

import dataclasses

import numpy as np
import pytest
import ufl
from support import benchmark, error, estimate, halves, levels, on_ranks, solve, unit_box

from meshes.domains import coarse_mesh, grid
from meshes.errors import InputError, SolveError
from numerics.forms import evaluate, integrate
from numerics.linalg.line_search import step_length
from problems.equations.lame import Elasticity
from problems.equations.obstacle import Obstacle
from problems.equations.plaplace import PLaplace
from problems.equations.plasticity import Plasticity
from problems.equations.poisson import Diffusion
from problems.equations.two_well import TwoWell
from problems.fields import EXACT, PerRegion

MATERIAL = {"lam": PerRegion({1: 3.0, 2: 20.0}), "mu": PerRegion({1: 2.0, 2: 7.0})}


def minimiser(problem, **parameters):
    problem.check()
    return solve(f"{problem.equation}_lagrange", problem, **parameters)


def at_centroids(approximation, expression):
    mesh = approximation.mesh
    return evaluate(mesh.domain, expression, np.full((1, mesh.dim), 1 / (mesh.dim + 1)))[:, 0]


def scalar_data(dim=2):
    return {
        "mesh": unit_box(dim, 7 if dim == 2 else 2),
        "source": -3.0,
        "dirichlet": {1: lambda x: x[1] ** 2, 3: 0.0},
        "neumann": {2: 0.5},
    }


def beam():
    mesh = unit_box(2, 8, regions=halves)
    return {"mesh": mesh, "dirichlet": {1: 0.0}, "neumann": {2: (0.3, -0.4)}, **MATERIAL}


@pytest.mark.parametrize(
    ("kind", "law"), [(PLaplace, {"p": 2.0}), (Obstacle, {"obstacle": -100.0})]
)
def test_linear_limit_is_poisson_with_its_estimate(kind, law):
    data = scalar_data()
    linear, problem = Diffusion(**data), kind(**data, **law)
    expected, found = solve("poisson_lagrange", linear), minimiser(problem)
    np.testing.assert_allclose(found.u.x.array, expected.u.x.array, atol=1e-13)
    assert found.details["iterations"] == 1
    assert estimate("averaging", problem, found).value == pytest.approx(
        estimate("averaging", linear, expected).value, rel=1e-10
    )


def test_yield_stress_out_of_reach_is_elasticity():
    data = beam()
    expected = solve("lame_lagrange", Elasticity(**data))
    found = minimiser(Plasticity(**data, yield_stress=1e30, hardening=1.0))
    for name, field in expected.fields().items():
        values = at_centroids(found, found.fields()[name])
        np.testing.assert_allclose(values, at_centroids(expected, field), atol=1e-11)
    assert not at_centroids(found, found.fields()["plastic_zone"]).any()


def test_plastic_stress_obeys_the_flow_rule_and_balances_the_load():
    yield_stress, hardening = np.array([1.0, 0.6]), np.array([0.05, 0.5])
    problem = Plasticity(
        **beam(),
        yield_stress=PerRegion(dict(enumerate(yield_stress, 1))),
        hardening=PerRegion(dict(enumerate(hardening, 1))),
    )
    found = minimiser(problem)
    region = found.mesh.regions - 1
    mu = np.array([2.0, 7.0])[region, None, None]
    strain = at_centroids(found, ufl.dev(ufl.sym(ufl.grad(found.u))))
    stress = at_centroids(found, ufl.dev(found.sigma))
    plastic = strain - stress / (2 * mu)
    relative = (stress - hardening[region, None, None] * plastic) / yield_stress[region, None, None]
    size, flow = (np.linalg.norm(a, axis=(1, 2)) for a in (relative, plastic))
    zone = at_centroids(found, found.fields()["plastic_zone"]) == 1
    assert 0.1 < zone.mean() < 0.9
    assert size.max() <= 1 + 1e-12
    assert flow[~zone].max() < 1e-13 < flow[zone].min()
    np.testing.assert_allclose(plastic, flow[:, None, None] * relative, atol=1e-12)
    # The virtual displacement x e_y shows that the shear stress carries the load.
    assert integrate(found.sigma[1, 0] * ufl.dx) == pytest.approx(-0.4, rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_obstacle_constraint_and_complementarity_hold_at_every_node(dim):
    def chi(x):
        return 0.1 * x[0] * x[1] - 0.5 * (x[0] - 0.6) ** 2 - 0.2

    mesh = unit_box(dim, 31 if dim == 2 else 6)
    found = minimiser(Obstacle(mesh=mesh, obstacle=chi, source=-3.0, dirichlet={1: 0.0, 3: 0.0}))
    V, u = found.u.function_space, found.u.x.array
    x, cells = V.tabulate_dof_coordinates()[:, :dim], V.dofmap.list

    # The contact force (∇u_h, ∇φ) − (f, φ), assembled without the solver's forms
    affine = np.insert(x[cells], 0, 1, axis=2)
    hats, volumes = np.linalg.inv(affine)[:, 1:], mesh.geometry.volumes[:, None]
    shares = volumes * (np.einsum("cdi,cdj,cj->ci", hats, hats, u[cells]) + 3 / (dim + 1))
    force = np.bincount(cells.ravel(), shares.ravel())

    free, gap = x[:, :2].min(axis=1) > 1e-9, u - chi(x.T)
    contact = found.fields()["contact"].x.array == 1
    assert 0.1 < contact.mean() < 0.9
    assert gap.min() > -1e-15
    assert force[free].min() > -1e-14
    assert abs(gap[contact]).max() < 1e-15
    assert abs(force[free & ~contact]).max() < 1e-14
    assert integrate(found.force * ufl.dx) == pytest.approx(force[free].sum(), rel=1e-10)
    assert found.details["iterations"] <= 6


def test_estimate_sees_an_obstacle_or_a_load_between_the_nodes():
    mesh = coarse_mesh(unit_box(2, 1).comm, *grid((0, 0), (1, 1), 1))
    bump = Obstacle(
        mesh=mesh,
        obstacle=lambda x: 0.1 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2,
        dirichlet={1: 0.0},
    )
    # ∫ 4r² over r² < 0.1
    parts = estimate("zz", bump, minimiser(bump)).parts
    assert parts["penetration"] ** 2 == pytest.approx(2 * np.pi * 0.01, rel=0.05)
    for source, lift in ((1.0, np.sqrt(2)), (-1.0, 0)):
        plane = Obstacle(mesh=mesh, obstacle=0.0, source=source, dirichlet={1: 0.0})
        assert estimate("zz", plane, minimiser(plane)).value == pytest.approx(lift)


def test_complementarity_part_shrinks_at_a_jump_of_the_obstacle():
    def box(x):
        return ufl.conditional(ufl.gt(x[0], 0.7), 1.0, -1.0)

    problems = (Obstacle(mesh=unit_box(2, n), obstacle=box, dirichlet={1: 0.0}) for n in (7, 31))
    coarse, fine = (estimate("zz", p, minimiser(p)).parts["complementarity"] for p in problems)
    assert 0 < fine < 0.7 * coarse


@pytest.mark.parametrize("p", [1.1, 1.5, 4.0, 30.0])
def test_plaplace_scales_with_its_load_from_a_cold_start(p):
    mesh = unit_box(2, 11)
    small, large = (
        minimiser(PLaplace(mesh=mesh, p=p, source=f, dirichlet={1: 0.0, 3: 0.0}))
        for f in (1e-3, 1e3)
    )
    factor, u = 1e6 ** (1 / (p - 1)), large.u.x.array
    np.testing.assert_allclose(factor * small.u.x.array, u, atol=1e-7 * u.max())
    # Testing the equation with u_h gives J = (1/p − 1) ∫ f u_h.
    work = 1e3 * integrate(large.u * ufl.dx)
    assert large.details["energy"] == pytest.approx((1 / p - 1) * work, rel=1e-4)


def test_plaplace_flux_is_continuous_between_two_exponents():
    problem = PLaplace(
        mesh=unit_box(2, 6, regions=halves),
        p=PerRegion({1: 1.5, 2: 4.0}),
        dirichlet={1: 0.0},
        neumann={2: 8.0},
    )
    found = minimiser(problem)
    # σ = 8 throughout, so the slopes are 8² and 8^(1/3).
    assert found.u.x.array.max() == pytest.approx((64 + 2) / 2, rel=1e-5)
    assert estimate("residual", problem, found).value < 1e-6


@pytest.mark.parametrize("p", [1.2, 12.0])
@pytest.mark.parametrize("height", [0.0, 20.0])
def test_constant_solution_is_recognised_as_exact(p, height):
    problem = PLaplace(mesh=unit_box(2, 7), p=p, dirichlet={1: height, 2: height})
    found = minimiser(problem)
    np.testing.assert_allclose(found.u.x.array, height, atol=1e-11)
    assert estimate("zz", problem, found).value <= found.rounding_level()


@pytest.mark.parametrize(("slope", "fraction"), [(-1.5, 0), (-0.5, 0.25), (0.8, 0.9), (2, 1)])
def test_laminate_has_the_volume_fraction_of_its_mean_gradient(slope, fraction):
    problem = TwoWell(mesh=unit_box(2, 5))
    gradient = ufl.as_vector([3 * slope / 13**0.5, 2 * slope / 13**0.5])
    assert float(problem.volume_fraction(gradient)) == pytest.approx(fraction)


def test_two_well_without_dirichlet_data_follows_a_load_between_the_wells():
    def f(x):
        return 0.4 * (3 * x[0] + 2 * x[1]) / 13**0.5

    found = minimiser(TwoWell(mesh=unit_box(2, 7), source=f))
    assert found.details["energy"] == pytest.approx(0, abs=1e-20)
    np.testing.assert_allclose(at_centroids(found, found.fields()["volume_fraction"]), 0.7)


@pytest.mark.parametrize("name", ["plaplace_lshape", "two_well"])
def test_derived_source_is_the_benchmarks_own(name):
    problem = benchmark(name)
    derived = dataclasses.replace(problem, source=EXACT)
    found, expected = (
        evaluate(problem.mesh.domain, p.load(problem.mesh), np.array([[0.21, 0.37]]))
        for p in (derived, problem)
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("minimum", [1e-60, 1e-3, 0.7, 40.0, 1e60])
@pytest.mark.parametrize("power", [0.1, 1, 30])
def test_line_search_flattens_the_slope_at_any_scale(minimum, power):
    calls = []

    def slope(t):
        calls.append(t)
        with np.errstate(over="ignore"):
            return np.float64(t / minimum) ** power - 1

    t = step_length(slope, -1.0)
    assert calls[-1] == t
    assert abs(slope(t)) <= 0.1


@pytest.mark.parametrize(
    ("kind", "data", "message"),
    [
        (PLaplace, {"p": 1.0}, "greater than 1"),
        (PLaplace, {"p": 3.0, "dirichlet": {}}, "no Dirichlet boundary"),
        (Obstacle, {"obstacle": 0.25}, "up to 0.25 above"),
        (Obstacle, {"obstacle": -np.inf}, "finite"),
        (Plasticity, {"yield_stress": 0.0, "hardening": 1.0}, "'yield_stress' must be positive"),
        (Plasticity, {"yield_stress": 1.0, "hardening": 0.0}, "'hardening' must be positive"),
        (Plasticity, {"yield_stress": 1.0, "hardening": 1.0, "dirichlet": {}}, "rigidly"),
    ],
)
def test_data_without_a_solution_are_refused(kind, data, message):
    with pytest.raises(InputError, match=message):
        minimiser(kind(**{"mesh": unit_box(2, 3), "dirichlet": {1: 0.0}, **data}))


def test_higher_degrees_are_refused():
    with pytest.raises(InputError, match="--degree 1"):
        minimiser(PLaplace(**scalar_data(), p=3.0), degree=2)


def test_failed_solves_raise_with_the_residual():
    with pytest.raises(SolveError, match=r"residual is \d.*max_iterations"):
        minimiser(PLaplace(**scalar_data(), p=6.0), max_iterations=2)
    with pytest.raises(SolveError, match="overflows"):
        minimiser(PLaplace(mesh=unit_box(2, 3), p=200.0, dirichlet={1: 0.0, 2: 1e3}))


def histories():
    """The corner starts from two cells, so that one of three ranks is empty."""
    rows = []
    for name in ("obstacle_sphere", "plaplace_corner", "plastic_ring", "two_well"):
        problem = benchmark(name)
        for level in levels(f"{problem.equation}_lagrange", problem, count=4):
            found = level.approximation
            figures = [level.estimate.value, estimate("residual", problem, found).value]
            rows.append([found.dofs, *found.details.values(), error(problem, found), *figures])
    return rows


@pytest.mark.slow
def test_one_and_three_ranks_agree():
    np.testing.assert_allclose(on_ranks(3, histories), histories(), rtol=1e-8)
