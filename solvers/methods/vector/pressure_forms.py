"""The forms in u and p, for σ = τ(u) − pI: Stokes, and Lamé with p = −κ div u."""

import math

import ufl
from dolfinx import fem

from estimators.approximations.vector import VARIATION, VectorData, part
from meshes.errors import InputError
from numerics import measures
from numerics.forms import Expr
from numerics.spaces import cellwise
from problems.conditions import tags_of


def cell_forms(data: VectorData, W: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """(τ(u), ∇v) − (p, div v) − (q, div u) = (f, v) + (g, v)_Γ_N, cell by cell."""
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(data.shear_stress(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
    return a * measures.dx(data.mesh), data.load(v)


def interior_penalty_forms(
    data: VectorData, W: fem.FunctionSpace, penalty: float | None
) -> tuple[ufl.Form, ufl.Form]:
    """`cell_forms` plus Σ_F (γ[u] − {σ(u, p)}n, [v])_F − ({σ(v, q)}n, [u])_F.

    The mean has the weights ω± = μ∓/(μ₊ + μ₋), which suit jumps of μ. On Γ_D, the jump of u_h is
    u_h − u_D in the prescribed components.
    """
    mesh = data.mesh
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    n, mu = measures.normal(mesh), cellwise(mesh, data.mu_cells)
    plus, minus = mu("-") / (2 * ufl.avg(mu)), mu("+") / (2 * ufl.avg(mu))
    gamma = _penalty(data, penalty) * mu
    # The safe penalty may shrink with the weights; one given by the user is just averaged.
    power = 2 if penalty is None else 1
    inner = plus**power * gamma("+") + minus**power * gamma("-")
    # The tractions σ(u, p)n and σ(v, q)n
    trial = data.shear_stress(u) * n - p * n
    test = data.shear_stress(v) * n - q * n

    def terms(gamma: Expr, trial: Expr, test: Expr, u: Expr, v: Expr) -> Expr:
        return ufl.dot(gamma * u - trial, v) - ufl.dot(test, u)

    def mean(traction: Expr) -> Expr:
        return plus * traction("+") - minus * traction("-")

    a, L = cell_forms(data, W)
    a += terms(inner, mean(trial), mean(test), ufl.jump(u), ufl.jump(v)) * measures.dS(mesh)
    # Conditions on the same components share one integral.
    for c in {c.components: c for c in data.dirichlet}.values():
        alike = [other for other in data.dirichlet if other.components == c.components]
        ds = measures.ds(mesh, tags_of(alike))
        a += terms(gamma, part(trial, c), part(test, c), part(u, c), part(v, c)) * ds
    return a, L + data.work(data.dirichlet, gamma * v - test)


def _penalty(data: VectorData, penalty: float | None) -> Expr:
    """γ/μ, seen from one cell: penalty/h_F, or by default what makes the form coercive."""
    mesh, k = data.mesh, data.degree
    if penalty is not None:
        if not 0 < penalty < math.inf:
            raise InputError(
                f"'penalty' must be a positive number, not {penalty:g}. "
                "Leave it out to get one that is stable for the degree and the mesh."
            )
        return fem.Constant(mesh.domain, float(penalty)) / measures.facet_diameter(mesh)
    # ‖τ(v)n‖²_F ≤ cμ C (τ(v), ∇v)_T with C = k(k + n − 1)|F|/(n|T|), on each of n + 1 facets.
    # With twice the sum of these, the means take at most 1/√2 of the energy and the penalty.
    constant = 2 * data.shear_bound * (mesh.dim + 1) * k * (k + mesh.dim - 1) / mesh.dim
    if not data.is_piecewise_constant:
        constant *= (1 + VARIATION) ** 2 / (1 - VARIATION)
    return cellwise(mesh, constant / mesh.geometry.volumes) * measures.facet_area(mesh)
