"""Symmetric systems, definite or saddle points, scaled so that units and cell sizes drop out."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from meshes.errors import InputError
from numerics.linalg.solve import Iterative, assembled, destroying, solve_system

# In the scaled matrix, whose entries are at most about 1, a pivot below this is rounding noise.
_NULL_PIVOT = 1e-13


class Preset(NamedTuple):
    """An iterative solver: its PETSc options, and what completes it, given the owned scales."""

    options: Mapping[str, Any]
    prepare: Callable[[PETSc.KSP, np.ndarray], None]


def solve_constrained(
    a: ufl.Form,
    L: ufl.Form,
    values: fem.Function,
    fixed: np.ndarray,
    *,
    definite: bool = False,
    singular: str | None = None,
    preset: Preset | None = None,
) -> fem.Function:
    """The w with a(w, v) = L(v) that equals `values` at the `fixed` entries; see `solve_scaled`."""
    W, dofs = values.function_space, np.flatnonzero(fixed).astype(np.int32)
    w = fem.Function(W)
    # Only as a pair do dofs count single components of a blocked space.
    with assembled(a, L, [fem.dirichletbc(values, [dofs, dofs], W)]) as (matrix, vector):
        # The fixed rows have another unit than the rest, so they must not enter a residual norm.
        vector.array[fixed[: vector.getLocalSize()]] = 0
        solve_scaled(
            matrix,
            vector,
            w.x.petsc_vec,
            W.mesh.topology.dim,
            definite=definite,
            singular=singular,
            preset=preset,
        )
    w.x.scatter_forward()
    w.x.array[fixed] = values.x.array[fixed]
    return w


def solve_scaled(
    matrix: PETSc.Mat,
    vector: PETSc.Vec,
    solution: PETSc.Vec,
    dim: int,
    *,
    definite: bool = False,
    singular: str | None = None,
    preset: Preset | None = None,
) -> None:
    """Solve [[A, Bᵀ], [B, −C]], where only A has a positive diagonal. Overwrites the system.

    Args:
        matrix: The symmetric matrix.
        vector: The right-hand side.
        solution: Takes the solution.
        dim: The dimension of the mesh.
        definite: Whether the matrix is A alone.
        singular: If the mesh can make the matrix singular, what to tell the user then.
        preset: A solver to try in place of MUMPS.
    """
    if not np.isfinite(vector.norm()):
        raise InputError("'dirichlet' and 'neumann' must be finite on their boundaries.")

    def refuse_null_pivots(ksp: PETSc.KSP) -> None:
        ksp.setUp()
        pc = ksp.getPC()  # PETSC_OPTIONS may have chosen another package
        if (
            singular
            and pc.getFactorSolverType() == "mumps"
            and pc.getFactorMatrix().getMumpsInfog(28)
        ):
            raise InputError(singular)

    # LDLᵀ takes half the time and the memory of LU, which remains as the fallback.
    factor: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    }
    if dim == 2:
        factor |= {"mat_mumps_icntl_7": "0"}  # on plane meshes, dissecting does not pay
    if singular:
        factor |= {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": -_NULL_PIVOT}
    with _scales(matrix) as scales:
        iterative = Iterative(factor, prepare=refuse_null_pivots)
        if preset is not None:
            iterative = Iterative(preset.options, 0, lambda ksp: preset.prepare(ksp, scales.array))
        matrix.diagonalScale(scales, scales)
        vector.pointwiseMult(vector, scales)
        solve_system(matrix, vector, solution, definite=definite, iterative=iterative, dim=dim)
        solution.pointwiseMult(solution, scales)


@contextlib.contextmanager
def _scales(matrix: PETSc.Mat) -> Iterator[PETSc.Vec]:
    """The scales that give A, and its Schur complement C + B diag(A)⁻¹ Bᵀ, a unit diagonal."""
    starts, columns, entries = matrix.getValuesCSR()
    squares = PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(starts, columns, entries**2), comm=matrix.getComm()
    )
    inverse, scales = matrix.getDiagonal(), matrix.createVecLeft()
    with destroying(inverse, scales):
        diagonal = inverse.array.copy()
        inverse.array[:] = 1 / np.where(diagonal > 0, diagonal, np.inf)
        with destroying(squares):
            squares.mult(inverse, scales)
        sizes = np.where(diagonal > 0, diagonal, scales.array - diagonal)
        scales.array[:] = np.where(sizes > 0, sizes, 1) ** -0.5
        yield scales
