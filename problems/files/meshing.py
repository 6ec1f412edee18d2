"""How a problem file's mesh is made: the keys `curved` and [meshing], and geometry files."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes.cad import FORMATS, MAX_ORDER, Entity, Meshing, Report, is_geometry
from meshes.errors import InputError
from meshes.parallel import on_root
from meshes.read import read_tagged
from meshes.read.cad import mesh_geometry
from meshes.read.raw import RawMesh
from meshes.tagged import TaggedMesh
from problems.expression import Parameters, shown
from problems.files.document import table
from problems.files.entries import read_number


def wants_curved(document: Mapping[str, Any]) -> bool:
    """Whether cells of higher order are to stay curved."""
    value = document.get("curved", True)
    if not isinstance(value, bool):
        raise InputError(
            f"'curved' must be true or false, without quotes, not {shown(str(value))}."
        )
    return value


def read_meshing(document: Mapping[str, Any], path: Path | None, parameters: Parameters) -> Meshing:
    """The section [meshing], for the file that `mesh` names, if it names one."""
    if path is None or not is_geometry(path):
        if "meshing" in document:
            given = "a DOLFINx mesh" if path is None else f"'{path.name}'"
            raise InputError(
                f"[meshing] is for geometry files ({', '.join(FORMATS)}), but {given} is "
                "meshed already. Remove the section."
            )
        return Meshing()
    if "facets" in document:
        raise InputError(f"'facets' is for mesh files, but '{path.name}' is a geometry. Remove it.")

    section = table(document.get("meshing", {}), "[meshing]", ("size", "order"))
    numbers = {key: read_number(v, f"[meshing] {key}", parameters) for key, v in section.items()}
    size, order = numbers.get("size"), numbers.get("order")
    if size is not None and not 0 < size < math.inf:
        raise InputError(f"[meshing] size must be a positive length, not {size:g}.")
    if order is not None and order not in range(1, MAX_ORDER + 1):
        raise InputError(
            f"[meshing] order must be a whole number from 1 to {MAX_ORDER}, not {order:g}."
        )
    return Meshing(size, None if order is None else int(order))


def read_geometry(
    comm: MPI.Comm, path: Path | str, meshing: Meshing, *, curved: bool
) -> tuple[TaggedMesh, tuple[Entity, ...]]:
    """The mesh of a geometry file, and the groups that it was given. Collective."""
    reports: list[Report] = []

    def reader(path: Path) -> RawMesh:
        raw, report = mesh_geometry(path, meshing)
        reports.append(report)
        return raw

    mesh = read_tagged(comm, path, curved=curved, reader=reader)
    return mesh, on_root(comm, reports.pop).entities
