"""The estimators of the Crouzeix–Raviart survey: bounds, orderings, definitions and refusals."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from support import (
    WORLD,
    benchmark,
    error,
    estimate,
    levels,
    on_ranks,
    rate,
    slow_except,
    solve,
    unit_box,
    unstructured,
)

from estimators.bounds.crouzeix_raviart.boundary import lifting
from estimators.bounds.crouzeix_raviart.companion import averaged, patchwise_minimal
from estimators.bounds.crouzeix_raviart.least_squares import poincare_constant
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import DUAL, P1, RED
from meshes.domains import coarse_mesh, fan, grid
from meshes.errors import InputError
from numerics.forms import integrate
from numerics.spaces import cellwise
from problems.equations.poisson import Diffusion
from problems.fields import EXACT, PerRegion
from solvers.table import SURVEY

BOUNDS = [name for name, row in SURVEY.items() if row.is_bound]
POSTPROCESSED = ["ainsworth", "braess", "luce_wohlmuth", "repin"]
CHAINS = [
    ("mp1", "ainsworth"),
    ("mp1", "braess"),
    ("mp1red", "mp1red3", "mp1red0"),
    ("mp1red", "pmred", "mp1red0"),
    *((f"{name}_post", name) for name in POSTPROCESSED),
]


def estimates(problem, approximation=None, names=SURVEY):
    approximation = approximation or solve("poisson_cr", problem)
    return {name: estimate(name, problem, approximation) for name in names}


def assert_ordered(found, chains):
    for chain in chains:
        values = np.array([found[name].value for name in chain])
        assert np.all(values[:-1] <= values[1:] * (1 + 1e-10)), chain


def quadrants(x):
    return 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5)


def random_problem(seed, n=None, length=1.0, unit=1.0):
    """κ jumps between the quadrants. κu is smooth, vanishes there, and is harmonic if unloaded."""
    rng = np.random.default_rng(seed)
    points, cells = unstructured(2, n or 2 * rng.integers(1, 5), seed)
    mesh = coarse_mesh(WORLD, length * points, cells, regions=lambda x: quadrants(x / length))
    kappa = unit * 10 ** rng.uniform(-3, 3, 4)
    numbers = [length, unit, rng.normal() / 10, seed % 2, *rng.uniform(-9, 9, 2)]
    size, scale, c, load, a, b = (fem.Constant(mesh.domain, float(value)) for value in numbers)
    k = cellwise(mesh, kappa[mesh.regions - 1])

    def u(x):
        X, Y = x[0] / size - 0.5, x[1] / size - 0.5
        harmonic = c + 6 * X**4 - 20 * X**2 * Y**2 + 6 * Y**4
        return scale * X * Y * (harmonic + load * ufl.sin(a * X + b * Y)) / k

    diffusion = PerRegion(dict(enumerate(kappa, 1)))
    return Diffusion(mesh=mesh, diffusion=diffusion, source=EXACT, dirichlet={1: EXACT}, exact=u)


def rough_problem(seed, n=5):
    """Another κ on every cell, a constant load and affine boundary data."""
    points, cells = unstructured(2, n, seed)
    mesh = coarse_mesh(WORLD, points, cells, regions=np.arange(len(cells)))
    kappa = 10 ** np.random.default_rng(seed).uniform(-2, 2, len(cells))
    return Diffusion(
        mesh=mesh,
        diffusion=PerRegion(dict(enumerate(kappa))),
        source=3.0,
        dirichlet={1: lambda x: x[0] - 2 * x[1]},
    )


@pytest.mark.parametrize("seed", range(24))
def test_bounds_and_orderings_on_random_meshes_and_coefficients(seed):
    problem = random_problem(seed)
    approximation = solve("poisson_cr", problem)
    found, truth = estimates(problem, approximation), error(problem, approximation)
    for name, result in found.items():
        assert result.guaranteed == (name in BOUNDS), name
        assert result.value >= truth, name
        assert np.linalg.norm(result.indicators.x.array) == pytest.approx(result.value)
        assert result.parts["algebraic"] == 0
    assert_ordered(found, CHAINS)


@pytest.mark.parametrize("seed", range(4))
def test_bounds_cover_an_inexact_solve(seed):
    problem = random_problem(2 * seed)
    approximation = solve("poisson_cr", problem)
    # A smooth change that vanishes on the boundary is almost invisible to the nonconformity.
    x, y, _ = approximation.u.function_space.tabulate_dof_coordinates().T
    approximation.u.x.array[:] += 1000 * Setting(approximation).size * x * (1 - x) * y * (1 - y)
    for result in estimates(problem, approximation, BOUNDS).values():
        assert result.guaranteed
        assert result.value >= error(problem, approximation) > result.parts["consistency"] / 10
    assert estimate("mp2", problem, approximation).parts["algebraic"] > 0


@pytest.mark.parametrize("seed", range(4))
def test_affine_boundary_data_put_the_larger_spaces_first(seed):
    found = estimates(rough_problem(seed))
    chains = [("mp2", "mp1"), ("mp2", "ap2"), ("mp1red", "mp1"), ("mp1red", "braess_post")]
    assert_ordered(found, CHAINS + chains)


@pytest.mark.parametrize(
    "name",
    slow_except(
        ["lshape", "slit", "peak", "sector", "jumps_square", "octagon", "kellogg"],
        "lshape",
        "sector",
    ),
)
def test_bounds_hold_on_the_benchmarks(name):
    problem = benchmark(name)
    for marking, count in [("uniform", 3), ("doerfler", 6)]:
        for level in levels("poisson_cr", problem, estimator="pmred", marking=marking, count=count):
            truth = error(problem, level.approximation)
            for result in estimates(problem, level.approximation, BOUNDS).values():
                assert result.guaranteed == (name != "sector")
                assert result.value >= truth * (1 - 1e-10) or not result.guaranteed


def test_published_effectivities():
    def effectivities(name, marking):
        problem = benchmark(name)
        *_, last = levels("poisson_cr", problem, estimator="pmred", marking=marking, dofs=2000)
        truth = error(problem, last.approximation)
        return {key: e.value / truth for key, e in estimates(problem, last.approximation).items()}

    uniform = effectivities("lshape", "uniform")
    assert min(uniform.values()) == uniform["mp2"] == pytest.approx(1.1, abs=0.05)
    assert max(uniform.values()) == pytest.approx(uniform["braess"]) == pytest.approx(1.6, abs=0.05)
    adaptive = effectivities("lshape", "doerfler")
    assert adaptive["pmred"] < adaptive["mp1red0"] < 1.35
    assert max(effectivities("peak", "doerfler").values()) < 1.5
    assert effectivities("jumps_square", "doerfler")["mp2"] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", SURVEY)
def test_each_drives_the_loop_at_the_optimal_rate(name):
    problem = benchmark("lshape")
    run = list(levels("poisson_cr", problem, estimator=name, dofs=3000))[-5:]
    errors = [error(problem, level.approximation) for level in run]
    assert rate([level.approximation.dofs for level in run], errors) == pytest.approx(0.5, abs=0.07)


def test_mp1_is_the_distance_to_the_conforming_solution():
    problem = rough_problem(0)
    nonconforming, conforming = solve("poisson_cr", problem), solve("poisson_lagrange", problem)
    gap = nonconforming.gradient - conforming.gradient
    distance = integrate(conforming.data.K * ufl.dot(gap, gap) * ufl.dx) ** 0.5
    assert estimate("mp1", problem, nonconforming).parts["consistency"] == pytest.approx(distance)


def test_cg_steps_lead_from_the_average_to_the_minimum():
    problem = rough_problem(1)
    approximation = solve("poisson_cr", problem)
    values = [estimate("mp1red3", problem, approximation, steps=k).value for k in (0, 1, 3, 9, 999)]
    assert np.all(np.diff(values) < 0)
    ends = estimates(problem, approximation, ["mp1red0", "mp1red"])
    assert [values[0], values[-1]] == pytest.approx([end.value for end in ends.values()])
    with pytest.raises(InputError, match="steps"):
        estimate("mp1red3", problem, approximation, steps=-1)


def test_braess_solves_the_patch_problem_in_broken_raviart_thomas():
    rim = np.array([(1, 0), (0.3, 1.2), (-0.9, 0.4), (-0.5, -0.7), (0.4, -1.5)])
    kappa, after = np.array([1, 30, 0.2, 5, 2]), np.roll(rim, -1, axis=0)
    mesh = coarse_mesh(WORLD, *fan((0, 0), rim, closed=True), regions=np.arange(5))
    problem = Diffusion(
        mesh=mesh, diffusion=PerRegion(dict(enumerate(kappa))), source=1.0, dirichlet={1: 0.0}
    )
    setting = Setting(solve("poisson_cr", problem))
    order, at_centre = np.argsort(mesh.regions), (mesh.corners() == 0).all(axis=2)
    # Without divergence or outer flux, r_z is a flow s_T from one spoke of T to the next.
    # Its jumps are half those of Curl u_CR, whose flow is u_CR's increment along the spoke.
    u = setting.u[at_centre][order]
    jumps = np.roll(np.eye(5), 1, axis=1) - np.eye(5)
    areas = (rim[:, 0] * after[:, 1] - rim[:, 1] * after[:, 0]) / 2
    mass = kappa * np.sum((after - rim) ** 2, axis=1) / (4 * areas)
    flows = scipy.linalg.pinv(jumps / np.sqrt(mass)) @ (-jumps @ u) / np.sqrt(mass)
    found = patchwise_minimal(setting, P1).mismatch[:, :3][at_centre][order]
    assert found == pytest.approx(flows)


@pytest.mark.parametrize("trial", [RED, DUAL])
def test_no_vertex_value_improves_a_patchwise_minimum(trial):
    setting = Setting(solve("poisson_cr", rough_problem(2)))
    v, vertices = patchwise_minimal(setting, trial), setting.mesh.entities(0)
    inside = (np.abs(setting.mesh.corners() - 0.5) < 0.5).all(axis=2)
    for vertex in np.unique(vertices[inside]):
        for step in (-1e-4, 1e-4):
            mismatch = v.mismatch.copy()
            mismatch[:, :3] += step * (vertices == vertex)
            assert replace(v, mismatch=mismatch).squares().sum() > v.squares().sum()


def test_boundary_term_is_a_little_above_the_harmonic_extension():
    # sin(4πx) sinh(4π(1 − y)) / sinh(4π) vanishes at all vertices, and has the energy 2π coth(4π).
    mesh = coarse_mesh(WORLD, *grid((0, 0), (1, 1), 1 / 4))
    problem = Diffusion(mesh=mesh, dirichlet={1: lambda x: ufl.sin(4 * np.pi * x[0]) * (1 - x[1])})
    norms = lifting(averaged(Setting(solve("poisson_cr", problem)), P1))
    assert 1 < np.linalg.norm(norms.upper) / np.sqrt(2 * np.pi) < 1.3


@pytest.mark.parametrize("n", [1, 3, 8])
def test_poincare_constant_is_an_upper_bound(n):
    points, cells = unstructured(2, n)
    problem = Diffusion(mesh=coarse_mesh(WORLD, points * [5, 1], cells), dirichlet={1: 0.0})
    assert 1 < poincare_constant(Setting(solve("poisson_cr", problem))) / (5 / np.pi) < 1.7


def test_units_only_scale_the_estimates():
    plain, scaled = (
        np.array([result.value for result in estimates(random_problem(1, 4, *units)).values()])
        for units in [(1.0, 1.0), (1e-6, 1e-12)]
    )
    assert scaled == pytest.approx(1e-6 * plain, rel=1e-7, abs=0)


def test_an_affine_solution_is_estimated_as_exact():
    for datum in (0.0, lambda x: x[0] - 2 * x[1]):
        problem = Diffusion(mesh=unit_box(2, 3), dirichlet=dict.fromkeys(range(1, 5), datum))
        approximation = solve("poisson_cr", problem)
        for name, result in estimates(problem, approximation).items():
            assert result.value <= approximation.rounding_level(), name
            assert result.guaranteed == (name in BOUNDS)


def ring():
    arrays = grid((-3, -3), (3, 3), 1, keep=lambda x: np.abs(x).max(axis=0) > 1)
    mesh = coarse_mesh(WORLD, *arrays)
    return Diffusion(mesh=mesh, dirichlet={1: EXACT}, exact=lambda x: ufl.ln(ufl.dot(x, x)))


def test_a_hole_withdraws_the_guarantee_of_the_dual_estimators():
    problem = ring()
    approximation = solve("poisson_cr", problem)
    for name, result in estimates(problem, approximation, BOUNDS).items():
        if name.startswith(("braess", "luce", "repin")):
            assert not result.guaranteed and "holes" in result.caveat
        else:
            assert result.guaranteed and result.value >= error(problem, approximation)


def test_caveats_withdraw_every_guarantee():
    jumping = Diffusion(mesh=unit_box(2, 3), dirichlet={1: 1.0, 2: 0.0, 3: 0.0, 4: 0.0})
    for problem, word in [(jumping, "jump"), (replace(rough_problem(0), caveat="why"), "why")]:
        for result in estimates(problem, names=BOUNDS).values():
            assert not result.guaranteed and word in result.caveat


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"dirichlet": {1: 0.0}}, "whole boundary"),
        ({"diffusion": [[2.0, 1.0], [1.0, 2.0]]}, "scalar"),
        ({"diffusion": lambda x: 1 + x[0]}, "constant on each region"),
        ({"reaction": 1.0}, "without reaction"),
        ({"degree": 2}, "degree 1"),
        ({"dim": 3}, "triangles"),
        ({"method": "poisson_lagrange"}, "poisson_cr"),
    ],
)
def test_other_settings_are_refused_with_the_reason(change, word):
    data = {"method": "poisson_cr", "degree": 1, "dim": 2} | change
    method, degree, mesh = data.pop("method"), data.pop("degree"), unit_box(data.pop("dim"), 2)
    problem = Diffusion(mesh=mesh, **{"dirichlet": dict.fromkeys(mesh.boundary_tags, 0.0)} | data)
    approximation = solve(method, problem, degree)
    for name in SURVEY:
        with pytest.raises(InputError, match=word):
            estimate(name, problem, approximation)


def on_every_rank_count():
    problems = [rough_problem(0, 1), rough_problem(3, 9), random_problem(1, 6), ring()]
    return [[(e.value, e.guaranteed) for e in estimates(problem).values()] for problem in problems]


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    assert np.allclose(on_ranks(3, on_every_rank_count), on_every_rank_count(), 1e-8, 0)
