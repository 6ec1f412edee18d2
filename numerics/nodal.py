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
from numerics.linalg.solve import destroying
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
        numbers, ghost = route.reply(numbers + first), owners != comm.rank
        index_map = IndexMap(comm, len(owned), numbers[ghost], owners[ghost], _MPI_TAG)
        local = np.where(ghost, len(owned) + np.cumsum(ghost) - 1, numbers - first)
        return Nodes(index_map, local[position].reshape(self.of_cells.shape).astype(np.int32))

    def sum(self, shares: np.ndarray) -> np.ndarray:
        """Add up shares with shape (cells, nodes per cell, *shape) at each node."""
        size, shape = self.of_cells.size, shares.shape[2:]
        links = (self.of_cells.ravel(), np.arange(size))
        incidence = coo_array((np.ones(size), links), shape=(self.count, size))
        sums = incidence @ shares.reshape(size, int(np.prod(shape)))
        return shared_sum(self.index_map, sums.reshape(self.count, *shape))

    def average(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """At each node, the mean of its cells' values, with weights per cell or (cell, node)."""
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
        mass = self.sum(np.broadcast_to(weights, values.shape[:2] + weights.shape[2:]))
        return self.sum(weights * values) / np.where(mass > 0, mass, 1)

    @contextlib.contextmanager
    def matrix(self, blocks: np.ndarray, fixed: np.ndarray | None = None) -> Iterator[PETSc.Mat]:
        """The sum of cell matrices; freed on exit. Fixed nodes keep only their diagonal entry."""
        numbers = self.index_map.local_to_global(np.arange(self.count, dtype=np.int32))
        numbers = numbers.astype(PETSc.IntType)[self.of_cells]
        kept = blocks != 0
        if fixed is not None:
            free = ~fixed[self.of_cells]
            kept &= (free[:, :, None] & free[:, None]) | np.eye(blocks.shape[1], dtype=bool)
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        sizes = (self.index_map.size_local, self.index_map.size_global)
        with destroying(matrix := PETSc.Mat().create(self.index_map.comm)):
            matrix.setSizes((sizes, sizes))
            matrix.setType(PETSc.Mat.Type.AIJ)
            matrix.setPreallocationCOO(rows[kept], columns[kept])
            matrix.setValuesCOO(blocks[kept])
            yield matrix

    @contextlib.contextmanager
    def vector(self, values: np.ndarray) -> Iterator[PETSc.Vec]:
        """The owned values as a vector. On exit, `values` takes its entries, at ghosts too."""
        owned = np.zeros(self.count)
        size = self.index_map.size_local
        owned[:size] = values[:size]
        vector = PETSc.Vec().createWithArray(owned[:size], comm=self.index_map.comm)
        with destroying(vector):
            yield vector
        values[:] = shared_sum(self.index_map, owned)
