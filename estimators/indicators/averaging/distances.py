"""Averaging estimators for a flux or stress of any shape. Carstensen and Jensen, section 2.

Each measures how far σ_h is from being continuous within each region, in the norm of the error.
None is a bound. Q_h holds the fields of σ_h's degree, at least 1, that are continuous there.
"""

import numpy as np
import ufl
from dolfinx import fem

from estimators.cell_integrals import cell_test, per_cell, summed
from estimators.estimate import Approximation, Estimate
from estimators.indicators.averaging.boundary import with_boundary_data
from estimators.indicators.averaging.recovery import Recovery
from meshes.parallel import total
from numerics import measures
from numerics.forms import Expr
from numerics.spaces import cellwise
from problems.problem import Problem


def zz(problem: Problem, approximation: Approximation) -> Estimate:
    """η_Z = ‖σ_h − Zσ_h‖, where Zσ_h(z) = Σ_T |T| σ_h|_T(z) / Σ_T |T| at each node z."""
    recovery = Recovery(approximation.mesh.physical, approximation.stress())
    return _nearest(recovery, recovery.averaged)


def averaging(problem: Problem, approximation: Approximation) -> Estimate:
    """η_A = ‖σ_h − Aσ_h‖, where Aσ_h is Zσ_h with the boundary data imposed at the nodes."""
    recovery = Recovery(approximation.mesh.physical, approximation.stress())
    return _nearest(recovery, with_boundary_data(recovery))


def averaging_min(problem: Problem, approximation: Approximation) -> Estimate:
    """η_M = min ‖σ_h − τ‖ over τ in Q_h.

    The L² projection attains it for any quadratic norm with constant coefficients in each
    region. For other norms, the best of it, Zσ_h and Aσ_h keeps η_M ≤ η_Z and η_M ≤ η_A.
    """
    recovery = Recovery(approximation.mesh.physical, approximation.stress())
    return _nearest(recovery, recovery.projected(), recovery.averaged, with_boundary_data(recovery))


def flux_jump(problem: Problem, approximation: Approximation) -> Estimate:
    """η_E² = Σ_F h_F ‖[σ_h]‖²_F over the facets inside a region, half of it for each cell."""
    mesh, stress = approximation.mesh.physical, approximation.stress()
    recovery = Recovery(mesh, stress)
    regions, w = cellwise(mesh, mesh.regions), cell_test(mesh)
    # The length of an edge; √(2|F|) for a triangle.
    h = measures.facet_jacobian(mesh)("+") ** (1 / (mesh.dim - 1))
    weight = ufl.conditional(ufl.eq(regions("+"), regions("-")), h / 2, 0)
    sigma = recovery.broken
    argument = fem.Function(sigma.function_space)
    density = stress.density(argument)
    jump = {argument: sigma("+") - sigma("-")}
    both_sides = sum(
        ufl.replace(density, _seen_from(side, density) | jump) * w(side) for side in "+-"
    )
    form = weight * both_sides * measures.dS(mesh, recovery.quadrature)
    return summed(mesh, {"flux_jump": form, **stress.extra}, stress.exponent)


def _nearest(recovery: Recovery, *candidates: np.ndarray) -> Estimate:
    """The distance from σ_h to the nearest of some fields in Q_h, with the extra parts."""
    mesh, stress = recovery.mesh, recovery.stress
    weight, dx = cell_test(mesh), measures.dx(mesh, recovery.quadrature)
    distances = (
        per_cell(mesh, stress.density(stress.value - recovery.field(tau)) * weight * dx)
        for tau in candidates
    )
    nearest = min(distances, key=lambda powers: total(mesh.comm, powers))
    return summed(mesh, {"averaging": nearest, **stress.extra}, stress.exponent)


def _seen_from(side: str, expression: Expr) -> dict[Expr, Expr]:
    """The replacements that restrict an expression's coefficients to one side of a facet."""
    kinds = (ufl.Coefficient, ufl.classes.GeometricQuantity)
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return {terminal: terminal(side) for terminal in terminals if isinstance(terminal, kinds)}
