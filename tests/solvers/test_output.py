"""Rounded numbers, the VTU file, and the sketches that the pictures are drawn from."""

import json

import numpy as np
import pytest
import pyvista as pv
import ufl
from commands import history, run
from support import WORLD, halves, on_ranks, unit_box
from vtkmodules.vtkCommonCore import reference

from meshes.domains import coarse_mesh
from solvers.cli.console import Console, printable
from solvers.output import vtu, wording
from solvers.output.history import write_history
from solvers.output.sketch import PICTURE, Detail, sketch


@pytest.mark.parametrize(
    ("value", "below", "above"),
    [
        (1.0301e-3, "1.03e-3", "1.04e-3"),
        (1.0399e-3, "1.03e-3", "1.04e-3"),
        (1e-3, "1.00e-3", "1.00e-3"),
        (9.999, "9.99e+0", "1.00e+1"),
        (0.0, "0", "0"),
    ],
)
def test_bounds_are_rounded_outwards(value, below, above):
    assert (wording.lower(value), wording.upper(value)) == (below, above)


def test_a_name_cannot_steer_the_terminal():
    assert printable("côté\x1b[2J\r") == "côté\\x1b[2J\\r"


def record(level, **entries):
    figures = {"level": level, "cells": 10**level, "dofs": 10**level, "estimate": 10.0**-level}
    return figures | {"error": 0.5, "lower_bound": None, "seconds": {}, "compare": {}} | entries


def test_history_files_hold_only_plain_data(tmp_path):
    levels = [record(0, error=float("nan"), caveat="=1+1", iterations=np.int64(3))]
    write_history(tmp_path, {"levels": levels})
    (found,) = json.loads((tmp_path / "history.json").read_text())["levels"]
    assert (found["error"], found["iterations"]) == (None, 3)
    assert "=" not in (tmp_path / "history.csv").read_text()


def test_many_estimators_fit_a_terminal(capsys):
    entry = {"estimate": 1.0, "guaranteed": True, "seconds": 0.1}
    compare = {f"consistency_averaging{i}": entry for i in range(25)}
    levels, console = [record(level, compare=compare) for level in range(7)], Console(True)
    for number in range(7):
        console.level(levels, number)
    console.comparison(levels)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 100
    assert [line.split()[0] for line in lines[-25:]] == list(compare)
    assert all(line.split()[1:4] == ["1.00e+0", "yes", "2.000"] for line in lines[-25:])


def parallelograms():
    points = np.array([(i + 0.3 * j, j) for j in range(2) for i in range(3)]) / 2
    return coarse_mesh(WORLD, points, np.array([[0, 1, 3, 4], [2, 1, 5, 4]]))


def polynomial(x, degree):
    return (1 + x[0] - 2 * x[1]) ** degree + x[len(x) - 1] ** degree


@pytest.mark.parametrize(
    ("shape", "degree"), [(2, 1), (2, 6), (3, 1), (3, 5), ("parallelograms", 4)]
)
def test_vtk_interpolates_fields_exactly(tmp_path, monkeypatch, shape, degree):
    monkeypatch.setattr(vtu, "_NODES_AT_ONCE", 100)
    mesh = parallelograms() if shape == "parallelograms" else unit_box(shape, 2, regions=halves)
    x = ufl.SpatialCoordinate(mesh.domain)
    fields = {"u": polynomial(x, degree)} | ({"t": ufl.outer(x, x)} if degree == 6 else {})
    vtu.write_solution(tmp_path, mesh, degree, fields, {"volume": mesh.geometry.volumes})
    grid = pv.read(tmp_path / "solution.vtu")
    assert np.array_equal(grid["region"], mesh.regions)
    sizes = grid.compute_cell_sizes()["Area" if mesh.dim == 2 else "Volume"]
    assert sizes == pytest.approx(grid["volume"])
    for number in range(grid.n_cells):
        nodes, cell = grid.get_cell(number).point_ids, grid.GetCell(number)
        point, weights = [0.0] * 3, [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), (0.17, 0.29, 0.11), point, weights)
        assert weights @ grid["u"][nodes] == pytest.approx(polynomial(point[: mesh.dim], degree))
        if "t" in fields:
            assert weights @ grid["t"][nodes] == pytest.approx(np.outer(point, point).ravel())


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_solution_file_holds_the_last_level(tmp_path, ranks):
    line = "poisson_sipg --estimator residual --problem jumps_square --max-levels 2"
    assert run(line, tmp_path, ranks=ranks).status == 0
    (path,) = tmp_path.glob("solution.*vtu")
    grid, last = pv.read(path), history(tmp_path)["levels"][-1]
    assert grid.n_cells == last["cells"] and len(set(grid["region"])) == 3
    assert np.linalg.norm(grid["indicator"]) == pytest.approx(last["estimate"])
    assert grid["flux"].shape == (3 * last["cells"], 3)
    _, vertices = np.unique(grid.points.round(9), axis=0, return_inverse=True)
    means = np.bincount(vertices, grid["u"]) / np.bincount(vertices)
    assert np.abs(grid["u"] - means[vertices]).max() > 1e-9  # the jumps survive


def areas(found):
    diagonals = found["corners"][:, 2:] - found["corners"][:, :2]
    return np.cross(diagonals[:, 0], diagonals[:, 1]).astype(float) / 2


def test_a_cut_closes_the_lower_half_and_carries_the_field():
    mesh = unit_box(3, 3)
    x = ufl.SpatialCoordinate(mesh.domain)
    found = sketch(mesh, Detail(20_000, 500), fields={"u": polynomial(x, 5)}, degree=5)
    height = found["corners"][..., 2].max() + 0.5
    assert height == pytest.approx(0.5, abs=1e-3)
    assert np.linalg.norm(areas(found), axis=1).sum() == pytest.approx(2 + 4 * height, rel=1e-5)
    assert found["u"] == pytest.approx(polynomial(found["corners"].T + 0.5, 5).T, abs=1e-4)


def thinned():
    """How many of 7,200 faces remain, how many probes miss them, and the area of one triangle."""
    found = sketch(unit_box(2, 60), Detail(100, 10))
    whole = sketch(coarse_mesh(WORLD, np.eye(3)[:, :2], np.array([[0, 1, 2]])), PICTURE)
    if not found:
        return None
    probes = np.random.default_rng(0).uniform(-0.5, 0.5, (5000, 1, 1, 3)) * (1, 1, 0)
    rays = found["corners"][:, :3] - probes
    turns = np.sign(np.cross(rays, np.roll(rays, 1, axis=2))[..., 2]).sum(axis=2)
    return [len(found["corners"]), np.sum(abs(turns).max(axis=1) < 3), np.abs(areas(whole)).sum()]


@pytest.mark.slow
def test_a_fine_mesh_is_thinned_to_the_lattice_without_holes():
    count, missed, triangle = thinned()
    assert count < 3 * 10**2 and missed == 0 and triangle == 0.5
    assert on_ranks(3, thinned) == [count, missed, triangle]
