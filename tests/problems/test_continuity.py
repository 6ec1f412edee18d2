"""Dirichlet data that jump are found, and continuous data raise no alarm."""

import numpy as np
import pytest
from mesh_files import bar, read, slit
from support import WORLD, benchmark, box_sides, unit_box
from test_problem_file import load

from meshes.domains import coarse_mesh, grid
from problems.equations.poisson import Diffusion
from problems.equations.stokes import Stokes
from problems.expression import parse
from problems.fields import EXACT, PerRegion

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def jump(mesh, data):
    formulas = {tag: parse(text, "dirichlet", "xyz") for tag, text in data.items()}
    return Diffusion(mesh=mesh, dirichlet=formulas).dirichlet_jump


def test_a_file_with_a_jump_gets_a_caveat_and_a_notice(tmp_path):
    body = (
        'mesh = "parts/bar.msh"\n[boundary.left]\ndirichlet = {}\n[boundary.default]\ndirichlet = 0'
    )
    file = load(tmp_path, 'equation = "poisson"\n' + body.format(2), bar())
    assert (
        "jump by 2 at (0, " in file.problem.dirichlet_jump
        and "meets 'left'" in file.problem.dirichlet_jump
    )
    assert "infinite energy" in file.notices[0]
    # Only tangential traces count in H(curl), and these match.
    file = load(tmp_path, 'equation = "eddy"\n' + body.format([1, 0, 0]), bar(3))
    assert file.problem.dirichlet_jump is None and not file.notices


@pytest.mark.parametrize(
    ("data", "found"),
    [
        ({LEFT: "0", RIGHT: "1"}, None),
        ({LEFT: "300", TOP: "300.001"}, "0.001 at (0, 1)"),
        ({LEFT: "1e-12", TOP: "0"}, "1e-12 at (0, 1)"),
        ({RIGHT: "sin(pi*x)", TOP: "0"}, None),
        ({TOP: "sqrt(abs(sin(pi*x)))", RIGHT: "0"}, None),
        ({TOP: "abs(x - 0.3)^0.25 + x^0.1"}, None),
        ({TOP: "tanh(1e6 * (x - 0.3)) + sin(300 * x)"}, None),
        ({TOP: "where(x < 0.3, x, 0.3)"}, None),
        ({TOP: "100 * sin(9 * x) + where(x < 0.3, 1e-4, 0)"}, "0.0001 at (0.3, 1)"),
        ({TOP: "sign(x - 0.5)"}, "2 at (0.5, 1)"),
        ({TOP: "abs(x - 0.31) < 0.001"}, "jump by 1 at"),
        ({LEFT: "atan2(y - 0.4, x - 0.5)"}, "6.28 at (0, 0.4)"),
        (dict.fromkeys((LEFT, TOP), "where(y >= 1, 1, 0)"), "1 at (0, 1)"),
    ],
)
def test_jumps_in_two_dimensions(data, found):
    result = jump(unit_box(2, 2), data)
    assert found in result if found else result is None


@pytest.mark.parametrize(
    ("data", "jumps"),
    [
        ({LEFT: "y + z", TOP: "x + y + z"}, False),
        ({LEFT: "0", TOP: "z * (z - 0.5) * (z - 1)"}, True),  # equal in all common vertices
        ({TOP: "hypot(x - 0.3, z - 0.2) < 0.1"}, True),
        ({TOP: "sqrt(hypot(x - 0.5, z - 0.5))"}, False),
    ],
)
def test_jumps_in_three_dimensions(data, jumps):
    mesh = coarse_mesh(WORLD, *grid((0, 0, 0), (1, 1, 1), 0.5), boundary=box_sides)
    assert (jump(mesh, data) is not None) == jumps


def test_the_banks_of_a_crack_may_differ(tmp_path):
    mesh = read(tmp_path, slit())
    assert jump(mesh, {1: "hypot(x, y)^0.5 * sin(atan2(y, x) / 2)"}) is None
    assert "at (0, 0)" in jump(mesh, {1: "sin(atan2(y, x) / 2)"})


@pytest.mark.parametrize("name", ["lshape", "slit"])
def test_singular_benchmarks_are_continuous(name):
    assert benchmark(name).dirichlet_jump is None


def test_only_prescribed_components_count():
    mesh = unit_box(2, 2)
    assert Stokes(mesh=mesh, dirichlet={LEFT: (None, 0), TOP: (1, 0)}).dirichlet_jump is None
    assert "at (0, 1)" in Stokes(mesh=mesh, dirichlet={LEFT: (0, 0), TOP: (1, 0)}).dirichlet_jump


def test_an_exact_solution_may_jump_between_regions(tmp_path):
    mesh = read(tmp_path, bar())
    problem = Diffusion(mesh=mesh, dirichlet={0: EXACT}, exact=PerRegion({1: 0.0, 2: np.pi}))
    assert "3.14 at (0.5, " in problem.dirichlet_jump
