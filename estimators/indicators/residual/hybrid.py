"""The residual estimator of the hybridised Raviart–Thomas method."""

import dataclasses

import numpy as np
import ufl

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.approximations.postprocessing import broken_potential
from estimators.cell_integrals import per_cell, summed
from estimators.estimate import Estimate
from estimators.indicators.residual.diffusion_terms import Terms
from meshes.parallel import local_size, shared_sum
from numerics import measures
from numerics.facets import moments, per_side, side_test, smaller, squared, trace
from numerics.forms import Expr
from numerics.projection import broken_raviart_thomas
from numerics.spaces import space


def hybrid_residual(approximation: DiffusionApproximation) -> Estimate:
    """Hoppe, Neher and Sharma (2009), (2.5) to (2.7), with `Terms`' weights and q = degree + 1:

        η_T² = ‖K^½(G_h − ∇u*)‖² + ‖d^½(u* − u_h)‖²
               + (κ h_T² ‖curl G_h‖² + ρ_T ‖f − d u* − div σ_h‖²) / q²
        η_F² = κ h_F/q ‖n × [G_h − ∇u*]‖² + κ (h_F/q)³ ‖n·[curl G_h]‖²
               + κ q/h_F (‖λ_h − Π_F{u*}‖² + ‖[u*]‖²),

    and on the boundary κ q/h_F ‖u_D − u*‖² or ρ_F ‖g + σ_h·n‖²/q, or `Terms.convection`. It is
    not a bound.

    As printed there, it falls more slowly than the error. So Stenberg's u* stands for u_h, its
    average is projected onto the multiplier's space, and the curl's jump has its weight cubed.
    """
    mesh, data = approximation.mesh, approximation.data
    terms = Terms(approximation, side_test(mesh))
    q = approximation.degree + 1
    u = broken_potential(approximation)  # u*
    defect = terms.gradient - ufl.grad(u)
    energy = ufl.dot(data.K * defect, defect) + data.d * (u - approximation.u) ** 2
    cell_form = terms.on_cells(energy) + 1 / q**2 * (terms.curl() + terms.cells(u))
    cells = per_cell(mesh, cell_form) + terms.oscillation() / q**2

    kappa, h = smaller(terms.kappa), terms.h("+")
    curl = ufl.curl(terms.gradient)
    curl_jump = ufl.jump(curl) if mesh.dim == 2 else ufl.jump(curl, terms.normal)
    smoothness = terms.tangential_jumps(defect) + terms.inside(kappa * h**3 / q**2 * curl_jump**2)
    continuity = terms.jumps(u) + terms.inside(kappa / h * squared(_multiplier_defect(terms, u)))
    facet_form = 1 / q * (smoothness + terms.neumann()) + q * (continuity + terms.dirichlet(u))
    sides = per_side(facet_form)[: mesh.num_owned]  # (cell, local facet)
    if data.convection:
        sides += terms.convection()

    numbers = mesh.entities(mesh.dim - 1)[: mesh.num_owned]
    facet_map = mesh.index_map(mesh.dim - 1)
    facets = np.zeros(local_size(facet_map))
    np.add.at(facets, numbers, sides)
    facets = shared_sum(facet_map, facets)[: facet_map.size_local]
    estimate = summed(mesh, {"cells": cells, "facets": sides.sum(axis=1)})
    return dataclasses.replace(estimate, split=(np.sqrt(cells), np.sqrt(facets)))


def _multiplier_defect(terms: Terms, u: Expr) -> Expr:
    """λ_h − Π_F{u} on interior facets."""
    mesh, approximation = terms.mesh, terms.approximation
    tau = ufl.TestFunction(space(mesh, broken_raviart_thomas(mesh.cell, approximation.degree - 1)))
    defect = ufl.avg(approximation.multiplier - u)
    return trace(mesh, moments(defect * ufl.jump(tau, terms.normal) * measures.dS(mesh)))("+")
