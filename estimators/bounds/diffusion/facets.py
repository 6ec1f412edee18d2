"""The residual's terms on Γ_N and Γ_R. See docs/guarantee.md and docs/convection.md."""

from typing import NamedTuple

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.approximations.diffusion_data import DiffusionData
from estimators.reconstruct.boundary_data import FacetMoments, outflow_on, with_degree
from estimators.reconstruct.facet_terms import flux_traces
from estimators.reconstruct.flux import EquilibratedFlux
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces


def trace_constants(data: DiffusionData, facets: Pieces) -> np.ndarray:
    """The C_FT in ‖v − its mean‖_F ≤ C_FT ‖K^½∇v‖_T. With w_T = diam(K^−½T),

    C_FT² = |F| w_T²/|T| (1/π² + 2/(nπ)),   where n is the dimension, and 1 on parallelograms.
    """
    mesh, cells = data.mesh, facets.cells
    trace = 1 / np.pi**2 + 2 / (np.pi * (mesh.dim if mesh.is_simplex else 1))
    constants = np.sqrt(trace * facets.sizes / mesh.geometry.volumes[cells])
    return constants * data.coefficients.widths[cells]


def neumann_term(data: DiffusionData) -> Norms:
    """Σ_F C_FT ‖g − Πg‖_F on each owned cell, since σ_h·n = −Πg."""
    norms = np.zeros((data.mesh.num_owned, 2))
    for facets, _, found in data.neumann_moments:
        terms = trace_constants(data, facets) * np.array([found.remainder, found.norm_error])
        np.add.at(norms, facets.cells, terms.T)
    return Norms(*norms.T)


class RobinResidual(NamedTuple):
    """(ρ_F, v)_F ≤ a_F ‖K^½∇v‖_T + b_F ‖h^½v‖_F on Γ_R, for ρ_F = q − h u_Γ + σ_h·n.

    Attributes:
        rho: ρ_F, projected.
        a: a_F.
        b: b_F.
        is_by_value: The mask of the facets on which b_F takes all of ρ_F.
        of_means: What b_F holds for the uncertain means, those of other facets and cells too.
        solver: What it holds for the defects that were let out through the facet.
    """

    rho: FacetMoments
    a: Norms
    b: Norms
    is_by_value: np.ndarray
    of_means: np.ndarray
    solver: np.ndarray


def robin_residual(
    approximation: DiffusionApproximation,
    flux: EquilibratedFlux,
    inflow: FacetMoments,
    uncertain_means: np.ndarray,
    equilibrium: np.ndarray,
) -> RobinResidual:
    """The mean of ρ_F pairs with ‖h^½v‖_F, and the rest with whichever norm gives less.

    Args:
        approximation: It has convection.
        flux: σ_h.
        inflow: q − h u_Γ, projected at the degree of σ_h·n or more.
        uncertain_means: The factor of the mean of |v| over each facet, for uncertain integrals.
        equilibrium: About a_T on each owned cell. It only guides the choice.
    """
    data, robin, h = approximation.data, approximation.data.convection, approximation.data.weight.h
    assert robin is not None and h is not None
    facets, degree, found = inflow
    sides, root_sizes = (facets.cells, facets.local), np.sqrt(facets.sizes)
    outflow = outflow_on(facets, flux_traces(flux.patches.tables.penalised), flux.coefficients)
    assert flux.patches.tables.degree <= degree
    rho = inflow.polynomials + with_degree(facets, outflow, degree)
    modes = np.sqrt(facets.scales)[:, None] * rho  # their squares add up to the norm's

    # |∫_F ρ_F|. Where the patches prescribe σ_h·n, only the drainage has changed it. The
    # difference would hold rounding as well, which h^−½ magnifies without limit.
    drained = np.abs(flux.drained[sides])
    means = np.where(h.resistances[sides] > 0, np.abs(modes[:, 0]) * root_sizes, drained)
    varying = np.hypot(np.linalg.norm(modes[:, 1:], axis=1), found.remainder)

    # |the mean of v| ≤ of_value ‖h^½v‖_F + of_gradient ‖K^½∇v‖_T. Where h is nearly zero on a part
    # of the facet, |mean| (∫h)^½ ≤ ‖h^½v‖ + ‖h^½(v − mean)‖ serves.
    constants, least = trace_constants(data, facets), robin.least * facets.sizes
    is_even = (4 * least >= robin.integrals) | (h.resistances[sides] > 0)
    of_value = _inverse_root(np.where(is_even, least, robin.integrals))
    of_gradient = np.where(is_even, 0, of_value * np.sqrt(robin.greatest) * constants)
    screening = _inverse_root(robin.least)

    # Each choice as (a_F or b_F, value or uncertainty, facet).
    zeros = np.zeros(len(facets))
    by_gradient = np.array(
        [
            [constants * varying + of_gradient * means, constants * found.norm_error],
            [of_value * means, zeros],
        ]
    )
    whole = np.hypot(means / root_sizes, varying)
    by_value = np.array([[zeros, zeros], [screening * whole, screening * found.norm_error]])

    def size(choice: np.ndarray) -> np.ndarray:
        return np.hypot(equilibrium[facets.cells] + choice[0].sum(axis=0), choice[1].sum(axis=0))

    is_by_value = (robin.least > 0) & (size(by_value) < size(by_gradient))
    a, b = np.where(is_by_value, by_value, by_gradient)
    of_means = of_value * uncertain_means
    return RobinResidual(
        rho=FacetMoments(facets, degree, found._replace(coefficients=rho[..., None])),
        a=Norms(a[0], a[1] + of_gradient * uncertain_means),
        b=Norms(b[0], b[1] + of_means),
        is_by_value=is_by_value,
        of_means=of_means,
        solver=of_value * drained,
    )


def _inverse_root(values: np.ndarray) -> np.ndarray:
    """values^−½, and 0 for 0."""
    return np.divide(1, np.sqrt(values), out=np.zeros_like(values), where=values > 0)
