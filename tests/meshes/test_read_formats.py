"""Formats other than Gmsh's give the same mesh and groups."""

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import io
from dolfinx import mesh as dolfinx_mesh
from mesh_files import bar, layout, read
from support import WORLD, mpirun

from meshes.errors import InputError
from meshes.read import read_mesh
from meshes.read.hdf5 import import_h5py

import_h5py()  # before meshio imports it to write files

SIMPLICES = ["vertex", "line", "triangle", "tetra"]


def as_meshio(model, array, dims=range(4), **further):
    entities = [entity for entity in model.entities if entity[0] in dims]
    return meshio.Mesh(
        np.pad(model.points, ((0, 0), (0, 3 - model.points.shape[1]))),
        [(SIMPLICES[dim], rows) for dim, rows, _ in entities],
        cell_data={array: [np.full(len(rows), groups[0]) for _, rows, groups in entities]},
        **further,
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("a.xdmf", "gmsh:physical", {}),
        ("a.xdmf", "anything", {"data_format": "XML"}),
        ("a.vtu", "CellEntityIds", {}),
        ("a.vtk", "anything", {}),
        ("a.mesh", "medit:ref", {}),
        ("a.meshb", "medit:ref", {}),
    ],
)
def test_files_of_meshio(tmp_path, dim, name, array, options):
    meshio.write(tmp_path / name, as_meshio(bar(dim), array), **options)
    assert layout(read_mesh(WORLD, tmp_path / name), "12", "12") == layout(read(tmp_path, bar(dim)))


def test_facets_in_a_file_of_their_own(tmp_path):
    cells, facets = tmp_path / "cells.xdmf", tmp_path / "facets.xdmf"
    meshio.write(cells, as_meshio(bar(), "name_to_read", [2]))
    meshio.write(facets, as_meshio(bar(), "name_to_read", [1]))
    assert layout(read_mesh(WORLD, cells, facets), "12", "12") == layout(read(tmp_path, bar()))
    meshio.write(facets, as_meshio(bar().moved(lambda x: 2 * x), "name_to_read", [1]))
    with pytest.raises(InputError, match=r"facets\.xdmf.*not those of the mesh"):
        read_mesh(WORLD, cells, facets)
    cells.with_suffix(".h5").unlink()
    with pytest.raises(InputError, match=r"cells\.h5' is missing"):
        read_mesh(WORLD, cells)


@pytest.mark.parametrize("name", ["a.xdmf", "a.med"])
def test_hdf5_files_can_be_read_after_petsc_has_loaded(tmp_path, name):
    content = as_meshio(bar(), "tags", [2])
    cells = np.vstack([block.data for block in content.cells])
    meshio.write_points_cells(tmp_path / name, content.points, [("triangle", cells)])
    script = (
        "import sys, solvers, dolfinx.fem.petsc, meshes.read, mpi4py\n"
        "print(meshes.read.read_mesh(mpi4py.MPI.COMM_WORLD, sys.argv[1]).num_global)"
    )
    assert mpirun(1, "-c", script, tmp_path / name).stdout.split() == ["8"]


def test_among_several_arrays_none_is_guessed(tmp_path):
    content = as_meshio(bar(), "paint")
    content.cell_data["owner"] = [3 - tags for tags in content.cell_data["paint"]]
    meshio.write(tmp_path / "a.vtu", content)
    mesh = read_mesh(WORLD, tmp_path / "a.vtu")
    found = layout(mesh, ["paint=1", "owner=1"], ["owner=2", "paint=2"])
    assert found == layout(read(tmp_path, bar())) and "1" not in mesh.features.region_names


def test_zero_negative_and_huge_numbers_are_groups_too(tmp_path):
    content = as_meshio(bar(), "region")
    for tags, number in zip(content.cell_data["region"], (0, -4, 0, 2**40), strict=True):
        tags[:] = number
    meshio.write(tmp_path / "a.vtu", content)
    found = layout(read_mesh(WORLD, tmp_path / "a.vtu"), ["0", "-4"], ["0", str(2**40)])
    assert found == layout(read(tmp_path, bar()))


def write_with_dolfinx(path, domain, encoding, second_set=False):
    dim = domain.topology.dim
    with io.XDMFFile(WORLD, path, "w", encoding) as file:
        file.write_mesh(domain)
        sets = [("cells", dim, 1), ("facets", dim - 1, 1), ("corners", 0, 1)]
        for name, entity_dim, first in sets + [("others", dim - 1, 2)] * second_set:
            domain.topology.create_connectivity(entity_dim, dim)
            entities = np.arange(domain.topology.index_map(entity_dim).size_local, dtype=np.int32)
            x = dolfinx_mesh.compute_midpoints(domain, entity_dim, entities)[:, 0]
            chosen = (entity_dim == dim) | (np.abs(x - 0.5) > 0.499)
            values = np.where(x < 0.5, first, 3 - first).astype(np.int32)
            tags = dolfinx_mesh.meshtags(domain, entity_dim, entities[chosen], values[chosen])
            tags.name = name
            file.write_meshtags(tags, domain.geometry)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
