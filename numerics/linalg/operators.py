"""Linear maps on plain arrays, and conjugate gradients for those that have no matrix."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from numerics.linalg.solve import destroying

# Maps the owned entries of a vector to those of another. Collective.
type Operator = Callable[[np.ndarray], np.ndarray]

_MOST_STEPS = 100


@contextlib.contextmanager
def on_arrays(
    action: Callable[[PETSc.Vec, PETSc.Vec], None], matrix: PETSc.Mat, *, transposed: bool = False
) -> Iterator[Operator]:
    """An action such as `matrix.mult`. Its vectors are made once, since that is collective."""
    right, left = matrix.createVecs()
    source, target = (left, right) if transposed else (right, left)

    def apply(values: np.ndarray) -> np.ndarray:
        source.array[:] = values
        action(source, target)
        return target.array.copy()

    with destroying(source, target):
        yield apply


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    """The Euclidean product over all ranks."""
    return comm.allreduce(float(np.vdot(a, b)))


def while_it_pays(
    changes: Iterator[np.ndarray],
    energy: Callable[[np.ndarray], float],
    square: float,
    *,
    share: float,
    fewest: int,
) -> Iterator[np.ndarray]:
    """The steps of a descent, each of which lowers a square by its energy. Collective.

    They go on while the later half of them has gained a share, as slow descents need long windows.
    """
    squares = [square]
    for change in itertools.islice(changes, _MOST_STEPS):
        yield change
        squares.append(squares[-1] - energy(change))
        halfway = squares[min(len(squares) // 2, len(squares) - 2)]
        if len(squares) > fewest and not 0 < squares[-1] < (1 - share) * halfway:
            return


def conjugate_gradients(
    comm: MPI.Comm,
    operator: Operator,
    defect: np.ndarray,
    precondition: Operator,
    *,
    transpose: Operator | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The steps of preconditioned CG for A x = b. The caller sums them, and decides when to stop.

    Args:
        comm: The ranks.
        operator: A, symmetric and positive semidefinite unless `transpose` is given.
        defect: b − A x at the start.
        precondition: An approximate inverse of A, or of AᵀA if `transpose` is given.
        transpose: Aᵀ, to minimise |b − A x| for any A (CGLS).

    Yields:
        The change of x, and the new defect, until no direction of descent is left. Collective.
    """
    direction: np.ndarray | float = 0.0
    previous = np.inf
    while True:
        residual = defect if transpose is None else transpose(defect)
        preconditioned = precondition(residual)
        size = dot(comm, residual, preconditioned)
        if not size > 0:
            return
        direction = preconditioned + size / previous * direction
        previous = size

        # An exact line search makes the new defect orthogonal to `test`.
        image = operator(direction)
        test = direction if transpose is None else image
        curvature = dot(comm, image, test)
        if not curvature > 0:
            return
        length = dot(comm, defect, test) / curvature
        defect = defect - length * image
        yield length * direction, defect
