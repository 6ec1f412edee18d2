"""Symmetric systems, definite or saddle points, scaled so that units and cell sizes drop out."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from meshes.errors import InputError
from numerics.linalg.mumps import mumps_options, null_pivots
from numerics.linalg.solve import Iterative, destroying, solve_system

# In the scaled matrix, whose entries are at most about 1, a pivot below this is rounding noise.
_NULL_PIVOT = 1e-13


class Preset(NamedTuple):
    """An iterative solver: its PETSc options, and what completes it, given the owned scales."""

    options: Mapping[str, Any]
    prepare: Callable[[PETSc.KSP, np.ndarray], None]


@dataclass(frozen=True)
class ScaledSolver:
    """A `SystemSolver` for [[A, Bᵀ], [B, −C]], where only A has a positive diagonal.

    It scales the system in place, since a copy would double the memory.

    Attributes:
        dim: The dimension of the mesh.
        definite: Whether the matrix is A alone.
        singular: If the mesh can make the matrix singular, what to tell the user then.
        preset: A solver to try in place of MUMPS.
    """

    dim: int
    definite: bool = False
    singular: str | None = None
    preset: Preset | None = None

    def __call__(self, matrix: PETSc.Mat, vector: PETSc.Vec, solution: PETSc.Vec) -> None:
        if not np.isfinite(vector.norm()):
            raise InputError("'dirichlet' and 'neumann' must be finite on their boundaries.")
        with _scales(matrix) as scales:
            matrix.diagonalScale(scales, scales)
            vector.pointwiseMult(vector, scales)
            first = self._first_attempt(scales)
            solve_system(
                matrix, vector, solution, definite=self.definite, iterative=first, dim=self.dim
            )
            solution.pointwiseMult(solution, scales)

    def _first_attempt(self, scales: PETSc.Vec) -> Iterative:
        """The preset, or else LDLᵀ. For a saddle point, LU remains as the fallback."""
        if (preset := self.preset) is not None:
            return Iterative(preset.options, prepare=lambda ksp: preset.prepare(ksp, scales.array))
        null_pivot = _NULL_PIVOT if self.singular else None
        options = mumps_options(symmetric=True, dim=self.dim, margin=100, null_pivot=null_pivot)
        return Iterative(options, prepare=self._refuse_null_pivots)

    def _refuse_null_pivots(self, ksp: PETSc.KSP) -> None:
        if self.singular and null_pivots(ksp):
            raise InputError(self.singular)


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
