"""Between forms, arrays with one dense matrix per cell, and PETSc matrices."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from meshes.tagged import TaggedMesh
from numerics.forms import compile_form


def cell_matrices(mesh: TaggedMesh, form: ufl.Form) -> np.ndarray:
    """A form of cell integrals on broken spaces, with shape (owned cells, tests, trials)."""
    test, trial = (argument.ufl_element() for argument in form.arguments())
    entries = fem.assemble_matrix(compile_form(form)).data[: mesh.num_owned * test.dim * trial.dim]
    # Vector-valued Lagrange spaces store a block of components for each pair of nodes.
    nodes = (test.dim // test.block_size, trial.dim // trial.block_size)
    blocks = entries.reshape(-1, *nodes, test.block_size, trial.block_size)
    return blocks.swapaxes(2, 3).reshape(-1, test.dim, trial.dim)


def sparse_sum(
    comm: MPI.Comm,
    size: int,
    indices: np.ndarray,
    matrices: np.ndarray,
    fixed: np.ndarray | None = None,
) -> PETSc.Mat:
    """The sum of dense matrices. The caller frees it. Collective.

    Args:
        comm: The ranks.
        size: The number of rows that this rank owns.
        indices: The global row and column numbers of each matrix, with shape (n, k).
        matrices: Square matrices, with shape (n, k, k).
        fixed: A mask (n, k) of the rows and columns that keep only their diagonal entry.
    """
    nonzero = matrices != 0
    kept = nonzero | nonzero.mT  # multigrid relies on a symmetric pattern
    if fixed is not None:
        both_free = ~fixed[:, :, None] & ~fixed[:, None, :]
        kept &= both_free | np.eye(indices.shape[1], dtype=bool)
    indices = indices.astype(PETSc.IntType)
    rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])

    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((size, None), (size, None)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(rows[kept], columns[kept])
    matrix.setValuesCOO(matrices[kept])
    return matrix


def block_diagonal(comm: MPI.Comm, matrices: np.ndarray) -> PETSc.Mat:
    """The matrix on a broken space that has these blocks for the owned cells. Collective."""
    size = matrices.shape[0] * matrices.shape[1]
    first = sum(comm.allgather(size)[: comm.rank])
    indices = first + np.arange(size).reshape(matrices.shape[:2])
    return sparse_sum(comm, size, indices, matrices)
