"""When a quantity is known, stuck or singular, on made-up records."""

import numpy as np
import pytest

from solvers.goals import goals, pursued
from solvers.singular import keeps_growing

SIZES = 0.5 ** np.arange(20)


def levels(*entries, norm=1.0, exact=False):
    return [{"norm": norm, "exact": exact, "quantities": {"q": entry}} for entry in entries]


def proved(lower, upper, scale=1.0, **more):
    entry = {"value": (lower + upper) / 2, "lower": lower, "upper": upper, "guaranteed": True}
    return entry | {"scale": scale, "rounding": 1e-10, "at_floor": False} | more


def plain(value, **more):
    return {"value": value, "guaranteed": False, "scale": 1.0, "rounding": 1e-10} | more


def goal(records, rtol=1e-3):
    (found,) = goals(records, rtol)
    return found


@pytest.mark.parametrize(
    ("entry", "is_known"),
    [
        (proved(9.991, 10.009), True),
        (proved(9.989, 10.011), False),
        (proved(9.991, 10.009, tol=0.008), False),
        (proved(9.0, 11.0, tol=1.0), True),
        (proved(-9e-4, 9e-4), True),
        (proved(-2e-3, 2e-3), False),
        (proved(0.0099, 0.0101), False),  # not small enough to be measured against the scale
        (proved(0.0, 0.0, scale=0.0), True),
        (proved(-1.0, 1.0, scale=0.0), False),
        (proved(-1e-16, 1e-16, scale=0.0, at_floor=True), True),
    ],
)
def test_an_interval_is_measured_against_its_tolerance(entry, is_known):
    assert goal(levels(entry)).is_known == is_known


def test_zero_is_known_for_a_solution_without_energy():
    noise = proved(-1e-15, 1e-15, scale=1e-14)
    assert goal(levels(noise, norm=0.0, exact=True)).is_known
    assert not goal(levels(noise, norm=0.0)).is_known


def test_three_values_must_agree_on_cells_that_shrank():
    def at(values, sizes):
        return goal(levels(*(plain(v, cell_size=h) for v, h in zip(values, sizes, strict=True))))

    assert at([5, 2, 2.001, 2.0015], [8, 4, 2, 2]).is_known
    assert not at([5, 2, 2.001], [8, 4, 2]).is_known
    assert not at([2, 2.0015, 2.003], [8, 4, 2]).is_known
    elsewhere = at([5, 2, 2, 2], [8, 4, 4, 4])
    assert elsewhere.is_unrefined and not elsewhere.is_known
    assert at([2, 2, 2, 2, 2, 2], [8, 4, 2, 2, 2, 2]).is_known  # while others are refined
    assert not goal(levels(*[plain(2, cells=10)] * 3)).is_known


def test_only_rounding_makes_an_interval_stuck():
    def after(*radii):
        return goal(levels(*(proved(1 - r, 1 + r) for r in radii)), 1e-18).is_stuck

    assert after(1e-9, 1e-12, 2e-12, 1e-12)
    assert not after(1e-9, 1e-11, 1e-12, 1e-13) and not after(1e-3, 1e-3, 1e-3, 1e-3)


def test_quantities_without_a_tolerance_are_pursued_only_if_nothing_has_one():
    records = levels(proved(1, 2))
    assert pursued(records, None, None) and not pursued(records, 0.1, None)
    records[0]["quantities"]["limited"] = proved(1, 2, tol=0.1)
    records[0]["quantities"]["corner"] = plain(1, tol=0.1, cell_size=1, singular=True)
    assert [found.name for found in pursued(records, None, None)] == ["limited"]


@pytest.mark.parametrize(
    ("values", "is_singular"),
    [
        (SIZES ** (-1 / 3), True),
        (-3 - SIZES**-0.75, True),
        (1 - np.log(SIZES), True),
        (2 - SIZES**0.2, False),
        (1 / (SIZES + 1e-4), False),
        (30 + 1 / np.hypot(SIZES, 1e-4), False),
        (1 + 1e-9 / SIZES**0.5, False),
    ],
)
def test_only_steady_growth_slower_than_a_layers_is_singular(values, is_singular):
    series = [plain(value, cell_size=h) for value, h in zip(values, SIZES, strict=True)]
    verdicts = [keeps_growing(series[:count]) for count in range(1, len(series) + 1)]
    assert verdicts == [False] * 6 + [is_singular] * 14
