"""Newton's method with a line search for a convex energy, optionally above a lower bound."""

import numpy as np
from petsc4py import PETSc

from meshes.errors import InputError, SolveError
from meshes.parallel import largest
from numerics.linalg.line_search import step_length
from numerics.linalg.operators import on_arrays
from numerics.linalg.solve import destroying, solve_system
from numerics.spaces import num_dofs
from problems.minimisation import TINY
from solvers.methods.nonlinear.energy import Energy

MAX_ITERATIONS = 200
# Converged once the Newton step is this small beside u, both in the energy norm.
TOLERANCE = 1e-8
# A step below this fraction of u's values is rounding noise.
_NOISE = 1e-13


def minimise(
    energy: Energy,
    start: np.ndarray | None,
    max_iterations: int,
    *,
    flat: bool = False,
    lower: np.ndarray | None = None,
) -> int:
    """Move `energy.u` to the minimum, and return the number of Newton steps. Collective.

    Args:
        energy: The energy, with the Dirichlet values as its iterate.
        start: A guess at the vertices of each cell, or None.
        max_iterations: The most steps to take.
        flat: Whether the tangent can be singular. It is then damped in proportion to the
            residual, which keeps the convergence superlinear.
        lower: A lower bound for each dof. It needs a quadratic energy.

    Raises:
        SolveError: If the iteration does not converge.
    """
    if max_iterations < 1:
        raise InputError(f"'max_iterations' must be at least 1, not {max_iterations}.")
    dofs = num_dofs(energy.u.function_space)
    boundary = energy.values
    energy.move_to(np.zeros_like(boundary))
    unloaded = energy.gradient()
    if start is not None:
        energy.move_to(np.where(energy.fixed, boundary, energy.at_nodes(start)))
    if _is_constant(energy):
        _guess_from_linear_law(energy, boundary, flat)
    if lower is not None:
        energy.move_to(np.maximum(energy.values, lower))

    residual = dofs**-0.5  # the last level's error, roughly
    damping_factor = 1.0
    for iteration in range(1, max_iterations + 1):
        # Smoothing at ε changes the error by about ε^(p/2) ≤ √ε, which falls like dofs^(−½).
        slope = energy.mean_slope()
        energy.smoothing.value = max(1e-3 * slope / dofs, TINY)
        work = _work(energy, energy.gradient() - unloaded)
        if flat:
            stiffness = 1.0 if _is_constant(energy) else work / (energy.volume * slope**2)
            energy.damping.value = (stiffness or 1.0) * max(
                damping_factor * min(residual, 1), 1e-12
            )
        gradient, step = _newton_step(energy, lower)

        u = energy.values
        decrement = abs(energy.dot(gradient, step))
        residual = np.sqrt(decrement / work) if work > 0 else np.inf
        is_noise = largest(energy.comm, abs(step)) <= _NOISE * largest(energy.comm, abs(u))
        if residual <= TOLERANCE or is_noise:
            energy.move_to(u + step if lower is None else np.maximum(u + step, lower))
            if not energy.dot(energy.gradient(), step) <= decrement:
                energy.move_to(u)  # it overshot where the energy is flat
            return iteration
        # A few steep cells can inflate the stiffness. Steps that are too short then tell so.
        length = _descend(energy, gradient, step, lower)
        damping_factor = min(1.0, damping_factor / 4 if length >= 1 else damping_factor * 4)
    raise SolveError(
        f"Newton's method did not converge in {max_iterations} iterations: the relative residual "
        f"is {residual:.1e}, above {TOLERANCE:.0e}. Allow more with --set max_iterations=N, or "
        "make the problem milder: a smaller load, more hardening, or p nearer to 2."
    )


def _is_constant(energy: Energy) -> bool:
    """Whether ∇u is rounding noise, and so says nothing of the solution's scale."""
    size = largest(energy.comm, abs(energy.values)) / energy.data.mesh.extent
    return energy.mean_slope() <= 100 * _NOISE * size + 2 * TINY


