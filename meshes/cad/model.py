"""The geometry in Gmsh: loading it, joining its parts, and giving it groups."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import gmsh
import numpy as np

from meshes.cad import FORMATS, Entity, GeometryFault

type Shapes = list[tuple[int, int]]  # Gmsh's pairs of a dimension and a number

_PARTS = {2: "surfaces", 3: "solids"}


@contextlib.contextmanager
def gmsh_errors(failure: str, remedy: str) -> Iterator[None]:
    """Turn Gmsh's first error into a fault. Later ones mostly follow from it."""
    gmsh.option.setNumber("General.AbortOnError", 2)
    gmsh.logger.start()
    try:
        yield
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises no other type
            raise
        errors = [*_logged_errors(), str(error)]
    else:
        errors = _logged_errors()
    finally:
        gmsh.logger.stop()
    if errors:
        raise GeometryFault(f"{failure}: {errors[0].strip().rstrip('.')}. {remedy}")


def _logged_errors() -> list[str]:
    return [line.removeprefix("Error:") for line in gmsh.logger.get() if line.startswith("Error:")]


def load(path: Path) -> list[str]:
    """Make the file Gmsh's current model, and return notices."""
    kind = FORMATS[path.suffix.lower()]
    if kind == "geo":
        with gmsh_errors("its script fails", "Correct it."):
            gmsh.merge(str(path))
        return []
    with gmsh_errors(f"it cannot be read as {kind.upper()}", "Export it again."):
        gmsh.model.occ.importShapes(str(path), highestDimOnly=False, format=kind)
        gmsh.model.occ.synchronize()
    if gmsh.model.getDimension() < 2:
        raise GeometryFault(f"it has no {kind.upper()} surface or solid. Export it again.")
    unit = "The coordinates are in millimetres, whatever unit the STEP file was saved in."
    return [unit] * (kind == "step") + _join()


def _join() -> list[str]:
    """Let parts that touch share their faces. A CAD file has each as a body of its own."""
    dim = gmsh.model.getDimension()
    parts = gmsh.model.getEntities(dim)
    if len(parts) < 2:
        return []
    with gmsh_errors(f"its {_PARTS[dim]} cannot be joined", "Unite them in your CAD program."):
        pieces, pieces_of = gmsh.model.occ.fragment(parts, [])
        gmsh.model.occ.synchronize()
    if sum(map(len, pieces_of)) > len(set(pieces)):
        return [f"Some {_PARTS[dim]} overlap. What they have in common is a region of its own."]
    return []


def domain() -> tuple[Shapes, list[str]]:
    """The solids, or else the surfaces, that make up the domain, and notices."""
    dim = gmsh.model.getDimension()
    if dim < 2:
        raise GeometryFault("it has no surface and no solid. Add a Plane Surface or a Volume.")
    parts = gmsh.model.getEntities(dim)
    grouped = [part for part in parts if len(gmsh.model.getPhysicalGroupsForEntity(*part))]
    if 0 < len(grouped) < len(parts):
        others = ", ".join(str(number) for d, number in parts if (d, number) not in grouped)
        return grouped, [f"As in Gmsh, {_PARTS[dim]} in no physical group are left out: {others}."]
    return parts, []


def sides(shapes: Shapes) -> Shapes:
    """The shapes of one dimension less that bound some of these."""
    return sorted({(d - 1, int(n)) for d, m in shapes for n in gmsh.model.getAdjacencies(d, m)[1]})


def cells(parts: Shapes) -> np.ndarray:
    """Gmsh's numbers of the cells."""
    found = []
    for dim, number in parts:
        blocks = gmsh.model.mesh.getElements(dim, number)[1]
        if not blocks:
            raise GeometryFault(
                f"Gmsh made no cells in {'solid' if dim == 3 else 'surface'} {number}. "
                "Check that its boundary is closed, and does not cross itself."
            )
        found += blocks
    return np.concatenate(found)


def add_groups(parts: Shapes) -> Shapes:
    """Give each part, and each of their sides, a group, unless their dimension has groups."""
    added = []
    for shapes in (parts, sides(parts)):
        if shapes and not gmsh.model.getPhysicalGroups(shapes[0][0]):
            added += shapes
    for dim, number in added:
        gmsh.model.addPhysicalGroup(dim, [number], number)
    return added


def describe(dim: int, number: int, space_dim: int) -> Entity:
    """Where a meshed shape lies, and how large it is, in the unit of the saved mesh."""
    scale, mesh = gmsh.option.getNumber("Mesh.ScalingFactor"), gmsh.model.mesh
    measure, moment = 0.0, np.zeros(3)
    for element in mesh.getElementTypes(dim, number):
        points, weights = mesh.getIntegrationPoints(element, "Gauss4")
        _, determinants, places = mesh.getJacobians(element, points, number)
        dx = np.abs(determinants.reshape(-1, len(weights))) * weights
        measure += dx.sum()
        moment += dx.ravel() @ places.reshape(-1, 3)
    nodes = mesh.getNodes(dim, number, includeBoundary=True)[1].reshape(-1, 3)
    centre = moment / measure if measure else np.zeros(3)
    extent = np.ptp(nodes, axis=0) if len(nodes) else np.zeros(3)
    return Entity(
        dim,
        number,
        gmsh.model.getType(dim, number).lower(),
        float(measure * scale**dim),
        tuple((scale * centre[:space_dim]).tolist()),
        tuple((scale * extent[:space_dim]).tolist()),
    )
