"""The hypercircle of an elasticity problem, whose load may have a term (Σ, ε(v)).

Its potential is S + w_D, for a continuous S that interpolates u_D. The gap is σ_eq − (Cε(S) − Σ).
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityData
from estimators.approximations.elasticity_galerkin import Galerkin
from estimators.approximations.elasticity_material import PolynomialStress
from estimators.bounds.elasticity.adjoint import AdjointData
from estimators.bounds.elasticity.consistency import dirichlet_lifting
from estimators.bounds.elasticity.residual import ResidualBound, residual_bound
from estimators.bounds.elasticity.work import external_work, internal_work
from estimators.quantities.interval import Uncertain
from estimators.reconstruct.boundary_data import FacetMoments, trace_on
from estimators.reconstruct.stress.equilibration import Equilibration
from meshes.parallel import norm
from numerics.projection import project_polynomial
from problems.conditions import Dirichlet


class ElasticHypercircle:
    """See `estimators.quantities.interval.Hypercircle`. Collective.

    Args:
        data: Those of the problem or of an adjoint.
        solution: A Galerkin solution, of at most the degree of σ_eq.
        residual: A bound for any stress under this load, or the problems from which to make one.
        finer: If given, S is the solution after a correction in this space.
    """

    def __init__(
        self,
        data: ElasticityData,
        solution: fem.Function,
        residual: ResidualBound | Equilibration,
        finer: Galerkin | None,
    ) -> None:
        self._data, comm, material = data, data.mesh.comm, data.material
        prestress = _prestress(data, solution.ufl_element().degree)

        def less_prestress(stress: PolynomialStress) -> PolynomialStress:
            return stress.combined(1, prestress, -1) if prestress else stress

        if isinstance(residual, Equilibration):
            load, stress = data.loads.projected(residual.load_degree), material.stress(solution)
            residual = residual_bound(
                data, residual, less_prestress(stress), load, is_galerkin=True
            )
        self._residual, self._lifting = residual, dirichlet_lifting(data, solution).upper
        self._S = _corrected(data, solution, finer) if finer else solution
        self._stress = less_prestress(own := material.stress(self._S))

        self.gaps = material.distances(residual.stress, self._stress).value
        self.slack = self._stress.rest + residual.rest + self._lifting
        self.norm = norm(comm, material.norms(own).value)
        given = norm(comm, material.norms(prestress).value) if prestress else 0.0
        self.rounding_level = data.rounding_level(solution, self.norm + given)

    def combined_gaps(
        self, factor: float, other: "ElasticHypercircle", other_factor: float
    ) -> np.ndarray:
        """‖C^−½(factor · r + other_factor · r̃)‖_T."""
        equilibrated = self._residual.stress.combined(factor, other._residual.stress, other_factor)
        stress = self._stress.combined(factor, other._stress, other_factor)
        return self._data.material.distances(equilibrated, stress).value

    def pairing(self, adjoint: "ElasticHypercircle") -> Uncertain:
        """ℓ̃(S) + ℓ(Z) − a(S, Z), and what the liftings and the terms U add to that."""
        data, material = adjoint._data, adjoint._data.material
        found = external_work(self._data, adjoint._S) + external_work(data, self._S)
        opposite = -material.hooke(adjoint._S)
        found += internal_work(data, opposite, self._S, is_polynomial=material.has_numbers)
        if isinstance(data, AdjointData) and data.prestress is not None:
            is_polynomial = data.has_polynomial_prestress
            found += internal_work(data, data.prestress, self._S, is_polynomial=is_polynomial)
        return found + self._on_error_of(adjoint) + adjoint._on_error_of(self)

    def _on_error_of(self, other: "ElasticHypercircle") -> Uncertain:
        """This residual at the other's w_D, and its term U at the rest of the other's error."""
        mesh, residual = self._data.mesh, self._residual
        size, shares = residual.remote
        error = norm(mesh.comm, other.gaps + other.slack) + other._residual.remote.size
        remote = size * (error + norm(mesh.comm, other._lifting)) * shares
        found = Uncertain.zero(mesh.num_owned)
        found = found.plus(0, (self.gaps + self.slack) * other._lifting + remote)

        # The reactions work on the trace δ = u_D − S.
        for support, (facets, degree, u_D) in other._prescribed:
            own, root_scales = (facets.cells, facets.local), np.sqrt(facets.scales)
            is_held = np.isin(range(mesh.dim), support.components)
            delta = (u_D.coefficients - trace_on(facets, other._S, degree)) * is_held
            reactions = residual.stress.reactions[own]
            delta_size = np.linalg.norm(delta, axis=(1, 2))
            delta_size += (u_D.remainder + u_D.norm_error) / root_scales
            doubts = np.linalg.norm(reactions, axis=(1, 2)) * u_D.moment_error / root_scales
            doubts += residual.leaks[own] * delta_size
            found = found.plus(*map(facets.by_cell, ((reactions * delta).sum(axis=(1, 2)), doubts)))
        return found

    @cached_property
    def _prescribed(self) -> list[tuple[Dirichlet, FacetMoments]]:
        return self._data.loads.prescribed(self._residual.stress.equilibration.degree)


def load_of(data: ElasticityData, galerkin: Galerkin) -> ufl.Form:
    """ℓ(v)."""
    load = data.loads.work(galerkin.v, galerkin.degree)
    if isinstance(data, AdjointData) and data.prestress is not None:
        load += galerkin.work_of(data.prestress, 2 * galerkin.degree + 2)
    return load


def _corrected(data: ElasticityData, solution: fem.Function, finer: Galerkin) -> fem.Function:
    """It keeps its trace on the supports. What it gains is no longer in the gap."""
    residual = load_of(data, finer) - finer.work_of(data.hooke(solution))
    improved = solution + finer.solve(data, residual, lifted=False)
    return project_polynomial(data.mesh, improved, finer.degree, finer.degree)


def _prestress(data: ElasticityData, degree: int) -> PolynomialStress | None:
    """Σ, for a potential of a degree."""
    if not isinstance(data, AdjointData) or data.prestress is None:
        return None
    if not data.has_polynomial_prestress:
        return data.material.enclosed(data.prestress, degree, "'weight'")
    return data.material.exactly(data.prestress, 0)
