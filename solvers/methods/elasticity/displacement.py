"""Displacement methods for linear elasticity."""

from dataclasses import replace

import basix.ufl
import ufl
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityApproximation, ElasticityData
from estimators.approximations.elasticity_galerkin import Galerkin
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr
from numerics.linalg.scaled import ScaledSolver
from numerics.linalg.solve import dirichlet_bc, solve_forms
from numerics.projection import project_polynomial
from numerics.spaces import num_dofs, polynomials, space
from problems.equations.lame import Elasticity, strain
from solvers.methods.vector.pressure_forms import interior_penalty_forms
from solvers.methods.vector.spaces import admit, dirichlet_values, kouhia_stenberg

GENERAL = "lame_lagrange or lame_dg"
_HINGE = (
    "Kouhia–Stenberg is singular on this mesh: a part that hangs on one horizontal edge can turn "
    f"about its midpoint. Use a finer mesh there, or {GENERAL}."
)


def lame_lagrange(problem: Elasticity, mesh: TaggedMesh, degree: int) -> ElasticityApproximation:
    """Continuous P_K. The low degrees lock as λ/μ grows."""
    admit("lame_lagrange", mesh, instead=GENERAL)
    data = ElasticityData(problem, mesh, degree)
    galerkin = Galerkin(data, degree)
    w = galerkin.solve(data, data.load(galerkin.v))
    if not problem.quantities:
        galerkin.free()
    u = project_polynomial(mesh, w, degree, degree)
    found = _approximation(data, w.function_space, u, data.hooke(u), is_conforming=True)
    return replace(found, galerkin=galerkin)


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
    v = ufl.TestFunction(V)
    a = ufl.inner(data.hooke(ufl.TrialFunction(V)), strain(v)) * dx
    L = data.load(v) + data.bulk * dilation * ufl.div(v) * dx
    solver = ScaledSolver(mesh.dim, singular=_HINGE)
    w = solve_forms(a, L, [dirichlet_bc(values, fixed)], solver=solver)
    u = project_polynomial(mesh, w, 1, 1)
    sigma = data.hooke(u) - data.bulk * dilation * ufl.Identity(2)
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
