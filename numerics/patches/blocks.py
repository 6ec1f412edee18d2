"""Many small symmetric positive definite systems of one size, solved by PETSc."""

import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from numerics.linalg.solve import destroying

# Up to this size, the call per system costs more than inverting it as a block of one matrix.
_LARGEST_BLOCK = 15
_FEWEST_BLOCKS = 16
_ZERO_PIVOT = 81  # PETSC_ERR_MAT_CH_ZRPVT


def solve_blocks(matrices: np.ndarray, vectors: np.ndarray, *, singular: bool) -> np.ndarray:
    """The solutions (count, n) of systems (count, n, n) with right-hand sides (count, n).

    A system that cannot be factorised gets the solution zero. That costs sharpness only: every
    function of a patch space gives a valid bound. If the systems are `singular`, their diagonals
    are shifted in place, since a copy would take a tenth of the time.
    """
    size = vectors.shape[1]
    if singular:
        # The right-hand sides are consistent, so a slight shift only picks one of the solutions.
        matrices[:, np.arange(size), np.arange(size)] *= 1 + 1e-11
    together = size <= _LARGEST_BLOCK and len(vectors) > _FEWEST_BLOCKS and not singular
    solutions = _together(matrices, vectors) if together else _one_by_one(matrices, vectors)
    if not np.isfinite(solutions.sum()):
        solutions[~np.isfinite(solutions).all(axis=1)] = 0
    return solutions


def _together(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    count, size = vectors.shape
    blocks = np.arange(count + 1, dtype=PETSc.IntType)
    matrix = PETSc.Mat().createBAIJ(
        count * size, size, csr=(blocks, blocks[:-1], matrices.ravel()), comm=MPI.COMM_SELF
    )
    solutions = np.zeros_like(vectors)
    solver = PETSc.PC().create(MPI.COMM_SELF)
    b, x = _wrapped(vectors), _wrapped(solutions)
    with destroying(solver, matrix, b, x):
        solver.setType(PETSc.PC.Type.PBJACOBI)
        solver.setOperators(matrix)
        solver.apply(b, x)
        if solver.getFailedReason():
            return _one_by_one(matrices, vectors)
    return solutions


def _one_by_one(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    (entries, load, solution), (matrix, b, x, ordering) = _dense_system(vectors.shape[1])
    solutions = np.zeros_like(vectors)
    for i in range(len(vectors)):
        entries[:], load[:] = matrices[i], vectors[i]
        matrix.setUnfactored()
        try:
            matrix.factorCholesky(ordering)
        except PETSc.Error as error:
            if error.ierr != _ZERO_PIVOT:
                raise
            continue
        matrix.solve(b, x)
        solutions[i] = solution
    return solutions


@functools.lru_cache(maxsize=64)
def _dense_system(size: int) -> tuple[tuple[np.ndarray, ...], tuple[PETSc.Object, ...]]:
    """Arrays for one system, and the PETSc objects that share their memory."""
    entries, load, solution = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    matrix = PETSc.Mat().createDense(size, array=entries.reshape(-1), comm=MPI.COMM_SELF)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ordering = PETSc.IS().createStride(size, step=1, comm=MPI.COMM_SELF)
    return (entries, load, solution), (matrix, _wrapped(load), _wrapped(solution), ordering)


def _wrapped(array: np.ndarray) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(array.reshape(-1), comm=MPI.COMM_SELF)
