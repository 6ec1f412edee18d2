"""Hosts that are not as they should be: modules with our packages' names, and unfit DOLFINx."""

import os
import subprocess
import sys
import tomllib

import dolfinx
import numpy as np
import pytest
from commands import call
from support import ROOT

import hypercircle


def python(folder, *words):
    """As in the official image: the empty entry puts the working folder before our packages."""
    environment = os.environ | {"PYTHONPATH": f"{os.environ.get('PYTHONPATH', '')}::{ROOT}"}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_the_command_and_its_painter_ignore_a_users_modules(tmp_path):
    for name in ("problems.py", "solvers.py", "numerics/__init__.py", "meshes/part.msh"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("raise SystemExit('the user')")
    # The script that pip writes.
    entry = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    module, function = entry["hypercircle"].split(":")
    script = tmp_path / "meshes/hypercircle"
    script.write_text(f"from {module} import {function}\nraise SystemExit({function}())")
    process = python(tmp_path, script, "poisson_lagrange", "--max-levels", 1, "--out", "out")
    assert (process.returncode, process.stderr) == (0, "")
    assert (tmp_path / "out/solution.png").exists(), process.stdout


@pytest.mark.parametrize(
    ("name", "words"),
    [("solvers", ["-c", "import hypercircle"]), ("problems", ["-m", "solvers.run", "--list"])],
)
def test_an_import_names_the_module_that_hides_ours(tmp_path, name, words):
    (tmp_path / name).mkdir()
    assert python(tmp_path, *words).returncode == 0
    (tmp_path / f"{name}.py").touch()
    last_line = python(tmp_path, *words).stderr.splitlines()[-1]
    assert f"{name}.py' hides hypercircle's own package '{name}'" in last_line


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("__version__", "0.9.0", "0.9.0 is too old"), ("default_scalar_type", np.complex128, "real")],
)
def test_an_unfit_dolfinx_gets_one_sentence(monkeypatch, name, value, cause):
    monkeypatch.setattr(dolfinx, name, value)
    for words in (["solve", "part.toml"], ["poisson_rt", "--no-plots"], ["init", "part.msh"]):
        outcome = call(*words)
        assert outcome.status == 1 and cause in outcome.err and outcome.err.count("\n") == 1
    with pytest.raises(RuntimeError, match=cause):
        hypercircle.solve("part.toml")
