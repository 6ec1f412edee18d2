"""Programs written against release d91bfcb keep working: its names, arguments and defaults."""

import inspect
from pathlib import Path

import numpy as np
import pytest
from commands import call, history
from dolfinx import fem, mesh
from support import WORLD

import estimators
import meshes
from meshes.read import read_mesh
from problems.files.reader import read_problem
from solvers.run import main

STORED = Path(__file__).parent / "stored"
REQUIRED = inspect.Parameter.empty
DIFFUSION_DATA = {"source": 0, "diffusion": 1, "reaction": 0, "dirichlet": None, "neumann": None}


@pytest.mark.parametrize(
    ("function", "positional", "keywords"),
    [
        (estimators.certify, {"u_h": REQUIRED}, DIFFUSION_DATA | {"facet_tags": None}),
        (meshes.doerfler, {"indicators": REQUIRED, "theta": 0.5}, {}),
        (meshes.maximum, {"indicators": REQUIRED, "theta": 0.5}, {}),
        (
            meshes.refine_with_tags,
            {"domain": REQUIRED, "marked": REQUIRED},
            {"cell_tags": None, "facet_tags": None},
        ),
        (read_mesh, {"comm": REQUIRED, "path": REQUIRED, "facets": None}, {}),
        (read_problem, {"comm": REQUIRED, "path": REQUIRED}, {}),
        (main, {"arguments": None}, {}),
    ],
)
def test_arguments_keep_their_names_order_and_defaults(function, positional, keywords):
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    assert list(defaults)[: len(positional)] == list(positional)
    assert defaults.items() >= (positional | keywords).items()
    added = defaults.keys() - positional.keys() - keywords.keys()
    assert REQUIRED not in [defaults[name] for name in added]


def test_a_users_loop_runs():
    domain = mesh.create_unit_square(WORLD, 2, 2)
    u_h = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    result = estimators.certify(u_h, source=1, dirichlet=0)
    assert isinstance(result, estimators.Certificate)
    # The torsion of the unit square has ∫|∇u|² = 0.035144.
    assert 0 < result.lower <= 0.035144**0.5 <= result.upper
    assert result.parts.keys() >= {"equilibrium", "consistency", "oscillation", "algebraic"}

    for mark in (meshes.doerfler, meshes.maximum):
        fine, cell_tags, facet_tags = meshes.refine_with_tags(domain, mark(result.indicators))
        assert fine.topology.index_map(2).size_global > 8
        assert (cell_tags, facet_tags) == (None, None)


def test_a_mesh_has_its_names_and_can_be_refined():
    found = read_mesh(WORLD, STORED / "wall.msh")
    assert found.features.region_names == {"brick": (10,), "foam": (11,), "10": (10,), "11": (11,)}
    assert found.features.boundary_names == {"room": (1,), "outside": (2,), "1": (1,), "2": (2,)}
    assert found.features.notices == ()
    fine, _, _ = meshes.refine_with_tags(found.domain, np.arange(8))
    assert fine.topology.index_map(2).size_global == 32


def test_a_problem_file_gives_its_problem():
    problem = read_problem(WORLD, STORED / "wall.toml").problem
    assert (problem.equation, problem.mesh.num_global) == ("poisson", 8)
    assert (list(problem.dirichlet), list(problem.neumann)) == ([2], [1])
    with pytest.raises(ValueError, match="cannot be read"):
        read_problem(WORLD, STORED / "missing.toml")


def test_a_method_command_keeps_its_defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert call("poisson_rt", "--max-levels", 1, "--no-plots").status == 0
    expected = {"problem": "lshape", "degree": 1, "estimator": "equilibrated", "tol": None}
    expected |= {"marking": "doerfler", "theta": 0.5, "format": 1}
    assert history(tmp_path / "results/poisson_rt-lshape").items() >= expected.items()


@pytest.mark.parametrize(
    ("method", "estimator"),
    [
        ("stokes_mini", "residual"),
        ("lame_lagrange", "residual"),
        ("plaplace_lagrange", "averaging"),
    ],
)
def test_a_method_keeps_its_default_estimator(tmp_path, method, estimator):
    assert call(method, "--max-levels", 1, "--no-plots", "--out", tmp_path).status == 0
    assert history(tmp_path)["estimator"] == estimator


def test_every_flag_is_still_offered():
    flags = """--problem --degree --set --estimator --compare --lower-bound --marking --theta --tol
        --max-dofs --max-levels --out --no-plots --show --resume --overwrite --list --version"""
    assert set(call("--help").out.split()) >= set(flags.split())
