"""The Nédélec field with a given trace that comes closest to a given curl and a given value."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.eddy import Energy
from estimators.bounds.eddy.preconditioner import two_levels
from estimators.bounds.eddy.sampling import Sampling
from estimators.cell_integrals import cell_test, per_cell
from estimators.reconstruct.tangential_trace import Trace
from meshes.errors import SolveError
from meshes.tagged import TaggedMesh
from numerics.forms import Expr

# Every iterate gives a bound, so these only trade time for sharpness. CG stops once its last
# _WINDOW steps have lowered the squared bound by less than the share _GAIN.
_GAIN = 2e-3
_WINDOW = 4
_STEPS = 500


@dataclass(frozen=True)
class Misfit:
    """J(q) = ‖α^½(curl − curl q)‖² + ‖β^½(value − q)‖², with α and β from `energy`."""

    mesh: TaggedMesh
    energy: Energy
    curl: Expr
    value: Expr

    def squares(self, q: fem.Function, dx: ufl.Measure | None = None) -> np.ndarray:
        """The two terms on each owned cell, with shape (2, cells)."""
        w, dx = cell_test(self.mesh), self.energy.dx if dx is None else dx
        terms = (self.energy.alpha, self.curl - ufl.curl(q)), (self.energy.beta, self.value - q)
        return np.array([per_cell(self.mesh, c * ufl.dot(d, d) * w * dx) for c, d in terms])


def fit(misfit: Misfit, trace: Trace, others: float = 0.0) -> fem.Function:
    """Nearly minimise the misfit among the fields with the trace's boundary values.

    Args:
        misfit: What to minimise.
        trace: The space and the boundary values, which the result takes exactly.
        others: The rest of the squared bound, beside which a small gain is not worth a step.
    """
    mesh, q = misfit.mesh, trace.function.copy()
    V = q.function_space
    dofs, E = q.x.array[: V.dofmap.index_map.size_local], Sampling(mesh, V, misfit.energy)
    target = E.of(misfit.curl, misfit.value)

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return mesh.comm.allreduce(float(np.vdot(a, b)))

    # Conjugate gradients for the least squares problem |target − E q|² = min.
    with two_levels(mesh, V, misfit.energy, trace.tags, E) as (coarse, smooth):
        dofs += coarse(E.backward(target - E.forward(dofs)))
        defect = target - E.forward(dofs)
        values, direction, previous = [dot(defect, defect) + others], np.zeros_like(dofs), 1.0
        while len(values) <= _STEPS and np.isfinite(values[-1]) and not _has_stalled(values):
            residual = E.backward(defect)
            smoothed = coarse(residual) + smooth(residual)
            size = dot(residual, smoothed)
            if not size > 0:
                break
            direction, previous = smoothed + size / previous * direction, size
            image = E.forward(direction)
            length = dot(defect, image) / dot(image, image)
            dofs += length * direction
            defect -= length * image
            values.append(dot(defect, defect) + others)
    if not np.isfinite(values[-1]):
        raise SolveError(
            "The majorant's linear system is singular to rounding, or too large for the memory. "
            "Raise the smallest conductivity, or use --estimator residual."
        )
    q.x.scatter_forward()
    return q


def _has_stalled(values: list[float]) -> bool:
    return len(values) > _WINDOW and values[-1 - _WINDOW] - values[-1] <= _GAIN * values[-1]
