"""What the reconstructions get from a diffusion approximation."""

import basix
import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.postprocessing import broken_potential
from estimators.reconstruct.flux import EquilibratedFlux, equilibrate
from estimators.reconstruct.inputs import Load
from estimators.reconstruct.potential import PotentialPatches
from numerics.enclosures.moments import Moments
from numerics.spaces import from_rows, polynomials
from problems.conditions import Neumann


def net_source(approximation: DiffusionApproximation, degree: int) -> Moments:
    """r = f − d u_h projected, for a degree of at least p. On floating parts f is balanced."""
    mesh, data, p = approximation.mesh, approximation.data, approximation.degree
    if data.has_reaction:
        found = data.source_less_reaction(approximation.u, p, degree)
    else:
        found = data.projected_source(degree)
    net = found.coefficients.copy()
    if data.problem.floating:
        net[:, 0, 0] -= data.excess[: mesh.num_owned] * np.sqrt(basix.cell.volume(mesh.cell))
    return found._replace(coefficients=net)


def equilibrated_flux(
    approximation: DiffusionApproximation,
    source: Moments | None = None,
    *,
    extra_degree: int = 0,
    relax_interfaces: bool = False,
) -> EquilibratedFlux:
    """σ_h near the method's flux, with div σ_h = Π_p r. `source` saves computing Π_p r again."""
    mesh, data, p = approximation.mesh, approximation.data, approximation.degree
    flux = approximation.polynomial(approximation.flux)
    flux = flux._replace(is_conforming=approximation.kind is Kind.MIXED)
    source = source or net_source(approximation, p)
    load = Load(from_rows(mesh, polynomials(mesh.cell, p), source.coefficients))
    conditions = data.projected_conditions
    if robin := data.convection:
        inflow = robin.for_forms(approximation.robin_inflow(p))
        conditions.append(Neumann(robin.tags, inflow, (0,), is_zero=False))
    return equilibrate(
        mesh,
        flux,
        load,
        data.weight,
        conditions,
        extra_degree=extra_degree,
        relax_interfaces=relax_interfaces,
    )


def potential_patches(approximation: DiffusionApproximation) -> PotentialPatches:
    """The problems for an s_h near u_h, post-processed for a mixed method."""
    data = approximation.data
    broken, boundary = broken_potential(approximation), None
    if approximation.robin_multiplier is not None:
        boundary = approximation.robin_values(approximation.degree + 1)
    return PotentialPatches(data.mesh, broken, data.weight, data.dirichlet, boundary)
