"""The cells of a file that make up the domain, and the checks of their geometry."""

import numpy as np

from meshes.points import place, row_numbers
from meshes.read.raw import Fault, RawMesh
from meshes.validity import ROUNDING, are_flat

# Deviations from a plane, a straight edge or a parallelogram that count as none, relative to size.
TOLERANCE = 1e-8

_SAVE_ALL = "Gmsh saves only elements in physical groups once there is one: add a Physical"


def domain_cells(raw: RawMesh) -> tuple[int, np.ndarray]:
    """The dimension, and the vertices of each distinct cell in Basix's order."""
    dim = max((block.dim for block in raw.blocks), default=0)
    if dim < 2:
        raise Fault(f"it has no 2D or 3D cells. {_SAVE_ALL} Surface or Volume, and mesh again.")
    blocks = [block for block in raw.blocks if block.dim == dim]
    shapes = sorted({block.shape for block in blocks})
    if len(shapes) > 1 or shapes[0] not in ("triangle", "quad", "tetra"):
        found = " and ".join(shape.replace("quad", "quadrilateral") for shape in shapes)
        kind = "mixed cell types:" if len(shapes) > 1 else "cells of type"
        raise Fault(
            f"it has {kind} {found}. Mesh with triangles only, or with tetrahedra only "
            "(in Gmsh, remove Recombine)."
        )
    if raw.points.ndim != 2 or not dim <= raw.points.shape[1] <= 3:
        raise Fault(f"its nodes do not have the coordinates of a {dim}D mesh. Export it again.")
    for block in raw.blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise Fault("an element uses a node that is missing. Export it again.")
        if not np.isfinite(raw.points[block.nodes]).all():
            raise Fault("a node has a coordinate that is not finite. Export it again.")
    cells = np.concatenate([block.vertices for block in blocks]).astype(np.int64)
    cells = cells[first_occurrences(cells)]
    return dim, cells[:, [0, 1, 3, 2]] if shapes == ["quad"] else cells


def first_occurrences(cells: np.ndarray) -> np.ndarray:
    """The rows that repeat no earlier cell."""
    return np.sort(np.unique(row_numbers(cells), return_index=True)[1])


def flattened(points: np.ndarray, cells: np.ndarray, dim: int) -> tuple[np.ndarray, list[str]]:
    """The points without the constant z of a 2D mesh, and a notice unless that is 0."""
    if points.shape[1] == dim:
        return points, []
    used = points[np.unique(cells)]
    spans = np.ptp(used, axis=0)
    slack = TOLERANCE * spans.max() + ROUNDING * np.abs(used).max()
    if spans[2] > slack:
        raise Fault(
            "its cells form a surface in 3D. A 2D mesh must lie in a plane z = constant. "
            f"For a solid, mesh with tetrahedra; {_SAVE_ALL} Volume."
        )
    notice = f"The mesh lies in the plane z = {used[0, 2]:.7g}. Only x and y are used."
    return points[:, :2], [notice] if abs(used[0, 2]) > slack else []


def check_shapes(points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse cells that are not affine or have no volume."""
    dim = points.shape[1]
    corners = points[cells]
    if cells.shape[1] > dim + 1:
        edges = corners[:, 1:] - corners[:, :1]
        widths = np.abs(edges).max(axis=(1, 2))
        rounding = 4 * ROUNDING * np.abs(corners).max(axis=(1, 2))
        skew = np.abs(edges[:, 0] + edges[:, 1] - edges[:, 2]).max(axis=1)
        _refuse(
            corners[skew > TOLERANCE * widths + rounding],
            "quadrilaterals that are not parallelograms",
            "Mesh with triangles (in Gmsh, remove Recombine).",
        )
    _refuse(
        corners[are_flat(corners)],
        "cells of zero volume" + (" (area)" if dim == 2 else ""),
        "Remove them, or mesh again.",
    )


def _refuse(corners: np.ndarray, what: str, remedy: str) -> None:
    if len(corners):
        first = place(corners[0].mean(axis=0))
        raise Fault(f"it has {what}: {len(corners)}, the first at {first}. {remedy}")
