"""Explicit residual estimators for diffusion: reliable up to unknown constants, so not bounds.

Carstensen, Eigel, Hoppe and Löbhard (2012), section 6. `Terms` states each term and its weight.
"""

import numpy as np
import ufl

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.cell_integrals import summed
from estimators.estimate import Estimate
from estimators.indicators.residual.diffusion_terms import Terms
from estimators.indicators.residual.hybrid import hybrid_residual
from numerics import measures
from numerics.facets import squared
from numerics.nodal import Nodes
from numerics.spaces import boundary_dofs, element, rows, space
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion


def residual(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """The residuals of equilibrium, plus those of consistency that the method leaves:

        η_T² = ρ_T ‖f − d u_h − div σ_h‖²_T + ½ Σ_F ρ_F ‖[σ_h·n]‖²_F + consistency,

    with σ_h = −K G_h. Without reaction, ρ_T = h_T²/k_T and ρ_F = h_F/k_F.
    """
    if approximation.multiplier is not None:
        return hybrid_residual(approximation)
    terms = Terms(approximation)
    parts = {"cells": terms.cells(approximation.u), "oscillation": terms.oscillation()}
    return summed(approximation.mesh, parts | _facet_equilibrium(terms) | _consistency(terms))


def edge(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """`residual` with the cell residual R replaced by its oscillation on node patches; see (6.2).

        Osc² = Σ_z Σ_(T ∋ z) ρ_T ‖R − R_z‖²_T,   R_z the ρ-weighted mean of R round z

    The sum runs over the vertices off Γ_D. R is orthogonal to their hat functions up to the
    jumps, which so control R_z. A cell with no such vertex keeps its whole residual.
    """
    terms = Terms(approximation)
    parts = {"oscillation": _patch_oscillation(terms)}
    return summed(approximation.mesh, parts | _facet_equilibrium(terms) | _consistency(terms))


def _facet_equilibrium(terms: Terms) -> dict[str, ufl.Form | np.ndarray]:
    is_mixed = terms.approximation.kind is Kind.MIXED
    parts = {
        "normal_jumps": terms.neumann() if is_mixed else terms.normal_jumps() + terms.neumann()
    }
    if terms.data.convection:
        parts["convection"] = terms.convection().sum(axis=1)
    return parts


def _consistency(terms: Terms) -> dict[str, ufl.Form]:
    """How far G_h is from the gradient of a function that meets u_D."""
    data, kind, u = terms.data, terms.approximation.kind, terms.approximation.u
    if kind is Kind.CONFORMING:
        return {"boundary": terms.dirichlet(u)}
    if kind is Kind.DISCONTINUOUS:
        return {"jumps": terms.jumps(u) + terms.dirichlet(u)}
    parts = {
        "tangential_jumps": terms.tangential_jumps(terms.gradient) + terms.tangential_dirichlet(),
        "boundary": terms.dirichlet(data.u_D),
    }
    if kind is Kind.MIXED:
        parts["curl"] = terms.curl()
        if data.has_reaction:
            # The error holds ‖d^½(u − u_h)‖, and ‖u − u_h‖_T is about h_T ‖G_h − ∇u_h‖_T.
            slope = terms.gradient - ufl.grad(u)
            h = measures.diameter(data.mesh)
            parts["reaction"] = terms.on_cells(data.d * h**2 * squared(slope))
    return parts


def _patch_oscillation(terms: Terms) -> np.ndarray:
    """Each owned cell's part of Osc², from ‖R − R_z‖²_T = ‖R − R_T‖²_T + |T| (R_T − R_z)²."""
    data, mesh, owned = terms.data, terms.mesh, slice(terms.mesh.num_owned)
    given = terms.imbalance(terms.approximation.u)
    imbalance = data.coefficients.project(given, data.degree, data.degree)
    # In this scaling the basis is orthonormal on each cell, and its first function is constant.
    modes = (rows(imbalance) * np.sqrt(mesh.geometry.scales)[:, None])[owned]
    volumes, rho = mesh.geometry.volumes[owned], terms.rho_cells[owned]
    means = (modes[:, 0] / np.sqrt(volumes))[:, None]  # R_T
    within = (modes[:, 1:] ** 2).sum(axis=1) + data.source.remainder[owned] ** 2  # ‖R − R_T‖²_T

    hats = element("P", mesh.cell, 1)
    nodes = Nodes.of(mesh, hats)
    patch_means = nodes.average(np.broadcast_to(means, nodes.of_cells.shape), rho * volumes)
    on_dirichlet, _ = boundary_dofs(mesh, space(mesh, hats), tags_of(data.dirichlet))
    free = ~np.isin(nodes.of_cells, on_dirichlet)  # (cell, vertex)
    squares = within[:, None] + volumes[:, None] * (means - patch_means[nodes.of_cells]) ** 2
    oscillation = np.where(free, squares, 0).sum(axis=1)
    full_residual = within + modes[:, 0] ** 2
    return rho * np.where(free.any(axis=1), oscillation, full_residual)
