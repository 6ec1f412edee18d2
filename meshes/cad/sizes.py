"""The sizes of cells: from the user, from the curvature, and round cells that were inverted."""

import math

import gmsh
import numpy as np

from meshes.cad import GeometryFault
from meshes.cad.curvature import curvatures
from meshes.cad.model import Shapes, cells, sides

# Cells per full turn of the tangent, by dimension. Their number grows with its square in 3D.
_PER_TURN = {2: 24, 3: 16}
# Without a script, cells are at most this share of the geometry's diagonal.
_COARSEST = 0.2
_MOST_CELLS = 5e6
# The volume of a regular cell with edges of length 1.
_UNIT_CELL = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}

_get, _set = gmsh.option.getNumber, gmsh.option.setNumber


class Sizes:
    """Gmsh's callback, which may lower the size that Gmsh has found for a point.

    Attributes:
        per_turn: The number of cells on a full circle.
    """

    def __init__(self, parts: Shapes) -> None:
        self.per_turn = _get("Mesh.MeshSizeFromCurvature") or _PER_TURN[parts[0][0]]
        _set("Mesh.MeshSizeFromCurvature", 0)
        found = curvatures(parts)
        self._curvatures = {shape: [curvature] for shape, curvature in found.items()}
        # The straight edge of a cylinder needs the cylinder's size.
        for surface in (shape for shape in found if shape[0] == 2):
            for curve in sides([surface]):
                self._curvatures.setdefault(curve, []).append(found[surface])
        self._centres, self._widths = np.empty((0, 3)), np.empty(0)

    @property
    def has_curves(self) -> bool:
        return bool(self._curvatures)

    def shrink(self, corners: np.ndarray) -> None:
        """Ask for smaller cells in the place of these, given as (cell, vertex, axis)."""
        self._centres = np.concatenate([self._centres, corners.mean(axis=1)])
        self._widths = np.concatenate([self._widths, np.ptp(corners, axis=1).max(axis=1)])

    def __call__(self, dim: int, number: int, x: float, y: float, z: float, size: float) -> float:
        for curvature in self._curvatures.get((dim, number), ()):
            if (kappa := curvature.near((x, y, z))) > 0:
                size = min(size, 2 * math.pi / (self.per_turn * kappa))
        if len(self._widths):
            distances = np.linalg.norm(self._centres - (x, y, z), axis=1)
            size = min(size, np.maximum(self._widths / 2.5, distances / 2).min())
        return size


def keep_coarse() -> None:
    """Replace the size that Gmsh gives to points without one, a tenth of the diagonal."""
    _set("Mesh.MeshSizeFromPoints", 0)
    _set("Mesh.MeshSizeMax", _COARSEST * diagonal())


def limit_size(parts: Shapes, largest: float) -> None:
    """Limit the cells to a size in the unit of the saved mesh."""
    dim, scale = parts[0][0], _get("Mesh.ScalingFactor")
    size = largest / scale
    # A size in the wrong unit would fill the memory. A coarse mesh tells the volume.
    if diagonal() / size > (_MOST_CELLS * _UNIT_CELL[dim]) ** (1 / dim):
        gmsh.model.mesh.generate(dim)
        volume = np.abs(gmsh.model.mesh.getElementQualities(cells(parts), "volume")).sum()
        gmsh.model.mesh.clear()
        if volume > _MOST_CELLS * _UNIT_CELL[dim] * size**dim:
            raise GeometryFault(
                f"[meshing] size = {largest:g} would give more than {_MOST_CELLS:,.0f} cells, "
                f"since the geometry is {diagonal() * scale:.3g} across. Check the unit."
            )
    _set("Mesh.MeshSizeMax", min(_get("Mesh.MeshSizeMax"), size / _get("Mesh.MeshSizeFactor")))


def diagonal() -> float:
    """That of the box round the geometry."""
    box = gmsh.model.getBoundingBox(-1, -1)
    return math.dist(box[:3], box[3:])
