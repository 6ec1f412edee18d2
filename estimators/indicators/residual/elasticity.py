"""The residual estimator for elasticity problems."""

from estimators.approximations.elasticity import ElasticityApproximation
from estimators.estimate import Estimate
from estimators.indicators.residual.vector_terms import residual_estimate
from problems.equations.lame import Elasticity, strain


def residual(problem: Elasticity, approximation: ElasticityApproximation) -> Estimate:
    """The terms of `residual_estimate` with m = 2μ and the mismatch ε(u_h) − C⁻¹σ_h. Not a bound.

    No weight holds λ, so the unknown constant stays bounded as λ → ∞. For PEERS the mismatch
    includes the skew part of σ_h. Carstensen, Eigel, Hoppe and Löbhard (2012), (8.3).
    """
    data = approximation.data
    mismatch = strain(approximation.u) - data.compliance(approximation.sigma)
    return residual_estimate(
        approximation, 2 * data.mu_cells, None if approximation.is_conforming else mismatch
    )
