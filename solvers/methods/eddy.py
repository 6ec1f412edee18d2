"""Edge elements and an interior penalty method for curl(μ⁻¹curl u) + σ u = f."""

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.eddy import EddyApproximation, Penalty
from estimators.approximations.eddy_data import EddyData
from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.facets import larger
from numerics.forms import Expr
from numerics.linalg.solve import solve_forms
from numerics.spaces import boundary_dofs, num_dofs, polynomials, space
from problems.conditions import tags_of
from problems.equations.eddy import Eddy

# Above this penalty, the trace inequality makes the form coercive on every mesh.
_COERCIVE = 6.0


def eddy_nedelec(problem: Eddy, mesh: TaggedMesh, degree: int) -> EddyApproximation:
    """Nédélec's first family, with u_D interpolated by its moments on edges and faces."""
    data = EddyData(problem, mesh, degree)
    trace = data.dirichlet_trace(degree)
    V = trace.function.function_space
    bc = fem.dirichletbc(trace.function, boundary_dofs(mesh, V, trace.tags)[0])
    u = solve_forms(*_forms(data, V), [bc], definite=True)
    return EddyApproximation(
        mesh=data.mesh, dofs=num_dofs(V), degree=degree, data=data, u=u, trace=trace
    )


def eddy_dg(
    problem: Eddy, mesh: TaggedMesh, degree: int, *, penalty: float = 10.0
) -> EddyApproximation:
    """Symmetric interior penalty in P_K. Carstensen, Eigel, Hoppe and Löbhard (2012), (9.4).

    On inner and Dirichlet faces, the form gains γ_F [n × u]·[n × v] − {H(u)}·[n × v] −
    {H(v)}·[n × u], with the mean {H(u)} = (curl u₊ + curl u₋)/(μ₊ + μ₋) that suits jumps of μ.
    """
    if not 0 < penalty < np.inf:
        raise InputError(f"'penalty' must be positive; above {_COERCIVE:g} it is always stable.")
    if mesh.curving:
        raise InputError("eddy_dg needs straight cells. Use eddy_nedelec, or straighten the mesh.")
    data = EddyData(problem, mesh, degree)
    # The penalty would fit u_h to u_D in L², which gives the trace of a singular gradient a
    # large curl. The interpolant of a gradient has none.
    trace = data.dirichlet_trace(degree + 1)
    V = space(mesh, polynomials(mesh.cell, degree, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, mu = measures.normal(mesh), data.mu
    gamma = _weights(data, penalty)

    def jump(w: Expr) -> Expr:
        return 2 * ufl.avg(ufl.cross(n, w))

    def mean(w: Expr) -> Expr:
        return ufl.avg(ufl.curl(w)) / ufl.avg(mu)

    def on_boundary(w: Expr) -> Expr:
        return ufl.dot(gamma.boundary * ufl.cross(n, v) - ufl.curl(v) / mu, ufl.cross(n, w))

    order = 2 * degree + (1 if data.is_piecewise_constant else 4)
    dS, ds = measures.dS(mesh, order), measures.ds(mesh, trace.tags, order)
    a, L = _forms(data, V)
    a += (ufl.dot(gamma.interior * jump(v) - mean(v), jump(u)) - ufl.dot(mean(u), jump(v))) * dS
    a += (on_boundary(u) - ufl.dot(ufl.curl(u) / mu, ufl.cross(n, v))) * ds
    L += on_boundary(trace.function) * ds
    solution = solve_forms(a, L, definite=penalty > _COERCIVE and data.is_piecewise_constant)
    return EddyApproximation(
        mesh=mesh,
        dofs=num_dofs(V),
        degree=degree,
        data=data,
        u=solution,
        trace=trace,
        penalty=gamma,
    )


def _forms(data: EddyData, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """(μ⁻¹curl u, curl v) + (σ u, v) = (f, v) + (g, v)_Γ_N, with the projected data."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n = measures.normal(data.mesh)
    L = ufl.dot(data.source.function, v) * measures.dx(data.mesh)
    if not all(g.is_zero for g in data.neumann):
        ds = measures.ds(data.mesh, tags_of(data.neumann), 2 * data.degree)
        L += ufl.dot(ufl.cross(data.boundary_field, n), v) * ds
    return data.energy.product(u, v) * data.energy.dx, L


def _weights(data: EddyData, penalty: float) -> Penalty:
    """γ_F = penalty · K(K + 2)/(3 μ_F h_F), and twice that on the boundary.

    μ_F is the mean of the two sides, and h_F = 3|T|/|F| the smaller height over F.
    """
    mesh = data.mesh
    scale = fem.Constant(mesh.domain, penalty * data.degree * (data.degree + 2) / 9)
    flatness = measures.facet_area(mesh) / measures.volume(mesh)  # 3/h_F
    interior = larger(flatness) / ufl.avg(data.mu)
    return Penalty(scale * interior, 2 * scale * flatness / data.mu)