def test_xdmf_of_dolfinx(tmp_path, dim, encoding):
    twin = read(tmp_path, bar(dim))
    write_with_dolfinx(tmp_path / "a.xdmf", twin.domain, encoding)
    assert layout(read_mesh(WORLD, tmp_path / "a.xdmf"), "12", "12") == layout(twin)
    write_with_dolfinx(tmp_path / "b.xdmf", twin.domain, encoding, second_set=True)
    assert layout(read_mesh(WORLD, tmp_path / "b.xdmf"), "12", ["facets=1", "others=1"]) == layout(
        twin
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_second_order_cells_of_dolfinx(tmp_path, cell):
    dim = 3 if cell == "tetrahedron" else 2
    element = basix.ufl.element("P", cell, 2, shape=(dim,))
    points = element.basix_element.points
    domain = dolfinx_mesh.create_mesh(WORLD, [np.arange(len(points))], ufl.Mesh(element), points)
    write_with_dolfinx(tmp_path / "a.xdmf", domain, io.XDMFFile.Encoding.HDF5)
    mesh = read_mesh(WORLD, tmp_path / "a.xdmf")
    assert mesh.geometry.volumes == pytest.approx([basix.cell.volume(mesh.cell)])
    assert layout(mesh, [], "1")[0][0][0] == 0 and not mesh.features.notices


ABAQUS = """*Heading
** As Abaqus/CAE writes it
*Part, name=Part-1
*Node
 1, 0., 0.
 2, 0.5, 0.
 3, 1., 0.
11, 0., 1.
12, 0.5, 1.
13, 1., 1.
*Element, type=DC2D3
1, 1, 2, 12
2, 1, 12, 11
*ELEMENT, TYPE=CPE3, ELSET=Hard
7, 2, 3, 13
8, 2, 13, 12
*Elset, elset=Set-1, generate
1, 2, 1
*Elset, elset="the whole"
set-1, HARD
*End Part
*Assembly, name=Assembly
*Instance, name=Part-1-1, part=Part-1
*End Instance
*Nset, nset=Set-1, instance=Part-1-1
1, 11
*Elset, elset=Set-1, instance=Part-1-1
2,
*Elset, elset=_right_S2, internal, instance=Part-1-1
7,
*Surface, type=ELEMENT, name=right
_right_S2, S2
*End Assembly
"""


def test_abaqus_sets_and_surfaces(tmp_path):
    mesh = read(tmp_path, ABAQUS.encode(), "a.inp")
    soft, hard, whole, *ends = layout(
        mesh, ["Set-1 (part)", "Hard", "the whole"], ["Set-1", "right"]
    )
    assert [x < 0.5 for x, _ in soft + hard] == [True, True, False, False]
    assert whole == soft + hard and ends == [[[0, 0.5]], [[1, 0.5]]]
    assert not any(name.startswith("_") for name in mesh.features.region_names)


@pytest.mark.parametrize("line", ["1, 4, 2", "1, 2, 4"])
def test_abaqus_lines_of_second_order_in_either_convention(tmp_path, line):
    nodes = "1, 0, 0\n2, 1, 0\n3, 0, 1\n4, .5, 0\n5, .5, .5\n6, 0, .5\n"
    (tmp_path / "nodes.inp").write_text("*NODE\n" + nodes)
    text = (
        "*INCLUDE, INPUT=nodes.inp\n*ELEMENT, TYPE=CPS6\n1, 1, 2, 3, 4, 5, 6\n"
        f"*ELEMENT, TYPE=T3D3, ELSET=base\n2, {line}\n"
    )
    assert layout(read(tmp_path, text.encode(), "a.inp"), [], ["base"]) == [[[0.5, 0]]]


def test_abaqus_files_that_would_be_misread_are_refused(tmp_path):
    moved = ABAQUS.replace("*End Instance", "1., 0., 0.\n*End Instance")
    with pytest.raises(InputError, match="moves or combines parts"):
        read(tmp_path, moved.encode(), "a.inp")
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, ABAQUS.partition("\n2, 1, 12")[0].encode(), "a.inp")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_medit_as_windows_saves_it(tmp_path, encoding):
    meshio.write(tmp_path / "a.mesh", as_meshio(bar(), "medit:ref"))
    data = (tmp_path / "a.mesh").read_text().replace("\n", "\r\n").encode(encoding)
    assert layout(read(tmp_path, data, "b.mesh"), "12", "12") == layout(read(tmp_path, bar()))


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.xdmf", {}), ("a.vtu", {}), ("a.mesh", {}), ("a.vtk", {"binary": False})],
)
def test_truncated_files_are_refused_quietly(tmp_path, capfd, name, options):
    content = as_meshio(bar(), "tags", [2])
    content.cell_data = {}
    meshio.write(tmp_path / name, content, **options)
    data = (tmp_path / name).read_bytes()
    capfd.readouterr()
    for length in range(1, len(data) - 2, 3):
        with pytest.raises(InputError, match=name):
            read(tmp_path, data[:length], name)
    assert capfd.readouterr() == ("", "")


def test_a_parser_that_would_never_return_is_stopped(tmp_path):
    header = (
        b'VARIABLES = "X", "Y"\nZONE NODES=3, ELEMENTS=1, DATAPACKING=BLOCK, ZONETYPE=FETRIANGLE\n'
    )
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, header + b"0 1 0\n", "a.dat")
