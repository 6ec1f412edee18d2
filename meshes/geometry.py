"""Sizes and Jacobians of affine cells, as arrays."""

import itertools
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from meshes.compiled import compiled


class Geometry(NamedTuple):
    """The maps x = x₀ + J X from the reference cell. Arrays have a row per owned or ghost cell."""

    cell: basix.CellType
    jacobians: np.ndarray  # (cell, dim, dim)
    determinants: np.ndarray  # signed: cells come in either orientation
    volumes: np.ndarray
    diameters: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """|det J|, by which an integral over the reference cell is multiplied."""
        return np.abs(self.determinants)

    @property
    def signs(self) -> np.ndarray:
        """The sign of det J."""
        return np.sign(self.determinants)

    def inverses(self, cells: np.ndarray | slice) -> np.ndarray:
        """J⁻¹ of some cells."""
        return np.linalg.inv(self.jacobians[cells])

    def normals(self, cells: np.ndarray | slice) -> np.ndarray:
        """The outward unit normals of some cells, with shape (cells, facets, dim)."""
        normals = basix.cell.facet_outward_normals(self.cell) @ self.inverses(cells)
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def cell_geometry(domain: Mesh) -> Geometry:
    """Measure the cells of a mesh of simplices or parallelograms."""
    jacobians, determinants, diameters = _measure(
        domain.geometry.x, domain.geometry.dofmaps[0], domain.topology.dim
    )
    volumes = np.abs(determinants) * basix.cell.volume(domain.basix_cell())
    return Geometry(domain.basix_cell(), jacobians, determinants, volumes, diameters)


def metric_diameters(geometry: Geometry, metrics: np.ndarray) -> np.ndarray:
    """The greatest (e·M e)^½ between two vertices of each cell, for matrices M (cell, dim, dim)."""
    pairs = itertools.combinations(basix.geometry(geometry.cell), 2)
    edges = geometry.jacobians @ np.array([b - a for a, b in pairs]).T  # (cell, axis, pair)
    return np.sqrt((edges * (metrics @ edges)).sum(axis=1).max(axis=1))


@compiled
def _measure(x: np.ndarray, cells: np.ndarray, dim: int) -> tuple[np.ndarray, ...]:
    jacobians = np.empty((len(cells), dim, dim))
    determinants, diameters = np.empty(len(cells)), np.empty(len(cells))
    for c in range(len(cells)):
        J = jacobians[c]
        for i in range(dim):
            for j in range(dim):
                J[i, j] = x[cells[c, j + 1], i] - x[cells[c, 0], i]
        determinant = J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
        if dim == 3:
            determinant *= J[2, 2]
            determinant += J[2, 0] * (J[0, 1] * J[1, 2] - J[0, 2] * J[1, 1])
            determinant -= J[2, 1] * (J[0, 0] * J[1, 2] - J[0, 2] * J[1, 0])
        longest = 0.0
        for a in range(cells.shape[1]):
            for b in range(a):
                square = 0.0
                for i in range(dim):
                    square += (x[cells[c, a], i] - x[cells[c, b], i]) ** 2
                longest = max(longest, square)
        determinants[c], diameters[c] = determinant, np.sqrt(longest)
    return jacobians, determinants, diameters
