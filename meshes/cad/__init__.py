"""Geometry files, which Gmsh meshes in a process of its own.

That process imports this package, so nothing here imports DOLFINx. `meshes.read.cad` starts it.
"""

from dataclasses import dataclass
from pathlib import Path

MAX_ORDER = 4
FORMATS = {".geo": "geo", ".step": "step", ".stp": "step", ".brep": "brep"}


class GeometryFault(Exception):
    """What is wrong with a geometry file, and the remedy. The file's name is added later."""


@dataclass(frozen=True)
class Meshing:
    """How to mesh a geometry. None leaves the choice to its script, and then to us.

    Attributes:
        size: The largest cell size, in the unit of the mesh's coordinates.
        order: The degree of the cells' geometry, from 1 to MAX_ORDER.
    """

    size: float | None = None
    order: int | None = None


def is_geometry(path: Path | str) -> bool:
    """Whether the file's ending is that of a geometry, and not of a mesh."""
    return Path(path).suffix.lower() in FORMATS
