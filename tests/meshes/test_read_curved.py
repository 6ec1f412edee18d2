"""Files with cells of order 2 to 4 give their very domain, or say that they do not."""

import itertools
import tempfile
from pathlib import Path

import meshio
import numpy as np
import pytest
from curved_cells import (
    bent,
    bent_volume,
    distance_from_the_bent_cube,
    jump,
    shuffled_grid,
    volume,
)
from curved_files import GMSH, VTK, lattice, medit, raised, vtk_legacy
from dolfinx import io
from mesh_files import FORMATS, Model, bar, cells_of, facets_where, msh, read
from support import WORLD, on_ranks

from meshes.curving import nodal_element
from meshes.domains import grid
from meshes.errors import InputError
from meshes.parallel import total
from meshes.read import read_mesh, read_tagged
from meshes.read.hdf5 import import_h5py
from meshes.refine import refine
from meshes.straighten import STRAIGHTENED, straightened

every_cell = pytest.mark.parametrize(("dim", "order"), list(itertools.product([2, 3], [2, 3, 4])))
every_dimension = pytest.mark.parametrize("dim", [2, 3])


def read_curved(folder, content, name="mesh.msh"):
    return read(folder, content, name, read_tagged, curved=True)


def cube(dim, order, convention=GMSH):
    """With cells of either orientation, and the side x = 1 in the group 7."""
    points, cells = shuffled_grid(dim)
    model = raised(Model(points, []).plus(dim, cells, [1]), lattice(convention, dim, order))
    return model.plus(dim - 1, facets_where(points, cells, lambda x: x[0] == 1), [7])


def bent_cube(dim, order, convention=GMSH):
    return cube(dim, order, convention).moved(lambda x: bent(x, order))


def nudged(model, point, step):
    return model.moved(lambda x: x + np.isclose(x, point).all(axis=1, keepdims=True) * step)


def assert_is_the_bent_cube(mesh, order):
    assert mesh.curving.order == order and mesh.features.is_approximate
    assert not mesh.features.notices
    volumes = mesh.volumes[: mesh.num_owned]
    assert total(WORLD, volumes) == pytest.approx(bent_volume(mesh.dim, order), rel=1e-13)


@every_cell
@pytest.mark.parametrize("form", FORMATS, ids=str)
def test_gmsh_files_stay_curved(tmp_path, dim, order, form):
    model = bent_cube(dim, order)
    twice = model.plus(dim, model.entities[0][1][::-3], [2])
    mesh = read_curved(tmp_path, msh(twice, *form))
    assert_is_the_bent_cube(mesh, order)
    assert jump(mesh) == 0 and distance_from_the_bent_cube(mesh, order) < 1e-14
    assert not mesh.is_curved[mesh.corners()[..., 0].max(axis=1) <= 0.5].any()


@every_cell
def test_lagrange_cells_of_vtk_stay_curved(tmp_path, dim, order):
    model = bent_cube(dim, order, VTK)
    for binary in (False, True):
        assert_is_the_bent_cube(read_curved(tmp_path, vtk_legacy(model, binary), "a.vtk"), order)
    by_gmsh = vtk_legacy(
        bent_cube(dim, order, GMSH if order > 2 else VTK), False, "Created by Gmsh"
    )
    assert_is_the_bent_cube(read_curved(tmp_path, by_gmsh, "a.vtk"), order)
    kind = "VTK_LAGRANGE_" + ["TRIANGLE", "TETRAHEDRON"][dim - 2]
    meshio.write_points_cells(tmp_path / "a.vtu", model.points, [(kind, model.entities[0][1])])
    assert_is_the_bent_cube(read_tagged(WORLD, tmp_path / "a.vtu", curved=True), order)


