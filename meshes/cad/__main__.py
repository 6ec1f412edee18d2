"""Gmsh's process. It reads a pickled `Request`, and leaves a `Report` or a `GeometryFault`."""

import importlib
import pickle
import sys
from pathlib import Path

from meshes.cad import GeometryFault, Report, Request
from meshes.cad.confinement import end_with_parent, forbid_programs

_NO_GMSH = (
    "a geometry file needs Gmsh, which pip install '.[cad]' in the checkout or "
    "conda install -c conda-forge python-gmsh installs."
)
_NO_LIBRARIES = (
    "Gmsh cannot load ({}), so install the system libraries that it needs, on Debian or Ubuntu "
    "with apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1."
)


def serve(request: Request) -> Report:
    """Mesh the geometry, and save the mesh."""
    try:
        gmsh = importlib.import_module("gmsh")
        gmsh.initialize(readConfigFiles=False)
    except (ImportError, AttributeError):  # the latter from a gmsh.py without its library
        raise GeometryFault(_NO_GMSH) from None
    except OSError as error:
        raise GeometryFault(_NO_LIBRARIES.format(error)) from None
    from meshes.cad.mesher import mesh

    forbid_programs()
    return mesh(request)


def main(answer: Path) -> None:
    end_with_parent()
    outcome: Report | GeometryFault
    try:
        outcome = serve(pickle.load(sys.stdin.buffer))
    except GeometryFault as fault:
        outcome = fault
    answer.write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
