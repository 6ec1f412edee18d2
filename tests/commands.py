"""Running the command in the tests' own process, or under mpirun."""

import contextlib
import io
import json
import shlex
from typing import NamedTuple

from support import ROOT, mpirun

from solvers.run import main

_COLD_TIPS = """equation = "poisson"
mesh = "heat_sink.msh"
[region.plate]
diffusion = 390
[region.fins]
diffusion = 200
[boundary.chip]
neumann = "1e5 * (1 - (x / 0.008)^2)"
[boundary.tips]
dirichlet = 25
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def last_line(self):
        return self.out.splitlines()[-1]


def arguments(line, folder, plots=False):
    return [
        *shlex.split(line),
        *["--no-plots"] * (not plots),
        *["--out", str(folder)] * bool(folder),
    ]


def call(*words):
    """The command with exactly these words."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(list(map(str, words)))
    return Outcome(status, out.getvalue(), err.getvalue())


def run(line, folder, *, plots=False, ranks=1, prelude=""):
    """A run into a folder. On several ranks, `prelude` is Python code that each runs first."""
    words = arguments(line, folder, plots)
    if ranks == 1:
        return call(*words)
    script = f"import sys, solvers.run\n{prelude}\nsys.exit(solvers.run.main())"
    process = mpirun(ranks, "-c", script, *words)
    return Outcome(process.returncode, process.stdout, process.stderr)


def history(folder):
    return json.loads((folder / "history.json").read_text("utf-8"))


def column(folder, key):
    return [record[key] for record in history(folder)["levels"]]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def heat_sink(folder, name="sink.toml", extra=""):
    """A problem without quantities on the example's mesh, with more text at its end."""
    (folder / "heat_sink.msh").write_bytes((ROOT / "examples/heat_sink.msh").read_bytes())
    path = folder / name
    path.write_text(_COLD_TIPS + extra, "utf-8")
    return path
