"""The majorant's terms on the cells: a fit finds each field, and the enclosures bound its norms."""

from typing import NamedTuple

import numpy as np
import ufl

from estimators.approximations.eddy import EddyApproximation
from estimators.approximations.eddy_data import MU, MU_INVERSE, SIGMA, SIGMA_INVERSE, SOURCE
from estimators.bounds.eddy.fit import Misfit, fit
from estimators.reconstruct.tangential_trace import Trace
from meshes.parallel import norm
from numerics.enclosures.definite import Definite
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.norms import Norms, weighted_norms
from numerics.projection import project_polynomial
from numerics.spaces import from_rows, polynomials


class DualTerm(NamedTuple):
    """M_T on the owned cells, with the three parts of its value by quadrature.

    Attributes:
        trace: The boundary values of H_h.
        norms: M_T.
        equilibrium: ‖σ^−½(f − σ u_h − curl H_h)‖_T, with Πf for f if σ is constant by region.
        constitutive: ‖μ^½(H_h − μ⁻¹curl u_h)‖_T.
        oscillation: ‖σ^−½(f − Πf)‖_T if σ is constant by region, and otherwise zero.
        unresolved: About the share of M that no H_h of this degree can remove.
    """

    trace: Trace
    norms: Norms
    equilibrium: np.ndarray
    constitutive: np.ndarray
    oscillation: np.ndarray
    unresolved: float


def dual_term(approximation: EddyApproximation, degree: int) -> DualTerm:
    """M_T for a good H_h of a degree, which must be above that of u_h. Collective."""
    measure = _by_region if approximation.data.is_piecewise_constant else _enclosed
    return measure(approximation, approximation.data.neumann_trace(degree))


def conforming_term(approximation: EddyApproximation, trace: Trace, others: float) -> Norms:
    """|||u_h − s_h|||_T for a good s_h with these boundary values; `others` is as in `fit`."""
    data, mesh, u, degree = approximation.data, approximation.mesh, approximation.u, trace.degree
    distance = Misfit(mesh, data.primal, ufl.curl(u), u)
    s = fit(distance, trace, others)
    if data.is_piecewise_constant:
        return Norms.exactly(np.sqrt(distance.squares(s).sum(axis=0)))
    enclosure = data.enclosure(degree)
    curl = project_polynomial(mesh, ufl.curl(u - s), degree - 1, degree - 1)
    value = project_polynomial(mesh, u - s, degree, degree)
    return weighted_norms(enclosure, MU_INVERSE, curl).beside(
        weighted_norms(enclosure, SIGMA, value)
    )


def _by_region(approximation: EddyApproximation, trace: Trace) -> DualTerm:
    """σ u_h and curl H_h have the degree of Π at most, so under the rule f − Πf is orthogonal."""
    data, mesh, degree = approximation.data, approximation.mesh, trace.degree - 1
    found = data.source_moments(degree)
    source = from_rows(mesh, polynomials(mesh.cell, degree, (3,)), found.coefficients)
    weights = np.sqrt(data.dual.maxima[: mesh.num_owned, 0])  # σ^−½
    oscillation = weights * found.remainder
    unresolved = norm(mesh.comm, oscillation)

    rest = source - data.sigma * approximation.u
    misfit = Misfit(mesh, data.dual, rest, approximation.magnetic_field)
    equilibrium, constitutive = np.sqrt(misfit.squares(fit(misfit, trace, unresolved**2)))
    first = Norms(np.hypot(equilibrium, oscillation), weights * found.norm_error)
    norms = first.beside(Norms.exactly(constitutive))
    return DualTerm(trace, norms, equilibrium, constitutive, oscillation, unresolved)


def _enclosed(approximation: EddyApproximation, trace: Trace) -> DualTerm:
    """A varying σ spoils every orthogonality, so projections serve only to find H_h."""
    data, mesh, degree = approximation.data, approximation.mesh, trace.degree
    enclosure, u, p = data.enclosure(degree), approximation.u, approximation.degree
    minus_u = project_polynomial(mesh, -u, p, p)
    found = moments(enclosure, [[Term(i), Term(SIGMA, minus_u, i)] for i in SOURCE], degree - 1)
    rest = from_rows(mesh, polynomials(mesh.cell, degree - 1, (3,)), found.coefficients)
    unresolved = norm(mesh.comm, np.sqrt(data.dual.maxima[: mesh.num_owned, 0]) * found.remainder)
    H = fit(Misfit(mesh, data.dual, rest, ufl.curl(u) / data.dual.beta), trace)

    minus_curl = project_polynomial(mesh, -ufl.curl(H), degree - 1, degree - 1)
    first = Definite(enclosure, [SIGMA], [SIGMA_INVERSE]).norms(minus_u, minus_curl, SOURCE)
    second = Definite(enclosure, [MU_INVERSE], [MU]).norms(
        project_polynomial(mesh, ufl.curl(u), p - 1, p - 1),
        project_polynomial(mesh, -H, degree, degree),
    )
    zero = np.zeros(mesh.num_owned)
    return DualTerm(trace, first.beside(second), first.value, second.value, zero, unresolved)
