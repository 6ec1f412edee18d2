"""A DOLFINx mesh of higher order keeps its very domain: split, put together again, or refined."""

import itertools

import basix
import numpy as np
import pytest
from curved_cells import bent, bent_volume, distance_from_the_bent_cube, jump, straight_grid, volume
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from support import WORLD, on_ranks

from meshes.errors import InputError
from meshes.parallel import total
from meshes.refine import refine
from meshes.straighten import straightened
from meshes.user_meshes import curved_domain, refine_with_tags, with_numbered_groups

VARIANTS = [basix.LagrangeVariant.equispaced, basix.LagrangeVariant.gll_warped]
every_cell = pytest.mark.parametrize(("dim", "order"), list(itertools.product([2, 3], [2, 3, 4])))


def of_order(straight, order, motion, variant=VARIANTS[0]):
    cmap = fem.coordinate_element(straight.topology.cell_type, order, int(variant))
    domain = fem.interpolate_geometry(straight, cmap)
    x = domain.geometry.x[:, : domain.topology.dim]
    x[:] = motion(x)
    return domain


def bent_cube(dim, order, variant=VARIANTS[0], **options):
    return of_order(straight_grid(dim, **options), order, lambda x: bent(x, order), variant)


def right_side(domain):
    dim = domain.topology.dim
    facets = dolfinx_mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] > 1 - 1e-9)
    return dolfinx_mesh.meshtags(domain, dim - 1, facets, np.full(len(facets), 7, np.int32))


@every_cell
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_mesh_splits_into_a_straight_one_and_a_continuous_displacement(dim, order, variant):
    domain = bent_cube(dim, order, variant)
    mesh = with_numbered_groups(domain, None, right_side(domain))
    assert mesh.domain.topology._cpp_object is domain.topology._cpp_object
    assert mesh.domain.geometry.cmaps[0].degree == 1 and mesh.features.is_approximate
    assert mesh.is_curved.any() and not mesh.is_curved[mesh.corners()[..., 0].max(1) <= 0.5].any()
    assert mesh.volumes.sum() == pytest.approx(bent_volume(dim, order), rel=1e-13)
    assert jump(mesh) == 0 and distance_from_the_bent_cube(mesh, order) < 1e-14

    again = curved_domain(mesh)
    assert again.topology._cpp_object is domain.topology._cpp_object
    assert volume(again) == pytest.approx(bent_volume(dim, order), rel=1e-13)


@every_cell
def test_only_rounding_counts_as_straight(dim, order):
    far = of_order(straight_grid(dim), order, lambda x: 0.3 * x + 1e3, VARIANTS[1])
    mesh = with_numbered_groups(far, None, None)
    assert mesh.curving is None and not mesh.features.is_approximate
    assert curved_domain(mesh) is mesh.domain and straightened(mesh) is mesh
    assert refine_with_tags(far, np.array([0]))[0].geometry.cmaps[0].degree == order
    nearly = of_order(straight_grid(dim), order, lambda x: x + 1e-12 * x**2)
    assert with_numbered_groups(nearly, None, None).is_curved.all()


def near_a_corner(mesh):
    centres = mesh.corners(slice(mesh.num_owned)).mean(axis=1)
    return np.flatnonzero(np.linalg.norm(centres - 1, axis=1) < 0.45)


def refined_by_the_user(dim, order, **options):
    domain = bent_cube(dim, order, VARIANTS[1], **options)
    tags = right_side(domain)
    for _ in range(5 - dim):
        marked = near_a_corner(with_numbered_groups(domain, None, tags))
        domain, _, tags = refine_with_tags(domain, marked, facet_tags=tags)
    mesh = with_numbered_groups(domain, None, tags)
    assert domain.geometry.cmaps[0].degree == order and jump(mesh) == 0
    assert volume(domain) == pytest.approx(bent_volume(dim, order), rel=1e-13)
    assert distance_from_the_bent_cube(mesh, order) < 1e-14
    return mesh.num_global


@every_cell
def test_refining_a_users_mesh_keeps_its_order_tags_and_domain(dim, order):
    assert refined_by_the_user(dim, order) > 3 * {2: 8, 3: 48}[dim]


def refined_by_the_solver(dim, order, **options):
    domain = bent_cube(dim, order, **options)
    mesh = with_numbered_groups(domain, None, right_side(domain))
    for _ in range(6 - dim):
        mesh = refine(mesh, near_a_corner(mesh))
    exact = pytest.approx(bent_volume(dim, order), rel=1e-13)
    assert total(WORLD, mesh.volumes[: mesh.num_owned]) == exact
    assert volume(curved_domain(mesh)) == exact
    assert jump(mesh) < 1e-15 and distance_from_the_bent_cube(mesh, order) < 1e-14
    return [mesh.num_global, total(WORLD, mesh.is_curved[: mesh.num_owned])]


@every_cell
def test_all_levels_have_the_same_domain(dim, order):
    cells, curved = refined_by_the_solver(dim, order)
    assert {2: 8, 3: 48}[dim] < curved < cells


def test_straightening_drops_the_curving_with_a_notice():
    mesh = straightened(with_numbered_groups(bent_cube(2, 2), None, None).pulled_back)
    assert mesh.curving is None and mesh.features.is_approximate and not mesh.is_pulled_back
    assert ["straightened domain" in notice for notice in mesh.features.notices] == [True]


def refusal():
    def dented(x):
        return np.where(np.isclose(x, [1, 0.25]).all(axis=1, keepdims=True), [0.6, 0.25], x)

    with pytest.raises(InputError, match=r"inverted.*: 1, the first at \(0.83+, 0.1") as caught:
        with_numbered_groups(of_order(straight_grid(2), 2, dented), None, None)
    return str(caught.value)


def test_what_is_inverted_or_unsupported_is_refused():
    refusal()
    squares = dolfinx_mesh.create_unit_square(WORLD, 1, 1, dolfinx_mesh.CellType.quadrilateral)
    for domain in (bent_cube(2, 5), of_order(squares, 2, lambda x: x)):
        with pytest.raises(InputError, match="triangles or tetrahedra of order 4"):
            with_numbered_groups(domain, None, None)
        with pytest.raises(InputError, match="triangles or tetrahedra of order 4"):
            refine_with_tags(domain, np.array([0]))


def all_refinements():
    found = [refusal()]
    for (dim, order), ghosts in itertools.product([(2, 2), (2, 4), (3, 3)], [False, True]):
        found += [
            refined_by_the_user(dim, order, ghosts=ghosts),
            refined_by_the_solver(dim, order, ghosts=ghosts),
        ]
    # All cells start on one rank.
    return [*found, *(f(2, 3, spread=False) for f in (refined_by_the_user, refined_by_the_solver))]


@pytest.mark.slow
def test_curved_refinement_does_not_depend_on_the_ranks():
    assert on_ranks(3, all_refinements) == all_refinements()
