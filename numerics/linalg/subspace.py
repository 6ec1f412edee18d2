"""Solving in a space that Basix lacks: assemble in a larger one, and restrict with PᵀAP."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from meshes.parallel import largest
from numerics.linalg.scaled import ScaledSolver
from numerics.linalg.solve import assembled, destroying, wrapping


class Subspace(NamedTuple):
    """The functions Px + offset, with P given by three arrays that broadcast to its entries.

    Attributes:
        offset: A function of the larger space.
        rows: Owned dofs of that space, by their local numbers.
        columns: Global numbers for x. They may have gaps; negative ones are left out.
        entries: The values.
    """

    offset: fem.Function
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


def solve_in(
    subspace: Subspace, a: ufl.Form, L: ufl.Form, singular: str | None = None
) -> tuple[fem.Function, int]:
    """The Galerkin solution in a subspace, and the dimension; see `ScaledSolver`. Collective."""
    w = subspace.offset.copy()
    solver = ScaledSolver(w.function_space.mesh.topology.dim, singular=singular)
    with destroying(P := _matrix(subspace)):
        with assembled(a, L - ufl.action(a, w)) as (larger, load):
            matrix = larger.ptap(P)
            rhs, x = P.createVecRight(), P.createVecRight()
            P.multTranspose(load, rhs)
        with destroying(matrix, rhs, x), wrapping(w.x) as (total,):
            solver(matrix, rhs, x)
            P.multAdd(x, total, total)
        w.x.scatter_forward()
        return w, P.getSize()[1]


def _matrix(subspace: Subspace) -> PETSc.Mat:
    """P, without the gaps in its columns."""
    index_map = subspace.offset.function_space.dofmap.index_map
    comm, height = index_map.comm, index_map.size_local
    rows, columns, entries = np.broadcast_arrays(subspace.rows, subspace.columns, subspace.entries)
    kept = (entries != 0) & (columns >= 0)
    width = int(largest(comm, subspace.columns)) + 1
    local = csr_array((entries[kept], (rows[kept], columns[kept])), shape=(height, width))
    starts, indices = (array.astype(PETSc.IntType) for array in (local.indptr, local.indices))
    matrix = PETSc.Mat().createAIJ(
        ((height, None), (None, width)), csr=(starts, indices, local.data), comm=comm
    )
    with destroying(matrix, used := matrix.createVecRight()):
        occurring = np.unique(indices)
        used.setValues(occurring, np.ones(len(occurring)))
        used.assemble()
        mine = (used.getOwnershipRange()[0] + np.flatnonzero(used.array)).astype(PETSc.IntType)
        all_rows = PETSc.IS().createStride(height, index_map.local_range[0], 1, comm)
        with destroying(all_rows, chosen := PETSc.IS().createGeneral(mine, comm)):
            return matrix.createSubMatrix(all_rows, chosen)
