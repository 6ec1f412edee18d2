"""The command: its table, its history, when it stops, and its exit status."""

import csv
import os
import pty
import re
import subprocess
import sys

import pytest
from commands import arguments, call, column, heat_sink, history, run
from support import ROOT, WORLD, benchmark, levels, slow_except

from meshes.errors import InputError, SolveError
from solvers import memory
from solvers.methods.diffusion.conforming import poisson_lagrange
from solvers.rows import Estimator
from solvers.table import EQUATIONS, METHODS


def replace_method(monkeypatch, function, **changes):
    row = METHODS["poisson_lagrange"]._replace(solve=function, **changes)
    monkeypatch.setitem(METHODS, "poisson_lagrange", row)


def test_history_holds_the_levels_of_the_loop(tmp_path):
    outcome = run("poisson_lagrange --max-levels 3 --compare residual", tmp_path)
    found, expected = (
        history(tmp_path),
        list(levels("poisson_lagrange", benchmark("lshape"), count=3)),
    )
    assert (outcome.status, outcome.err) == (0, "")
    head = {"format": 1, "method": "poisson_lagrange", "problem": "lshape", "degree": 1}
    head |= {"estimator": "equilibrated", "ranks": 1, "stopped": "max_levels"}
    assert found.items() >= head.items()
    for number, (record, level) in enumerate(zip(found["levels"], expected, strict=True)):
        assert (record["level"], record["cells"]) == (number, level.mesh.num_global)
        assert record["dofs"] == level.approximation.dofs
        assert record["error"] <= record["estimate"] == pytest.approx(level.estimate.value)
        assert record["parts"] == pytest.approx(level.estimate.parts)
        assert (record["guaranteed"], record["lower_bound"]) == (True, None)
        assert record["compare"]["residual"].keys() == {"estimate", "guaranteed", "seconds"}
        assert record["seconds"].keys() == {"solve", "estimate", "mark", "refine"}
    with (tmp_path / "history.csv").open() as file:
        assert [float(row["estimate"]) for row in csv.DictReader(file)] == column(
            tmp_path, "estimate"
        )
    assert len(re.findall(r"(?m)^ +\d+ +\d+ +\d+ ", outcome.out)) == 3
    assert "\x1b" not in outcome.out and "\r" not in outcome.out
    printed = float(re.fullmatch(r"Energy error ≤ (\S+), guaranteed\.", outcome.last_line)[1])
    assert 1 <= printed / found["levels"][-1]["estimate"] < 1.01


def test_stops_on_the_first_level_that_meets_a_limit(tmp_path):
    assert run("poisson_lagrange --tol 0.2", tmp_path).status == 0
    *_, before, last = column(tmp_path, "estimate")
    assert last <= 0.2 < before and history(tmp_path)["stopped"] == "tol"

    outcome = run("poisson_lagrange --tol 1e-3 --max-dofs 5e1", tmp_path)
    *_, before, last = column(tmp_path, "dofs")
    assert before < 50 <= last and history(tmp_path)["stopped"] == "max_dofs"
    assert outcome.status == 3
    assert outcome.last_line.startswith("--tol 0.001 was not reached. Energy error ≤")


@pytest.mark.parametrize(
    ("limit", "status", "stopped"),
    [
        ("", 0, "exact"),
        ("--estimator zz", 0, "exact"),
        ("--tol 1e-6", 0, "tol"),
        ("--tol 1e-40", 3, "exact"),
    ],
)
def test_an_exact_solution_is_not_refined(tmp_path, limit, status, stopped):
    path = heat_sink(tmp_path)
    path.write_text('equation="poisson"\nmesh="heat_sink.msh"\n[boundary.default]\ndirichlet="1+x"')
    assert run(f"poisson_lagrange --problem {path} {limit}", tmp_path / "out").status == status
    assert history(tmp_path / "out")["stopped"] == stopped
    assert column(tmp_path / "out", "level") == [0]


def test_an_estimate_that_vanishes_by_accident_ends_no_run(tmp_path):
    line = "poisson_lagrange --problem lshape_unit_load --estimator zz --tol 1e-3 --max-levels 2"
    assert run(line, tmp_path).status == 3
    assert column(tmp_path, "estimate")[0] == 0 and column(tmp_path, "cells") == [6, 24]


