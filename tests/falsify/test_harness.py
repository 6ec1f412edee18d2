"""The attack covers every bound, and notices what it is meant to notice."""

import math
from collections import defaultdict

import pytest
from support import WORLD

from estimators.assumptions import consistent
from estimators.estimate import Estimate
from falsify import cases, judge, report
from falsify.product import Claim, Reading
from falsify.truth import Truth
from meshes.errors import InputError

# The product's own words for bounds that cross.
CROSSED = consistent(Estimate(value=1, indicators=None, guaranteed=True), 2, None).caveat


def seed_with(*labels, most=20, first=0):
    """The first seed with these labels, and at most so many in all."""
    for seed in range(first, first + 10_000):
        own = cases.draw(seed).labels
        if set(labels) <= set(own) and len(own) <= most:
            return seed
    raise LookupError(labels)


def test_every_bound_of_the_table_has_cases():
    assert set(cases.bounds()) <= set(cases.ATTACKS)


def test_seed_gives_one_case():
    first, second = cases.draw(7), cases.draw(7)
    assert first.text("a") == second.text("a") != cases.draw(8).text("a")
    assert first.problem.box.msh() == second.problem.box.msh()


@pytest.mark.slow
def test_scaled_bounds_are_caught(tmp_path):
    seed = seed_with("polynomial", "2d", "k_number", "lower-bound", most=7)
    assert not report.has_failed(judge.attack(WORLD, seed, tmp_path))
    result = judge.attack(WORLD, seed, tmp_path, scale=0.1)
    assert {check["verdict"] for check in result["checks"]} == {"violated"}
    assert "Bounds violated:" in report.summary([result])


@pytest.mark.slow
def test_narrowed_intervals_are_caught(tmp_path):
    labels = "wave", "2d", "u", "over_region"
    seed = seed_with(*labels, most=9, first=cases.FIRST_WITH_QUANTITIES)
    for scale, expected in ((1, "holds"), (1e-4, "violated")):
        result = judge.attack(WORLD, seed, tmp_path, scale)
        assert {check["verdict"] for check in result["checks"] if "kind" in check} == {expected}
    assert "Intervals violated:" in report.summary([result])


@pytest.mark.parametrize(
    ("lower", "upper", "truth", "expected"),
    [
        (0.9, 1.1, Truth(1, 1e-6, 0), "holds"),
        (1.001, 1.1, Truth(1, 1e-6, 0), "violated"),
        (0, 0.999, Truth(1, 1e-6, 0), "violated"),
        (0, 1, Truth(-1, 1e-6, 0), "violated"),
        (0.9, math.nan, Truth(1, 1e-6, 0), "violated"),
        (1 + 1e-7, 1 - 1e-7, Truth(1, 1e-6, 0), "violated"),
        (1, 1, Truth(1 + 1e-15, 0, 1e-14), "tie"),
        (1.001, 1.1, Truth(1, 1e-2, 0), "undecided"),
    ],
)
def test_interval_verdict(lower, upper, truth, expected):
    assert judge.interval_verdict(lower, upper, truth) == expected


def test_plain_value_is_no_bound(tmp_path, monkeypatch):
    entry = {"value": 1e30, "lower": None, "upper": None, "guaranteed": False, "caveat": "no proof"}
    reading = Reading([Claim("upper", 2)], None, quantities=defaultdict(lambda: entry))
    monkeypatch.setattr(judge, "run_file", lambda *_: [reading])
    monkeypatch.setattr(judge, "true_errors", lambda *_: [Truth(1, 0, 0)])
    result = judge.attack(WORLD, cases.FIRST_WITH_QUANTITIES, tmp_path)
    assert not report.has_failed(result)
    assert "no proof" in report.summary([result]).partition("Quantities without an interval:")[2]


@pytest.mark.parametrize(
    ("value", "is_lower", "truth", "expected"),
    [
        (1.001, False, Truth(1, 1e-6, 0), "holds"),
        (0.999, False, Truth(1, 1e-6, 0), "violated"),
        (1.001, True, Truth(1, 1e-6, 0), "violated"),
        (math.nan, False, Truth(1, 1e-6, 0), "violated"),
        (1.0, False, Truth(1, 1e-6, 0), "tie"),
        (1e-15, False, Truth(1e-13, 0, 1e-12), "tie"),
        (0.999, False, Truth(1, 1e-2, 0), "undecided"),
        (2.0, False, Truth(math.nan, 0, 0), "undecided"),
    ],
)
def test_verdict(value, is_lower, truth, expected):
    assert judge.verdict(value, is_lower, truth) == expected


@pytest.mark.parametrize(
    ("lower", "caveat", "fails"),
    [(0.5, "the data jump", False), (3, "the data jump", True), (0, CROSSED, True)],
)
def test_withdrawal_fails_only_for_crossed_bounds(lower, caveat, fails, tmp_path, monkeypatch):
    claims = [Claim("upper", 2, caveat=caveat), Claim("lower", lower, True, caveat)]
    monkeypatch.setattr(judge, "run_file", lambda *_: [Reading(claims, None)])
    monkeypatch.setattr(judge, "true_errors", lambda *_: [Truth(1, 0, 0)])
    result = judge.attack(WORLD, seed_with("equilibrated"), tmp_path)
    assert report.has_failed(result) == fails
    assert ("Levels without a guarantee" in report.summary([result])) != fails


@pytest.mark.parametrize(("error", "fails"), [(InputError, False), (IndexError, True)])
def test_crash_fails_and_refusal_does_not(error, fails, tmp_path, monkeypatch):
    def run(*_):
        raise error("the reason")

    monkeypatch.setattr(judge, "run_file", run)
    result = judge.attack(WORLD, seed_with("equilibrated"), tmp_path)
    assert report.has_failed(result) == fails
    assert "the reason" in report.summary([result])
