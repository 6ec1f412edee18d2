"""Geometry files in problem files, and in `hypercircle init`."""

import re

from mpi4py import MPI

import pytest
from commands import call, history, run
from geometry_files import DISC, exported, require_gmsh, written
from support import ROOT

from meshes.errors import InputError
from problems.files.reader import read_document, read_problem

WORLD = MPI.COMM_WORLD


def mesh_of(folder, may_curve=True, **keys):
    document = {"equation": "poisson", "mesh": "part.geo", **keys}
    return read_document(WORLD, document, folder, may_curve=may_curve).problem.mesh


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"curved": "no"}, "'curved' must be true or false.* not 'no'"),
        ({"meshing": {"order": 5}}, "order must be a whole number from 1 to 4, not 5"),
        ({"meshing": {"order": 2.5}}, "order must be .* not 2.5"),
        ({"meshing": {"order": True}}, "order needs a number.* not 'True'"),
        ({"meshing": {"size": -1}}, "size must be a positive length, not -1"),
        ({"meshing": {"sise": 1}}, "Did you mean 'size'"),
        ({"meshing": 3}, r"\[meshing\] must be a section"),
        ({"meshing": {}, "mesh": ROOT / "examples/heat_sink.msh"}, "'heat_sink.msh' is meshed"),
        ({"facets": "part.geo"}, "'facets' is for mesh files"),
    ],
)
def test_bad_keys_are_named(tmp_path, keys, message):
    written(tmp_path, DISC)
    with pytest.raises(InputError, match=message):
        mesh_of(tmp_path, **keys)


def test_cells_stay_curved(tmp_path):
    require_gmsh()
    written(tmp_path, DISC, "PART.GEO")
    mesh = mesh_of(tmp_path, meshing={"order": "n"}, parameters={"n": 3})
    assert mesh.curving.order == 3 and not mesh.features.notices


@pytest.mark.parametrize(
    "keys", [{"curved": False}, {"may_curve": False}, {"meshing": {"order": 1}}], ids=str
)
def test_straightening_is_told(tmp_path, keys):
    require_gmsh()
    written(tmp_path, DISC)
    mesh = mesh_of(tmp_path, **keys)
    assert mesh.curving is None and mesh.features.is_approximate
    assert "straightened" in mesh.features.notices[0]


def test_init_joins_solids_and_lists_their_surfaces(tmp_path):
    require_gmsh()
    boxes = "occ.addBox(0, 0, 0, 4, 4, 1); occ.addBox(1, 1, 1, 2, 2, 3)"
    outcome = call("init", exported(tmp_path / "part.STEP", boxes))
    assert "2  solid, centre (2, 2, 2.5), extent 2 × 2 × 3, volume 12" in outcome.out
    (joint,) = re.findall(r"interface +\d+  (.*)", outcome.out)
    assert joint == "plane, centre (2, 2, 1), extent 2 × 2 × 0, area 4"

    path = tmp_path / "part.toml"
    text = path.read_text("utf-8")
    (top,) = re.findall(r"\[boundary\.(\d+)\] +# plane, centre \(2, 2, 4\)", text)
    path.write_text(re.sub(r"(?m)^# (\[meshing|size|order)", r"\1", text), "utf-8")
    mesh = read_problem(WORLD, path).problem.mesh
    assert mesh.components.max() == 0 and mesh.curving is None
    assert mesh.features.boundary_names[top] == (int(top),) and not mesh.features.is_approximate


@pytest.mark.slow
def test_what_init_writes_runs_and_resumes_on_other_ranks(tmp_path):
    require_gmsh()
    assert call("init", written(tmp_path, DISC)).status == 0
    line = f"poisson_lagrange --problem {tmp_path / 'part.toml'} --max-levels"
    assert run(f"{line} 1", tmp_path / "out").status == 0
    outcome = run(f"{line} 2 --resume", tmp_path / "out", ranks=2)
    assert outcome.status == 0, outcome.err
    assert len(history(tmp_path / "out")["levels"]) == 2
