"""The residual estimator for the nonlinear problems, each in the norm of its error."""

import numpy as np
import ufl

from estimators.approximations.nonlinear import Minimiser
from estimators.cell_integrals import cell_test, per_cell, summed
from estimators.estimate import Estimate
from numerics import measures
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.quadrature import data_degree
from numerics.spaces import cellwise
from problems.conditions import Condition
from problems.fields import is_constant
from problems.minimisation import Minimisation, length


def residual(problem: Minimisation, approximation: Minimiser) -> Estimate:
    """Explicit residuals, with the density ρ and the exponent q of the error norm. Not a bound.

        η_T^q = ∫_T ρ(h_T (Πf + div σ_h)) + ½ Σ_F h_F ∫_F ρ([σ_h n]) + Σ_Γ_N h_F ∫_F ρ(g − σ_h n)

    The oscillation of f, the interpolation error of u_D and the obstacle's parts are added. For
    two wells, the load is 2(Πf − u_h), and only √η is known to be reliable.
    """
    mesh, data, stress = approximation.mesh, approximation.data, approximation.stress()
    rho, w = approximation.force_density, cell_test(mesh)
    h_T, h_F, n = measures.diameter(mesh), measures.facet_diameter(mesh), measures.normal(mesh)
    dx, dS = measures.dx(mesh, 2), measures.dS(mesh, 2)
    # A coefficient's formula may have no derivative, and cannot tell the sides of a facet apart.
    sigma = project_polynomial(mesh, approximation.sigma, 1, 1)

    jump = ufl.dot(ufl.jump(sigma), n("+"))
    jumps = h_F("+") / 2 * (rho(jump, _plus) * w("+") + rho(jump, _minus) * w("-")) * dS
    for g in data.neumann:
        misfit = _prescribed(g, g.value - ufl.dot(sigma, n))
        jumps += h_F * rho(misfit) * w * measures.data_ds(mesh, g.tags, data_degree(1))

    # Extending u_D − u_h into the cell changes the gradient by about (u_D − u_h) ⊗ n / h_F.
    u, boundary = approximation.u, ufl.Form([])
    for u_D in data.dirichlet:
        if not u_D.is_zero:
            corrected = ufl.grad(u) + ufl.outer(_prescribed(u_D, u_D.value - u), n) / h_F
            ds = measures.data_ds(mesh, u_D.tags, data_degree(1))
            boundary += h_F * approximation.distance(corrected) * w * ds

    parts = {
        "cells": rho(h_T * (approximation.load() + ufl.div(sigma))) * w * dx,
        "normal_jumps": jumps,
        "oscillation": rho(h_T * _unresolved_load(approximation)) * w * dx,
        "boundary": boundary,
    }
    return summed(mesh, {**parts, **stress.extra}, stress.exponent)


def _unresolved_load(approximation: Minimiser) -> Expr:
    """The mean of |f − Πf| on each cell, which is finite also where f is not in L^p′."""
    problem, mesh = approximation.problem, approximation.mesh
    integrals = np.zeros(mesh.num_owned)
    if not is_constant(problem.source):
        remainder = length(problem.load(mesh) - approximation.data.source.function)
        dx = measures.data_dx(mesh, data_degree(1))
        integrals = per_cell(mesh, remainder * cell_test(mesh) * dx)
    return cellwise(mesh, integrals / mesh.geometry.volumes[: mesh.num_owned])


def _prescribed(condition: Condition, misfit: Expr) -> Expr:
    """A misfit, with zero in the components that the condition leaves to the other kind."""
    if not misfit.ufl_shape:
        return misfit
    return ufl.as_vector([m if i in condition.components else 0 for i, m in enumerate(misfit)])


def _plus(expression: Expr) -> Expr:
    return expression("+")


def _minus(expression: Expr) -> Expr:
    return expression("-")