def test_stops_before_memory_runs_out(tmp_path, monkeypatch):
    room = iter([1e15, 1e15, -1])
    monkeypatch.setattr(memory, "available", lambda: next(room))
    outcome = run("poisson_lagrange --tol 1e-9", tmp_path)
    assert outcome.status == 3 and "would not fit into memory" in outcome.out
    assert (history(tmp_path)["stopped"], history(tmp_path)["limit"]) == ("max_dofs", "memory")
    assert column(tmp_path, "level") == [0, 1, 2] and (tmp_path / "solution.vtu").exists()


@pytest.mark.parametrize(("free", "fits"), [(2.0e9, False), (2.3e9, True)])
def test_memory_is_extrapolated_from_the_peak(monkeypatch, free, fits):
    sizes = {"VmHWM": 2e8, "VmRSS": 2e8}
    monkeypatch.setattr(memory, "_sizes", lambda path: sizes)
    monkeypatch.setattr(memory, "available", lambda: free)
    watch = memory.MemoryWatch(WORLD)
    sizes |= {"VmHWM": 1.5e9, "VmRSS": 0.9e9}
    # 1 GB grows to 1.2 · 2^1.1 = 2.57 GB; 0.5 GB are fixed and 0.9 GB already held.
    assert watch.allows(2, 2) == fits


def at_a_point(problem, approximation):
    """Never falls, and always marks the cells at (1, 1)."""
    from estimators.cell_integrals import summed

    touches = (approximation.mesh.corners() == 1).all(axis=2).any(axis=1)
    return summed(approximation.mesh, {"all": 1e3 * touches / touches.sum()})


def test_stops_before_cells_vanish_in_rounding(tmp_path, monkeypatch):
    monkeypatch.setitem(EQUATIONS["poisson"].estimators, "zz", Estimator(at_a_point, ""))
    outcome = run("poisson_lagrange --estimator zz --tol 1", tmp_path)
    assert outcome.status == 3 and history(tmp_path)["limit"] == "precision"
    assert 39 <= len(column(tmp_path, "level")) <= 43  # 2^-40 ≈ 1e-12


def test_says_when_there_is_no_guarantee(tmp_path):
    outcome = run("poisson_lagrange --estimator residual --max-levels 1", tmp_path / "a")
    assert "not a bound" in outcome.last_line and "--tol" in outcome.last_line
    outcome = run("poisson_lagrange --problem sector --max-levels 2", tmp_path / "b")
    assert "not guaranteed" in outcome.last_line and "curved boundary" in outcome.last_line
    assert outcome.out.count("Note: No guarantee") == 1
    assert column(tmp_path / "b", "guaranteed") == [False, False]


def test_lower_bound_encloses_the_error(tmp_path):
    outcome = run("poisson_lagrange --lower-bound --max-levels 2", tmp_path)
    last = history(tmp_path)["levels"][-1]
    low, high = map(float, re.search(r"(\S+) ≤ error ≤ (\S+),", outcome.last_line).groups())
    assert 0 < low <= last["lower_bound"] <= last["error"] <= last["estimate"] <= high


def refusing(problem, approximation):
    raise InputError("It needs triangles.")


def test_compare_all_leaves_out_what_does_not_apply(tmp_path, monkeypatch):
    monkeypatch.setitem(EQUATIONS["poisson"].estimators, "zz", Estimator(refusing, ""))
    replace_method(monkeypatch, poisson_lagrange, estimators=("equilibrated", "residual", "zz"))
    outcome = run("poisson_lagrange --compare all --max-levels 2", tmp_path)
    assert outcome.status == 0 and outcome.out.count("Left out zz: It needs triangles.") == 1
    assert [list(entry) for entry in column(tmp_path, "compare")] == [
        ["equilibrated", "residual"]
    ] * 2
    outcome = run("poisson_lagrange --compare zz --max-levels 2", tmp_path)
    assert (outcome.status, outcome.err) == (2, "Error: It needs triangles.\n")


def failing_late(problem, mesh, degree):
    if mesh.num_global > 20:
        raise SolveError("The residual is 0.3.")
    return poisson_lagrange(problem, mesh, degree)


