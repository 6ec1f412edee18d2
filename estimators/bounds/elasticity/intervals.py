"""From the quantities of an elasticity problem to their intervals."""

import contextlib
import functools

from estimators.approximations.elasticity import ElasticityApproximation, ElasticityData
from estimators.approximations.elasticity_galerkin import ROUGH, Galerkin
from estimators.assumptions import granted, granted_interval
from estimators.bounds.elasticity.adjoint import AdjointData, represented
from estimators.bounds.elasticity.bent_cells import too_bent
from estimators.bounds.elasticity.consistency import potential_degree
from estimators.bounds.elasticity.degrees import equilibration_for
from estimators.bounds.elasticity.hypercircle import ElasticHypercircle, load_of
from estimators.bounds.elasticity.residual import ResidualBound
from estimators.estimate import Estimate
from estimators.quantities.answer import Interval, NoInterval
from estimators.quantities.integrals import integral_or_mean, not_linear
from estimators.quantities.interval import enclosing, interval
from estimators.reconstruct.stress.equilibration import Equilibration
from problems.equations.lame import Elasticity
from problems.quantities import Quantity

type Answer = Interval | NoInterval


def intervals(
    problem: Elasticity, approximation: ElasticityApproximation, estimate: Estimate
) -> dict[str, Answer]:
    """For any method and estimator. Collective."""
    with contextlib.closing(_Level(approximation, estimate)) as level:
        return {q.name: _uncontrolled(q) or level.answer(q) for q in problem.quantities}


def _uncontrolled(quantity: Quantity) -> NoInterval | None:
    if quantity.point is not None:
        return NoInterval("the energy does not control a displacement or a stress at a point")
    return not_linear(quantity)


class _Level:
    """What the adjoints of a level share. They are continuous, and of degree 2 at least."""

    def __init__(self, approximation: ElasticityApproximation, estimate: Estimate) -> None:
        self._approximation, self._data = approximation, approximation.data
        self._proof = estimate.proof if isinstance(estimate.proof, ResidualBound) else None
        own, data = approximation.galerkin, approximation.data
        self._is_own = own is not None and own.degree > 1
        degree = max(data.degree, 2) if own else potential_degree(data)
        self._galerkin = own if own and self._is_own else Galerkin(data, degree)
        # The other methods' potentials are of a higher degree already.
        self._finer = Galerkin(data, degree + 4 - data.mesh.dim, ROUGH) if own else None

    def answer(self, quantity: Quantity) -> Answer:
        data, comm = self._data, self._data.mesh.comm
        found = integral_or_mean(data, quantity, functools.partial(represented, data, quantity))
        if isinstance(found, NoInterval):
            return found
        if self._caveat:
            return NoInterval(self._caveat)
        own = AdjointData(found.adjoint, data.mesh, data.degree, primal=data)
        known = found.known_part(own)
        if found.adjoint.is_loaded:
            ends = interval(comm, self._primal, self._solved(own), known)
        else:
            ends = enclosing(comm, known)
        return granted_interval(own, found.widened(ends))

    def close(self) -> None:
        for galerkin in filter(None, (self._galerkin, self._finer, self._approximation.galerkin)):
            galerkin.free()
        if "_equilibration" in vars(self):
            self._equilibration.close()
            self._equilibration.forget()
        if self._proof:
            self._proof.stress.equilibration.forget()

    def _solved(self, data: ElasticityData) -> ElasticHypercircle:
        solution = self._galerkin.solve(data, load_of(data, self._galerkin))
        return ElasticHypercircle(data, solution, self._equilibration, self._finer)

    @functools.cached_property
    def _equilibration(self) -> Equilibration:
        if self._proof and self._proof.stress.equilibration.degree >= self._galerkin.degree:
            return self._proof.stress.equilibration
        return equilibration_for(self._data, self._galerkin.degree)

    @functools.cached_property
    def _primal(self) -> ElasticHypercircle:
        if self._is_own:
            residual = self._proof or self._equilibration
            return ElasticHypercircle(self._data, self._approximation.u, residual, self._finer)
        return self._solved(self._data)

    @functools.cached_property
    def _caveat(self) -> str | None:
        """That of the bound for S, since the run's own estimator may be an indicator."""
        indicators = self._primal.gaps + self._primal.slack
        return granted(self._data, indicators, {}, 0.0, caveats=[too_bent(self._data)]).caveat
