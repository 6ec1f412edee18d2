"""The degree k of the equilibrated stresses. It trades time for sharpness; any gives a bound."""

import numpy as np

from estimators.approximations.elasticity import ElasticityData
from estimators.bounds.elasticity.residual import ResidualBound
from estimators.reconstruct.stress.equilibration import Equilibration
from meshes.parallel import norm
from numerics.quadrature import facet_type
from numerics.spaces import polynomials

# On up to this many triangles, the cells at singularities weigh enough to pay for a degree more.
_FEW_TRIANGLES = 10_000
# A degree is added while the terms for the loads exceed this share of the others, by dimension ...
_OSCILLATING = {2: 0.12, 3: 0.3}
# ... and the cells' matrices then have at most this many entries in all: 1,400 tetrahedra at k = 3.
_AFFORDABLE = 2e7


def equilibration_for(
    data: ElasticityData, least: int, *, everywhere: bool = False
) -> Equilibration:
    """With the usual k for a method, or `least` if that is more. Collective."""
    mesh = data.mesh
    is_cheap = mesh.dim == 2 and mesh.num_global <= _FEW_TRIANGLES
    degree = max(max(data.degree, 2) + (is_cheap or not data.material.has_numbers), least)
    return Equilibration(mesh, degree, data.material.least, data.dirichlet, everywhere=everywhere)


def pays_to_raise(data: ElasticityData, bound: ResidualBound, beside: float) -> bool:
    """Whether one degree more would take up much of the loads' oscillation. Collective."""
    mesh, degree = data.mesh, bound.stress.equilibration.degree + 1
    unknowns = (mesh.dim + 1) * mesh.dim * polynomials(facet_type(mesh.cell), degree).dim
    # The data's rules reach this far.
    if degree > data.degree + 3 or mesh.num_global * unknowns**2 > _AFFORDABLE:
        return False
    rest, others = (norm(mesh.comm, own) for own in (bound.rest, bound.equilibrium.upper))
    is_large = rest > _OSCILLATING[mesh.dim] * np.hypot(others, beside)
    return is_large and norm(mesh.comm, bound.unresolved) < rest / 2
