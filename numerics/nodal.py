"""Nodal values as plain arrays, for piecewise polynomials that no DOLFINx space holds."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx.common import IndexMap
from petsc4py import PETSc
from scipy.sparse import coo_array

from meshes.parallel import Route, local_size, shared_sum
from meshes.tagged import TaggedMesh
from numerics.linalg.cell_matrices import sparse_sum
from numerics.linalg.solve import SystemSolver, destroying
from numerics.spaces import Element, space

_MPI_TAG = 1702


@dataclass(frozen=True)
class Nodes:
    """Nodes that cells share, also across ranks. Every method is collective.

    Attributes:
        index_map: Who owns each node. Nodal arrays have a row per owned node, then per ghost.
        of_cells: The nodes of each owned cell, with shape (cells, nodes per cell).
    """

    index_map: IndexMap
    of_cells: np.ndarray

    @classmethod
    def of(cls, mesh: TaggedMesh, finite_element: Element) -> "Nodes":
        """The nodes of a scalar element."""
        dofmap = space(mesh, finite_element).dofmap
        return cls(dofmap.index_map, dofmap.list[: mesh.num_owned])

    @property
    def count(self) -> int:
        return local_size(self.index_map)

    def split(self, labels: np.ndarray) -> "Nodes":
        """One copy of each node per label among its cells. Nodes of no cell are dropped."""
        comm, old = self.index_map.comm, self.index_map
        # A pair (node, label) has the key node · base + label.
        base = max(comm.allgather(int(labels.max(initial=0)))) + 1
        pairs, position = np.unique(
            self.of_cells.astype(np.int64) * base + labels[:, None], return_inverse=True
        )
        nodes, labels = np.divmod(pairs, base)
        owners = np.append(np.full(old.size_local, comm.rank), old.owners)[nodes].astype(np.int32)
        # The owner of a node numbers all its copies.
        route = Route(comm, owners)
        keys = route.send(old.local_to_global(nodes.astype(np.int32)) * base + labels)
        owned, numbers = np.unique(keys, return_inverse=True)
        first = comm.scan(len(owned)) - len(owned)
        numbers = route.reply(numbers + first)
        ghost = owners != comm.rank
        index_map = IndexMap(comm, len(owned), numbers[ghost], owners[ghost], _MPI_TAG)
        local = np.where(ghost, len(owned) + np.cumsum(ghost) - 1, numbers - first)
        return Nodes(index_map, local[position].reshape(self.of_cells.shape).astype(np.int32))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add up values with shape (cells, nodes per cell, *shape) at each node."""
        size, shape = self.of_cells.size, values.shape[2:]
        links = (self.of_cells.ravel(), np.arange(size))
        incidence = coo_array((np.ones(size), links), shape=(self.count, size))
        sums = incidence @ values.reshape(size, int(np.prod(shape)))
        return shared_sum(self.index_map, sums.reshape(self.count, *shape))

    def average(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """At each node, the mean of its cells' values, with weights per cell or (cell, node)."""
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
        mass = self.sum(np.broadcast_to(weights, values.shape[:2] + weights.shape[2:]))
        return self.sum(weights * values) / np.where(mass > 0, mass, 1)

    @contextlib.contextmanager
    def matrix(self, blocks: np.ndarray, fixed: np.ndarray | None = None) -> Iterator[PETSc.Mat]:
        """The sum of cell matrices; freed on exit. Fixed nodes keep only their diagonal entry."""
        comm, size = self.index_map.comm, self.index_map.size_local
        numbers = self.index_map.local_to_global(np.arange(self.count, dtype=np.int32))
        on_cells = None if fixed is None else fixed[self.of_cells]
        with destroying(matrix := sparse_sum(comm, size, numbers[self.of_cells], blocks, on_cells)):
            yield matrix

    def solve(self, matrix: PETSc.Mat, load: np.ndarray, solver: SystemSolver) -> np.ndarray:
        """The nodal values x with matrix · x = load, at the ghosts too."""
        owned = slice(self.index_map.size_local)
        values = np.zeros(self.count)
        x, b = matrix.createVecs()
        with destroying(x, b):
            b.array[:] = load[owned]
            solver(matrix, b, x)
            values[owned] = x.array
        return shared_sum(self.index_map, values)
