"""Runs that quantities steer and stop."""

import contextlib
import io
import json
from fractions import Fraction
from html import escape

import numpy as np
import pytest
from commands import arguments, column, history, run
from quantity_problems import box, l_shape, poisson
from support import ROOT

import hypercircle
from solvers.run import main

pytestmark = pytest.mark.slow

# For −Δu = 1 on the unit square with u = 0 all round, from the Fourier series.
MEAN, PEAK = 0.035144253738788, 0.073671353281514
BOTH = {"mean": {"mean": "u"}, "peak": {"maximum": "u"}}


def written(folder, problem):
    """A problem's dictionary as a file."""

    def value(entry):
        if not isinstance(entry, dict):
            return json.dumps(entry, ensure_ascii=False)
        return "{" + ", ".join(f"{value(k)} = {value(v)}" for k, v in entry.items()) + "}"

    path = folder / "part.toml"
    path.write_text("".join(f"{key} = {value(entry)}\n" for key, entry in problem.items()), "utf-8")
    return path


def test_a_run_ends_with_its_answers(tmp_path):
    names = ["<script>=cmd()", "level"]
    problem = poisson(box(tmp_path), dict(zip(names, BOTH.values(), strict=True)), source=1)
    out = tmp_path / "out"
    outcome = run(f"solve {written(tmp_path, problem)} --rtol 1e-4", out)
    assert (outcome.status, history(out)["stopped"]) == (0, "tol")
    proved, plain = outcome.out.splitlines()[-2:]
    middle, radius = proved.removeprefix(f"{names[0]} = ").removesuffix(", guaranteed").split("±")
    assert abs(Fraction(middle) - MEAN) <= Fraction(radius) <= 1.2e-4 * MEAN
    assert plain.startswith("level = 0.07367") and ", not guaranteed: " in plain

    last = history(out)["levels"][-1]
    assert last["estimate"] > 1e-4 * last["norm"] and "quantities" in last["seconds"]
    assert last["quantities"]["level"]["place"] == pytest.approx([0.5, 0.5], abs=0.01)
    page = (out / "report.html").read_text("utf-8")
    assert page.index(escape(proved)) < page.index("<main>") and page.count("<script>") == 1


def test_a_terminal_without_unicode_gets_ascii(tmp_path):
    path = written(tmp_path, poisson(box(tmp_path), {"熱": BOTH["mean"]}, source=1))
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii")
    with contextlib.redirect_stdout(terminal):
        assert main(arguments(f"solve {path}", tmp_path / "out")) == 0
    assert b" +/- " in terminal.buffer.getvalue().splitlines()[-1]


def test_every_tolerance_counts(tmp_path):
    problem = poisson(box(tmp_path), {"q": {"mean": "u", "tol": 1e-7}}, source=1)
    line, out = (
        f"poisson_lagrange --degree 2 --problem {written(tmp_path, problem)}",
        tmp_path / "o",
    )
    missed = run(f"{line} --max-levels 2", out)
    assert missed.status == 3 and "tol = 1e-07 was not reached for 'q'" in missed.out
    assert run(f"{line} --resume", out).status == 0
    *_, before, last = (
        found["q"]["upper"] - found["q"]["lower"] for found in column(out, "quantities")
    )
    assert last <= 2e-7 < before

    tol = column(out, "estimate")[-1] / 2
    assert run(f"{line} --resume --tol {tol}", out).status == 0
    assert column(out, "estimate")[-1] <= tol and history(out)["stopped"] == "tol"
    with pytest.warns(UserWarning, match="not reached for 'q'"):
        assert hypercircle.solve(problem, max_levels=1).stopped == "max_levels"


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_resumed_run_has_the_levels_of_an_unbroken_one(tmp_path, ranks):
    quantities = BOTH | {"corner": {"value": "flux_x", "at": [0, 0]}, "rim": {"minimum": "u"}}
    path = written(tmp_path, poisson(l_shape(tmp_path), quantities, ["rim"], source=1))
    line, whole, broken = f"solve {path} --rtol 1e-4", tmp_path / "whole", tmp_path / "broken"
    assert run(line, whole).status == 0
    assert run(f"{line} --max-levels 4", broken).status == 3
    assert run(f"{line} --resume", broken, ranks=ranks).status == 0
    assert column(broken, "cells") == column(whole, "cells")
    for mine, other in zip(*(column(out, "quantities") for out in (broken, whole)), strict=True):
        for name in quantities:
            assert mine[name]["value"] == pytest.approx(other[name]["value"], abs=1e-9)
            assert mine[name].get("singular") == other[name].get("singular")


