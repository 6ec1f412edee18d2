"""From the quantities of a diffusion problem to their intervals."""

import functools
from collections.abc import Iterable

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.approximations.diffusion_data import DiffusionData
from estimators.approximations.diffusion_galerkin import Galerkin
from estimators.assumptions import granted_interval
from estimators.bounds.diffusion.quantities.adjoint import AdjointData, solved
from estimators.bounds.diffusion.quantities.floating import lowered, represent_level
from estimators.bounds.diffusion.quantities.hypercircle import DiffusionHypercircle
from estimators.bounds.diffusion.quantities.integrals import represent_integral
from estimators.bounds.diffusion.quantities.points import represent_point
from estimators.bounds.diffusion.upper import Proof, equilibrated
from estimators.estimate import Estimate
from estimators.quantities.answer import Interval, NoInterval
from estimators.quantities.integrals import Representation, not_linear
from estimators.quantities.interval import enclosing, interval
from meshes.parallel import norm
from problems.equations.poisson import Diffusion
from problems.quantities import Quantity

type Answer = Interval | NoInterval


def intervals(
    problem: Diffusion, approximation: DiffusionApproximation, estimate: Estimate
) -> dict[str, Answer]:
    """For any method and estimator. Adjoints are continuous, and of the same degree. Collective."""
    galerkin = approximation.galerkin or Galerkin(approximation.data)
    answers = {q.name: reason for q in problem.quantities if (reason := _uncontrolled(q))}
    if wanted := [quantity for quantity in problem.quantities if quantity.name not in answers]:
        if estimate.proof is None:
            estimate = equilibrated(problem, approximation)
        answers |= _proved(wanted, approximation, estimate, galerkin)
    galerkin.system.free()
    return answers


def _uncontrolled(quantity: Quantity) -> Answer | None:
    if quantity.point and quantity.field != "u":
        return NoInterval("the energy does not control the flux at a point")
    return not_linear(quantity)


def _proved(
    quantities: list[Quantity],
    approximation: DiffusionApproximation,
    estimate: Estimate,
    galerkin: Galerkin,
) -> dict[str, Answer]:
    if estimate.caveat:
        return {quantity.name: NoInterval(estimate.caveat) for quantity in quantities}
    data, comm, proof = approximation.data, approximation.mesh.comm, estimate.proof
    assert isinstance(proof, Proof)
    primal = DiffusionHypercircle(approximation, proof.flux, proof.potential, proof.residual)

    @functools.cache
    def level(part: int) -> Answer:
        return answer(represent_level(data, part))

    def answer(found: Representation | Answer, shifted: Iterable[int] = ()) -> Answer:
        if not isinstance(found, Representation):
            return found
        own = AdjointData(found.adjoint, data.mesh, data.degree, primal=data)
        known = found.known_part(own)
        if found.adjoint.is_loaded:
            ends = interval(comm, primal, solved(own, galerkin, proof.equilibration), known)
        else:
            ends = enclosing(comm, known)
        for part in shifted:
            if isinstance(mean := level(part), NoInterval):
                return mean
            ends = lowered(ends, own, part, mean)
        return granted_interval(own, found.widened(ends))

    parts = data.problem.floating if data.mesh.curving else []
    return {
        q.name: answer(_represented(data, q, primal), parts if q.field == "u" else [])
        for q in quantities
    }


def _represented(
    data: DiffusionData, quantity: Quantity, primal: DiffusionHypercircle
) -> Representation | Answer:
    if quantity.point is None:
        return represent_integral(data, quantity)
    # The slack holds w_D too, by which the potential differs from S.
    error = norm(data.mesh.comm, primal.gaps + 2 * primal.slack)
    return represent_point(data, np.array(quantity.point), primal.energy_norms, error)
