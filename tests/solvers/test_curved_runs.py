"""What a run on a curved mesh says, writes and resumes."""

import json

import numpy as np
import pytest
import pyvista
from commands import column, history, run
from curved_files import GMSH, lattice, raised
from mesh_files import Model, bar, cells_of, msh

pytestmark = pytest.mark.slow

POISSON = """equation = "poisson"
mesh = "part.msh"
[coefficients]
source = "exact"
[boundary.default]
dirichlet = "exact"
[exact]
u = "sin(x) * exp(y) + x^2"
"""


def arch(x):
    return x + np.outer(0.8 * x[:, 0] * (1 - x[:, 0]) * x[:, 1], [0, 1])


def part(folder, text=POISSON):
    """The unit square, whose top is a parabola. Returns the words that name its problem."""
    square = Model(bar().points, []).plus(2, cells_of(bar()), [1])
    (folder / "part.msh").write_bytes(msh(raised(square, lattice(GMSH, 2, 3)).moved(arch)))
    (folder / "part.toml").write_text(text, "utf-8")
    return f"--problem {folder / 'part.toml'}"


def test_the_fields_lie_on_the_curved_cells(tmp_path):
    outcome = run(f"poisson_lagrange {part(tmp_path)} --max-levels 7", tmp_path / "out")
    assert outcome.last_line.endswith("on the domain as meshed, guaranteed.")
    assert history(tmp_path / "out")["notices"] == []
    grid = pyvista.read(tmp_path / "out" / "solution.vtu")
    x, y, _ = grid.points.T
    height = y - (1 + 0.8 * x * (1 - x))
    assert grid.n_points == 10 * grid.n_cells and height.max() < 1e-14
    assert len(np.unique(x[height > -1e-14].round(9))) > 20
    assert grid["u"] == pytest.approx(np.sin(x) * np.exp(y) + x**2, abs=0.02)


def test_a_run_resumes_on_other_ranks(tmp_path):
    line = f"poisson_lagrange {part(tmp_path)} --max-levels"
    assert run(f"{line} 6", tmp_path / "whole").status == 0
    assert run(f"{line} 2", tmp_path / "out").status == 0
    assert run(f"{line} 4 --resume", tmp_path / "out", ranks=3).status == 0
    assert run(f"{line} 6 --resume", tmp_path / "out").status == 0
    for key in ("cells", "estimate", "error"):
        assert column(tmp_path / "out", key) == pytest.approx(column(tmp_path / "whole", key), 1e-6)


def test_a_stored_run_that_was_straightened_goes_on_so(tmp_path, monkeypatch):
    """The first release straightened every mesh, and its run.json has no "curves"."""
    line = f"poisson_lagrange {part(tmp_path)} --max-levels"
    with monkeypatch.context() as as_released:
        as_released.setattr("solvers.job._follows_curves", lambda options: False)
        assert run(f"{line} 4", tmp_path / "whole").status == 0
        assert run(f"{line} 2", tmp_path / "out").status == 0
    path = tmp_path / "out" / "run.json"
    manifest = json.loads(path.read_text("utf-8"))
    del manifest["hypercircle"]["settings"]["curves"]
    path.write_text(json.dumps(manifest), "utf-8")

    outcome = run(f"{line} 4 --resume", tmp_path / "out")
    assert outcome.status == 0 and "straightened" in outcome.out
    assert column(tmp_path / "out", "error") == pytest.approx(column(tmp_path / "whole", "error"))


def test_a_run_does_not_resume_with_other_curves(tmp_path):
    line = f"poisson_lagrange {part(tmp_path)} --max-levels"
    assert run(f"{line} 1", tmp_path / "out").status == 0
    square = Model(bar().points, []).plus(2, cells_of(bar()), [1])
    wavy = raised(square, lattice(GMSH, 2, 3)).moved(arch)
    wavy.points[len(square.points) :, 1] *= 1.01
    (tmp_path / "part.msh").write_bytes(msh(wavy))
    outcome = run(f"{line} 2 --resume", tmp_path / "out")
    assert outcome.status == 2 and "the problem has changed" in outcome.err


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("poisson_cr --estimator braess", POISSON),
        ("poisson_cr --compare mp2", POISSON),
        (
            "stokes_cr",
            'equation = "stokes"\nmesh = "part.msh"\n[coefficients]\nsource = ["y", 0]\n'
            "[boundary.default]\ndirichlet = 0\n",
        ),
    ],
    ids=["estimator", "compared", "method"],
)
def test_what_cannot_follow_curves_gets_the_straight_mesh_and_says_so(tmp_path, line, text):
    outcome = run(f"{line} {part(tmp_path, text)} --max-levels 1", tmp_path / "out")
    assert outcome.status == 0 and "straightened" in outcome.out
    assert "on the domain as meshed" in outcome.last_line