@every_dimension
@pytest.mark.parametrize("name", ["a.xdmf", "a.vtk", "a.inp", "a.vol", "a.post", "a.msh"])
def test_second_order_files_of_meshio_stay_curved(tmp_path, dim, name):
    import_h5py()  # meshio's own import of h5py can clash with DOLFINx's HDF5
    model = bent_cube(dim, 2, VTK)
    points = np.pad(model.points, ((0, 0), (0, 3 - dim)))
    content = meshio.Mesh(points, [(["triangle6", "tetra10"][dim - 2], model.entities[0][1])])
    options = {"a.xdmf": {"data_format": "XML"}, "a.msh": {"file_format": "gmsh22"}}
    meshio.write(tmp_path / name, content, **options.get(name, {}))
    assert_is_the_bent_cube(read_tagged(WORLD, tmp_path / name, curved=True), 2)


@every_cell
@pytest.mark.parametrize("name", ["a.mesh", "a.meshb"])
def test_medit_files_stay_curved(tmp_path, dim, order, name):
    usual = bent_cube(dim, order, VTK if order == 2 else GMSH)
    assert_is_the_bent_cube(read_curved(tmp_path, medit(usual, order, name), name), order)
    ordering = np.random.default_rng(0).permutation(lattice(GMSH, dim, order))
    points, cells = shuffled_grid(dim)
    model = raised(Model(points, []).plus(dim, cells, [1]), ordering)
    content = medit(model.moved(lambda x: bent(x, order)), order, name, ordering)
    assert_is_the_bent_cube(read_curved(tmp_path, content, name), order)


@every_cell
def test_a_dolfinx_mesh_comes_on_request_and_survives_xdmf(tmp_path, dim, order):
    mesh = read(tmp_path, bent_cube(dim, order), curved=True)
    assert mesh.curving is None and mesh.domain.geometry.cmaps[0].degree == order
    assert volume(mesh.domain) == pytest.approx(bent_volume(dim, order), rel=1e-13)
    on_the_side = mesh.facet_corners(mesh.facets(mesh.features.boundary_names["7"]))
    assert len(on_the_side) == 6 * dim - 10 and on_the_side[..., 0].min() == pytest.approx(1)
    with pytest.raises(InputError, match="refine_with_tags"):
        refine(mesh, np.array([0]))
    if order == 4:  # which DOLFINx cannot write
        return
    with io.XDMFFile(WORLD, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh.domain)
    assert_is_the_bent_cube(read_tagged(WORLD, tmp_path / "a.xdmf", curved=True), order)


@every_dimension
def test_straightening_gives_the_mesh_that_is_read_by_default(tmp_path, dim):
    mesh = straightened(read_curved(tmp_path, bent_cube(dim, 3)))
    twin = read_mesh(WORLD, tmp_path / "mesh.msh")
    assert mesh.features == twin.features and twin.features.notices == (STRAIGHTENED,)
    assert twin.curving is None and twin.features.is_approximate
    assert np.array_equal(mesh.corners(), twin.corners())
    assert np.array_equal(mesh.nodes(), twin.nodes()) and np.array_equal(mesh.sides, twin.sides)


@every_dimension
def test_orders_may_be_mixed(tmp_path, dim):
    points, cells = shuffled_grid(dim)
    model = Model(points, [])
    is_left = points[cells, 0].max(axis=1) <= 0.5
    for order, part in ((1, cells[is_left]), (2, cells[~is_left][::2]), (4, cells[~is_left][1::2])):
        own = raised(Model(model.points, []).plus(dim, part, [1]), lattice(GMSH, dim, order))
        model = Model(own.points, model.entities + own.entities)
    mesh = read_curved(tmp_path, model.moved(lambda x: bent(x, 2)))
    assert mesh.volumes.sum() == pytest.approx(bent_volume(dim, 2), rel=1e-13) and jump(mesh) == 0


def unsure_models():
    points, cells = shuffled_grid(2)
    square = Model(points, []).plus(2, cells, [1])
    incomplete = raised(square, lattice(GMSH, 2, 3)[:9])
    yield nudged(incomplete, (1, 1 / 6), [0.01, 0])
    yield raised(square, lattice(GMSH, 2, 5)).moved(lambda x: bent(x, 2))
    yield bent_cube(3, 3, VTK)  # in the wrong order for its format
    in_space = cube(2, 2).moved(lambda x: np.pad(x, ((0, 0), (0, 1))))
    yield nudged(in_space, (0.25, 0.5, 0), [0, 0, 0.01])