def _work(energy: Energy, internal_forces: np.ndarray) -> float:
    """(DJ(u) − DJ(0)) u, which for a linear law is the squared energy norm of u."""
    with np.errstate(all="ignore"):
        work = abs(energy.dot(internal_forces, energy.values))
    if not np.isfinite(work):
        raise SolveError(
            "Newton's method failed: the residual is not finite, since the energy overflows. "
            "Choose units in which the gradient of the solution is near 1."
        )
    return work


def _guess_from_linear_law(energy: Energy, boundary: np.ndarray, flat: bool) -> None:
    """Extend the Dirichlet values with a linear law, then add its response to the load.

    The line search finds the size of that response, which may be off by many powers of ten.
    """
    energy.move_to(np.zeros_like(boundary))
    energy.smoothing.value, energy.damping.value = 1.0, float(flat)
    with destroying(tangent := energy.tangent()), on_arrays(tangent.mult, tangent) as times:
        lifted = times(boundary)
        energy.move_to(boundary - _eliminate_and_solve(energy, tangent, lifted, energy.fixed))
        energy.smoothing.value = TINY
        gradient = energy.gradient()
        _work(energy, gradient)  # refuses an energy that overflows
        step = -_eliminate_and_solve(energy, tangent, gradient, energy.fixed)
        _descend(energy, gradient, step, None)


def _newton_step(energy: Energy, lower: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the step. The active set, where the bound pushes on u, stays in place."""
    with destroying(tangent := energy.tangent()):
        if lower is not None:
            energy.move_to(_relaxed(energy, tangent, lower))
        gradient, fixed = energy.gradient(), energy.fixed
        if lower is not None:
            fixed = fixed | ((energy.values <= lower) & (gradient > 0))
        return gradient, -_eliminate_and_solve(energy, tangent, gradient, fixed)


def _descend(
    energy: Energy, gradient: np.ndarray, step: np.ndarray, lower: np.ndarray | None
) -> float:
    """Move to the least energy along a step that is cut off at the bound; return its multiple."""
    origin = energy.values
    if lower is not None:
        # The cut can spoil the descent, but not that of a short step.
        cuts = (np.maximum(step / 2**k, lower - origin) for k in range(60))
        step = next((cut for cut in cuts if energy.dot(gradient, cut) < 0), 0 * step)

    def slope(t: float) -> float:
        with np.errstate(all="ignore"):
            energy.move_to(origin + t * step)
            return energy.dot(energy.gradient(), step)

    initial = energy.dot(gradient, step)
    return step_length(slope, initial, np.inf if lower is None else 1.0) if initial < 0 else 0.0


def _relaxed(energy: Energy, tangent: PETSc.Mat, lower: np.ndarray) -> np.ndarray:
    """u after projected Jacobi sweeps with Nesterov's momentum, which do not raise the energy.

    Newton steps alone release the nodes from the bound one layer at a time.
    """
    origin, gradient, dim = energy.values, energy.gradient(), energy.data.mesh.dim
    with destroying(diagonal := tangent.getDiagonal()):
        # A cell's matrix has dim + 1 rows, and so is at most dim + 1 times its diagonal.
        rate = np.where(energy.fixed, 0, 1 / ((dim + 1) * diagonal.array))
    ahead = current = origin
    with on_arrays(tangent.mult, tangent) as times:
        # A sweep moves the free boundary by up to a layer of cells, and far more cheaply than a
        # solve does. These are enough to cross about a third of a uniform mesh.
        for k in range(3 + int(tangent.getSize()[0] ** (1 / dim) / 3)):
            moved = np.maximum(ahead - rate * (gradient + times(ahead - origin)), lower)
            ahead = moved + k / (k + 3) * (moved - current)
            current = moved
    return current


def _eliminate_and_solve(
    energy: Energy, matrix: PETSc.Mat, load: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    """The solution that vanishes at the fixed dofs. It clears their rows and columns."""
    first = matrix.getOwnershipRange()[0]
    matrix.zeroRowsColumns((first + np.flatnonzero(fixed)).astype(PETSc.IntType))
    x, b = matrix.createVecs()
    with destroying(x, b):
        b.array[:] = np.where(fixed, 0, load)
        solve_system(matrix, b, x, definite=True, dim=energy.data.mesh.dim)
        return np.where(fixed, 0, x.array)
