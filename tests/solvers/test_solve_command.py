"""`hypercircle solve`, `--rtol`, and runs that resume after the table has grown."""

import re
import shutil

import pytest
from commands import column, heat_sink, history, run
from support import ROOT

from solvers.cli.options import chosen
from solvers.cli.parsers import solve_parser
from solvers.table import EQUATION_OF, EQUATIONS, METHODS


def choices(equation, *words):
    return chosen(solve_parser().read(["--problem", "part.toml", *words]), equation)


def test_solve_reaches_a_guaranteed_relative_error(tmp_path):
    outcome = run(f"solve {heat_sink(tmp_path)}", tmp_path)
    found = history(tmp_path)
    expected = {"method": "poisson_lagrange", "degree": 2, "estimator": "equilibrated"}
    assert found.items() >= (expected | {"rtol": 1e-3, "tol": None, "stopped": "tol"}).items()
    *_, before, last = (record["estimate"] / record["norm"] for record in found["levels"])
    assert outcome.status == 0 and last <= 1e-3 < before
    printed = re.search(
        r"\((\S+) relative to the computed solution\), guaranteed", outcome.last_line
    )
    assert last <= float(printed[1]) < 1.01 * last
    assert outcome.last_line in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "limits"),
    [
        (["--max-levels", "3"], (None, 1e-3, 2_000_000)),
        (["--tol", "2"], (2, None, 2_000_000)),
        (["--tol", "2", "--rtol", "0.1", "--max-dofs", "9"], (2, 0.1, 9)),
    ],
)
def test_only_a_tolerance_replaces_the_default_one(words, limits):
    options = choices("poisson", *words)
    assert (options.tol, options.rtol, options.max_dofs) == limits


def test_solve_takes_a_bound_if_there_is_one_and_says_if_not():
    bounded = choices("eddy", "--method", "eddy_dg")
    assert (bounded.estimator, bounded.degree, bounded.notices) == ("majorant", 2, ())
    unbounded = choices("two_well")
    assert (unbounded.estimator, unbounded.degree) == ("averaging", 1)
    assert "no guaranteed bound" in unbounded.notices[0]


def test_solve_refines_rectangles_uniformly_unless_told_otherwise(tmp_path):
    line = "solve sine_rectangles --degree 1 --max-levels 2"
    assert run(line, tmp_path).status == 3 and history(tmp_path)["marking"] == "uniform"
    coarse, fine = column(tmp_path, "cells")
    assert fine == 4 * coarse
    assert run(f"{line} --marking maximum", tmp_path).status == 2


@pytest.mark.parametrize(("tol", "rtol", "missed"), [(10, 0.15, "--rtol"), (0.2, 10, "--tol")])
def test_both_tolerances_must_be_met(tmp_path, tol, rtol, missed):
    line = f"poisson_lagrange --tol {tol} --rtol {rtol}"
    outcome = run(f"{line} --max-levels 1", tmp_path)
    assert outcome.status == 3 and outcome.last_line.count("was not reached") == 1
    assert outcome.last_line.startswith(missed)
    assert run(f"{line} --resume", tmp_path).status == 0 and history(tmp_path)["stopped"] == "tol"
    met = [r["estimate"] <= min(tol, rtol * r["norm"]) for r in history(tmp_path)["levels"]]
    assert met.index(True) == len(met) - 1


@pytest.mark.parametrize(
    ("u", "rtol", "status", "stopped"),
    [
        ("0", 1e-3, 0, "exact"),
        ("25", 1e-3, 0, "exact"),
        ("x", 1e-3, 0, "tol"),
        ("x", 1e-40, 3, "exact"),
    ],
)
def test_rtol_at_rounding_level(tmp_path, u, rtol, status, stopped):
    path = heat_sink(tmp_path)
    path.write_text(
        f'equation="poisson"\nmesh="heat_sink.msh"\n[boundary.default]\ndirichlet="{u}"'
    )
    assert run(f"poisson_lagrange --problem {path} --rtol {rtol}", tmp_path).status == status
    assert history(tmp_path)["stopped"] == stopped and column(tmp_path, "level") == [0]


def test_a_solution_that_vanishes_by_accident_meets_no_rtol(tmp_path):
    line = "poisson_lagrange --problem lshape_unit_load --estimator zz --rtol 1 --max-levels 1"
    assert run(line, tmp_path).status == 3
    assert column(tmp_path, "estimate") == column(tmp_path, "norm") == [0]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/release/stored", tmp_path / "stored"))
    return tmp_path / "stored"


def add_estimator(monkeypatch, method, name):
    rows = EQUATIONS[EQUATION_OF[method]].estimators
    monkeypatch.setitem(rows, name, rows["residual"])
    grown = METHODS[method]._replace(estimators=(*METHODS[method].estimators, name))
    monkeypatch.setitem(METHODS, method, grown)


def test_compare_all_resumes_whenever_the_table_grows(stored, monkeypatch):
    line = "lame_lagrange --problem bracket.toml --compare all --resume"
    # The first resumes the release's manifest, and the second one of today.
    for levels, name in ((3, "newer"), (4, "newest")):
        add_estimator(monkeypatch, "lame_lagrange", name)
        outcome = run(f"{line} --max-levels {levels}", "bracket")
        assert (outcome.status, outcome.err) == (0, "")
        *_, before, last = column(stored / "bracket", "compare")
        assert last.keys() - before.keys() >= {name}


@pytest.mark.parametrize("is_from_release", [False, True])
def test_some_compared_estimators_do_not_resume_as_all(tmp_path, is_from_release):
    assert run("poisson_lagrange --compare residual --max-levels 1", tmp_path).status == 0
    if is_from_release:
        manifest = tmp_path / "run.json"
        text, count = re.subn('"--compare all": false,', "", manifest.read_text())
        manifest.write_text(text)
        assert count == 1
    outcome = run("poisson_lagrange --compare all --resume", tmp_path)
    assert outcome.status == 2 and '--compare was ["residual"]' in outcome.err


def test_a_history_without_norms_resumes_with_rtol(stored):
    line = "solve wall.toml --set flux=bdm --theta 0.7 --rtol 0.9 --resume"
    outcome = run(line, "wall")
    first, last = history(stored / "wall")["levels"]
    assert outcome.status == 0 and "norm" not in first and last["estimate"] <= 0.9 * last["norm"]
