"""Displacement methods for linear elasticity."""

import basix.ufl
import ufl
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityApproximation, ElasticityData
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr
from numerics.linalg.scaled import ScaledSolver
from numerics.linalg.solve import dirichlet_bc, solve_forms
from numerics.projection import project_polynomial
from numerics.spaces import num_dofs, polynomials, space
from problems.equations.lame import Elasticity, hooke, strain
from solvers.methods.vector.multigrid import for_lagrange
from solvers.methods.vector.pressure_forms import interior_penalty_forms, load
from solvers.methods.vector.spaces import admit, dirichlet_values, kouhia_stenberg, vector

GENERAL = "lame_lagrange or lame_dg"
_HINGE = (
    "Kouhia–Stenberg is singular on this mesh: a part that hangs on one horizontal edge can turn "
    f"about its midpoint. Use a finer mesh there, or {GENERAL}."
)


def lame_lagrange(problem: Elasticity, mesh: TaggedMesh, degree: int) -> ElasticityApproximation:
    """Continuous P_K. The low degrees lock as λ/μ grows."""
    admit("lame_lagrange", mesh, instead=GENERAL)
    data = ElasticityData(problem, mesh, degree)
    V = space(mesh, vector("P", mesh, degree))
    a, L = _forms(data, V)
    values, fixed = dirichlet_values(data, V, V)
    solver = ScaledSolver(mesh.dim, definite=True, preset=for_lagrange(data, V))
    w = solve_forms(a, L, [dirichlet_bc(values, fixed)], solver=solver)
    u = project_polynomial(mesh, w, degree, degree)
    return _approximation(data, V, u, hooke(strain(u), data.lam, data.mu), is_conforming=True)


def lame_ks(problem: Elasticity, mesh: TaggedMesh, degree: int) -> ElasticityApproximation:
    """Kouhia–Stenberg: P1 × Crouzeix–Raviart, which does not lock."""
    admit("lame_ks", mesh, degree, planar=True, instead=GENERAL)
    data = ElasticityData(problem, mesh, 1)
    V = space(mesh, kouhia_stenberg(mesh))
    values, fixed = dirichlet_values(data, V, V)
    # Interpolating u_D changes the volume of an enclosed part by O(h²). Times κ, that would be a
    # large false pressure, so it counts as a dilation free of stress.
    n, dx = measures.normal(mesh), measures.dx(mesh)
    dilation = data.per_enclosed_volume(
        lambda inside: inside * ufl.div(values) * dx + data.work(data.dirichlet, -inside * n)
    )
    a, L = _forms(data, V)
    L += data.bulk * dilation * ufl.div(ufl.TestFunction(V)) * dx
    solver = ScaledSolver(mesh.dim, singular=_HINGE)
    w = solve_forms(a, L, [dirichlet_bc(values, fixed)], solver=solver)
    u = project_polynomial(mesh, w, 1, 1)
    sigma = hooke(strain(u), data.lam, data.mu) - data.bulk * dilation * ufl.Identity(2)
    return _approximation(data, V, u, sigma)


def lame_dg(
    problem: Elasticity, mesh: TaggedMesh, degree: int, *, penalty: float | None = None
) -> ElasticityApproximation:
    """Symmetric interior penalty in P_K, with p = −κ div u in P_(K−1), which does not lock.

    σ_h = 2μ dev ε(u_h) − p_h I. Carstensen, Eigel, Hoppe and Löbhard (2012), section 8.3.3.
    """
    admit("lame_dg", mesh, instead=GENERAL)
    data = ElasticityData(problem, mesh, degree)
    pair = [polynomials(mesh.cell, degree, (mesh.dim,)), polynomials(mesh.cell, degree - 1)]
    W = space(mesh, basix.ufl.mixed_element(pair))
    a, L = interior_penalty_forms(data, W, penalty)
    a -= ufl.TrialFunctions(W)[1] * ufl.TestFunctions(W)[1] / data.bulk * measures.dx(mesh)
    u, p = ufl.split(solve_forms(a, L, solver=ScaledSolver(mesh.dim)))
    u = project_polynomial(mesh, u, degree, degree)
    p = project_polynomial(mesh, p, degree - 1, degree - 1)
    return _approximation(data, W, u, data.shear_stress(u) - p * ufl.Identity(mesh.dim))


def _forms(data: ElasticityData, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """(Cε(u), ε(v)) = (f, v) + (g, v)_Γ_N, with strains taken cell by cell."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(hooke(strain(u), data.lam, data.mu), strain(v)) * measures.dx(data.mesh)
    return a, load(data, v)


def _approximation(
    data: ElasticityData,
    V: fem.FunctionSpace,
    u: fem.Function,
    sigma: Expr,
    is_conforming: bool = False,
) -> ElasticityApproximation:
    return ElasticityApproximation(
        mesh=data.mesh,
        dofs=num_dofs(V),
        degree=data.degree,
        data=data,
        u=u,
        sigma=sigma,
        stress_degree=data.degree - 1,
        is_conforming=is_conforming,
    )
