"""Both bounds for a displacement that need not solve anything."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityApproximation, ElasticityData
from estimators.assumptions import consistent
from estimators.bounds.elasticity.lower import lower_bound
from estimators.bounds.elasticity.upper import equilibrated
from estimators.estimate import Estimate
from estimators.reconstruct.boundary_values import nodal_values
from meshes.parallel import norm
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.spaces import interpolate, space, vector
from problems.equations.lame import Elasticity

# A displacement counts as conforming if a conforming one is this many rounding levels from it.
_NEAR = 10


def both_bounds(problem: Elasticity, u: fem.Function) -> tuple[Estimate, float]:
    """The upper and the lower one. Collective."""
    mesh, degree = problem.mesh, max(1, u.ufl_element().embedded_superdegree)
    data = ElasticityData(problem, mesh, degree)
    given = _approximation(data, u, is_conforming=False)

    V = space(mesh, vector("P", mesh, degree))
    s, (values, fixed) = interpolate(fem.Function(V), u), nodal_values(mesh, V, data.dirichlet)
    s.x.array[fixed] = values.x.array[fixed]
    s.x.scatter_forward()
    shift = data.material.stress(project_polynomial(mesh, u - s, degree, degree))
    distance = norm(mesh.comm, data.material.norms(shift).upper)
    if distance <= _NEAR * given.rounding_level():
        given = _approximation(data, s, is_conforming=True)
    else:
        distance = 0.0

    lower = lower_bound(problem, given).value
    estimate = consistent(equilibrated(problem, given), lower, None)
    return replace(estimate, value=estimate.value + distance), float(
        np.maximum(lower - distance, 0)
    )


def _approximation(data: ElasticityData, u: Expr, is_conforming: bool) -> ElasticityApproximation:
    broken = project_polynomial(data.mesh, u, data.degree, data.degree)
    return ElasticityApproximation(
        mesh=data.mesh,
        dofs=0,
        degree=data.degree,
        data=data,
        u=broken,
        is_conforming=is_conforming,
        sigma=data.material.hooke(broken),
        stress_degree=data.degree - 1,
        is_polynomial=data.material.has_numbers,
    )
