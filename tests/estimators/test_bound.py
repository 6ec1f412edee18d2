"""lower bound ≤ error ≤ upper bound, and how sharp the bounds are."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from random_problems import random_problem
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

from estimators.bounds.diffusion.lower import lower_bound, lower_value
from meshes.domains import coarse_mesh
from problems.equations.poisson import Diffusion
from problems.fields import EXACT
from solvers.table import EQUATIONS

DIFFUSION = list(EQUATIONS["poisson"].methods)


def upper_and_error(problem, approximation, name="equilibrated", **parameters):
    upper = estimate(name, problem, approximation, **parameters)
    assert upper.guaranteed
    return upper.value, error(problem, approximation)


def check_enclosure(method, problem, degree):
    problem.check()
    approximation = solve(method, problem, degree)
    upper, true = upper_and_error(problem, approximation)
    assert 0.3 * true < lower_value(approximation) <= true <= upper
    return upper / true


@pytest.mark.parametrize(
    ("method", "dim"),
    [(method, 2) for method in DIFFUSION]
    + slow_except([(m, 3) for m in DIFFUSION], ("poisson_lagrange", 3)),
)
def test_bounds_enclose_the_error_with_tensors_and_reaction(method, dim):
    for seed, reaction in enumerate([1e-6, 1.0, 1e2, 1e5]):
        check_enclosure(method, random_problem(dim, seed, tensor=True, reaction=reaction), 1)


@pytest.mark.parametrize(
    ("method", "dim", "degree", "kind"),
    [
        ("poisson_lagrange", 2, 3, {}),
        pytest.param("poisson_lagrange", 3, 2, {}, marks=pytest.mark.slow),
        pytest.param("poisson_cr", 2, 2, {}, marks=pytest.mark.slow),
        ("poisson_rt", 2, 2, {"floating": True}),
        ("poisson_lagrange", 2, 1, {"floating": True}),
        pytest.param("poisson_nipg", 2, 1, {"rectangles": True}, marks=pytest.mark.slow),
        ("poisson_rt", 2, 1, {"rectangles": True}),
    ],
)
def test_bounds_enclose_the_error_at_higher_degree_and_on_other_meshes(method, dim, degree, kind):
    for seed in range(10, 14):
        assert check_enclosure(method, random_problem(dim, seed, **kind), degree) < 2.5


def test_bounds_enclose_the_error_with_formulas_for_the_coefficients():
    problem = Diffusion(
        mesh=unit_box(2, 5),
        diffusion=lambda x: 1 + 20 * x[0] ** 2,
        reaction=lambda x: 300 * x[1] ** 2,
        source=EXACT,
        dirichlet={1: EXACT},
        neumann=dict.fromkeys([2, 3, 4], EXACT),
        exact=lambda x: ufl.sin(3 * x[0] + x[1]),
    )
    for method in ("poisson_lagrange", "poisson_rt"):
        assert check_enclosure(method, problem, 1) < 1.5


@pytest.mark.parametrize(
    "kind", [{}, {"floating": True}, {"reaction": 1e-3, "floating": True}, {"reaction": 1e3}]
)
def test_bound_covers_what_a_solver_leaves(kind):
    for seed in range(4):
        problem = random_problem(2, seed, **kind)
        approximation = solve("poisson_lagrange", problem)
        x = approximation.u.function_space.tabulate_dof_coordinates()
        # Zero on the boundary, where the Dirichlet values must stay.
        bubble = np.prod(x[:, :2] * (1 - x[:, :2]), axis=1)
        approximation.u.x.array[:] += 100 * bubble * np.abs(approximation.u.x.array).max()
        upper, true = upper_and_error(problem, approximation)
        assert lower_value(approximation) <= true <= upper


@pytest.mark.parametrize(
    "name",
    slow_except(
        [
            "lshape_unit_load",
            "slit",
            "hexagon_slit",
            "peak",
            "jumps_square",
            "octagon",
            "anisotropic_reaction",
            "fichera_unit_load",
        ],
        "lshape_unit_load",
        "slit",
        "jumps_square",
    ),
)
def test_bound_holds_on_every_level_of_a_benchmark(name):
    problem = benchmark(name)
    for level in levels("poisson_lagrange", problem, dofs=400):
        assert level.estimate.guaranteed
        assert error(problem, level.approximation) <= level.estimate.value


@pytest.mark.parametrize("name", ["sector", "fichera"])
def test_guarantee_is_withdrawn_where_the_theorem_does_not_apply(name):
    (level,) = levels("poisson_lagrange", benchmark(name), count=1)
    assert not level.estimate.guaranteed
    assert level.estimate.caveat


@pytest.mark.parametrize(
    ("method", "degree", "most", "gap"),
    slow_except(
        [
            ("poisson_lagrange", 1, 1.15, 1.3),
            ("poisson_lagrange", 3, 1.15, 1.3),
            ("poisson_cr", 1, 1.4, 1.8),
            ("poisson_rt", 2, 1.4, 1.8),
        ],
        ("poisson_lagrange", 1, 1.15, 1.3),
    ),
)
def test_adaptive_run_is_optimal_and_its_bounds_are_sharp(method, degree, most, gap):
    problem, dofs, errors = benchmark("lshape"), [], []
    for level in levels(method, problem, degree, dofs=6000):
        true = error(problem, level.approximation)
        assert true <= level.estimate.value
        if level.approximation.dofs > 1000:
            assert level.estimate.value <= most * true
            dofs.append(level.approximation.dofs)
            errors.append(true)
    assert rate(dofs, errors) >= degree / 2 - 0.05
    assert level.estimate.value <= gap * lower_value(level.approximation)


@pytest.mark.parametrize("method", ["poisson_lagrange", "poisson_rt"])
@pytest.mark.parametrize("reaction", [1.0, 1e2, 1e3, 1e4, 1e6])
def test_bound_is_robust_in_the_reaction(method, reaction):
    problem = replace(
        benchmark("sine"),
        mesh=unit_box(2, 15),
        reaction=reaction,
        source=EXACT,
        dirichlet=dict.fromkeys([1, 2, 3, 4], 0.0),
    )
    upper, true = upper_and_error(problem, solve(method, problem))
    assert true <= upper < 2 * true


def test_sharp_bound_masters_the_checkerboard():
    problem = benchmark("kellogg")
    for level in levels("poisson_lagrange", problem, estimator="equilibrated_sharp", count=12):
        true = error(problem, level.approximation)
        assert true <= level.estimate.value <= 1.4 * true
    assert estimate("equilibrated", problem, level.approximation).value > 1.5 * true


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_richer_reconstructions_are_bounds_and_sharper(dim):
    problem = random_problem(dim, 5, tensor=True, reaction=1e-6)
    approximation = solve("poisson_sipg", problem)
    plain, true = upper_and_error(problem, approximation)
    assert true <= upper_and_error(problem, approximation, "equilibrated_sharp")[0] < plain
    assert true <= upper_and_error(problem, approximation, flux="bdm")[0] < plain


def test_overestimation_ratios_are_at_least_one_and_small():
    problem = replace(
        benchmark("sine"), mesh=unit_box(2, 9), dirichlet=dict.fromkeys([1, 2, 3, 4], 0.0)
    )
    ratios = lower_bound(problem, solve("poisson_sipg", problem)).fields
    assert set(ratios) == {"flux_overestimation", "potential_overestimation"}
    for ratio in ratios.values():
        assert 1 < ratio.x.array.min() <= ratio.x.array.max() < 2


@pytest.mark.parametrize("dim", [2, 3])
def test_effectivity_does_not_depend_on_the_units(dim):
    def bound(length, k):
        points, cells = unstructured(dim, 2)
        mesh = coarse_mesh(WORLD, length * points, cells)
        problem = Diffusion(mesh=mesh, diffusion=k, source=k / length**2, dirichlet={1: 0.0})
        value = estimate("equilibrated", problem, solve("poisson_sipg", problem)).value
        return value / np.sqrt(k * length ** (dim - 2))

    assert [bound(1e-6, 1e-12), bound(1e6, 1e11)] == pytest.approx([bound(1, 1)] * 2, rel=1e-9)


def histories():
    two_cells = coarse_mesh(WORLD, [(0, 0), (1, 0.1), (0.2, 1), (1.3, 1.2)], [(0, 1, 2), (3, 2, 1)])
    tiny = Diffusion(mesh=two_cells, source=1.0, dirichlet={1: 0.0})
    runs = [
        levels("poisson_lagrange", tiny, count=8),
        levels("poisson_rt", benchmark("lshape"), count=6),
        levels("poisson_lagrange", benchmark("lshape"), 3, count=3),
        levels("poisson_cr", benchmark("hexagon_slit"), count=6),
        levels("poisson_sipg", random_problem(2, 1, tensor=True, reaction=1e2), count=5),
        levels("poisson_lagrange", benchmark("fichera_unit_load"), count=4),
        levels(
            "poisson_cr",
            replace(
                random_problem(3, 1, tensor=True, reaction=1e2),
                mesh=unit_box(3, 2, regions=lambda x: 1 + (x[0] > 0.5)),
            ),
            count=3,
        ),
        levels("poisson_lagrange", benchmark("sine_rectangles"), marking="uniform", count=3),
    ]
    return [
        [level.mesh.num_global, level.estimate.value, lower_value(level.approximation)]
        for run in runs
        for level in run
    ]


@pytest.mark.slow
def test_meshes_and_bounds_do_not_depend_on_the_ranks():
    serial = np.array(histories())
    assert np.array(on_ranks(3, histories)) == pytest.approx(serial, rel=1e-8)


@pytest.mark.parametrize(("method", "degree"), [("poisson_lagrange", 2), ("poisson_bdm", 1)])
def test_rounding_noise_does_not_cross_the_bounds(method, degree):
    problem = benchmark("jumps_square")  # both spaces hold its solution
    for level in levels(method, problem, degree, marking="uniform", count=5):
        found = level.approximation
        assert 0 == lower_value(found) < error(problem, found) < level.estimate.value < 1e-8


def test_reaction_that_vanishes_somewhere_on_every_cell_still_holds_the_level():
    mesh = coarse_mesh(WORLD, *unstructured(2, 1))
    problem = Diffusion(mesh=mesh, reaction=lambda x: x[0], source=lambda x: x[0])
    approximation = solve("poisson_lagrange", problem)
    approximation.u.x.array[:] = 2  # u = 1, so error² = ∫ x
    upper = estimate("equilibrated", problem, approximation)
    assert upper.guaranteed
    assert upper.value >= 0.5**0.5
