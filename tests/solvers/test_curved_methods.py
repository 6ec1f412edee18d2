"""The methods without a guarantee, and all indicators, on curved cells."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from bent import bent, ring
from support import estimate, levels, on_ranks, rate, solve

from meshes.curving import Curving, nodal_element
from meshes.straighten import straightened
from problems.equations import problem_class
from problems.fields import EXACT, PerRegion
from solvers.table import EQUATION_OF, EQUATIONS, METHODS

pytestmark = pytest.mark.slow


def scalar(x):
    return ufl.sin(x[0] + 0.4) * ufl.exp(x[1] / 2) + 2 * x[1]


def vector(x):
    """It is free of divergence."""
    return ufl.as_vector(
        [ufl.exp(x[1] / 2) * ufl.sin(x[0]), -2 * ufl.exp(x[1] / 2) * ufl.cos(x[0])]
    )


def stretching(x):
    return vector(x) + ufl.as_vector([x[0] * x[1], x[1] ** 2])


DATA = {
    "poisson": {"exact": scalar, "diffusion": 3.0},
    "stokes": {"exact": vector, "exact_pressure": scalar, "viscosity": 0.7},
    "lame": {"exact": stretching, "lam": 3.0, "mu": 0.7},
    "plasticity": {"exact": stretching, "yield_stress": 0.1, "hardening": 2.0},
    "plaplace": {"exact": scalar, "p": 3.0},
    "obstacle": {"exact": scalar, "obstacle": -5.0},
    "two_well": {"exact": scalar},
}
# Each method, with a degree and the order in h that it then has.
ORDERS = [
    ("stokes_taylor_hood", 2, 2),
    ("stokes_mini", 1, 1),
    ("stokes_dg", 2, 2),
    ("lame_lagrange", 3, 3),
    ("lame_dg", 2, 2),
    ("plasticity_lagrange", 1, 1),
    ("plaplace_lagrange", 1, 1),
    ("obstacle_lagrange", 1, 1),
    ("two_well_lagrange", 1, 1),
]


def manufactured(method, mesh, **changes):
    equation = EQUATION_OF[method]
    conditions = {"dirichlet": {1: EXACT, 3: EXACT}, "neumann": {2: EXACT, 4: EXACT}}
    data = DATA[equation] | conditions | changes
    return problem_class(equation)(mesh=mesh, source=EXACT, **data)


@pytest.mark.parametrize(("method", "degree", "order"), ORDERS)
def test_error_and_residual_fall_at_the_optimal_rate(method, degree, order):
    problem = manufactured(method, bent(ring, 2, 3, 3))
    run = list(levels(method, problem, degree, estimator="residual", marking="uniform", count=4))
    cells = [level.mesh.num_global for level in run[-2:]]
    errors = [level.approximation.true_error() for level in run[-2:]]
    assert 2 * rate(cells, errors) > 0.9 * order
    assert 2 * rate(cells, [level.estimate.value for level in run[-2:]]) > 0.9 * order


def turned(x):
    cosine, sine = np.cos(0.9), np.sin(0.9)
    return x @ np.array([[cosine, sine], [-sine, cosine]]) + [0.3, -0.2]


def turned_by_curving():
    """The unit square, whose cells all count as curved though their map only turns it."""
    box = straightened(bent(lambda x: x, 2, 4, 2))
    cells = np.arange(len(box.regions))
    x = box.positions(cells, nodal_element(box.cell, 2).points)
    return replace(box, curving=Curving(2, np.ones(len(cells), bool), turned(x) - x))


@pytest.mark.parametrize(
    ("method", "degree", "changes"),
    [
        ("poisson_lagrange", 1, {"diffusion": PerRegion({1: 1.0, 2: 30.0})}),
        ("poisson_cr", 1, {}),
        ("poisson_rt", 1, {}),
        ("poisson_sipg", 1, {}),
        ("stokes_taylor_hood", 2, {}),
        ("lame_lagrange", 1, {"mu": PerRegion({1: 1.0, 2: 30.0})}),
        ("plaplace_lagrange", 1, {}),
        ("obstacle_lagrange", 1, {"obstacle": lambda x: scalar(x) - 1e-3}),
    ],
)
def test_a_map_that_only_turns_the_mesh_changes_no_indicator(method, degree, changes):
    rows, figures = EQUATIONS[EQUATION_OF[method]].estimators, []
    names = [name for name in METHODS[method].estimators if not rows[name].is_bound]
    for mesh in (straightened(bent(turned, 2, 4, 2)), turned_by_curving()):
        problem = manufactured(method, mesh, **changes)
        approximation = solve(method, problem, degree)
        figures.append(
            {"error": approximation.true_error()}
            | {
                name: estimate(name, problem, approximation).value
                for name in names
                if rows[name].follows_curves
            }
        )
    assert figures[1] == pytest.approx(figures[0], rel=1e-5)


def adaptive_runs():
    """The first mesh has two cells, so that a rank is empty."""
    figures = []
    for method, degree in [("lame_lagrange", 3), ("stokes_dg", 2), ("plaplace_lagrange", 1)]:
        run = levels(method, manufactured(method, bent(ring, 2, 1, 3)), degree, count=5)
        figures += [[level.mesh.num_global, level.estimate.value] for level in run]
    return figures


def test_three_ranks_agree_with_one():
    assert np.array(on_ranks(3, adaptive_runs)) == pytest.approx(np.array(adaptive_runs()), 1e-6)
