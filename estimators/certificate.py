"""Two-sided bounds on the error of any DOLFINx solution of a diffusion problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from estimators.assumptions import consistent, flaw
from estimators.bounds.diffusion.lower import lower_value, residual_functional
from estimators.bounds.diffusion.upper import equilibrated
from estimators.user_problem import user_problem
from meshes.errors import InputError
from meshes.parallel import anywhere, total
from numerics import reference
from numerics.forms import Expr
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import solve_forms
from numerics.projection import project_polynomial
from numerics.spaces import boundary_dofs, cellwise, element, on_domain, one_dof_each, rows, space
from problems.conditions import tags_of


@dataclass(frozen=True)
class Certificate:
    """lower ≤ (‖K^½∇(u − u_h)‖² + ‖d^½(u − u_h)‖²)^½ ≤ upper, with ∇ taken cell by cell.

    With convection, the norm also holds ‖h^½(u − u_h)‖² on that boundary.

    Attributes:
        upper: The upper bound.
        lower: The lower bound.
        indicators: Each cell's share η_T of the upper bound, as a DG0 function.
        parts: The norms of the upper bound's contributions. `algebraic` is the share of the
            error that u_h has because it is no Galerkin solution, as far as P1 resolves it.
        notices: Where the bounds hold only up to quadrature, and advice on the data.
    """

    upper: float
    lower: float
    indicators: fem.Function
    parts: Mapping[str, float]
    notices: tuple[str, ...] = ()


def certify(
    u_h: fem.Function,
    *,
    source: Any = 0.0,
    diffusion: Any = 1.0,
    reaction: Any = 0.0,
    dirichlet: Any = None,
    neumann: Any = None,
    robin: Any = None,
    ambient: Any = None,
    facet_tags: MeshTags | None = None,
) -> Certificate:
    """Enclose the error of u_h for −div(K∇u) + d u = f. Collective.

    Data are numbers, `Constant`s, `Function`s or UFL expressions.

    Args:
        u_h: Any scalar Lagrange, Crouzeix–Raviart or DG function; it need solve nothing.
        source: f.
        diffusion: K, a scalar or a symmetric matrix.
        reaction: d ≥ 0.
        dirichlet: u_D by facet tag, or one datum for all that `neumann` and `robin` do not list.
        neumann: K∇u·n by facet tag, or one datum for all the rest; zero by default.
        robin: h ≥ 0 in K∇u·n + h (u − ambient) = neumann, by facet tag, or one datum for all that
            `dirichlet` does not list.
        ambient: By facet tag, or one datum for all of `robin`; zero by default.
        facet_tags: The tags of the boundary facets.

    Raises:
        ValueError: For input that no bound covers, with the cause.
    """
    _check_function(u_h)
    problem = user_problem(
        u_h.function_space.mesh,
        facet_tags,
        source=source,
        diffusion=diffusion,
        reaction=reaction,
        dirichlet=dirichlet,
        neumann=neumann,
        robin=robin,
        ambient=ambient,
    )
    if reason := flaw(problem):
        raise InputError(f"No bound exists: {reason}.")
    mesh = problem.mesh
    u = on_domain(u_h.copy(), mesh.domain)
    u.x.scatter_forward()
    if anywhere(mesh.comm, ~np.isfinite(u.x.array)):
        raise InputError("u_h has values that are not finite.")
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
    if not estimate.guaranteed:
        raise InputError(f"No bound exists: {estimate.caveat}.")
    indicators = np.hypot(rows(estimate.indicators)[: mesh.num_owned, 0], rho_norms)
    algebraic = np.sqrt(most_gain + estimate.parts["algebraic"] ** 2)
    lower = np.sqrt(max(from_below**2 + least_gain, 0))
    # The bounds saw u_h in another basis, whose coefficients round once for each of u_h's.
    noise = u.ufl_element().dim * corrected.rounding_level()
    return Certificate(
        upper=float(np.sqrt(estimate.value**2 + most_gain)),
        lower=float(max(lower - noise, 0)),
        indicators=on_domain(cellwise(mesh, indicators), u_h.function_space.mesh),
        parts={**estimate.parts, "algebraic": float(algebraic)},
        notices=estimate.notices,
    )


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


def _check_function(u_h: fem.Function) -> None:
    if not isinstance(u_h, fem.Function):
        raise InputError(f"u_h must be a dolfinx.fem.Function, not {type(u_h).__name__}.")
    if u_h.x.array.dtype != np.float64:
        raise InputError(
            f"Complex and single-precision scalars are not supported; u_h has {u_h.x.array.dtype}."
        )
    used = u_h.ufl_element()
    if used.is_mixed or u_h.ufl_shape or u_h.function_space.component():
        raise InputError("u_h must be a scalar function. Collapse it if it is a sub-function.")
    if used.is_quadrature or used.polyset_type != basix.PolysetType.standard:
        raise InputError("u_h must be a polynomial on each cell: Lagrange, Crouzeix–Raviart or DG.")
