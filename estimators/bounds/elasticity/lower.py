"""A guaranteed lower bound for elasticity."""

import numpy as np

from estimators.approximations.elasticity import ElasticityApproximation
from estimators.approximations.elasticity_galerkin import ROUGH, Galerkin
from estimators.bounds.elasticity.bent_cells import too_bent
from estimators.bounds.elasticity.consistency import consistency, nearest_potential
from estimators.bounds.elasticity.degrees import equilibration_for
from estimators.bounds.elasticity.residual import residual_bound
from estimators.bounds.elasticity.work import external_work, internal_work
from estimators.estimate import OUTWARD, LowerBound
from meshes.parallel import norm, total
from problems.equations.lame import Elasticity

# What v has beyond the degrees 1, 2, and 3 or more. At a singularity, each degree gains less.
_EXTRA_DEGREES = {2: (2, 2, 3), 3: (1, 2, 2)}


def lower_bound(problem: Elasticity, approximation: ElasticityApproximation) -> LowerBound:
    """Each of the error's two orthogonal parts from below. See docs/elasticity-bound.md."""
    data = approximation.data
    if too_bent(data):
        return LowerBound(0.0, {})
    is_consistent = approximation.is_conforming and not data.loads.has_varying_supports
    second = 0.0 if is_consistent else _consistency_part(approximation)
    value = float(np.hypot(_residual_part(approximation), second)) / OUTWARD
    return LowerBound(max(value - approximation.rounding_level(), 0.0), {})


def _residual_part(approximation: ElasticityApproximation) -> float:
    """Res(v)/|||v|||, for the best v of a higher degree that vanishes on the supports."""
    data, comm = approximation.data, approximation.mesh.comm
    degree = data.degree + _EXTRA_DEGREES[data.mesh.dim][min(data.degree, 3) - 1]
    with Galerkin(data, degree, ROUGH) as galerkin:
        load = data.loads.work(galerkin.v, degree) - galerkin.work_of(approximation.sigma)
        v = galerkin.solve(data, load, lifted=False)
    external = external_work(data, v)
    internal = internal_work(
        data, approximation.sigma, v, is_polynomial=approximation.is_polynomial
    )
    value = total(comm, external.terms - internal.terms - external.doubts - internal.doubts)
    size = norm(comm, data.material.norms(data.material.stress(v)).upper)
    return max(value, 0) / size if size > 0 else 0.0


def _consistency_part(approximation: ElasticityApproximation) -> float:
    """The distance of m = σ_h − Cε(s_h) from the Cε(v) is (‖m‖² − ‖its residual‖²)^½, less w_D."""
    data, comm = approximation.data, approximation.mesh.comm
    potential = nearest_potential(approximation)
    _, mismatch, _, lifting = consistency(approximation, potential)
    assert mismatch is not None
    size = norm(comm, data.material.least_norms(mismatch))
    equilibration = equilibration_for(data, potential.ufl_element().degree - 1)
    unloaded = data.loads.projected(equilibration.load_degree).zeroed()
    residual = residual_bound(
        data, equilibration, mismatch, unloaded, is_galerkin=True, beside=size
    )
    equilibration.close()
    square = size**2 - norm(comm, residual.indicators()) ** 2
    return max(np.sqrt(max(square, 0)) - norm(comm, lifting.upper), 0)
