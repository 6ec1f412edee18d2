"""What the reconstructions get from a diffusion approximation."""

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.postprocessing import broken_potential
from estimators.reconstruct.balance import ROUNDING
from estimators.reconstruct.flux import EquilibratedFlux, equilibrate
from estimators.reconstruct.inputs import Load
from estimators.reconstruct.potential import PotentialPatches
from meshes.parallel import largest
from numerics.spaces import from_rows, rows


def equilibrated_flux(
    approximation: DiffusionApproximation, extra_degree: int = 0
) -> EquilibratedFlux:
    """σ_h near the method's flux, with div σ_h = Π(f − d u_h)."""
    mesh, data, p = approximation.mesh, approximation.data, approximation.degree
    flux = approximation.polynomial(approximation.flux)
    flux = flux._replace(is_conforming=approximation.kind is Kind.MIXED)
    source = data.f
    if data.has_reaction:
        reaction = data.project(data.d * approximation.u, p, p)
        source = from_rows(mesh, source.ufl_element(), rows(source) - rows(reaction))

    size = largest(mesh.comm, np.abs(approximation.u.x.array))
    noise = ROUNDING * size * data.stiffness[: mesh.num_owned]
    conditions = data.projected_conditions
    return equilibrate(
        mesh, flux, Load(source), data.weight, conditions, extra_degree=extra_degree, noise=noise
    )


def potential_patches(approximation: DiffusionApproximation) -> PotentialPatches:
    """The problems for an s_h near u_h, post-processed for a mixed method."""
    data = approximation.data
    return PotentialPatches(data.mesh, broken_potential(approximation), data.weight, data.dirichlet)