@pytest.mark.parametrize("model", list(unsure_models()))
def test_what_is_not_certain_is_straightened_with_the_notice(tmp_path, model):
    mesh = read_curved(tmp_path, model)
    assert mesh.curving is None and mesh.features.notices == (STRAIGHTENED,)


def test_a_face_may_bulge_between_straight_edges(tmp_path):
    model = nudged(cube(3, 3), (1, 1 / 3, 1 / 6), [0.01, 0, 0])
    mesh = read_curved(tmp_path, model)
    # The bubble 27 λ₀λ₁λ₂ has the mean 9/20, on a face of area 1/8.
    assert mesh.is_curved.sum() == 1 and mesh.volumes.sum() == pytest.approx(1 + 0.01 * 9 / 160)
    assert read(tmp_path, model).features.notices == (STRAIGHTENED,)


def test_nodes_that_slide_along_straight_edges_leave_the_mesh_straight(tmp_path):
    mesh = read_curved(tmp_path, nudged(cube(2, 2), (1, 0.25), [0, 0.125]))
    assert mesh.curving is None and not mesh.features.notices and not mesh.features.is_approximate


@pytest.mark.parametrize(
    ("node", "step", "more"),
    [((0.25, 0.5), 1e-6, 0), ((0.25, 0.5), 1e-3, 2), ((0.5, 0.25), 1e-6, 2), ((0, 0.25), 1e-6, 1)],
)
def test_small_displacements_count_only_on_boundaries_and_interfaces(tmp_path, node, step, more):
    model = bar()
    model = raised(Model(model.points, model.entities[:2]), lattice(GMSH, 2, 2))
    model = nudged(nudged(model, (1, 0.75), [0.05, 0]), node, step)
    mesh = read_curved(tmp_path, nudged(model, (0.75, 0.5), 1e-6))
    assert mesh.is_curved.sum() == 1 + more and jump(mesh) == 0


def test_a_curved_edge_of_contact_is_halved_and_opened(tmp_path):
    points, cells = grid((0, 0, 0), (2, 2, 3), 1, keep=lambda c: (c[2] != 1.5) | (c[0] == c[1]))
    model = raised(Model(points, []).plus(3, cells, [1]), lattice(GMSH, 3, 2))
    mesh = read_curved(tmp_path, model.moved(lambda x: x + 0.05 * x[:, [2]] ** 2 * [1, 0, 0]))
    assert mesh.num_global > len(cells) and "touch in only" in mesh.features.notices[0]
    assert mesh.volumes.sum() == pytest.approx(10, rel=1e-13) and jump(mesh) < 1e-15
    vertices = mesh.positions(np.arange(mesh.num_owned), np.eye(4)[:, 1:].copy())
    assert len(np.unique(mesh.nodes()[np.isclose(vertices, [1.1125, 1, 1.5]).all(axis=2)])) == 2


def test_inverted_cells_are_refused_unless_straightened(tmp_path):
    # The Jacobian at the corner (1, 0) vanishes when this node has moved by 1/8.
    assert read_curved(tmp_path, nudged(cube(2, 2), (1, 0.25), [-0.124, 0])).is_curved.sum() == 1
    model = nudged(cube(2, 2), (1, 0.25), [-0.126, 0])
    with pytest.raises(InputError, match=r"mesh.msh.*inverted.*1, .*\(0.83+, 0.16+7\).*= false"):
        read_curved(tmp_path, model)
    assert read(tmp_path, model).num_global == 8


def sheared_pair(height, shear):
    """A thin cell on a large one. The shear keeps areas, but lifts the ends of their chord."""
    points = np.array([(-1, 0), (1, 0), (0, height), (0, -2)], float)
    model = raised(Model(points, []).plus(2, [(0, 1, 2), (0, 1, 3)], [1]), lattice(GMSH, 2, 2))
    return model.moved(lambda x: x + shear * x[:, [0]] ** 2 * [0, 1])


