"""Points are found on every level, with the facets that hold them and the angles round them."""

import itertools

import numpy as np
import pytest
from support import WORLD, on_ranks, unstructured

from meshes.domains import coarse_mesh, grid
from meshes.location import angles, is_on_crack, locate, nearest_on_boundary, snapped
from meshes.parallel import total
from meshes.refine import refine

SHAPES = ["triangles", "tetrahedra", "parallelograms"]


def skewed(shape):
    """A unit box under the map x ↦ A x + b, which no float represents; with A and b."""
    dim = 3 if shape == "tetrahedra" else 2
    if shape == "parallelograms":
        points = grid((0, 0), (1, 1), 1 / 2)[0]
        points = points[np.lexsort(points.T)]
        cells = np.add.outer([0, 1, 3, 4], [0, 1, 3, 4])
    else:
        points, cells = unstructured(dim, 2 if dim == 3 else 4)
    rng = np.random.default_rng(1)
    A, b = np.eye(dim) + rng.uniform(-0.4, 0.4, (dim, dim)), rng.uniform(-7, 7, dim)
    return coarse_mesh(WORLD, points @ A.T + b, cells), A, b


def filled(mesh, point, metric=None):
    """The share of the full angle that the cells fill at a point."""
    return total(WORLD, angles(mesh, locate(mesh, point), metric)) / (2 * np.pi * (mesh.dim - 1))


def check_levels(shape, count):
    coarse, A, b = skewed(shape)
    rng = np.random.default_rng(2)
    # In the metric A Aᵀ the domain is the unit box again.
    for box in itertools.combinations_with_replacement([0, 0.5, 1 / 3], coarse.dim):
        meant = A @ box + b
        point = snapped(coarse, meant + rng.uniform(-4e-15, 4e-15, coarse.dim))
        assert np.linalg.norm(point - meant) < 1e-13
        mesh = coarse
        for _ in range(count if mesh.is_simplex else 3):
            found = locate(mesh, point)
            assert filled(mesh, point, A @ A.T) == pytest.approx(0.5 ** box.count(0), abs=1e-7)
            assert not is_on_crack(mesh, found)
            images = mesh.geometry.jacobians[found.cells] @ found.coordinates[..., None]
            assert np.allclose(mesh.corners(found.cells)[:, 0] + images[..., 0], point, 0, 1e-13)
            is_outer = found.on_facets & (mesh.sides[found.cells] > 0)
            assert (total(WORLD, is_outer) > 0) == (0 in box)
            mesh = refine(mesh, found.cells if mesh.is_simplex else np.arange(mesh.num_owned))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_snapped_point_fills_its_angle_on_every_level(shape):
    check_levels(shape, 3)


def test_cells_that_disagree_by_rounding_make_no_crack():
    mesh, A, b = skewed("triangles")
    found = locate(mesh, snapped(mesh, A @ [0.5, 0.5] + b))
    assert found.on_facets.sum(axis=1).tolist() == [2] * len(found.cells)
    found.on_facets[0, found.on_facets[0].argmax()] = False
    assert not is_on_crack(mesh, found)


def deep_levels():
    for shape in SHAPES:
        check_levels(shape, 7)
    return True


@pytest.mark.slow
def test_points_are_found_after_many_refinements_on_three_ranks():
    assert on_ranks(3, deep_levels)


def test_the_angles_of_one_triangle():
    mesh = coarse_mesh(WORLD, [(0, 0), (3**0.5, 0), (0, 1)], [(0, 1, 2)])
    shares = {(0, 0): 1 / 4, (3**0.5, 0): 1 / 12, (0, 1): 1 / 6, (1, 0): 1 / 2, (0.1, 0.1): 1}
    for point, share in (shares | {(1, 1): 0}).items():
        assert filled(mesh, np.array(point)) == pytest.approx(share)


def test_only_points_that_all_but_meet_the_mesh_are_moved():
    mesh = coarse_mesh(WORLD, [(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
    for typed, meant in [((1 + 1e-7, -1e-7), (1, 0)), ((0.25, -1e-7), (0.25, 0))]:
        assert snapped(mesh, np.array(typed)) == pytest.approx(meant, abs=1e-15)
    for typed in [(0.25, 1e-12), (0.25, -1e-5), (2, 0)]:
        assert tuple(snapped(mesh, np.array(typed))) == typed
    for typed, nearest in [((1, 1), (0.5, 0.5)), ((3, -1), (1, 0))]:
        assert nearest_on_boundary(mesh, np.array(typed)) == pytest.approx(nearest)
