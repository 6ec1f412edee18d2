"""The guaranteed bound for elasticity, from an equilibrated σ_eq and a continuous s_h."""

import contextlib
from dataclasses import replace

import numpy as np

from estimators.approximations.elasticity import ElasticityApproximation
from estimators.assumptions import granted
from estimators.bounds.elasticity.bent_cells import too_bent
from estimators.bounds.elasticity.consistency import consistency, nearest_potential
from estimators.bounds.elasticity.degrees import equilibration_for, pays_to_raise
from estimators.bounds.elasticity.residual import ResidualBound, residual_bound
from estimators.estimate import Estimate
from meshes.bending import bending
from meshes.parallel import largest, norm
from problems.equations.lame import Elasticity

# A conforming u_h is its own potential while w_D is below this share of the residual's bound.
_SMALL_LIFTING = 0.25
# The degree of σ_eq rises no further once a step has not lowered the bound by this factor.
_WORTHWHILE = 0.95
# Defects below this share of the stress are as a direct solver leaves them.
_ROUNDING = 1e-7


def equilibrated(problem: Elasticity, approximation: ElasticityApproximation) -> Estimate:
    """The guaranteed bound, with σ_eq from one problem per vertex patch. In the norm of C⁻¹,

        error² ≤ Σ_T (‖σ_eq − σ_h‖_T + oscillation_T)² + Σ_T (‖σ_h − Cε(s_h)‖_T + |||w_D|||_T)².

    Assumes f and g in L², and u_D in H¹(Γ_D). Prager and Synge (1947).
    """
    return _bound(approximation, everywhere=False)


def equilibrated_sharp(problem: Elasticity, approximation: ElasticityApproximation) -> Estimate:
    """The same bound, with the σ_eq that is nearest over the whole mesh."""
    return _bound(approximation, everywhere=True)


def _bound(approximation: ElasticityApproximation, everywhere: bool) -> Estimate:
    data, mesh, comm = approximation.data, approximation.mesh, approximation.mesh.comm
    is_conforming = approximation.is_conforming
    second = consistency(
        approximation, approximation.u if is_conforming else nearest_potential(approximation)
    )
    first = _residual_bound(approximation, norm(comm, second.norms.value), everywhere)
    of_residual = first.indicators()
    small = _SMALL_LIFTING * norm(comm, of_residual)
    if is_conforming and norm(comm, second.lifting.upper) > small:
        # w_D changes the volume, which a stiff material makes dear.
        other = consistency(approximation, nearest_potential(approximation))
        second = min(second, other, key=lambda own: norm(comm, own.upper))

    indicators = np.hypot(of_residual, second.upper)
    if caveat := too_bent(data):
        indicators[~bending(mesh).is_mild] = largest(comm, indicators)
    uncertain = (own.uncertainty for own in (first.equilibrium, first.oscillation, first.neumann))
    of_data = np.hypot(sum(uncertain), second.norms.uncertainty + second.lifting.uncertainty)
    of_solver = norm(comm, first.stress.transported) + first.unbalanced.size
    is_algebraic = of_solver > _ROUNDING * approximation.norm()
    parts = {
        "equilibrium": norm(comm, first.equilibrium.value),
        "consistency": norm(comm, second.norms.value),
        "oscillation": norm(comm, first.oscillation.value),
        "boundary": norm(comm, np.hypot(first.neumann.value, second.lifting.value)),
        "data": norm(comm, of_data) + first.uncertain.size,
        "algebraic": of_solver if is_algebraic else 0.0,
        "rounding": 0.0 if is_algebraic else of_solver,
    }
    rounding, fields = approximation.rounding_level(), {"potential": second.potential}
    estimate = granted(data, indicators, parts, rounding, caveats=[caveat], fields=fields)
    return replace(estimate, proof=first) if data.problem.quantities else estimate


def _residual_bound(
    approximation: ElasticityApproximation, beside: float, everywhere: bool
) -> ResidualBound:
    """At the usual degree, or at a higher one on a mesh that is coarse for its loads."""
    data, comm = approximation.data, approximation.mesh.comm
    is_galerkin = approximation.is_conforming and data.degree > 1

    def at_least(degree: int) -> ResidualBound:
        equilibration = equilibration_for(data, degree, everywhere=everywhere)
        load, sigma = data.loads.projected(equilibration.load_degree), approximation.polynomial
        with contextlib.closing(equilibration):
            return residual_bound(
                data, equilibration, sigma, load, is_galerkin=is_galerkin, beside=beside
            )

    best = at_least(approximation.stress_degree + 1)
    while pays_to_raise(data, best, beside) and not too_bent(data):
        best.stress.equilibration.forget()
        found = at_least(best.stress.equilibration.degree + 1)
        before, after = (norm(comm, own.indicators()) for own in (best, found))
        best = found if after < before else best
        if not after < _WORTHWHILE * before:
            break
    return best
