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


def sparse_sum(comm: MPI.Comm, size: int, indices: np.ndarray, matrices: np.ndarray) -> PETSc.Mat:
    """The sum of dense matrices, with `size` rows on this rank. Collective.

    Args:
        comm: The ranks.
        size: The number of rows that this rank owns.
        indices: The global row and column numbers of each matrix. Negative ones are left out.
        matrices: Square matrices, with shape (n, k, k).
    """
    indices, count = indices.astype(PETSc.IntType), indices.shape[1]
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((size, None), (size, None)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(indices.repeat(count), np.tile(indices, count).ravel())
    matrix.setValuesCOO(matrices.ravel())
    return matrix


def block_diagonal(comm: MPI.Comm, matrices: np.ndarray) -> PETSc.Mat:
    """The matrix on a broken space that has these blocks for the owned cells. Collective."""
    size = matrices.shape[0] * matrices.shape[1]
    first = sum(comm.allgather(size)[: comm.rank])
    indices = first + np.arange(size).reshape(matrices.shape[:2])
    return sparse_sum(comm, size, indices, matrices)
