"""Three equivalent measures of how far a Crouzeix–Raviart solution is from being continuous.

Carstensen, Eigel, Hoppe and Löbhard (2012), Theorem 5.1, with the weight κ of `Terms`. They leave
out the residual of equilibrium, so each estimates only the consistency part of the error.
"""

import numpy as np
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, refuse_convection
from estimators.cell_integrals import summed
from estimators.estimate import Estimate
from estimators.indicators.residual.diffusion_terms import Terms
from estimators.reconstruct.boundary_values import nodal_values
from numerics import measures
from numerics.forms import evaluate
from numerics.nodal import Nodes
from numerics.spaces import element, space
from problems.equations.poisson import Diffusion


def tangential_jump(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """μ² = Σ_F κ_F h_F ‖n × [∇u_h]‖²_F, where the jump on Γ_D is that to u_D."""
    terms = _terms(approximation)
    jumps = terms.tangential_jumps(terms.gradient) + terms.tangential_dirichlet()
    return summed(approximation.mesh, {"consistency": jumps})


def jump(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """μ² = Σ_F κ_F/h_F ‖[u_h]‖²_F, where the jump on Γ_D is that to u_D."""
    terms, u = _terms(approximation), approximation.u
    return summed(approximation.mesh, {"consistency": terms.jumps(u) + terms.dirichlet(u)})


def consistency_averaging(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """μ² = Σ_T κ_T/h_T² ‖u_h − A u_h‖²_T, with the nodal average A u_h in continuous P_p."""
    terms, mesh = _terms(approximation), approximation.mesh
    defect = approximation.u - _averaged(approximation)
    density = terms.kappa * (defect / measures.diameter(mesh)) ** 2
    return summed(mesh, {"consistency": terms.on_cells(density)})


def _terms(approximation: DiffusionApproximation) -> Terms:
    refuse_convection(approximation.data, "The estimators of consistency")
    return Terms(approximation)


def _averaged(approximation: DiffusionApproximation) -> fem.Function:
    """u_D at the nodes on Γ_D; elsewhere the mean of the cells' values, weighted with k̄_T."""
    mesh, data = approximation.mesh, approximation.data
    lagrange = element("P", mesh.cell, approximation.degree)
    V = space(mesh, lagrange)
    owned = np.arange(mesh.num_owned)
    values = evaluate(mesh.domain, approximation.u, V.element.interpolation_points, owned)
    averaged, fixed = nodal_values(mesh, V, data.dirichlet)
    means = Nodes.of(mesh, lagrange).average(values, data.coefficients.k_range[1][owned])
    averaged.x.array[~fixed] = means[~fixed]
    return averaged
