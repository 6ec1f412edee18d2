"""Definite systems that are sums of cell matrices, with a block of unknowns on each facet."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from meshes.errors import SolveError
from meshes.parallel import shared_sum
from meshes.tagged import TaggedMesh
from numerics.linalg.mumps import mumps_options
from numerics.linalg.solve import configured, destroying

# From each cell's part of the load to the solution on its facets, both as (cell, facet, unknown).
type FacetSolver = Callable[[np.ndarray], np.ndarray]


class Springs(NamedTuple):
    """Matrices (spring, unknown, unknown), each on one facet of one incidence."""

    incidences: np.ndarray
    facets: np.ndarray
    matrices: np.ndarray


class PatchSystems:
    """The systems of many patches, as one block-diagonal matrix that PETSc factorises.

    A patch of tetrahedra has a thousand unknowns, so its sparsity pays. If the factorisation
    fails, all solutions are zero.

    Args:
        numbers: The block of each facet of each incidence, as (incidence, facet).

    Attributes:
        systems: For each incidence, the number of its connected system.
        size: The bytes that the factors take.
    """

    def __init__(self, numbers: np.ndarray) -> None:
        count = int(numbers.max()) + 1
        graph = _summation(numbers, count, per=numbers.shape[1])
        graph = (graph @ graph.T).tocsr().sorted_indices()
        self.systems = scipy.sparse.csgraph.connected_components(graph)[1][numbers[:, 0]]
        order = _nested_dissection(graph)
        self._numbers = np.argsort(order).astype(PETSc.IntType)[numbers]
        self._row_lengths = np.diff(scipy.sparse.triu(graph[order][:, order], format="csr").indptr)
        self._sums = _summation(self._numbers, count, per=1)
        self._factors: PETSc.Mat | None = None
        self.size = 0

    def factorise(self, matrices: np.ndarray, incidences: np.ndarray, extra: Springs) -> None:
        """Assemble and factorise.

        Args:
            matrices: Those of some cells, as (cell, facet, unknown, facet, unknown).
            incidences: For each (cell, vertex), the incidence that takes the matrix, or −1.
            extra: What is added to them.
        """
        block, lengths = matrices.shape[2], self._row_lengths.astype(PETSc.IntType)
        matrix = PETSc.Mat().createSBAIJ(len(lengths) * block, block, lengths, comm=MPI.COMM_SELF)
        with destroying(matrix, solver := PETSc.PC().create(MPI.COMM_SELF)):
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
            for own in incidences.T:  # PETSc skips negative numbers
                _add(matrix, np.where(own[:, None] < 0, -1, self._numbers[own]), matrices)
            _add(matrix, self._numbers[extra.incidences, extra.facets, None], extra.matrices)
            matrix.assemble()
            solver.setType(PETSc.PC.Type.CHOLESKY)
            solver.setOperators(matrix)
            solver.setFactorOrdering("natural")
            solver.setUp()
            if not solver.getFailedReason():
                self._factors = solver.getFactorMatrix()
                self.size = 8 * int(self._factors.getInfo()["nz_allocated"])

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """A `FacetSolver` whose cells are the incidences."""
        summed = self._sums @ loads.reshape(-1, loads.shape[2])
        solution = np.zeros_like(summed)
        if self._factors is not None:
            b, x = (
                PETSc.Vec().createWithArray(array.reshape(-1), comm=MPI.COMM_SELF)
                for array in (summed, solution)
            )
            with destroying(b, x):
                self._factors.solve(b, x)
        return np.where(np.isfinite(solution), solution, 0)[self._numbers]


@contextlib.contextmanager
def whole_mesh_solver(mesh: TaggedMesh, matrices: np.ndarray) -> Iterator[FacetSolver]:
    """MUMPS, for the matrices of all owned cells. Collective."""
    facet_map, block = mesh.index_map(mesh.dim - 1), matrices.shape[2]
    facets = mesh.entities(mesh.dim - 1)[: mesh.num_owned]
    numbers = facet_map.local_to_global(facets.ravel()).reshape(facets.shape)
    rows, width = (facet_map.size_local * block, None), (2 * mesh.dim + 1) * block
    matrix = PETSc.Mat().createAIJ((rows, rows), block, (width, width), comm=mesh.comm)
    _add(matrix, numbers.astype(PETSc.IntType), matrices)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    x, b = matrix.createVecs()
    options = mumps_options(symmetric=True, dim=mesh.dim)

    def solve(loads: np.ndarray) -> np.ndarray:
        b.array[:] = facet_sums(mesh, loads)[: facet_map.size_local].ravel()
        ksp.solve(b, x)
        if ksp.getConvergedReason() <= 0 or not np.isfinite(x.norm()):
            raise SolveError(f"MUMPS failed on the {x.getSize()} unknowns of the best stress.")
        ghosts = np.zeros((facet_map.num_ghosts, block))
        return shared_sum(facet_map, np.vstack([x.array.reshape(-1, block), ghosts]))[facets]

    with destroying(matrix, x, b), configured(matrix, options) as ksp:
        yield solve


def facet_sums(mesh: TaggedMesh, values: np.ndarray) -> np.ndarray:
    """On each local facet, the sum over its sides of values (owned cell, facet, n). Collective."""
    facet_map = mesh.index_map(mesh.dim - 1)
    facets = mesh.entities(mesh.dim - 1)[: mesh.num_owned]
    sums = _summation(facets, facet_map.size_local + facet_map.num_ghosts, per=1)
    return shared_sum(facet_map, sums @ values.reshape(-1, values.shape[2]))


def _summation(numbers: np.ndarray, count: int, per: int) -> scipy.sparse.csc_array:
    """The matrix with ones in the rows `numbers`, of which each column takes the next few."""
    starts = np.arange(0, numbers.size + 1, per)
    entries = np.ones(numbers.size), numbers.ravel(), starts
    return scipy.sparse.csc_array(entries, (count, len(starts) - 1))


def _nested_dissection(graph: scipy.sparse.csr_array) -> np.ndarray:
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=csr, comm=MPI.COMM_SELF)
    with destroying(matrix, *(orders := matrix.getOrdering("nd"))):
        return orders[0].getIndices().copy()


def _add(matrix: PETSc.Mat, numbers: np.ndarray, matrices: np.ndarray) -> None:
    if len(numbers):
        entries = matrices.reshape(len(numbers), -1)
        matrix.setValuesBlockedRCV(numbers, numbers, entries, PETSc.InsertMode.ADD)
