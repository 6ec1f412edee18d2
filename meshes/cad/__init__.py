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


@dataclass(frozen=True)
class Entity:
    """A curve, surface or solid that was made a group, since the file names none.

    Attributes:
        dim: Its dimension.
        number: Gmsh's number for it, and the group's.
        kind: Gmsh's word for its shape, such as "cylinder".
        measure: Its length, area or volume.
        centre: Its centre of mass.
        extent: The sides of the box round it.
    """

    dim: int
    number: int
    kind: str
    measure: float
    centre: tuple[float, ...]
    extent: tuple[float, ...]


@dataclass(frozen=True)
class Request:
    """What Gmsh's process is to do.

    Attributes:
        source: The STEP or BREP file, or the checked copy of a script.
        meshing: The user's choices.
        target: The .msh file to write.
    """

    source: Path
    meshing: Meshing
    target: Path


@dataclass(frozen=True)
class Report:
    """What Gmsh's process found, beside the mesh.

    Attributes:
        notices: What the user should know.
        entities: The groups that were added.
        is_straightened: Whether straight cells stand in for some of the geometry's curves.
    """

    notices: tuple[str, ...]
    entities: tuple[Entity, ...]
    is_straightened: bool


def is_geometry(path: Path | str) -> bool:
    """Whether the file's ending is that of a geometry, and not of a mesh."""
    return Path(path).suffix.lower() in FORMATS
