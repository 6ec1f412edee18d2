"""Marking and refinement."""

import basix
import numpy as np
import pytest
from support import WORLD, benchmark, box_sides, halves, on_ranks, unit_box

from meshes import marking
from meshes.domains import coarse_mesh, fan, fichera, grid, lshape
from meshes.errors import InputError
from meshes.parallel import anywhere, largest
from meshes.refine import refine, refine_carrying
from numerics.spaces import cellwise


def test_doerfler_marks_a_smallest_set_and_its_ties():
    values = np.random.default_rng(0).random(500) ** 8
    for theta in (1e-9, 0.3, 0.99):
        marked = marking.bulk(WORLD, values, theta)
        held, goal = np.sum(values[marked] ** 2), theta * np.sum(values**2)
        assert held - values[marked].min() ** 2 < goal <= held
        assert values[marked].min() > values[~marked].max()
    assert marking.bulk(WORLD, np.array([1, 1 + 1e-12, 0.1]), 0.1).tolist() == [True, True, False]
    assert marking.bulk(WORLD, np.array([1, 1e-30, 0]), 1).all()


def test_maximum_marks_by_the_largest_indicator():
    indicators = cellwise(unit_box(2, 1), np.array([1.0, 0.4]))
    assert [len(marking.maximum(indicators, theta)) for theta in (0.4, 0.5, 1)] == [2, 1, 1]


def refinement_towards_a_corner():
    """Per mesh: whether a tag or a carried value is wrong, and the imbalance of the load."""
    squares = coarse_mesh(
        WORLD, *grid((0, 0), (1, 1), 0.5, rectangles=True), regions=halves, boundary=box_sides
    )
    results = []
    for mesh, count in (
        (unit_box(2, 2, regions=halves), 9),
        (unit_box(3, 2, regions=halves), 3),
        (squares, 3),
    ):
        values = mesh.corners() if mesh.is_simplex else None
        for level in range(count):
            distances = mesh.corners(slice(mesh.num_owned)).min(axis=1).max(axis=1)
            near = distances < (0.7**level if mesh.is_simplex else 2)
            mesh, values = refine_carrying(mesh, np.flatnonzero(near), values)
        midpoints = mesh.corners()[:, basix.topology(mesh.cell)[-2]].mean(axis=2)
        outside = np.isclose(np.abs(midpoints - 0.5).max(axis=2), 0.5)
        expected = np.where(
            outside, box_sides(midpoints.reshape(-1, mesh.dim).T).reshape(outside.shape), -1
        )
        wrong = (mesh.sides != expected).any() or (
            mesh.regions != halves(mesh.corners().mean(axis=1).T)
        ).any()
        wrong |= values is not None and not np.allclose(values, mesh.corners())
        wrong |= mesh.domain.geometry.dim != mesh.dim
        results.append(
            [anywhere(WORLD, wrong), largest(WORLD, mesh.num_owned) * WORLD.size / mesh.num_global]
        )
    return results


def test_refinement_keeps_tags_and_values_and_balances_the_load():
    for wrong, imbalance in refinement_towards_a_corner() + on_ranks(
        3, refinement_towards_a_corner
    ):
        assert not wrong
        assert imbalance < 1.2


def test_rectangles_are_refined_uniformly_only():
    with pytest.raises(InputError, match="only uniformly"):
        refine(benchmark("sine_rectangles").mesh, np.array([0]))


def test_cells_that_share_only_a_vertex_are_separate_parts():
    mesh = coarse_mesh(
        WORLD, [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 1)], [(0, 1, 2), (0, 3, 4), (1, 2, 5)]
    )
    assert sorted(np.bincount(mesh.components)) == [1, 2]


def counts_with_tied_edges():
    """Equilateral and right triangles, and tetrahedra, refined in three systems of units."""
    angles = np.arange(6) * np.pi / 3
    counts = []
    for points, cells in (
        fan((0, 0), np.c_[np.cos(angles), np.sin(angles)], closed=True),
        lshape(),
        fichera(),
    ):
        for unit in (1, 1e-3, 7):
            mesh = coarse_mesh(WORLD, unit * points, cells)
            for _ in range(9 - 2 * mesh.dim):
                x = mesh.corners(slice(mesh.num_owned)).mean(axis=1) / unit
                mesh = refine(
                    mesh, np.flatnonzero(np.sin(x @ np.array([37.1, 21.7, 9.3])[: mesh.dim]) > 0.7)
                )
            counts.append(mesh.num_global)
    return counts


@pytest.mark.slow
def test_refinement_depends_on_neither_units_nor_ranks():
    counts = counts_with_tied_edges()
    assert counts[::3] == counts[1::3] == counts[2::3]
    assert on_ranks(4, counts_with_tied_edges) == counts
