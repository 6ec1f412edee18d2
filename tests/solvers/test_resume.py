"""Long runs: checkpoints, `--resume`, and the care taken of what is in the results folder."""

import errno
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from commands import arguments, column, contents, heat_sink, history, run
from support import ROOT, WORLD, halves, unit_box

from meshes.refine import refine
from solvers import checkpoint
from solvers.output import folder as folders

LSHAPE = "poisson_lagrange --compare residual"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert run(f"{LSHAPE} --max-levels 7", folder).status == 0
    return folder


def assert_same_history(folder, other):
    for key in ("level", "cells", "dofs", "guaranteed"):
        assert column(folder, key) == column(other, key)
    for key in ("estimate", "error"):
        assert column(folder, key) == pytest.approx(column(other, key), rel=1e-8)
    assert history(folder)["stopped"] == history(other)["stopped"]


@pytest.mark.slow
def test_a_run_goes_on_with_other_ranks(tmp_path, unbroken):
    assert run(f"{LSHAPE} --max-levels 1", tmp_path).status == 0
    assert run(f"{LSHAPE} --max-levels 4 --resume", tmp_path, ranks=3).status == 0
    earlier = history(tmp_path)["levels"]
    assert (tmp_path / "solution.pvtu").exists() and not (tmp_path / "solution.vtu").exists()
    assert run(f"{LSHAPE} --max-levels 7 --resume", tmp_path).status == 0
    assert_same_history(tmp_path, unbroken)
    assert history(tmp_path)["levels"][:4] == earlier
    assert not list(tmp_path.glob("*.pvtu")) and not (tmp_path / "solution-pieces").exists()
    assert [path.name for path in (tmp_path / "checkpoint").iterdir()] == ["level-006"]


def test_a_finished_run_goes_on_only_to_a_tighter_tolerance(tmp_path, unbroken):
    estimates = column(unbroken, "estimate")
    for level, count in ((2, 3), (1, 3), (4, 5)):
        resume = "--resume" * (tmp_path / "history.json").exists()
        assert run(f"{LSHAPE} --tol {1.001 * estimates[level]} {resume}", tmp_path).status == 0
        assert column(tmp_path, "estimate") == pytest.approx(estimates[:count], rel=1e-8)


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_a_run_survives_a_signal(tmp_path, unbroken, blow):
    # The signal comes between the checkpoint of level 3 and its entry in the history.
    script = (
        "import os, signal, sys, solvers.run, solvers.checkpoint as module\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "save = module.save\n"
        "def saving(folder, number, *rest):\n"
        "    save(folder, number, *rest)\n"
        f"    if number == 3: os.kill(os.getpid(), {int(blow)})\n"
        "module.save = saving\n"
        "sys.exit(solvers.run.main())"
    )
    command = [sys.executable, "-c", script, *arguments(LSHAPE, tmp_path)]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert process.returncode == (1 if blow == signal.SIGINT else -blow)
    assert ("--resume" in process.stderr) == (blow == signal.SIGINT)
    assert "Traceback" not in process.stderr
    assert column(tmp_path, "level") == [0, 1, 2] and history(tmp_path)["stopped"] is None
    assert run(f"{LSHAPE} --max-levels 7 --resume", tmp_path).status == 0
    assert_same_history(tmp_path, unbroken)


def test_a_run_outlives_the_reader_of_its_output(tmp_path, unbroken):
    words = arguments(f"{LSHAPE} --max-levels 7", tmp_path)
    command = [sys.executable, "-m", "solvers.run", *words]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert_same_history(tmp_path, unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("writes", [0, 1, 7, 8, 12, 15, 16])
def test_a_run_survives_a_disk_that_fills_at_any_write(tmp_path, unbroken, monkeypatch, writes):
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        outcome = run(LSHAPE, tmp_path)
    assert outcome.status == 1 and os.strerror(errno.ENOSPC) in outcome.err
    assert "Traceback" not in outcome.err and not list(tmp_path.rglob("*.partial"))
    assert run(f"{LSHAPE} --max-levels 7 --resume", tmp_path).status == 0
    assert_same_history(tmp_path, unbroken)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_checkpoint_keeps_tags_and_start_values(tmp_path, dim):
    def by_cell(mesh, start):
        columns = [mesh.corners(), mesh.regions, mesh.sides, mesh.components, start]
        rows = np.column_stack([values.reshape(mesh.num_owned, -1) for values in columns])
        return np.unique(rows, axis=0)

    mesh = refine(unit_box(dim, 2, regions=halves), np.array([0, 3]))
    start = np.sin(mesh.corners())
    checkpoint.save(tmp_path, 5, mesh, start)
    restored = checkpoint.restore(WORLD, tmp_path, 5, mesh.features)
    assert np.array_equal(by_cell(*restored), by_cell(mesh, start))


def test_a_nonlinear_run_resumes_from_its_start_values(tmp_path):
    line = "plaplace_lagrange --problem plaplace_corner --max-levels"
    run(f"{line} 4", tmp_path / "whole")
    run(f"{line} 2", tmp_path / "parts")
    assert run(f"{line} 4 --resume", tmp_path / "parts").status == 0
    assert_same_history(tmp_path / "parts", tmp_path / "whole")
    assert column(tmp_path / "parts", "iterations") == column(tmp_path / "whole", "iterations")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--problem sine", "the problem has changed"),
        ("--degree 2", "--degree was 1 and is now 2"),
        ("--theta 0.3", "--theta was 0.5"),
        ("--estimator residual", "--estimator"),
    ],
)
def test_resume_refuses_other_options(unbroken, change, cause):
    before = contents(unbroken)
    outcome = run(f"{LSHAPE} --resume {change}", unbroken)
    assert outcome.status == 2 and cause in outcome.err and contents(unbroken) == before