def test_a_folded_straight_mesh_is_told_from_an_inverted_cell(tmp_path):
    assert read_curved(tmp_path, sheared_pair(0.2, 0.19)).volumes.sum() == pytest.approx(2.2)
    for shear in (0.2, 0.3):
        with pytest.raises(InputError, match=r"are valid, but.*folded or flat: 1,"):
            read_curved(tmp_path, sheared_pair(0.2, shear))
    # Here the straight mesh is fine, and the thin cell is inverted all over.
    with pytest.raises(InputError, match=r"inverted.*: 1,"):
        read_curved(tmp_path, sheared_pair(-0.2, -0.3))


def test_abaqus_elements_with_too_many_nodes_are_refused(tmp_path):
    model = bent_cube(2, 4)
    nodes = "".join(f"{i}, {x}, {y}\n" for i, (x, y) in enumerate(model.points, 1))
    rows = [", ".join(map(str, [i, *row + 1])) for i, row in enumerate(model.entities[0][1], 1)]
    text = f"*NODE\n{nodes}*ELEMENT, TYPE=CPS3\n" + "\n".join(rows) + "\n"
    with pytest.raises(InputError, match="more nodes than the type CPS3"):
        read(tmp_path, text.encode(), "a.inp")


def read_and_refined():
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for dim, order in [(2, 2), (2, 3), (3, 4)]:
            mesh = read_curved(Path(folder), bent_cube(dim, order))
            for _ in range(5 - dim):
                assert_is_the_bent_cube(mesh, order)
                centres = mesh.corners(slice(mesh.num_owned)).mean(axis=1)
                mesh = refine(mesh, np.flatnonzero(centres.min(axis=1) > 0.6))
            assert jump(mesh) < 1e-15 and distance_from_the_bent_cube(mesh, order) < 1e-14
            found.append([mesh.num_global, total(WORLD, mesh.is_curved[: mesh.num_owned])])
        # Two cells leave a rank empty.
        points, cells = grid((0.5, 0), (1, 0.5), 1 / 2)
        pair = raised(Model(points, []).plus(2, cells, [1]), lattice(GMSH, 2, 3))
        mesh = read(Path(folder), pair.moved(lambda x: bent(x, 3)), curved=True)
    return [*found, round(volume(mesh.domain), 12)]


@pytest.mark.slow
def test_curved_files_do_not_depend_on_the_ranks():
    assert on_ranks(3, read_and_refined) == read_and_refined()


@pytest.mark.parametrize("order", [3, 4])
def test_a_run_takes_needless_terms_out_of_the_maps_of_tetrahedra(tmp_path, order):
    """The map is quadratic, but for noise at the nodes within inner faces and cells."""
    nodes = lattice(GMSH, 3, order)
    model = raised(Model(bar(3).points, []).plus(3, cells_of(bar(3)), [1]), nodes)
    inner = np.unique(cells_of(model)[:, np.count_nonzero(nodes, axis=1) > 2])
    inner = inner[np.abs(model.points[inner] - 0.5).max(axis=1) < 0.499]
    model = model.moved(lambda x: x + 0.1 * np.roll(x, 1, axis=1) ** 2)
    model.points[inner] += np.random.default_rng(0).uniform(-1e-3, 1e-3, (len(inner), 3))
    (path := tmp_path / "noisy.msh").write_bytes(msh(model))

    mesh = read_tagged(WORLD, path, curved=True)
    quadratics = nodal_element(mesh.cell, 2).tabulate(0, mesh.curving.element.points)[0, ..., 0]
    w = mesh.curving.displacements
    assert quadratics @ np.linalg.pinv(quadratics) @ w == pytest.approx(w, abs=1e-13)
    assert jump(mesh) == 0
    as_given = read_mesh(WORLD, path, curved=True).domain.geometry.x
    assert np.abs(as_given[:, None] - model.points[inner]).max(axis=2).min(axis=0).max() < 1e-13