@pytest.mark.parametrize(
    "options",
    [
        {"marking": "maximum"},
        {"marking": "uniform"},
        {"marking": "cells_and_facets", "method": "poisson_rt_hybrid", "estimator": "residual"},
    ],
)
def test_every_strategy_aims(tmp_path, options):
    result = hypercircle.solve(poisson(box(tmp_path), BOTH, source=1), rtol=0.02, **options)
    mean, peak = result.quantities.values()
    assert result.stopped == "tol" and mean.lower <= MEAN <= mean.upper
    assert peak.value == pytest.approx(PEAK, rel=0.02) and peak.lower is None and peak.caveat


@pytest.mark.parametrize("value", ["1 + x", 20, 0])
def test_an_exact_solution_gives_its_answers_at_once(tmp_path, value):
    quantities = BOTH | {
        "zero": {"integral": "outflow", "over": "top"},
        "none": {"maximum": "flux_y"},
        "flow": {"integral": "outflow", "over": "left"},
    }
    result = hypercircle.solve(poisson(box(tmp_path), quantities, ["left", "right"], value))
    assert (result.stopped, len(result.levels)) == ("tol", 1)
    assert result.quantities["zero"].lower <= 0 <= result.quantities["zero"].upper


@pytest.mark.parametrize(("value", "source"), [("1 + x", 0), ("1e9 + x * y", 1)])
def test_a_tolerance_below_rounding_ends_the_run(tmp_path, value, source):
    problem = poisson(box(tmp_path), {"q": {"mean": "u"}}, value=value, source=source)
    with pytest.warns(UserWarning, match="'q' is rounding noise"):
        result = hypercircle.solve(problem, rtol=1e-17, max_dofs=20_000)
    assert result.stopped == "exact"


def test_a_withdrawn_guarantee_leaves_no_interval(tmp_path):
    problem = poisson(box(tmp_path), {"q": {"mean": "u"}}, source=1) | {"exact": {"u": "9 * x"}}
    answer = hypercircle.solve(problem, rtol=0.01).quantities["q"]
    assert not answer.guaranteed and "against the exact solution" in answer.caveat


def test_the_flux_is_singular_in_a_reentrant_corner_but_not_beside_it(tmp_path):
    places = {"in": [0, 0], "beside": [-0.002, 0.002]}
    quantities = {name: {"value": "flux_x", "at": at} for name, at in places.items()}
    result = hypercircle.solve(poisson(l_shape(tmp_path), quantities, ["rim"], source=1), rtol=0.01)
    assert result.stopped == "tol" and "singular at (0, 0)" in result.quantities["in"].caveat
    assert not result.quantities["beside"].singular


def test_the_stress_is_singular_in_a_clamped_corner(tmp_path):
    text = (ROOT / "examples/cook_membrane.toml").read_text("utf-8").partition("[quantity")[0]
    text = text.replace('"cook_membrane.msh"', json.dumps(str(ROOT / "examples/cook_membrane.msh")))
    (tmp_path / "cook.toml").write_text(f'{text}\n[quantity.peak]\nmaximum = "von_mises"', "utf-8")
    outcome = run(f"solve {tmp_path / 'cook.toml'} --max-dofs 20000", tmp_path / "out")
    assert outcome.status == 0 and "singular at (0, 44)" in outcome.last_line


@pytest.mark.parametrize(
    ("coefficients", "peak"),
    [
        ({"source": "2 * pi^2 * sin(pi * x) * sin(pi * y)"}, np.pi),
        ({"source": 1, "reaction": 1, "diffusion": 1e-6}, 1e-3),
        ({"source": "1e6 * exp(-1e6 * ((x - 0.5)^2 + (y - 0.5)^2))"}, 319.1),
    ],
    ids=["smooth peak", "thin layer", "narrow heater"],
)
def test_a_bounded_flux_settles(tmp_path, coefficients, peak):
    problem = poisson(box(tmp_path), {"q": {"maximum": "flux_x"}}, **coefficients)
    result = hypercircle.solve(problem, rtol=0.02)
    assert result.stopped == "tol" and not result.quantities["q"].singular
    assert result.quantities["q"].value == pytest.approx(peak, rel=0.02)