def test_resume_refuses_other_data_and_meshes_but_not_comments(tmp_path):
    line, out = f"poisson_lagrange --problem {heat_sink(tmp_path)} --max-levels 1", tmp_path / "out"
    assert run(line, out).status == 0
    heat_sink(tmp_path, extra="\n# a remark\n")
    assert run(f"{line} --resume", out).status == 0
    heat_sink(tmp_path, extra="\n[coefficients]\nsource = 1\n")
    assert "the problem has changed" in run(f"{line} --resume", out).err

    import meshio

    heat_sink(tmp_path)
    mesh = meshio.read(tmp_path / "heat_sink.msh")
    mesh.points[:, 1] *= 1 + 1e-9
    meshio.write(tmp_path / "heat_sink.msh", mesh, "gmsh22")
    assert "the problem has changed" in run(f"{line} --resume", out).err


@pytest.mark.parametrize("name", ["checkpoint/level-000/cells-0.npy", "history.json"])
def test_a_damaged_run_is_refused(tmp_path, name):
    run("poisson_lagrange --max-levels 1", tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-20])
    outcome = run("poisson_lagrange --resume", tmp_path)
    assert outcome.status == 2 and "Cannot read" in outcome.err
    assert run("poisson_lagrange --max-levels 1 --overwrite", tmp_path).status == 0


def test_another_problem_is_replaced_only_on_request(tmp_path):
    run("poisson_lagrange --max-levels 2", tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "solution.png").write_text("mine too: the run drew no pictures")
    before, line = contents(tmp_path), "poisson_lagrange --problem lshape_unit_load --max-levels 1"
    outcome = run(line, tmp_path)
    assert outcome.status == 2 and "--overwrite" in outcome.err and contents(tmp_path) == before
    assert "Replacing the earlier run" in run(f"{line} --overwrite", tmp_path).out
    assert history(tmp_path)["problem"] == "lshape_unit_load"
    assert all(path.read_bytes() == data for path, data in before.items() if b"mine" in data)


@pytest.mark.parametrize("name", ["history.json", "report.html", "run.json", "checkpoint"])
def test_a_users_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    outcome = run("poisson_lagrange --max-levels 1 --overwrite", tmp_path)
    assert outcome.status == 2 and name in outcome.err
    assert contents(tmp_path) == {tmp_path / name: b"{}"}
    assert "it is a file" in run("poisson_lagrange", tmp_path / name).err


def test_a_refused_method_leaves_the_earlier_run(unbroken):
    before = contents(unbroken)
    assert run("poisson_sipg --set penalty=-1", unbroken).status == 2
    assert run("poisson_lagrange --marking cells_and_facets", unbroken).status == 2
    assert contents(unbroken) == before


def test_an_unfinished_long_run_is_not_started_again(tmp_path, monkeypatch):
    run("poisson_lagrange --max-levels 1", tmp_path)
    path = tmp_path / "history.json"
    path.write_text(path.read_text().replace('"max_levels"', "null"))
    monkeypatch.setattr(folders, "_WORTH_KEEPING", 0)
    outcome = run("poisson_lagrange --max-levels 1", tmp_path)
    assert outcome.status == 2 and "--resume" in outcome.err


def test_two_runs_do_not_share_a_folder(tmp_path):
    lock = folders._locked(tmp_path)
    outcome = run("poisson_lagrange --max-levels 1", tmp_path)
    os.close(lock)
    assert outcome.status == 2 and "Another run" in outcome.err


def test_the_default_folder_steps_aside_for_other_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for extra in ("", "\n[coefficients]\nsource = 1\n"):
        heat_sink(tmp_path, extra=extra)
        assert run("poisson_lagrange --problem sink.toml --max-levels 1", None).status == 0
    assert run("poisson_lagrange --problem sink.toml --max-levels 2 --resume", None).status == 0
    assert column(tmp_path / "results/poisson_lagrange-sink", "level") == [0]
    assert column(tmp_path / "results/poisson_lagrange-sink-2", "level") == [0, 1]
