"""A guaranteed lower bound for diffusion, from test functions built on vertex patches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.bounds.diffusion.functional import Functional
from estimators.bounds.diffusion.overestimation import overestimation
from estimators.bounds.diffusion.reconstructions import net_source
from estimators.estimate import OUTWARD, LowerBound
from estimators.reconstruct.boundary_data import FacetMoments, normal_traces, value_traces
from estimators.reconstruct.facet_terms import flux_traces, relaxed_on_facets
from estimators.reconstruct.potential import energy_problem
from meshes.parallel import norm, total
from numerics import measures, reference
from numerics.enclosures.norms import Norms
from numerics.forms import Expr, integrate
from numerics.patches.solver import PatchProblem
from numerics.patches.space import PatchSpace, divergence_space, stream_space
from numerics.patches.weights import facet_bits, flux_weights
from numerics.projection import broken_raviart_thomas
from numerics.reference import lagrange, stream_element
from numerics.spaces import cellwise, from_rows, polynomials, rows, space
from problems.equations.poisson import Diffusion
from problems.fields import is_constant

# Basix's tables of the test functions are good to 1e-13, and the rounding level stands for 3e-15.
_TABLE_NOISE = 1e-13 / 3e-15


def lower_bound(problem: Diffusion, approximation: DiffusionApproximation) -> LowerBound:
    """The bound of `lower_value`, with the local overestimation ratios of the upper one."""
    return LowerBound(lower_value(approximation), overestimation(approximation))


def lower_value(approximation: DiffusionApproximation) -> float:
    """error² ≥ Res(v)² / |||v|||² + N(q)² / (‖K^−½q‖² + ‖d^−½ div q‖²),  where

        Res(v) = (f, v) + (g, v)_Γ_N − (K G_h, ∇v) − (d u_h, v),    v in H¹, zero on Γ_D,
        N(q) = (G_h, q) + (u_h, div q) − (u_D, q·n)_Γ_D,            q in H(div), q·n = 0 on Γ_N.

    Any v and q will do. A few sweeps over the patches bring them near the best ones.
    Convection adds (q_R − h u_Γ, v)_Γ_R to Res, for its load q_R, and −(u_Γ, q·n)_Γ_R to N. The
    norm of q gains ‖h^−½q·n‖², and q·n is kept zero where h does not dominate.
    """
    data = approximation.data
    is_exact = all(map(is_constant, data.problem.dirichlet.values()))
    consistency = 0.0
    # On a curved boundary, u_D is not the solution's trace on the mesh.
    if not data.mesh.features.curves and not (approximation.kind is Kind.CONFORMING and is_exact):
        consistency = _against_curls(approximation)
        if data.has_reaction:
            consistency = max(consistency, _against_reacting_fields(approximation))
    value = float(np.hypot(_residual_part(approximation), consistency)) / OUTWARD
    return max(value - _TABLE_NOISE * approximation.rounding_level(), 0.0)


def residual_functional(approximation: DiffusionApproximation, degree: int) -> Functional:
    """Res on the broken Lagrange space of a degree, which is at least p."""
    mesh, data = approximation.mesh, approximation.data
    broken = lagrange(mesh.cell, degree, broken=True)
    source = net_source(approximation, degree)
    r = from_rows(mesh, polynomials(mesh.cell, degree), source.coefficients)
    flux, flux_errors = _projected(approximation, degree - mesh.is_simplex, weighted=True)

    v = ufl.TestFunction(space(mesh, broken))
    residual = Functional((r * v - ufl.dot(flux, ufl.grad(v))) * measures.dx(mesh), mesh)
    residual.doubt_source(source)
    residual.doubt(flux_errors, ufl.grad)
    for enclosure in data.neumann_enclosures:
        traces = value_traces(mesh.cell, degree, reference.values(broken))
        residual.add(FacetMoments.of(enclosure, degree), traces, enclosure.pieces.scales)
    if robin := data.convection:
        traces = value_traces(mesh.cell, degree, reference.values(broken))
        residual.add(approximation.robin_inflow(degree), traces, robin.facets.scales)
    if data.problem.floating:
        residual.doubt_constant(data.excess_errors)
    return residual


def _residual_part(approximation: DiffusionApproximation) -> float:
    mesh, data, degree = approximation.mesh, approximation.data, approximation.degree + 2
    problem = energy_problem(mesh, degree, data.weight, data.dirichlet)
    value, best = residual_functional(approximation, degree).maximised(problem)
    return _quotient(value, norm(mesh.comm, data.energy_norms(best).upper))


def _against_curls(approximation: DiffusionApproximation) -> float:
    mesh, data = approximation.mesh, approximation.data
    degree = approximation.degree + 3 - mesh.dim
    broken, of_curls = (
        stream_element(mesh.cell, degree, broken=True),
        degree + (not mesh.is_simplex),
    )
    weights = flux_weights(mesh, data.coefficients.K_cells)
    problem = PatchProblem(
        mesh, stream_space(mesh.cell, degree), weights, facet_bits(mesh, data.natural_tags)
    )

    stream = ufl.TestFunction(space(mesh, broken))
    functional = _nonconformity(approximation, stream, ufl.curl, of_curls, reference.curls(broken))
    value, best = functional.maximised(relaxed_on_facets(problem, data.weight.h))
    norms = data.coefficients.flux_norms(None, ufl.curl(best), (0, of_curls))
    norms = _with_outflow(approximation, norms, problem.space, best)
    return _quotient(value, norm(mesh.comm, norms.upper))


def _against_reacting_fields(approximation: DiffusionApproximation) -> float:
    """For q in RT_p on the cells with reaction, and zero on the others."""
    mesh, data, owned = approximation.mesh, approximation.data, slice(approximation.mesh.num_owned)
    p, d = approximation.degree, data.coefficients.d_range[0][owned]
    d_inverse = np.divide(1, d, out=np.zeros(len(d)), where=d > 0)
    weights = flux_weights(mesh, data.coefficients.K_cells)
    weights = np.column_stack([weights, d_inverse / mesh.geometry.scales[owned]])
    fields = divergence_space(mesh.cell, p)
    problem = PatchProblem(mesh, fields, weights, facet_bits(mesh, data.natural_tags))
    problem = relaxed_on_facets(problem, data.weight.h)
    problem = replace(problem, fixed=np.where(d > 0, problem.fixed, 0b1111).astype(np.uint8))

    broken = broken_raviart_thomas(mesh.cell, p)
    q = ufl.TestFunction(space(mesh, broken))
    further = approximation.u * ufl.div(q)
    functional = _nonconformity(
        approximation, q, lambda z: z, p + 1, reference.values(broken), further
    )
    functional.load[d == 0] = 0  # so that the bubbles of the other cells stay zero too
    value, best = functional.maximised(problem)

    of_divergence = cellwise(mesh, d_inverse) * ufl.div(best) ** 2 * measures.dx(mesh)
    norms = data.coefficients.flux_norms(None, best, (0, p + 1))
    norms = _with_outflow(approximation, norms, fields, best)
    return _quotient(value, np.sqrt(total(mesh.comm, norms.upper**2) + integrate(of_divergence)))


def _nonconformity(
    approximation: DiffusionApproximation,
    z: Expr,
    q: Callable[[Expr], Expr],
    degree: int,
    fields: reference.Fields,
    further: Expr | float = 0,
) -> Functional:
    """(G_h, q) − (u_D, q·n)_Γ_D + ∫ further, for q(z) of a degree, with `fields` as its basis."""
    mesh = approximation.mesh
    gradient, errors = _projected(approximation, degree, weighted=False)
    functional = Functional((ufl.dot(gradient, q(z)) + further) * measures.dx(mesh), mesh)
    functional.doubt(errors, q)
    for enclosure in approximation.data.dirichlet_enclosures:
        traces = normal_traces(mesh.cell, degree, fields)
        signs = mesh.geometry.signs[enclosure.pieces.cells]
        functional.add(FacetMoments.of(enclosure, degree), traces, -signs)
    if robin := approximation.data.convection:
        traces, signs = normal_traces(mesh.cell, degree, fields), mesh.geometry.signs
        functional.add(approximation.robin_values(degree), traces, -signs[robin.facets.cells])
    return functional


def _with_outflow(
    approximation: DiffusionApproximation, norms: Norms, fields: PatchSpace, z: fem.Function
) -> Norms:
    """Norms of q on the cells, and beside them ‖h^−½q·n‖. q is z, or its curl if z is a stream."""
    if (h := approximation.data.weight.h) is None:
        return norms
    cells, local = np.nonzero(h.resistances)
    outflows = np.einsum("fmi,fi->fm", flux_traces(fields)[local], rows(z)[cells])
    squares = h.resistances[cells, local] * np.sum(outflows**2, axis=1)
    return norms.beside(Norms.exactly(np.sqrt(np.bincount(cells, squares, len(norms.value)))))


def _projected(
    approximation: DiffusionApproximation, degree: int, *, weighted: bool
) -> tuple[Expr, np.ndarray]:
    """K G_h or G_h as far as polynomials of a degree see it, and its uncertainty in L²(T)."""
    mesh, is_mixed = approximation.mesh, approximation.kind is Kind.MIXED
    field, own = approximation.gradient, approximation.degree - mesh.is_simplex
    if is_mixed:
        field, own = -approximation.flux, approximation.flux_degree
    if weighted == is_mixed:  # it is a polynomial
        return field, np.zeros(mesh.num_owned)
    return approximation.data.coefficients.times(field, own, degree, inverse=is_mixed)


def _quotient(value: float, size: float) -> float:
    return max(value, 0) / size if size > 0 else 0.0
