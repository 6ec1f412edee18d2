"""What Gmsh makes of geometry files."""

import numpy as np
import pytest
from geometry_files import DISC, SQUARE, exported, require_gmsh, written

from meshes.cad import Meshing
from meshes.read.cad import mesh_geometry
from meshes.read.raw import Fault

NECK = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 4}; Disk(2) = {2, 1.002, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
"""


def meshed(path, **meshing):
    require_gmsh()
    return mesh_geometry(path, Meshing(**meshing))


def elements(raw, dim):
    return np.concatenate([block.nodes for block in raw.blocks if block.dim == dim])


def groups(raw, dim):
    return sorted({block.group for block in raw.blocks if block.dim == dim})


def test_default_mesh_is_coarse_round_and_the_same_each_time(tmp_path, monkeypatch, capfd):
    path = written(tmp_path, DISC)
    raw, report = meshed(path)
    assert elements(raw, 2).shape[1] == 15 and len(elements(raw, 2)) < 200
    nodes, t = np.array([-1, 1, -0.5, 0, 0.5]), np.linspace(-1, 1, 41)
    curves = np.vander(t, 5) @ np.linalg.solve(np.vander(nodes), raw.points[elements(raw, 1)])
    assert np.abs(np.linalg.norm(curves, axis=2) - 1).max() < 1e-8
    assert not report.is_straightened and not raw.notices

    monkeypatch.setenv("HOME", str(tmp_path))
    for name in (".gmshrc", ".gmsh-options", "part.geo.opt"):
        written(tmp_path, "Mesh.MeshSizeFactor = 0.5;\n", name)
    assert np.array_equal(meshed(path)[0].points, raw.points)
    assert capfd.readouterr() == ("", "")


def test_script_that_meshes_saves_and_exits_only_gives_its_geometry(tmp_path):
    rest = """Transfinite Curve{1:4} = 4; Transfinite Surface{1}; Recombine Surface{1};
    Physical Curve("foot") = {1}; Mesh.ScalingFactor = 2; Mesh.RecombineAll = 1;
    Mesh 2; RefineMesh; Save "TMP/part.msh"; Printf("done") > "TMP/log"; Exit;
    Physical Curve("never") = {2};"""
    raw, _ = meshed(written(tmp_path, SQUARE + rest.replace("TMP", str(tmp_path))))
    assert elements(raw, 2).shape == (18, 3) and raw.points.max() == 2
    assert list(raw.names.values()) == ["foot"] and groups(raw, 2) == [1]
    assert ["Recombine" in notice for notice in raw.notices] == [True]
    assert [path.name for path in tmp_path.iterdir()] == ["part.geo"]


def test_order_and_size_override_the_script(tmp_path):
    path = written(tmp_path, DISC + "Mesh.ElementOrder = 2; Mesh.MeshSizeFactor = 2;")
    assert elements(meshed(path)[0], 2).shape[1] == 6
    raw, _ = meshed(path, order=3, size=0.1)
    assert elements(raw, 2).shape[1] == 10 and len(elements(raw, 1)) == 63


def test_size_in_the_wrong_unit_is_refused(tmp_path):
    with pytest.raises(Fault, match="size = 1e-05 would give more than"):
        meshed(written(tmp_path, SQUARE), size=1e-5)


def test_inverted_cells_are_mended(tmp_path):
    """Two cells in the neck between the hole and the edge are inverted at first."""
    raw, report = meshed(written(tmp_path, NECK))
    assert not report.is_straightened and len(elements(raw, 2)) < 400
    # Inverted parts would count twice.
    assert report.entities[0].measure == pytest.approx(16 - np.pi, rel=1e-7)


def test_cusp_is_straightened_with_a_notice(tmp_path):
    raw, report = meshed(written(tmp_path, NECK.replace("{2, 1.002, 0, 1}", "{0, 0, 0, 4}")))
    assert report.is_straightened and "cannot follow the geometry" in raw.notices[0]
    assert report.entities[0].measure == pytest.approx(16 - 4 * np.pi, rel=1e-4)


def test_errors_name_the_users_file_and_line(tmp_path):
    written(tmp_path, "/* two\nlines */ Mesh\n2;\nPoint(9) = {0, 0 0};", "sub/bad.geo")
    with pytest.raises(Fault, match=r"'bad\.geo', line 4: syntax error"):
        meshed(written(tmp_path, SQUARE + 'Include "sub/bad.geo";'))


def test_files_are_found_beside_the_script_that_names_them(tmp_path):
    require_gmsh()
    inner = 'name = "disc.brep"; s() = ShapeFromFile(name); Merge "plate.STEP";'
    written(tmp_path, inner, "sub/inner.geo")
    exported(tmp_path / "sub/disc.brep", "occ.addDisk(5, 0, 0, 1, 1)")
    exported(tmp_path / "sub/plate.STEP", "occ.addRectangle(0, 0, 0, 2, 1)")
    script = """SetFactory("OpenCASCADE"); Include "sub/inner.geo";
    If (FileExists("absent.geo"))
      Include "absent.geo";
    EndIf"""
    _, report = meshed(written(tmp_path, script))
    areas = [entity.measure for entity in report.entities if entity.dim == 2]
    assert areas == pytest.approx([np.pi, 2])


def test_step_file_in_metres_gives_millimetres(tmp_path):
    require_gmsh()
    path = exported(tmp_path / "part.stp", "occ.addRectangle(0, 0, 0, 2, 1)")
    path.write_text(path.read_text().replace(".MILLI.", "$"))
    raw, _ = meshed(path)
    assert raw.points.max() == pytest.approx(2000) and "millimetres" in raw.notices[0]


@pytest.mark.parametrize(
    ("module", "message"),
    [
        ("raise ImportError", r"needs Gmsh, which pip install '\.\[cad\]'"),
        ("raise OSError('no libGLU.so.1')", r"no libGLU\.so\.1.*apt-get install libglu1-mesa"),
        ("import os; os.kill(os.getpid(), 9)", r"Gmsh crashed on it \(Killed"),
    ],
)
def test_missing_or_crashing_gmsh_gives_a_message(tmp_path, monkeypatch, module, message):
    written(tmp_path, module, "gmsh.py")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(Fault, match=message):
        mesh_geometry(written(tmp_path, SQUARE), Meshing())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "volume"),
    [
        # The flat faces of the two walls cross, or leave inverted cells.
        (
            'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 9, 10};'
            "Cylinder(2) = {0, 0, 0, 0, 0, 9, 9.8};"
            "BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};",
            9 * np.pi * (100 - 9.8**2),
        ),
        # Gmsh's own curvature of the built-in kernel's surfaces is noise.
        (SQUARE + "Extrude {{0, 1, 0}, {-1, 0, 0}, Pi / 2} { Surface{1}; }", 0.75 * np.pi),
    ],
    ids=["thin pipe", "ring"],
)
def test_curved_solids_have_their_volume(tmp_path, script, volume):
    _, report = meshed(written(tmp_path, script))
    assert report.entities[0].measure == pytest.approx(volume, rel=1e-5)


def test_transfinite_cells_are_mended_by_the_optimiser(tmp_path):
    ring = """Disk(2) = {0, 0, 0, 0.85};
    BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
    c() = Abs(Boundary{Surface{3};}); Transfinite Curve{c(0)} = 9; Transfinite Curve{c(1)} = 7;"""
    path = written(tmp_path, DISC + ring)
    raw, report = meshed(path)
    assert len(elements(raw, 1)) == 14 and not report.is_straightened
    assert report.entities[0].measure == pytest.approx(np.pi * (1 - 0.85**2), rel=5e-4)
