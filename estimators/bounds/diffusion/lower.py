"""A guaranteed lower bound for diffusion, from test functions built on vertex patches."""

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.bounds.diffusion.overestimation import overestimation
from estimators.estimate import OUTWARD, LowerBound
from estimators.reconstruct.potential import energy_problem
from meshes.parallel import total
from numerics import measures
from numerics.forms import Expr, compile_form, integrate
from numerics.measures import data_ds, data_dx
from numerics.patches.solver import PatchProblem
from numerics.patches.space import divergence_space, stream_space
from numerics.patches.weights import facet_bits, flux_weights
from numerics.projection import broken_raviart_thomas
from numerics.quadrature import data_degree
from numerics.reference import lagrange, stream_element
from numerics.spaces import cellwise, from_rows, space
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion
from problems.fields import is_constant

# Patch sweeps per test function. More would gain a few per cent.
_STEPS = 3


def lower_bound(problem: Diffusion, approximation: DiffusionApproximation) -> LowerBound:
    """The bound of `lower_value`, with the local overestimation ratios of the upper one."""
    return LowerBound(lower_value(approximation), overestimation(approximation))


def lower_value(approximation: DiffusionApproximation) -> float:
    """error² ≥ Res(v)² / |||v|||² + N(q)² / (‖K^−½q‖² + ‖d^−½ div q‖²),  where

        Res(v) = (f, v) + (g, v)_Γ_N − (K G_h, ∇v) − (d u_h, v),    v in H¹, zero on Γ_D,
        N(q) = (G_h, q) + (u_h, div q) − (u_D, q·n)_Γ_D,            q in H(div), q·n = 0 on Γ_N.

    Any v and q will do. A few sweeps over the patches bring them near the best ones.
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
    return max(value - approximation.rounding_level(), 0.0)


def _residual_part(approximation: DiffusionApproximation) -> float:
    mesh, data, degree = approximation.mesh, approximation.data, approximation.degree + 2
    broken = lagrange(mesh.cell, degree, broken=True)
    v, quadrature = ufl.TestFunction(space(mesh, broken)), data_degree(approximation.degree)
    dx = measures.dx(mesh) if is_constant(data.problem.source) else data_dx(mesh, quadrature)
    residual = data.problem.load(mesh) * v * dx
    residual -= data.energy(approximation.broken, v)
    for g in data.neumann:
        if not g.is_zero:
            residual += g.value * v * data_ds(mesh, g.tags, quadrature)
    value, best = _maximised(energy_problem(mesh, degree, data.weight, data.dirichlet), residual)
    return _quotient(value, integrate(data.energy(best, best)))


def _against_curls(approximation: DiffusionApproximation) -> float:
    mesh, data = approximation.mesh, approximation.data
    degree = approximation.degree + 3 - mesh.dim
    q = ufl.curl(ufl.TestFunction(space(mesh, stream_element(mesh.cell, degree, broken=True))))
    weights, fixed = flux_weights(mesh, data.K_cells), facet_bits(mesh, tags_of(data.neumann))
    problem = PatchProblem(mesh, stream_space(mesh.cell, degree), weights, fixed)
    value, stream = _maximised(problem, _nonconformity(approximation, q))
    best = ufl.curl(stream)
    return _quotient(value, integrate(ufl.dot(data.K_inverse * best, best) * data.dx))


def _against_reacting_fields(approximation: DiffusionApproximation) -> float:
    """For q in RT_p on the cells with reaction, and zero on the others."""
    mesh, data, owned = approximation.mesh, approximation.data, slice(approximation.mesh.num_owned)
    reacts = data.d_min[owned] > 0
    d_inverse = np.divide(1, data.d_min[owned], out=np.zeros(len(reacts)), where=reacts)
    sizes = mesh.geometry.scales[owned]
    weights = np.column_stack([flux_weights(mesh, data.K_cells), d_inverse / sizes])
    fixed = np.where(reacts, facet_bits(mesh, tags_of(data.neumann)), 0b1111).astype(np.uint8)
    problem = PatchProblem(mesh, divergence_space(mesh.cell, approximation.degree), weights, fixed)
    q = ufl.TestFunction(space(mesh, broken_raviart_thomas(mesh.cell, approximation.degree)))
    # Without a load, the bubbles of the other cells stay zero too.
    mask = cellwise(mesh, reacts)
    functional = _nonconformity(approximation, mask * q) + mask * approximation.u * ufl.div(
        q
    ) * measures.dx(mesh)
    value, best = _maximised(problem, functional)
    density = ufl.dot(data.K_inverse * best, best) + cellwise(mesh, d_inverse) * ufl.div(best) ** 2
    return _quotient(value, integrate(density * data.dx))


def _nonconformity(approximation: DiffusionApproximation, q: Expr) -> ufl.Form:
    """(G_h, q) − (u_D, q·n)_Γ_D."""
    mesh, data = approximation.mesh, approximation.data
    form = ufl.dot(approximation.gradient, q) * data.dx
    for u_D in data.dirichlet:
        if not u_D.is_zero:
            ds = data_ds(mesh, u_D.tags, data_degree(approximation.degree))
            form -= u_D.value * ufl.dot(q, measures.normal(mesh)) * ds
    return form


def _maximised(problem: PatchProblem, functional: ufl.Form) -> tuple[float, fem.Function]:
    """A conforming z with ℓ(z)/‖z‖ near its maximum, for ℓ on the broken space; and ℓ(z)."""
    mesh, broken = problem.mesh, functional.arguments()[0].ufl_element()
    vector = fem.assemble_vector(compile_form(functional))
    load = vector.array.reshape(-1, broken.dim)[: mesh.num_owned]
    z = problem.minimise(load, _STEPS)
    return total(mesh.comm, load * z), from_rows(mesh, broken, z)


def _quotient(value: float, energy: float) -> float:
    return value / np.sqrt(energy) if energy > 0 else 0.0
