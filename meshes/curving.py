"""Curved cells, as the image of a straight mesh under a map Φ(x) = x + w(x).

The displacement w is continuous, a polynomial on each cell, and zero on the straight ones. The
straight mesh is refined, and a child inherits w exactly, so all levels have the same domain.
"""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from meshes.parallel import fetcher

HIGHEST_ORDER = 4


@functools.cache
def nodal_element(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with equally spaced nodes, as mesh files and VTK have them."""
    return basix.create_element(
        basix.ElementFamily.P, cell, max(degree, 1), basix.LagrangeVariant.equispaced
    )


@dataclass(frozen=True, eq=False)
class Curving:
    """The displacement w of some triangles or tetrahedra.

    Attributes:
        order: Its degree.
        is_curved: The mask of the cells on which it does not vanish.
        displacements: w at the nodes of `element`, as (curved cell, node, axis).
    """

    order: int
    is_curved: np.ndarray
    displacements: np.ndarray

    @property
    def element(self) -> basix.finite_element.FiniteElement:
        is_plane = self.displacements.shape[2] == 2
        cell = basix.CellType.triangle if is_plane else basix.CellType.tetrahedron
        return nodal_element(cell, self.order)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """For each curved cell, its row in `displacements`."""
        return np.cumsum(self.is_curved) - 1

    def of(self, cells: np.ndarray) -> "Curving":
        """That of some of the cells, which may recur."""
        is_curved = self.is_curved[cells]
        return Curving(self.order, is_curved, self.displacements[self.rows[cells[is_curved]]])

    def at(self, cells: np.ndarray, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """w, and on request its derivatives in the reference coordinates X.

        Args:
            cells: Some cells.
            points: X for all cells alike, as (point, X), or for each, as (cell, point, X).
            derivatives: 0 or 1.

        Returns:
            An array (1 or 1 + dim, cell, point, axis).
        """
        own, (count, dim) = self.of(cells), points.shape[-2:]
        found = np.zeros((1 + derivatives * dim, len(cells), count, dim))
        if len(own.displacements):
            points = points[own.is_curved] if points.ndim == 3 else points[None]
            table = self.element.tabulate(derivatives, points.reshape(-1, dim).copy())
            found[:, own.is_curved] = (
                table.reshape(len(found), len(points), count, -1) @ own.displacements
            )
        return found

    def fetched(self, comm: MPI.Comm, count: int, indices: np.ndarray) -> "Curving":
        """That of the cells with these global numbers, of which the first `count` here have one.

        Collective.
        """
        own = self.of(np.arange(count))
        size = len(own.displacements)
        numbers = np.where(own.is_curved, sum(comm.allgather(size)[: comm.rank]) + own.rows, -1)
        numbers = fetcher(comm, count, indices)(numbers)
        displacements = fetcher(comm, size, numbers[numbers >= 0])(own.displacements)
        return Curving(self.order, numbers >= 0, displacements)

    def restricted(self, corners: np.ndarray) -> "Curving":
        """That of a simplex within each cell, given its vertices as (curved cell, vertex, X)."""
        nodes = self.element.points
        kinds, kind = np.unique(corners, axis=0, return_inverse=True)
        displacements = np.empty_like(self.displacements)
        for number, vertices in enumerate(kinds):
            table = self.element.tabulate(0, vertices[0] + nodes @ (vertices[1:] - vertices[0]))
            alike = kind.ravel() == number
            # Basix's tables add up to 1 only within 1e-15, and w may be large beside a small cell.
            offsets = self.displacements[alike, :1]
            displacements[alike] = offsets + table[0, :, :, 0] @ (
                self.displacements[alike] - offsets
            )
        return Curving(self.order, self.is_curved, displacements)
