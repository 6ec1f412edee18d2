"""The residual estimator for Stokes problems."""

import ufl

from estimators.approximations.stokes import StokesApproximation
from estimators.estimate import Estimate
from estimators.indicators.residual.vector_terms import residual_estimate
from problems.equations.stokes import Stokes


def residual(problem: Stokes, approximation: StokesApproximation) -> Estimate:
    """The terms of `residual_estimate` with m = μ and the mismatch div u_h. Not a bound."""
    return residual_estimate(approximation, approximation.data.mu_cells, ufl.div(approximation.u))
