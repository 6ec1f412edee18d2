"""Geometry files, as meshes.

Gmsh runs in a process of its own. There it can print, take over signals, keep global state and
crash, and Ctrl-C can end it.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from meshes.cad import GeometryFault, Meshing, Report, Request
from meshes.cad.script import Scripts, refuse_programs_in_options
from meshes.read.msh import parse_msh
from meshes.read.raw import Fault, RawMesh

_NOT_RECOMBINED = (
    "The script's Recombine was skipped: only triangles and tetrahedra refine locally."
)


def parse_geometry(path: Path) -> RawMesh:
    """The default mesh of a geometry file."""
    return mesh_geometry(path, Meshing())[0]


def mesh_geometry(path: Path, meshing: Meshing) -> tuple[RawMesh, Report]:
    """The mesh of a geometry file, which holds the report's notices too."""
    try:
        with path.open("rb") as file:
            if not file.read(1):
                raise Fault("the file is empty. Export it again.")
        with tempfile.TemporaryDirectory(prefix="hypercircle-") as folder:
            target = Path(folder, "mesh.msh")
            report = _meshed(Request(path.absolute(), meshing, target))
            raw = parse_msh(target.read_bytes())
    except GeometryFault as fault:
        raise Fault(str(fault)) from None
    except FileNotFoundError as error:
        raise Fault(f"there is no file '{error.filename}'. Check the path.") from None
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise Fault(f"'{error.filename}' cannot be read ({error.strerror}).") from None
    assert raw is not None
    raw.blocks = [block for block in raw.blocks if len(block.nodes)]
    raw.notices += report.notices
    raw.is_approximate = report.is_straightened
    return raw, report


def _meshed(request: Request) -> Report:
    path = request.source
    if path.suffix.lower() != ".geo":
        refuse_programs_in_options(path)
        return _run_gmsh(request, path.parent)
    scripts = Scripts(path, request.target.parent)
    try:
        report = _run_gmsh(replace(request, source=scripts.main), path.parent)
    except GeometryFault as fault:
        message = str(fault)
        for copy, original in scripts.originals.items():
            message = message.replace(str(copy), original.name)
        raise GeometryFault(message) from None
    return replace(report, notices=report.notices + (_NOT_RECOMBINED,) * scripts.recombines)


def _run_gmsh(request: Request, working_folder: Path) -> Report:
    answer = request.target.with_name("answer")
    environment = os.environ | {
        "MPI4PY_RC_INITIALIZE": "0",  # it is none of the ranks
        # The same order as here, so that it finds the same packages.
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        "GMSH_HOME": str(answer.parent),
    }
    # On Ctrl-C, `run` kills the process.
    process = subprocess.run(
        [sys.executable, "-P", "-m", "meshes.cad", str(answer)],
        input=pickle.dumps(request),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        cwd=working_folder,
        env=environment,
        check=False,
    )
    if not answer.exists():
        if process.returncode < 0:
            cause = signal.strsignal(-process.returncode)
        else:
            lines = process.stderr.decode(errors="replace").strip().splitlines()
            cause = lines[-1][:200] if lines else f"status {process.returncode}"
        raise GeometryFault(
            f"Gmsh crashed on it ({cause}). Check the geometry in Gmsh, or try another size."
        )
    outcome = pickle.loads(answer.read_bytes())
    if isinstance(outcome, GeometryFault):
        raise outcome
    return outcome
