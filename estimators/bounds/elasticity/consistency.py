"""How far σ_h is from the stress of a displacement with the prescribed values."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityApproximation, ElasticityData
from estimators.approximations.elasticity_galerkin import Galerkin
from estimators.approximations.elasticity_material import PolynomialStress
from estimators.reconstruct.lifting import lifting_norms, trace_of
from meshes.bending import bending, regular_simplex
from numerics.enclosures.norms import Norms

# Any potential gives a bound, so an iterative solver may stop at this relative accuracy.
_ACCURACY = 1e-6


class Consistency(NamedTuple):
    """For a continuous s_h that interpolates u_D, and a w_D with the trace u_D − s_h.

    Attributes:
        potential: s_h.
        mismatch: σ_h − Cε(s_h), unless it is known to vanish.
        norms: Its norms.
        lifting: |||w_D|||_T.
    """

    potential: fem.Function
    mismatch: PolynomialStress | None
    norms: Norms
    lifting: Norms

    @property
    def upper(self) -> np.ndarray:
        return self.norms.upper + self.lifting.upper


def consistency(approximation: ElasticityApproximation, potential: fem.Function) -> Consistency:
    """The terms for a potential. Collective."""
    data, material = approximation.data, approximation.data.material
    mismatch, norms = None, Norms.exactly(np.zeros(data.mesh.num_owned))
    is_own = potential is approximation.u
    if not (is_own and (material.has_numbers or not approximation.is_polynomial)):
        mismatch = approximation.polynomial.combined(1, material.stress(potential), -1)
        norms = material.norms(mismatch)
    return Consistency(potential, mismatch, norms, dirichlet_lifting(data, potential))


def potential_degree(data: ElasticityData) -> int:
    """One at which continuous displacements do not lock beside the method's own."""
    return data.degree + (2 if data.mesh.dim == 2 else 1)


def nearest_potential(approximation: ElasticityApproximation) -> fem.Function:
    """The s_h whose stress is nearest to σ_h. Collective."""
    data = approximation.data
    with Galerkin(data, potential_degree(data), _ACCURACY) as galerkin:
        return galerkin.solve(data, galerkin.work_of(approximation.sigma))


def dirichlet_lifting(data: ElasticityData, potential: fem.Function) -> Norms:
    """|||w_D|||_T, component by component. That in the direction e has the energy

    μ |∇w|² + (λ + μ) (e·∇w)².
    """
    mesh, norms = data.mesh.pulled_back, np.zeros((2, data.mesh.num_owned))
    if not data.loads.has_varying_supports:
        return Norms(*norms)
    mu = data.material.greatest.shear / 2
    along = (data.material.greatest.bulk + (mesh.dim - 2) * mu) / mesh.dim
    decay, reaction = potential.ufl_element().degree + 1, np.zeros(mesh.num_owned)
    for axis, rays in enumerate(data.loads.rays(potential)):
        unit = np.eye(mesh.dim)
        K = np.multiply.outer(mu, unit) + np.multiply.outer(along, np.diag(unit[axis]))
        if mesh.curving:
            is_curved = mesh.is_curved[: mesh.num_owned]
            K[is_curved] = np.multiply.outer((mu + along) * _distortions(data), unit)[is_curved]
        norms += lifting_norms(mesh, rays, trace_of(potential, axis), K, reaction, decay)
    return Norms(*norms)


def _distortions(data: ElasticityData) -> np.ndarray:
    """A bound of det F ‖F⁻¹‖²."""
    mesh, bounds = data.mesh, bending(data.mesh)
    straight = mesh.geometry.jacobians[: mesh.num_owned] @ np.linalg.inv(regular_simplex(mesh.dim))
    return bounds.dilations[:, 1] * (np.linalg.norm(straight, 2, axis=(1, 2)) * bounds.inverse) ** 2
