"""Both bounds for a function that need not solve anything."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from estimators.assumptions import consistent
from estimators.bounds.diffusion.lower import lower_value, residual_functional
from estimators.bounds.diffusion.upper import equilibrated
from estimators.estimate import Estimate
from meshes.parallel import total
from numerics import reference
from numerics.forms import Expr
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import solve_forms
from numerics.projection import project_polynomial
from numerics.spaces import boundary_dofs, cellwise, element, one_dof_each, rows, space
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion


def both_bounds(problem: Diffusion, u: fem.Function) -> tuple[Estimate, float]:
    """The upper and the lower one. Collective."""
    mesh = problem.mesh
    degree = max(1, u.ufl_element().embedded_superdegree)
    data = DiffusionData(problem, mesh, degree)

    # For any ρ in H¹ that vanishes on Γ_D, error(u_h)² = error(u_h + ρ)² + gain, where
    #     gain = 2 Res[u_h](ρ) − |||ρ|||² = 2 Res[u_h + ρ](ρ) + |||ρ|||².
    # With an upper bound of the norm, the first form bounds it from below, the second from above.
    rho = _correction(data, u)
    given, corrected = (_approximation(data, function) for function in (u, u + rho))
    rho_norms = data.energy_norms(rho).upper
    rho_square = total(mesh.comm, rho_norms**2)
    (before, doubt), (after, other_doubt) = (_residual_at(each, rho) for each in (given, corrected))
    least_gain = 2 * (before - doubt) - rho_square
    most_gain = max(2 * (after + other_doubt) + rho_square, 0)

    from_below = lower_value(corrected)
    estimate = consistent(equilibrated(problem, corrected), from_below, None)
    indicators = np.hypot(rows(estimate.indicators)[: mesh.num_owned, 0], rho_norms)
    algebraic = np.sqrt(most_gain + estimate.parts["algebraic"] ** 2)
    lower = np.sqrt(max(from_below**2 + least_gain, 0))
    # The bounds saw u_h in another basis, whose coefficients round once for each of u_h's.
    noise = u.ufl_element().dim * corrected.rounding_level()
    widened = replace(
        estimate,
        value=float(np.sqrt(estimate.value**2 + most_gain)),
        indicators=cellwise(mesh, indicators),
        parts={**estimate.parts, "algebraic": float(algebraic)},
    )
    return widened, float(max(lower - noise, 0))


def _approximation(data: DiffusionData, u: Expr) -> DiffusionApproximation:
    broken = project_polynomial(data.mesh, u, data.degree, data.degree)
    return DiffusionApproximation.from_potential(data, Kind.NONCONFORMING, broken, 0)


def _residual_at(approximation: DiffusionApproximation, rho: fem.Function) -> tuple[float, float]:
    """Res(ρ) and its uncertainty."""
    mesh, residual = approximation.mesh, residual_functional(approximation, approximation.degree)
    hats = reference.interpolation(residual.element, reference.values(rho.ufl_element()))
    return residual.at(rho.x.array[rho.function_space.dofmap.list[: mesh.num_owned]] @ hats.T)


def _correction(data: DiffusionData, u: fem.Function) -> fem.Function:
    """The ρ in P1 after which the residual vanishes on the hat functions, as the patches need."""
    mesh = data.mesh
    V = space(mesh, element("P", mesh.cell, 1))
    rho, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    fixed = np.union1d(
        boundary_dofs(mesh, V, tags_of(data.dirichlet))[0],
        one_dof_each(mesh, data.problem.floating, V.dofmap),
    )
    a = data.energy(rho, v)
    bcs, solver = [fem.dirichletbc(0.0, fixed, V)], multigrid(mesh, V)
    return solve_forms(a, data.load(v) - data.energy(u, v), bcs, definite=True, iterative=solver)
