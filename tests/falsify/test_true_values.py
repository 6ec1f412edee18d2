"""The true values of quantities, against integrals by hand and against the typed data."""

from dataclasses import replace

import numpy as np
import pytest

from falsify import cases
from falsify.boxes import LEDGE, TOP, WALL, Box
from falsify.formulas import Formula, linear, where
from falsify.problem import Problem
from falsify.quantities import Quantity
from falsify.rules import Planes, quadrature
from falsify.true_values import true_values


def truth_of(problem, reduction, field, **place):
    quantity = Quantity(name="q", kind="", reduction=reduction, field=field, **place)
    return true_values(replace(problem, quantities=(quantity,)))["q"]


@pytest.mark.parametrize("dim", [2, 3])
def test_values_on_an_l_shape(dim):
    # u = x y and K = 2, on the unit square or cube without x, y > ½
    box = Box(np.zeros(dim), np.eye(dim), (np.array([0, 0.5, 1]),) * dim, False, 1, True, True)
    x, y = (linear(unit, [0] * dim) for unit in np.eye(dim)[:2])
    zero, step = Formula(), {"weight": where(y - 0.3, 0, 1, 0), "places": (Planes(y, (0.3,)),)}
    data = {"k": Formula.of(2), "d": zero, "source": zero, "neumann": {}}
    held = Problem(equation="poisson", box=box, u=x * y, dirichlet={0: zero}, **data)
    floating = replace(held, dirichlet={})
    for truth, expected in [
        (truth_of(held, "integral", "u"), 7 / 64),
        (truth_of(held, "mean", "u", regions=(1,)), 3 / 16),
        (truth_of(held, "integral", "flux_x", **step), -0.09),
        (truth_of(held, "mean", "u", sides=(WALL,)), 3 / 8),
        (truth_of(held, "integral", "outflow", sides=(LEDGE,)), -3 / 4),
        (truth_of(held, "integral", "outflow", sides=(0,), weight=y), 2 / 3),
        (truth_of(floating, "value", "u", point=(0.5,) * dim), 1 / 4 - 7 / 48),
    ]:
        assert abs(truth.value - expected) <= truth.slack < 1e-12


def test_mean_of_a_constant_over_a_curved_side():
    problem = replace(cases.draw(cases.FIRST_CURVED + 136).problem, u=Formula.of(300))
    truth = truth_of(problem, "mean", "u", sides=(TOP,))
    assert abs(truth.value - 300) <= truth.slack < 1e-8


def problems_with(label, count):
    seeds = range(cases.FIRST_WITH_QUANTITIES, cases.FIRST_WITH_QUANTITIES + 1000)
    problems = (case.problem for case in map(cases.draw, seeds) if label in case.labels)
    return [next(problems) for _ in range(count)]


@np.errstate(all="ignore")
def test_outflow_is_what_the_typed_data_say():
    for problem in problems_with("square_notch", 6):
        box = problem.box
        for side in (WALL, LEDGE):
            h, ambient = problem.robin.get(side, (Formula(), Formula()))
            parts = h * (problem.u - ambient), -problem.neumann[side]
            corners = box.mesh[0][box.boundary.vertices[box.boundary.sides == side]]
            rule = list(quadrature(corners, problem.places, 2))
            typed = [sum((part(x) * weights).sum() for _, x, weights in rule) for part in parts]
            truth = truth_of(problem, "integral", "outflow", sides=(side,))
            assert abs(sum(typed) - truth.value) <= truth.slack + 1e-12 * abs(typed[0])
