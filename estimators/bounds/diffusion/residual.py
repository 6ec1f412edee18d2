"""A bound of the residual, cell by cell, from an equilibrated flux. See docs/guarantee.md.

Res(v) = −(K G_h + σ_h, ∇v) + (r − div σ_h, v) + (g + σ_h·n, v)_Γ_N,     r = f − d u_h,
       ≤ Σ_T a_T ‖K^½∇v‖_T + b_T ‖d^½v‖_T  ≤  (Σ_T a_T² + b_T²)^½ |||v|||.

Each facet with convection adds to a_T, and has a b_F of its own; see `robin_residual`.
"""

from typing import NamedTuple

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.approximations.diffusion_data import DiffusionData
from estimators.bounds.diffusion.facets import RobinResidual, neumann_term, robin_residual
from estimators.bounds.diffusion.reconstructions import net_source
from estimators.reconstruct.boundary_data import FacetMoments
from estimators.reconstruct.flux import EquilibratedFlux, flow_norms
from meshes.parallel import anywhere
from numerics.enclosures.moments import Moments
from numerics.enclosures.norms import Norms
from numerics.patches.weights import flux_weights


class ResidualBound(NamedTuple):
    """a_T and b_T on each owned cell, and the sizes of their terms there. The b_F are apart.

    Attributes:
        equilibrium: ‖K^−½(K G_h + σ_h)‖_T.
        rest: What a_T holds beside it.
        b: b_T.
        leaks: For a v that does not vanish on Γ_D, the bound gains these factors (cell, facet)
            times the means of |v| over its facets.
    """

    equilibrium: Norms
    rest: np.ndarray
    b: np.ndarray
    leaks: np.ndarray
    oscillation: np.ndarray
    neumann: np.ndarray
    data: np.ndarray
    solver: np.ndarray
    robin: RobinResidual | None

    @property
    def total(self) -> np.ndarray:
        """(a_T² + b_T²)^½."""
        return np.hypot(self.equilibrium.upper + self.rest, self.b)


def residual_bound(
    approximation: DiffusionApproximation,
    flux: EquilibratedFlux,
    source: Moments,
    equilibrium: Norms,
) -> ResidualBound:
    """Collective. `source` is Π_p r, which the flux balances. `equilibrium` guides the choices."""
    data, owned = approximation.data, slice(approximation.mesh.num_owned)
    degree = flux.patches.tables.degree
    neumann = neumann_term(data)

    # ‖r − div σ_h − its mean‖_T. Where d dominates, div σ_h has the full degree of the space, and
    # the remainder is orthogonal to it only if r is projected at that degree.
    if degree > approximation.degree and data.has_reaction:
        full = net_source(approximation, degree)
    else:
        full, degree = source, approximation.degree
    imbalance = flux.imbalance(full.coefficients[..., 0], degree)
    varying = Norms(np.hypot(imbalance, full.remainder), full.norm_error)

    inflow = approximation.robin_inflow(data.convection.degree) if data.convection else None
    transported, uncertain_means, leaving = _uncertain_means(
        data, flux, source.integral_error, inflow
    )
    robin = None
    if data.convection and inflow:
        at_facets = leaving[inflow.facets.cells, inflow.facets.local]
        robin = robin_residual(approximation, flux, inflow, at_facets, equilibrium.upper)
        neumann = Norms(*(np.array(neumann) + [data.convection.facets.by_cell(a) for a in robin.a]))

    poincare = data.coefficients.widths[owned] / np.pi
    a = neumann.upper + transported
    uncertain = equilibrium.uncertainty + neumann.uncertainty + transported
    if not data.has_reaction:
        uncertain += poincare * varying.uncertainty
        terms = a + poincare * varying.upper, np.zeros_like(a), leaving
        sizes = poincare * varying.value, neumann.value, uncertain, flux.transported
        return ResidualBound(equilibrium, *terms, *sizes, robin)

    # The reaction term of the norm takes the means, and the rest too where that gives less.
    of_value, of_gradient = _mean_factors(data, poincare)
    means = np.abs(flux.kept)
    a += of_gradient * (means + uncertain_means)
    d = data.coefficients.d_range[0][owned]
    screening = np.divide(1, np.sqrt(d), out=np.zeros_like(d), where=d > 0)
    # Only a constant weight keeps the mean and the rest orthogonal.
    mean, rest = of_value * means, screening * varying.upper
    both = np.where(of_gradient == 0, np.hypot(mean, rest), mean + rest)
    by_gradient = a + poincare * varying.upper, mean + of_value * uncertain_means
    by_value = a, both + of_value * uncertain_means
    totals = [np.hypot(equilibrium.upper + a_T, b_T) for a_T, b_T in (by_value, by_gradient)]
    is_by_value = (d > 0) & (totals[0] < totals[1])
    a, b = np.where(is_by_value, by_value, by_gradient)

    weight = np.where(is_by_value, screening, poincare)
    uncertain += weight * varying.uncertainty + (of_value + of_gradient) * uncertain_means
    # A mean is left on purpose where d dominates, and elsewhere only by the solver.
    on_purpose = np.where(data.weight.penalty(data.mesh) > 0, mean, 0)
    oscillation = np.hypot(weight * varying.value, on_purpose)
    sizes = oscillation, neumann.value, uncertain, np.hypot(flux.transported, mean - on_purpose)
    return ResidualBound(equilibrium, a, b, leaving, *sizes, robin)


