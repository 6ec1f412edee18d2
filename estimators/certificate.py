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
from estimators.bounds.diffusion.lower import lower_value
from estimators.bounds.diffusion.upper import equilibrated
from estimators.cell_integrals import cell_test, per_cell
from estimators.user_problem import user_problem
from meshes.errors import InputError
from meshes.parallel import anywhere
from numerics.forms import Expr, integrate
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import solve_forms
from numerics.projection import project_polynomial
from numerics.spaces import boundary_dofs, cellwise, element, one_dof_each, rows, space
from problems.conditions import tags_of


@dataclass(frozen=True)
class Certificate:
    """lower ≤ (‖K^½∇(u − u_h)‖² + ‖d^½(u − u_h)‖²)^½ ≤ upper, with ∇ taken cell by cell.

    Attributes:
        upper: The upper bound.
        lower: The lower bound.
        indicators: Each cell's share η_T of the upper bound, as a DG0 function.
        parts: The norms of the upper bound's contributions. `algebraic` is the share of the
            error that u_h has because it is no Galerkin solution, as far as P1 resolves it.
    """

    upper: float
    lower: float
    indicators: fem.Function
    parts: Mapping[str, float]


def certify(
    u_h: fem.Function,
    *,
    source: Any = 0.0,
    diffusion: Any = 1.0,
    reaction: Any = 0.0,
    dirichlet: Any = None,
    neumann: Any = None,
    facet_tags: MeshTags | None = None,
) -> Certificate:
    """Enclose the error of u_h for −div(K∇u) + d u = f. Collective.

    Data are numbers, `Constant`s, `Function`s or UFL expressions.

    Args:
        u_h: Any scalar Lagrange, Crouzeix–Raviart or DG function; it need solve nothing.
        source: f.
        diffusion: K, a scalar or a symmetric matrix.
        reaction: d ≥ 0.
        dirichlet: u_D by facet tag, or one datum for all that `neumann` does not list.
        neumann: K∇u·n by facet tag, or one datum for all the rest; zero by default.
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
    )
    mesh = problem.mesh
    u = u_h.copy()
    u.x.scatter_forward()
    if anywhere(mesh.comm, ~np.isfinite(u.x.array)):
        raise InputError("u_h has values that are not finite.")
    degree = max(1, u.ufl_element().embedded_superdegree)
    data = DiffusionData(problem, mesh, degree)

    # For any ρ in H¹ that vanishes on Γ_D:  error(u_h)² = error(u_h + ρ)² + 2 Res(ρ) − |||ρ|||².
    rho = _correction(data, u)
    gain = 2 * integrate(_residual(data, u, rho)) - integrate(data.energy(rho, rho))
    corrected = project_polynomial(mesh, u + rho, degree, degree)
    approximation = DiffusionApproximation.from_potential(data, Kind.NONCONFORMING, corrected, 0)
    estimate = equilibrated(problem, approximation)
    if not estimate.guaranteed:
        raise InputError(f"No bound exists: {estimate.caveat}.")
    squares = rows(estimate.indicators)[: mesh.num_owned, 0] ** 2
    squares += per_cell(mesh, data.energy(rho, rho, cell_test(mesh)))
    algebraic = np.sqrt(max(gain, 0) + estimate.parts["algebraic"] ** 2)
    lower = np.sqrt(max(lower_value(approximation) ** 2 + gain, 0))
    return Certificate(
        upper=float(np.sqrt(estimate.value**2 + max(gain, 0))),
        lower=float(max(lower - approximation.rounding_level(), 0)),
        indicators=cellwise(mesh, np.sqrt(squares)),
        parts={**estimate.parts, "algebraic": float(algebraic)},
    )


def _residual(data: DiffusionData, u: fem.Function, v: Expr) -> ufl.Form:
    return data.load(v) - data.energy(u, v)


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
    return solve_forms(a, _residual(data, u, v), bcs, definite=True, iterative=solver)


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
