"""The Nédélec field with a given trace that comes closest to a given curl and a given value."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.eddy_energy import Energy
from estimators.bounds.eddy.preconditioner import two_levels
from estimators.bounds.eddy.sampling import Sampling
from estimators.cell_integrals import cell_test, per_cell
from estimators.reconstruct.tangential_trace import Trace
from meshes.errors import SolveError
from meshes.tagged import TaggedMesh
from numerics.branches import branch
from numerics.forms import Expr
from numerics.linalg.operators import conjugate_gradients, dot

# Every iterate gives a bound, so these only trade time for sharpness. CG stops once its last
# _WINDOW steps have lowered the squared bound by less than the fraction _GAIN.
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

    def straight_squares(self, q: fem.Function, dx: ufl.Measure | None = None) -> np.ndarray:
        """The two terms on each owned cell, with shape (2, cells). Curved cells get zeros."""
        dx = self.energy.dx if dx is None else dx
        curl, value = self.curl - ufl.curl(q), self.value - q
        densities = self.energy.of_curls(curl, curl), self.energy.of_values(value, value)
        mesh, w = self.mesh, cell_test(self.mesh)
        squares = [per_cell(mesh, branch(own, curved=False) * w * dx) for own in densities]
        return np.where(mesh.is_curved[: mesh.num_owned], 0, squares)


def fit(misfit: Misfit, trace: Trace, others: float = 0.0) -> fem.Function:
    """Nearly minimise the misfit among the fields with the trace's boundary values.

    Args:
        misfit: What to minimise.
        trace: The space and the boundary values, which the result takes exactly.
        others: The rest of the squared bound, beside which a small gain is not worth a step.
    """
    mesh, q = misfit.mesh, trace.function.copy()
    V = q.function_space
    owned = slice(V.dofmap.index_map.size_local)
    E = Sampling(mesh, V, misfit.energy)
    target = E.of(misfit.curl, misfit.value)

    # J(q) = |target − E q|²
    with two_levels(mesh, V, misfit.energy, trace.tags, E) as (coarse, smooth):
        dofs = q.x.array[owned]
        dofs = dofs + coarse(E.backward(target - E.forward(dofs)))
        defect = target - E.forward(dofs)
        values = [dot(mesh.comm, defect, defect) + others]
        iteration = conjugate_gradients(
            mesh.comm, E.forward, defect, lambda r: coarse(r) + smooth(r), transpose=E.backward
        )
        while not _is_finished(values) and (step := next(iteration, None)):
            change, defect = step
            dofs += change
            values.append(dot(mesh.comm, defect, defect) + others)
    if not np.isfinite(values[-1]):
        raise SolveError(
            "The majorant's linear system is singular to rounding, or too large for the memory. "
            "Raise the smallest conductivity, or use --estimator residual."
        )
    q.x.array[owned] = dofs
    q.x.scatter_forward()
    return q


def _is_finished(values: list[float]) -> bool:
    """Whether CG should stop, given the squared bound at the start and after each step."""
    if len(values) > _STEPS or not np.isfinite(values[-1]):
        return True
    return len(values) > _WINDOW and values[-1 - _WINDOW] - values[-1] <= _GAIN * values[-1]
