"""Adaptive runs on the nonlinear benchmarks: rates, effectivities, energies and iterations."""

import numpy as np
import pytest
from support import benchmark, error, estimate, levels, rate, slow_except, solve

from meshes.errors import InputError

CASES = [
    ("obstacle_radial", {}),
    ("obstacle_lshape", {}),
    ("obstacle_sphere", {}),
    ("plaplace_lshape", {}),
    ("plaplace_corner", {"case": "A"}),
    ("plaplace_corner", {"case": "B"}),
    ("plaplace_corner", {"case": "C"}),
    ("plastic_ring", {}),
    ("two_well", {}),
]
ONE_OF_EACH = ["obstacle_sphere", "plaplace_lshape", "plastic_ring", "two_well"]


@pytest.mark.parametrize(("name", "parameters"), slow_except(CASES, ("obstacle_sphere", {})))
def test_averaging_steers_at_the_optimal_rate(name, parameters):
    problem = benchmark(name, **parameters)
    run = list(levels(f"{problem.equation}_lagrange", problem, dofs=2500))[-5:]
    found = [level.approximation for level in run]
    dofs, errors = [a.dofs for a in found], [error(problem, a) for a in found]
    assert rate(dofs[1:], errors[1:]) > 0.43
    assert 0.85 < run[-1].estimate.value / errors[-1] < 1.15
    assert not run[-1].estimate.guaranteed
    assert max(a.details["iterations"] for a in found) < 10
    # The energy converges twice as fast, which also checks its reference value. With a curved
    # obstacle it zigzags from level to level, which a fit over an odd number of levels cancels.
    assert rate(dofs, [abs(a.details["energy"] - problem.energy) for a in found]) > 0.8


@pytest.mark.parametrize("name", slow_except(ONE_OF_EACH, "obstacle_sphere"))
def test_residuals_steer_at_the_optimal_rate(name):
    problem = benchmark(name)
    run = list(levels(f"{problem.equation}_lagrange", problem, estimator="residual", dofs=2500))
    dofs = [level.approximation.dofs for level in run[-4:]]
    errors = np.array([error(problem, level.approximation) for level in run[-4:]])
    ratios = [level.estimate.value for level in run[-4:]] / errors
    assert rate(dofs, errors) > 0.43
    assert 1 < ratios.min() <= ratios.max() < min(1.2 * ratios.min(), 6)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_averaging_family_is_ordered(name):
    problem = benchmark(name)
    *_, level = levels(f"{problem.equation}_lagrange", problem, count=3)
    best, plain, jumps = (
        estimate(estimator, problem, level.approximation).value
        for estimator in ("averaging_min", "zz", "flux_jump")
    )
    assert best <= min(plain, level.estimate.value)
    assert plain < jumps < 10 * best


def test_last_level_is_a_better_start_for_the_same_solution():
    problem = benchmark("plastic_ring", hardening=1.0, front=1.9)
    *_, level = levels("plasticity_lagrange", problem, dofs=1000)
    warm, cold = level.approximation, solve("plasticity_lagrange", problem, mesh=level.mesh)
    assert warm.details["iterations"] < cold.details["iterations"]
    np.testing.assert_allclose(warm.u.x.array, cold.u.x.array, atol=1e-12)


def test_contact_disc_stays_coarse():
    *_, level = levels("obstacle_lagrange", benchmark("obstacle_radial"), dofs=2000)
    r = np.linalg.norm(level.mesh.corners().mean(axis=1), axis=1)
    assert np.mean(r < 0.7) < 0.03  # it covers 17% of the domain


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("plaplace_corner", {"case": "D"}, "Choose from: A, B, C"),
        ("plaplace_corner", {"p": 1.0}, "greater than 1"),
        ("plaplace_corner", {"beta": 0.5}, "finite energy"),
        ("plaplace_lshape", {"p": 16.0}, "finite energy"),
        ("plastic_ring", {"front": 2.5}, "between 1 and 2"),
        ("plastic_ring", {"hardening": 0.0}, "positive"),
    ],
)
def test_parameters_out_of_range_are_refused(name, parameters, message):
    with pytest.raises(InputError, match=message):
        benchmark(name, **parameters)