def _uncertain_means(
    data: DiffusionData, flux: EquilibratedFlux, of_source: np.ndarray, inflow: FacetMoments | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms for integrals of r, g and q − h u_Γ that are only known to within some δ ≥ 0.

    They add at most δ times the mean of |v|, over their cell or facet. If τ carries the δ away,
    that is −(τ, ∇|v|), plus the means of |v| where τ leaves them.

    Returns:
        What this adds to a_T, what τ leaves in cells with reaction, and what it leaves on the
        facets (cell, facet) of Γ_R and Γ_D.
    """
    mesh, owned = data.mesh, slice(data.mesh.num_owned)
    inflows = np.zeros(mesh.sides[owned].shape)
    supply = of_source.copy()
    for facets, _, found in data.neumann_moments:
        inflows[facets.cells, facets.local] = found.integral_error
        np.add.at(supply, facets.cells, found.integral_error)
    staying = np.zeros(inflows.shape)
    if data.convection and data.weight.h and inflow:
        # Where h dominates, the facet keeps its own δ.
        errors = data.convection.by_side(inflow.moments.integral_error)
        staying = np.where(data.weight.h.resistances > 0, errors, 0)
        inflows += errors - staying
        supply += (errors - staying).sum(axis=1)
    if not anywhere(mesh.comm, supply > 0):
        return np.zeros_like(supply), np.zeros_like(supply), staying

    volumes = mesh.geometry.volumes[owned]
    if data.problem.floating:
        # The constant that balances the data is as uncertain as their sum.
        floats = np.isin(mesh.components[owned], data.problem.floating)
        supply += floats * mesh.sum_by_part(supply) * volumes / mesh.sum_by_part(volumes)
    flows, kept = flux.drainage.carry(supply)
    transported = flow_norms(
        flux.patches, flows - inflows, flux_weights(mesh, data.coefficients.K_below)
    )
    # On a floating part, v may be taken with mean zero on the root.
    at_roots = np.where(flux.drainage.roots, kept, 0)
    transported += at_roots * data.coefficients.widths[owned] / (np.pi * np.sqrt(volumes))
    return transported, kept - at_roots, staying + np.abs(flows)


def _mean_factors(data: DiffusionData, poincare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors in |the mean of v| ≤ of_value ‖d^½v‖_T + of_gradient ‖K^½∇v‖_T.

    Where d is nearly zero on a part of the cell, |mean| (∫d)^½ ≤ ‖d^½v‖ + ‖d^½(v − mean)‖ serves.
    """
    c, owned = data.coefficients, slice(data.mesh.num_owned)
    least, integrals = (c.d_range[0] * data.mesh.geometry.volumes)[owned], c.d_integrals[owned]
    is_even = (4 * least >= integrals) | (data.weight.penalty(data.mesh) > 0)
    masses = np.where(is_even, least, integrals)
    of_value = np.divide(1, np.sqrt(masses), out=np.zeros_like(masses), where=masses > 0)
    return of_value, np.where(is_even, 0, of_value * np.sqrt(c.d_range[1][owned]) * poincare)