def test_a_failed_solve_keeps_the_earlier_levels(tmp_path, monkeypatch):
    replace_method(monkeypatch, failing_late)
    outcome = run("poisson_lagrange --theta 0.2", tmp_path)
    cells = column(tmp_path, "cells")
    assert outcome.status == 1 and history(tmp_path)["stopped"] is None
    assert outcome.err.startswith(f"Error: Level {len(cells)} failed. The residual is 0.3.")
    assert f'NumberOfCells="{cells[-1]}"'.encode() in (tmp_path / "solution.vtu").read_bytes()


@pytest.mark.parametrize(
    "method", slow_except([name for name, row in METHODS.items() if row.is_cellwise], "poisson_rt")
)
def test_runs_without_ghost_cells_agree_with_one_rank(tmp_path, method):
    is_elastic = method in EQUATIONS["lame"].methods
    problem = ROOT / "examples" / "cook_membrane.toml" if is_elastic else heat_sink(tmp_path)
    line = f"{method} --problem {problem} --estimator equilibrated --max-levels 4 --lower-bound"
    for ranks in (1, 3):
        assert run(line, tmp_path / str(ranks), ranks=ranks).status == 0
    for key in ("cells", "estimate", "lower_bound"):
        assert column(tmp_path / "3", key) == pytest.approx(column(tmp_path / "1", key), rel=1e-8)


def test_bad_input_gets_one_message_on_many_ranks(tmp_path):
    outcome = run("poisson_rt --problem sine_rectangles", tmp_path / "out", ranks=3)
    assert (outcome.status, outcome.out) == (2, "")
    assert len(outcome.err.splitlines()) == 1 and "--marking uniform" in outcome.err
    assert not (tmp_path / "out").exists()


def test_a_failure_on_one_rank_ends_all(tmp_path):
    prelude = (
        "import solvers.methods.diffusion.conforming as module, mpi4py.MPI as MPI\n"
        "if MPI.COMM_WORLD.rank == 1: module.Galerkin = lambda *arguments: 1 / 0"
    )
    outcome = run("poisson_lagrange", tmp_path, ranks=2, prelude=prelude)
    assert outcome.status == 1 and outcome.err.count("ZeroDivisionError") == 1


def test_a_terminal_shows_the_stage_and_the_distance(tmp_path):
    reader, writer = pty.openpty()
    words = arguments("poisson_lagrange --tol 0.25", tmp_path)
    command = [sys.executable, "-m", "solvers.run", *words]
    subprocess.run(command, stdout=writer, cwd=ROOT, env=os.environ | {"TERM": "xterm"}, check=True)
    os.close(writer)
    with os.fdopen(reader, "rb") as terminal:
        shown = terminal.read1(1 << 16).decode()
    factor = column(tmp_path, "estimate")[0] / 0.25
    assert f"\r\x1b[Klevel 1: solve ...; the estimate is {factor:.1f} times the tolerance" in shown


def test_list_shows_every_row_of_the_tables():
    words = set(call("--list").out.split())
    assert words >= METHODS.keys()
    for equation, row in EQUATIONS.items():
        assert words >= {*row.benchmarks, *EQUATIONS[equation].estimators}
    assert "ainsworth" in call("poisson_cr", "--list").out
    assert "ainsworth" not in call("poisson_rt", "--list").out


def test_help_and_list_need_no_dolfinx():
    script = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['dolfinx', 'mpi4py', 'numpy', 'numba']))\n"
        "from solvers.run import main\n"
        "print([main([word]) for word in ('--help', '--list', '--version', 'poisson_rt')])"
    )
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True
    )
    assert process.stdout.endswith("[0, 0, 0, 1]\n")
    assert "[standalone]" in process.stderr and "Traceback" not in process.stderr


def test_init_writes_a_file_and_quotes_its_name(tmp_path):
    mesh = tmp_path / "my part; 2.msh"
    mesh.write_bytes((ROOT / "examples/heat_sink.msh").read_bytes())
    outcome = call("init", mesh)
    assert outcome.status == 0 and "fins" in mesh.with_suffix(".toml").read_text("utf-8")
    assert outcome.last_line.endswith(f"--problem '{mesh.with_suffix('.toml')}'")
