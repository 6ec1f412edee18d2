"""The majorant's terms on the cells: a fit finds each field, and the enclosures bound its norms."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.eddy import EddyApproximation
from estimators.approximations.eddy_cells import (
    MU_INVERSE,
    SIGMA,
    SIGMA_INVERSE,
    SOURCE,
    Materials,
)
from estimators.approximations.eddy_energy import as_field
from estimators.bounds.eddy.fit import Misfit, fit
from estimators.reconstruct.tangential_trace import Trace
from meshes.parallel import norm
from numerics import pullback
from numerics.enclosures.moments import Moments, Term, moments
from numerics.enclosures.norms import Norms, weighted_norms
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.spaces import from_rows, polynomials


class DualTerm(NamedTuple):
    """M_T on the owned cells, with the three parts of its value by quadrature.

    Attributes:
        trace: The boundary values of H_h.
        norms: M_T.
        equilibrium: ‖σ^−½(f − σ u_h − curl H_h)‖_T, with Πf for f where μ and σ are constant.
        constitutive: ‖μ^½(H_h − μ⁻¹curl u_h)‖_T.
        oscillation: ‖σ^−½(f − Πf)‖_T on those cells, and elsewhere zero.
        unresolved: About the share of M that no H_h of this degree can remove.
    """

    trace: Trace
    norms: Norms
    equilibrium: np.ndarray
    constitutive: np.ndarray
    oscillation: np.ndarray
    unresolved: float


def dual_term(approximation: EddyApproximation, degree: int) -> DualTerm:
    """M_T for a good H_h of a degree, which must be above that of u_h. Collective.

    Where μ and σ are constant, σ u_h and curl H_h have the degree of Π at most, so under the rule
    f − Πf is orthogonal. Where they vary, nothing is, and projections serve only to find H_h.
    """
    data, mesh, u, p = approximation.data, approximation.mesh, approximation.u, approximation.degree
    trace, varying = data.neumann_trace(degree), data.materials(degree)
    minus_u = project_polynomial(mesh, -u, p, p) if varying else None
    rest, found = _rest(approximation, degree - 1, varying, minus_u)

    weights = np.sqrt(data.scalar_ranges[SIGMA_INVERSE][: mesh.num_owned, 1])  # σ^−½
    is_constant = data.is_piecewise_constant & ~mesh.is_curved[: mesh.num_owned]
    oscillation = np.where(is_constant, weights * found.remainder, 0)
    unresolved = norm(mesh.comm, weights * found.remainder)
    misfit = Misfit(mesh, data.dual, rest, as_field(mesh, ufl.curl(u)) / data.dual.beta)
    H = fit(misfit, trace, norm(mesh.comm, oscillation) ** 2)

    equilibrium, constitutive = np.sqrt(_constant_squares(approximation, misfit, H))
    first = Norms(np.hypot(equilibrium, oscillation), weights * found.norm_error)
    norms = first.beside(Norms.exactly(constitutive))
    if varying:
        minus_curl = project_polynomial(mesh, -ufl.curl(H), degree - 1, degree - 1)
        curl_u = project_polynomial(mesh, ufl.curl(u), p - 1, p - 1)
        minus_H = project_polynomial(mesh, -H, degree, degree)
    for own in varying:
        first = own.sigma.norms(minus_u, minus_curl, SOURCE, own.density)
        second = own.mu.inverted().norms(curl_u, minus_H)
        equilibrium[own.cells.cells], constitutive[own.cells.cells] = first.value, second.value
        norms = _with_cells(norms, own.cells, first.beside(second))
    return DualTerm(trace, norms, equilibrium, constitutive, oscillation, unresolved)


def conforming_term(approximation: EddyApproximation, trace: Trace, others: float) -> Norms:
    """|||u_h − s_h|||_T for a good s_h with these boundary values; `others` is as in `fit`."""
    data, mesh, u, degree = approximation.data, approximation.mesh, approximation.u, trace.degree
    distance = Misfit(mesh, data.primal, ufl.curl(u), u)
    s = fit(distance, trace, others)
    norms = Norms.exactly(np.sqrt(_constant_squares(approximation, distance, s).sum(axis=0)))
    if varying := data.materials(degree):
        curl = project_polynomial(mesh, ufl.curl(u - s), degree - 1, degree - 1)
        value = project_polynomial(mesh, u - s, degree, degree)
    for own in varying:
        if own.cells.may_be_curved:
            first, second = own.mu.norms(None, curl), own.sigma.norms(value, None)
        else:
            first = weighted_norms(own.mu.enclosure, MU_INVERSE, curl)
            second = weighted_norms(own.sigma.enclosure, SIGMA, value)
        norms = _with_cells(norms, own.cells, first.beside(second))
    return norms


def _rest(
    approximation: EddyApproximation,
    degree: int,
    varying: list[Materials],
    minus_u: fem.Function | None,
) -> tuple[Expr, Moments]:
    """Π(f − σ u_h), and its moments. Where σ is constant, they are those of f alone."""
    data, mesh = approximation.data, approximation.mesh
    found = data.source_moments(degree) if data.is_piecewise_constant else None
    for own in varying:
        components = [[Term(i), *own.current(minus_u, i)] for i in SOURCE]
        net = moments(own.sigma.enclosure, components, degree)
        found = net.by_cell(own.cells) if found is None else found.with_cells(own.cells, net)
    assert found is not None
    projected = from_rows(mesh, polynomials(mesh.cell, degree, (3,)), found.coefficients)
    if not data.is_piecewise_constant:
        return projected, found
    rest = projected - data.sigma * approximation.u
    return pullback.by_shape(mesh, projected, rest) if mesh.curving else rest, found


def _constant_squares(
    approximation: EddyApproximation, misfit: Misfit, q: fem.Function
) -> np.ndarray:
    """The misfit's two terms where μ and σ are constant, so that a rule is exact; elsewhere 0."""
    if approximation.data.is_piecewise_constant:
        return misfit.straight_squares(q)
    return np.zeros((2, approximation.mesh.num_owned))


def _with_cells(norms: Norms, cells: Pieces, own: Norms) -> Norms:
    """Norms on all owned cells, with others in place of those on some of them."""
    arrays = np.array(norms)
    arrays[:, cells.cells] = own
    return Norms(*arrays)
