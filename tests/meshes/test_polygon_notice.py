"""Polygons that stand for curves get a notice, and true ones do not."""

import itertools

import numpy as np
import pytest
from mesh_files import Model, msh, read
from scipy.spatial import ConvexHull
from support import ROOT, WORLD

from meshes.read import read_mesh


def circle(count, start=0, stop=360):
    angles = np.radians(np.linspace(start, stop, count + 1))[: count + (stop - start < 360)]
    return np.column_stack([np.cos(angles), np.sin(angles)])


def subdivided(rim):
    return np.stack([rim, (rim + np.roll(rim, -1, axis=0)) / 2], axis=1).reshape(-1, 2)


def fan(rim):
    count = len(rim)
    cells = [(count, i, (i + 1) % count) for i in range(count)]
    return Model(np.vstack([rim, (0, 0)]), []).plus(2, cells, [1])


def hull(points):
    cells = np.pad(ConvexHull(points).simplices, ((0, 0), (0, 1)), constant_values=len(points))
    return Model(np.vstack([points, points.mean(axis=0)]), []).plus(3, cells, [1])


def prism(rim):
    return hull(np.vstack([np.column_stack([rim, np.full(len(rim), z)]) for z in (0, 1)]))


def has_notice(mesh):
    found = ["polygon for a curve" in n and "without bound" in n for n in mesh.features.notices]
    assert found == [True] * mesh.features.is_approximate
    return any(found)


CURVES = {
    "Gmsh's coarsest circle": circle(7),
    "fine circle": circle(300),
    "ellipse": circle(16) * [2, 1],
    "circle refined after meshing": subdivided(circle(24)),
    "fillet": np.vstack([circle(2, 0, 90), [(-3, 1), (-3, -3), (1, -3)]]),
    "sector": np.vstack([circle(3, 0, 90), [(-0.1, -0.1)]]),
}
POLYGONS = {
    "hexagon": circle(6),
    "octagon": circle(8),
    "finer octagon": subdivided(circle(8)),
    "chamfer": np.array([(1, 0.7), (0.5, 1), (-1, 1), (-1, -1), (1, -1)]),
    "taper": np.array([(3, -1), (3, 0.5), (1, 1), (-1, 1), (-1, -1)]),
}


@pytest.mark.parametrize("name", CURVES | POLYGONS)
@pytest.mark.parametrize("solid", [fan, prism])
def test_curves_are_told_from_polygons(tmp_path, name, solid):
    model = solid((CURVES | POLYGONS)[name])
    assert has_notice(read(tmp_path, model)) == (name in CURVES)


def test_a_sphere_is_told_from_a_chamfered_box(tmp_path):
    points = np.random.default_rng(0).normal(size=(40, 3))
    assert has_notice(read(tmp_path, hull(points / np.linalg.norm(points, axis=1)[:, None])))
    signs = np.array(list(itertools.product((-1, 1), repeat=3)))
    corners = (signs[:, None] * (0.8 + 0.2 * np.eye(3))).reshape(-1, 3)
    assert not has_notice(read(tmp_path, hull(corners)))


@pytest.mark.parametrize("outer_region", [1, 2])
def test_an_interface_counts_as_a_boundary(tmp_path, outer_region):
    rim = circle(16)
    disc, i = fan(rim), np.arange(16)
    square = 2 * rim / np.abs(rim).max(axis=1, keepdims=True)
    j = (i + 1) % 16
    ring = np.vstack([np.c_[i, j, 17 + i], np.c_[j, 17 + i, 17 + j]])
    model = Model(np.vstack([disc.points, square]), disc.entities).plus(2, ring, [outer_region])
    assert has_notice(read(tmp_path, model)) == (outer_region == 2)


@pytest.mark.parametrize("corners", [0, 4])
def test_a_turn_within_a_curve_of_the_geometry_gives_an_octagon_away(tmp_path, corners):
    model = fan(circle(8))
    dims = [0 if i % 2 == 0 and corners else 1 for i in range(8)] + [2]
    nodes = "".join(
        f"{dim} {i} 0 1\n{i}\n{x} {y} 0\n"
        for i, (dim, (x, y)) in enumerate(zip(dims, model.points, strict=True), 1)
    )
    before, _, rest = msh(model).decode().partition("$Nodes\n")
    text = f"{before}$Nodes\n9 9 1 9\n{nodes}{rest[rest.index('$EndNodes') :]}"
    assert has_notice(read(tmp_path, text.encode())) == bool(corners)


@pytest.mark.parametrize(
    "name", ["baffled_channel", "conductor", "cook_membrane", "thermal_bridge"]
)
def test_the_examples_are_true_polygons(name):
    assert not has_notice(read_mesh(WORLD, ROOT / "examples" / f"{name}.msh"))
