"""Gmsh files as people have them: each equals its clean twin, or is refused with the cause."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from mesh_files import FORMATS, Model, bar, cells_of, layout, msh, read, slit, with_side
from support import ROOT, WORLD

from meshes.domains import grid
from meshes.errors import InputError
from meshes.read import read_mesh
from meshes.refine import refine

every_format = pytest.mark.parametrize("form", FORMATS, ids=str)
every_dimension = pytest.mark.parametrize("dim", [2, 3])


def num_vertices(mesh):
    return mesh.index_map(0).size_global


def second_order(model, bulge=0.0):
    """The model with nodes on the edges; those on x = 1 move outwards."""
    edges = {2: [(0, 1)], 3: [(0, 1), (1, 2), (2, 0)]}
    edges[4] = [*edges[3], (0, 3), (2, 3), (1, 3)]
    points, entities = model.points, []
    for dim, rows, groups in model.entities:
        middles = model.points[rows[:, edges[rows.shape[1]]]].mean(axis=2)
        middles[middles[..., 0] == 1, 0] += bulge
        added = len(points) + np.arange(middles[..., 0].size).reshape(len(rows), -1)
        points = np.vstack([points, middles.reshape(-1, points.shape[1])])
        entities.append((dim, np.hstack([rows, added]), groups))
    return Model(points, entities, model.names)


def test_a_file_written_by_gmsh():
    mesh = read_mesh(WORLD, ROOT / "examples" / "heat_sink.msh")
    areas = np.bincount(mesh.regions, mesh.geometry.volumes)
    assert mesh.features.region_names["fins"] == (2,)
    assert areas == pytest.approx([0, 40e-3 * 4e-3, 4 * 4e-3 * 20e-3])
    (chip,) = layout(mesh, [], ["chip"])
    assert np.all(np.abs(chip) <= [8e-3, 0]) and len(chip) == 6
    assert not mesh.features.notices


@every_format
@every_dimension
def test_groups_arrive_by_name_and_by_a_number_used_in_two_dimensions(tmp_path, form, dim):
    mesh = read(tmp_path, msh(bar(dim), *form))
    soft, hard, left, right = map(np.array, layout(mesh))
    assert len(soft) == len(hard) == mesh.num_global / 2 == {2: 4, 3: 24}[dim]
    assert soft[:, 0].max() < 0.5 < hard[:, 0].min()
    assert left[:, 0].tolist() == [0] * (6 * dim - 10) and set(right[:, 0]) == {1}
    assert layout(mesh, "12", "12") == layout(mesh)
    assert (mesh.dim, mesh.region_tags, mesh.boundary_tags) == (dim, (1, 2), (0, 1, 2))
    assert not mesh.features.notices


@every_format
def test_numbering_orientation_and_unused_nodes_do_not_matter(tmp_path, form):
    model, rng = bar(), np.random.default_rng(0)
    entities = [(dim, rng.permuted(rows, axis=1), groups) for dim, rows, groups in model.entities]
    # One unused node lies off the plane, and one on top of a used node.
    points = np.vstack([np.pad(model.points, ((0, 0), (0, 1))), [7, 7, 7], [0, 0, 0]])
    labels = rng.permutation([0, 2**31 - 1, *range(5, 900, 100)])
    mesh = read(tmp_path, msh(Model(points, entities, model.names), *form, labels))
    assert layout(mesh) == layout(read(tmp_path, model))
    assert num_vertices(mesh) == 9 and not mesh.features.notices


@every_format
def test_groups_may_be_missing_or_nameless(tmp_path, form):
    model = bar()
    nameless = read(tmp_path, msh(replace(model, names={}), *form))
    assert layout(nameless, "12", "12") == layout(read(tmp_path, model))
    bare = read(tmp_path, msh(Model(model.points, [(*e[:2], []) for e in model.entities]), *form))
    assert (bare.num_global, bare.region_tags, bare.boundary_tags) == (8, (0,), (0,))
    partial = replace(model, entities=[(*model.entities[0][:2], []), *model.entities[1:]])
    assert read(tmp_path, msh(partial, *form)).region_tags == (0, 2)


@every_format
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_are_text(tmp_path, form, encoding):
    names = {(2, 1): "Kühl körper", (2, 2): "it's 50% $x", (1, 1): "Kühl körper", (1, 2): "côté"}
    data = msh(replace(bar(), names=names), *form)
    for name in names.values():
        data = data.replace(name.encode(), name.encode(encoding))
    mesh, (*regions, left, right) = read(tmp_path, data), names.values()
    assert layout(mesh, regions, [left, right]) == layout(read(tmp_path, bar()))
    assert ["Windows-1252" in n for n in mesh.features.notices] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_windows_text(tmp_path, version, encoding):
    text = msh(bar(), version).decode().replace("\n", "\r\n").rstrip()
    assert layout(read(tmp_path, text.encode(encoding), "A.MSH")) == layout(read(tmp_path, bar()))


@every_format
def test_groups_may_overlap(tmp_path, form):
    model = bar()
    entities = [(dim, rows, [7, *groups]) for dim, rows, groups in model.entities]
    mesh = read(tmp_path, msh(replace(model, entities=entities), *form))
    soft, hard, left, right = layout(read(tmp_path, model))
    assert mesh.num_global == 8 and layout(mesh) == [soft, hard, left, right]
    assert layout(mesh, "7", "7") == [sorted(soft + hard), sorted(left + right)]


@every_format
def test_tagged_points_and_interior_lines_leave_the_boundary_alone(tmp_path, form):
    model = with_side(bar(), 3, "middle", lambda x: x[0] == 0.5).plus(0, [[0]], [1], "corner")
    mesh = read(tmp_path, msh(model, *form))
    assert layout(mesh) == layout(read(tmp_path, bar())) and mesh.boundary_tags == (0, 1, 2)
    names = mesh.features.boundary_names
    assert (
        names["corner"] == ()
        and len(names["middle"]) == 1
        and not len(mesh.facets(names["middle"]))
    )


@every_dimension
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-6, 1)])
def test_size_and_position_do_not_matter(tmp_path, dim, scale, shift):
    mesh = read(tmp_path, second_order(bar(dim)).moved(lambda x: scale * x + shift))
    assert mesh.geometry.volumes.sum() == pytest.approx(scale**dim, rel=1e-8, abs=0)
    assert not mesh.features.notices


def test_thin_cells_are_not_taken_for_flat_ones(tmp_path):
    mesh = read(tmp_path, bar(3).moved(lambda x: x * [1, 1e-6, 1e-6]))
    assert mesh.num_global == 48 and not mesh.features.notices


def test_a_raised_plane_is_two_dimensional(tmp_path):
    mesh = read(tmp_path, bar().moved(lambda x: np.column_stack([x, np.full(len(x), 2.5)])))
    assert layout(mesh) == layout(read(tmp_path, bar())) and "z = 2.5" in mesh.features.notices[0]


@every_dimension
@pytest.mark.parametrize("bulge", [0, 0.01])
def test_second_order_cells_are_straightened_with_a_notice_if_curved(tmp_path, dim, bulge):
    mesh = read(tmp_path, second_order(bar(dim), bulge))
    assert layout(mesh) == layout(read(tmp_path, bar(dim))) and num_vertices(mesh) == 3**dim
    assert ["straightened domain" in n for n in mesh.features.notices] == [True] * (bulge > 0)


@pytest.mark.parametrize(
    ("offset", "touches"),
    [((2, 0), False), ((1, 1), True), ((1, 1, 1), True), ((1, 1, 0), True)],
)
def test_parts_without_a_common_facet_share_no_node(tmp_path, offset, touches):
    dim = len(offset)
    points, cells = grid(
        (0,) * dim, (3,) * dim, 1, keep=lambda c: (c < 1).all(0) | (offset == c.T // 1).all(1)
    )
    mesh = read(tmp_path, Model(points, []).plus(dim, cells, [1]))
    assert num_vertices(mesh) == 2 * 2**dim and set(mesh.components) == {0, 1}
    assert ["touch in only" in n for n in mesh.features.notices] == [True] * touches


def test_an_edge_of_contact_opens_even_if_both_its_ends_are_joined(tmp_path):
    # Two slabs are joined by two cubes that touch in the edge x = y = 1.
    points, cells = grid((0, 0, 0), (2, 2, 3), 1, keep=lambda c: (c[2] != 1.5) | (c[0] == c[1]))
    model = with_side(Model(points, []).plus(3, cells, [1]), 1, "cut", lambda x: x[0] == 0)
    mesh = read(tmp_path, model)
    assert mesh.geometry.volumes.sum() == pytest.approx(10)
    assert len(mesh.facets([1])) == 10
    fine = refine(mesh, np.arange(mesh.num_owned))
    assert np.all(fine.domain.geometry.x == [1, 1, 1.5], axis=1).sum() == 2


def test_coincident_nodes_stay_a_crack(tmp_path):
    mesh = read(tmp_path, slit())
    assert num_vertices(mesh) == len(mesh.boundary) == 7
    (notice,) = mesh.features.notices
    assert "coincident nodes, the first at (-1, 0)" in notice and "crack" in notice


def test_hanging_nodes_are_pointed_out(tmp_path):
    points = np.array([(0, 0), (0, 2), (-1, 1), (0, 1), (1, 1)], float)
    mesh = read(tmp_path, Model(points, []).plus(2, [(0, 1, 2), (0, 3, 4), (3, 1, 4)], [1]))
    assert "hanging nodes, the first at (0, 1)" in mesh.features.notices[0]


def quadrilaterals(skew):
    points, cells = grid((0, 0), (2, 1), 1, rectangles=True)
    points = points @ [[1, 0], [0.3, 1]]
    points[0, 0] += skew
    return Model(points, []).plus(2, cells[:, [0, 1, 3, 2]], [1]).plus(1, [(4, 5)], [3], "right")


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_parallelograms_are_judged_by_a_relative_tolerance(tmp_path, scale):
    mesh = read(tmp_path, quadrilaterals(1e-11).moved(lambda x: scale * x))
    assert not mesh.is_simplex and mesh.geometry.volumes / scale**2 == pytest.approx([1, 1])
    assert layout(mesh, [], ["right"]) == [[pytest.approx([2.15 * scale, 0.5 * scale])]]
    with pytest.raises(InputError, match="quadrilaterals that are not parallelograms"):
        read(tmp_path, quadrilaterals(1e-4).moved(lambda x: scale * x))


def centre_moved_to(point):
    return bar().moved(lambda x: np.where((x == 0.5).all(axis=1, keepdims=True), point, x))


CUBE = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
FAULTS = {
    "mixed cell types: quadrilateral and triangle": quadrilaterals(0).plus(2, [(0, 1, 2)], [1]),
    "cells of type hexahedron": Model(CUBE, []).plus(3, [(0, 4, 6, 2, 1, 5, 7, 3)], [1]),
    "surface in 3D": bar().moved(lambda x: np.column_stack([x, x[:, 0] * x[:, 1]])),
    r"zero volume .* at \(0.3333333, 0\)": centre_moved_to([0.5, 0]),
    "zero volume": bar(3).plus(3, [(0, 1, 3, 4)], [1]),
    "cells overlap": centre_moved_to([0.9, 0.1]),
    "not finite": centre_moved_to([np.nan, 0]),
    "no 2D or 3D cells.* Physical Surface": replace(bar(), entities=bar().entities[2:]),
    "the file is empty": b"",
    "format 3": msh(bar(), "3"),
    "node 9, which is missing": msh(bar(), "2.2").replace(b"\n9 1.0 1.0", b"\n10 1.0 1.0"),
    "node 1 twice": msh(bar(), labels=[1, *range(1, 9)]),
    "damaged": msh(bar()).replace(b"0.5", b"0,5"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named_with_the_file(tmp_path, fault):
    with pytest.raises(InputError, match=f"mesh.msh.*{fault}"):
        read(tmp_path, FAULTS[fault])


@every_format
def test_every_truncation_is_refused(tmp_path, form):
    data = msh(bar(), *form)
    for length in range(1, len(data) - 1, 3):
        with pytest.raises(InputError, match=r"mesh\.msh.*(truncated|format)"):
            read(tmp_path, data[:length])


@every_format
def test_damaged_bytes_give_a_mesh_or_a_refusal(tmp_path, form):
    data, rng = np.frombuffer(msh(bar(), *form), np.uint8), np.random.default_rng(1)
    refused = 0
    for _ in range(150):
        damaged = data.copy()
        damaged[rng.integers(len(data), size=2)] = rng.choice([*b"0123456789-. \n$e", 0, 255], 2)
        try:
            assert 0 < read(tmp_path, damaged.tobytes()).num_global <= len(cells_of(bar()))
        except InputError as error:
            assert "mesh.msh" in str(error)
            refused += 1
    assert 0 < refused < 150


def test_missing_files_and_unknown_endings(tmp_path):
    with pytest.raises(InputError, match=r"there is no file .*gone\.msh"):
        read_mesh(WORLD, tmp_path / "gone.msh")
    with pytest.raises(InputError, match="is a directory"):
        read_mesh(WORLD, tmp_path)
