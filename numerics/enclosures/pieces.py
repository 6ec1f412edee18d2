"""The cells, facets or edges on which data hold. Points on a piece have its own coordinates ξ."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace

import basix
import numpy as np

from meshes.tagged import TaggedMesh


@dataclass(frozen=True)
class Pieces:
    """Entities of one dimension, each seen from an owned cell.

    Attributes:
        mesh: The mesh.
        dim: Their dimension.
        cells: The cell of each.
        local: Its number in that cell.
        corners: Its vertices on the straight mesh, with shape (piece, vertex, axis).
        is_straight: Whether they are known to lie in straight cells of a curved mesh.
        moved_to: If the corners have been moved within their cells, their coordinates X.
    """

    mesh: TaggedMesh
    dim: int
    cells: np.ndarray
    local: np.ndarray
    corners: np.ndarray
    _: KW_ONLY
    is_straight: bool = False
    moved_to: np.ndarray | None = None

    @classmethod
    def of_cells(cls, mesh: TaggedMesh, cells: np.ndarray | None = None) -> "Pieces":
        """Some owned cells, by default all."""
        cells = np.arange(mesh.num_owned) if cells is None else cells
        return cls(mesh, mesh.dim, cells, np.zeros_like(cells), mesh.corners(cells))

    @classmethod
    def of_boundary(cls, mesh: TaggedMesh, tags: Iterable[int]) -> "Pieces":
        """The boundary facets with one of the tags."""
        return cls.of_entities(mesh, mesh.dim - 1, mesh.facets(tags))

    @classmethod
    def of_entities(cls, mesh: TaggedMesh, dim: int, rows: np.ndarray) -> "Pieces":
        """The entities in rows (owned cell, local number)."""
        cells, local = rows.T
        vertices = np.array(basix.topology(mesh.cell)[dim])[local]
        corners = np.take_along_axis(mesh.corners(cells), vertices[:, :, None], axis=1)
        return cls(mesh, dim, cells, local, corners)

    def by_shape(self) -> list["Pieces"]:
        """Those in curved cells, then those in straight ones, if the mesh is curved at all."""
        if self.mesh.curving is None:
            return [self]
        is_curved = self.mesh.is_curved[self.cells]
        curved, straight = (
            Pieces(self.mesh, self.dim, self.cells[own], self.local[own], self.corners[own])
            for own in (is_curved, ~is_curved)
        )
        return [curved, replace(straight, is_straight=True)]

    def moved(self, corners: np.ndarray) -> "Pieces":
        """The same pieces with other corners, which lie in the same cells."""
        shifts = (corners - self.corners) @ self.mesh.geometry.inverses(self.cells).mT
        moved_to = self.frames(slice(None), reference=True) + shifts[:, : self.dim + 1]
        return replace(self, corners=corners, moved_to=moved_to)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def may_be_curved(self) -> bool:
        return self.mesh.curving is not None and not self.is_straight

    @property
    def shape(self) -> basix.CellType:
        return basix.cell.subentity_types(self.mesh.cell)[self.dim][0]

    @property
    def sizes(self) -> np.ndarray:
        """The lengths, areas or volumes."""
        if self.dim == self.mesh.dim:
            return self.mesh.geometry.volumes[self.cells]
        axes = self.axes()
        spanned = axes[:, 0] if self.dim == 1 else np.cross(axes[:, 0], axes[:, 1]) / 2
        return np.linalg.norm(spanned, axis=1)

    @property
    def scales(self) -> np.ndarray:
        """The factors by which integrals over ξ are multiplied."""
        return self.sizes / basix.cell.volume(self.shape)

    @property
    def normals(self) -> np.ndarray:
        """The outward unit normals of facets."""
        return self.mesh.geometry.normals(self.cells)[np.arange(len(self)), self.local]

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The sums of numbers on the pieces, over those of each owned cell."""
        return np.bincount(self.cells, values, self.mesh.num_owned).astype(float)

    def on_owned_cells(self, rows: np.ndarray) -> np.ndarray:
        """Rows of pieces that are cells, as those of all owned cells: zero on the others."""
        if len(self) == self.mesh.num_owned:
            return rows
        spread = np.zeros((self.mesh.num_owned, *rows.shape[1:]))
        spread[self.cells] = rows
        return spread

    def frames(self, which: np.ndarray | slice, *, reference: bool = False) -> np.ndarray:
        """The vertices at ξ = 0 and at the unit vectors, in x or in the cell's coordinates X."""
        if not reference:
            return self.corners[which, : self.dim + 1]
        if self.moved_to is not None:
            return self.moved_to[which]
        on_cell = basix.geometry(self.mesh.cell)[basix.topology(self.mesh.cell)[self.dim]]
        return on_cell[self.local[which], : self.dim + 1]

    def axes(self, *, reference: bool = False) -> np.ndarray:
        """dx/dξ or dX/dξ, with shape (piece, ξ, axis)."""
        frames = self.frames(slice(None), reference=reference)
        return frames[:, 1:] - frames[:, :1]

    def coordinates(
        self, which: np.ndarray, points: np.ndarray, *, reference: bool = False
    ) -> np.ndarray:
        """x or X as (axis, piece, point), for ξ as (point, ξ) or (piece, point, ξ).

        A coordinate that is constant on a piece stays exact.
        """
        frames = self.frames(which, reference=reference)
        axes = frames[:, 1:] - frames[:, :1]
        if points.ndim == 2:
            offsets = np.moveaxis(axes, 2, 0).copy() @ points.T
        else:
            offsets = np.moveaxis(points @ axes, 2, 0)
        return frames[:, 0].T[:, :, None] + offsets

    def place(
        self, which: np.ndarray, points: np.ndarray, *, reference: bool = False
    ) -> np.ndarray:
        """`coordinates` as (piece, point, axis)."""
        return np.moveaxis(self.coordinates(which, points, reference=reference), 0, 2)

    def positions(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where the points of `place` really lie, if the mesh is curved."""
        straight, curving = self.place(which, points), self.mesh.curving
        if curving is None:
            return straight
        on_cells = self.place(which, points, reference=True)
        return straight + curving.at(self.cells[which], on_cells)[0]
