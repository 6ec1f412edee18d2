"""P1 elements for the obstacle problem, with the constraint at the nodes."""

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.approximations.nonlinear import ObstacleApproximation
from meshes.errors import InputError
from meshes.parallel import anywhere, largest, local_size, shared_max
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import compile_form
from numerics.pullback import values_at
from problems.equations.obstacle import Obstacle
from problems.fields import on_mesh, sample
from solvers.methods.nonlinear.energy import Energy
from solvers.methods.nonlinear.lagrange import outcome
from solvers.methods.nonlinear.newton import MAX_ITERATIONS, minimise

# Heights that differ by less than this fraction of the largest count as equal.
_ROUNDING = 1e-12


def obstacle_lagrange(
    problem: Obstacle,
    mesh: TaggedMesh,
    degree: int,
    start: np.ndarray | None = None,
    *,
    max_iterations: int = MAX_ITERATIONS,
) -> ObstacleApproximation:
    """Minimise ∫ |∇v|²/2 − f v over the v with v(z) ≥ χ(z) at every node z."""
    energy = Energy(ProblemData(problem, mesh, 1), degree)
    V, boundary = energy.u.function_space, energy.values
    chi = _nodal_obstacle(problem, mesh, V)[: len(boundary)]
    excess = largest(mesh.comm, (chi - boundary)[energy.fixed])
    heights = np.append(boundary, sample(problem.obstacle, mesh))
    if excess > _ROUNDING * largest(mesh.comm, abs(heights)):
        raise InputError(
            f"The problem has no solution: the obstacle lies up to {excess:.3g} above the "
            "'dirichlet' values on the boundary. Lower 'obstacle' there, or raise them."
        )
    lower = np.where(energy.fixed, -np.inf, chi)
    iterations = minimise(energy, start, max_iterations, lower=lower)

    # m_h(z) = DJ(u_h) φ_z / ∫ φ_z
    u = energy.values
    touches = u - chi <= _ROUNDING * largest(mesh.comm, abs(u))
    masses = energy.assemble(compile_form(ufl.TestFunction(V) * measures.dx(mesh)))
    force = np.where(touches & ~energy.fixed, np.maximum(energy.gradient(), 0) / masses, 0)
    return ObstacleApproximation(
        **outcome(energy, iterations), contact=_function(V, touches), force=_function(V, force)
    )


def _nodal_obstacle(problem: Obstacle, mesh: TaggedMesh, V: fem.FunctionSpace) -> np.ndarray:
    """χ at the owned and ghost nodes. Where it jumps between regions, the higher side counts."""
    corners = values_at(mesh, on_mesh(problem.obstacle, mesh), V.element.interpolation_points)
    if anywhere(mesh.comm, ~np.isfinite(corners)):
        raise InputError("'obstacle' must be finite, but it is not at a node of the mesh.")
    nodes = V.dofmap.index_map
    chi = np.full(local_size(nodes), -np.inf)
    np.maximum.at(chi, V.dofmap.list, corners)
    return shared_max(nodes, chi)


def _function(V: fem.FunctionSpace, owned: np.ndarray) -> fem.Function:
    function = fem.Function(V)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function
