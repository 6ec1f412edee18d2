"""The majorant: the residual's norm from a dual field, and the distance to a conforming one."""

from dataclasses import replace

import numpy as np
import ufl

from estimators.approximations.eddy import EddyApproximation, EddyData
from estimators.assumptions import granted
from estimators.bounds.eddy.fit import Misfit, fit
from estimators.estimate import Estimate
from estimators.reconstruct.tangential_lifting import extension_energy
from estimators.reconstruct.tangential_trace import Trace
from meshes.errors import InputError
from meshes.parallel import norm, total
from numerics import measures
from numerics.projection import Projection, project
from numerics.quadrature import data_degree
from problems.equations.eddy import Eddy


def majorant(
    problem: Eddy, approximation: EddyApproximation, *, extra_degree: int | None = None
) -> Estimate:
    """A guaranteed bound for any cellwise polynomial u_h; see docs/eddy-currents.md.

        error² ≤ Σ_T (M_T + N_T)² + (|||u_h − s_h|||_T + D_T)²
        M_T² = ‖σ^−½(f − σ u_h − curl H_h)‖²_T + ‖μ^½(H_h − μ⁻¹curl u_h)‖²_T

    H_h and s_h are Nédélec fields, `extra_degree` above u_h, that interpolate the data on Γ_N
    and on Γ_D. N_T and D_T bound the energy of fields that carry what they miss of the data.
    By default they are one degree above, and H_h two where the oscillation of f dominates.
    """
    if extra_degree is not None and extra_degree < 1:
        raise InputError("'extra_degree' must be at least 1.")
    data, mesh, u = approximation.data, approximation.mesh, approximation.u
    degree = approximation.degree + (extra_degree or 1)
    neumann = data.neumann_trace(degree)
    squares = _dual_squares(approximation, neumann)
    source_oscillation = total(mesh.comm, _oscillation(data, data.source))
    if extra_degree is None and 2 * source_oscillation > total(mesh.comm, squares):
        neumann = data.neumann_trace(degree + 1)
        squares = _dual_squares(approximation, neumann)
    equilibrium, constitutive, oscillation = squares
    traces = [neumann]
    residual = np.sqrt(equilibrium + constitutive + oscillation)
    neumann_term = extension_energy(mesh, neumann, data.dual.maxima)

    consistency, dirichlet_term = np.zeros(mesh.num_owned), np.zeros(mesh.num_owned)
    if approximation.penalty is not None or not all(c.is_zero for c in data.dirichlet):
        dirichlet = data.dirichlet_trace(degree)
        traces.append(dirichlet)
        distance = Misfit(mesh, data.primal, ufl.curl(u), u)
        conforming = fit(distance, dirichlet, total(mesh.comm, residual**2))
        dx = None if data.is_piecewise_constant else measures.data_dx(mesh, data_degree(degree))
        consistency = np.sqrt(distance.squares(conforming, dx).sum(axis=0))
        dirichlet_term = extension_energy(mesh, dirichlet, data.primal.maxima)

    indicators = np.hypot(residual + neumann_term, consistency + dirichlet_term)
    value = norm(mesh.comm, indicators)
    parts = {
        "equilibrium": norm(mesh.comm, np.sqrt(equilibrium)),
        "constitutive": norm(mesh.comm, np.sqrt(constitutive)),
        "consistency": norm(mesh.comm, consistency),
        "oscillation": norm(mesh.comm, np.sqrt(oscillation)),
        "boundary": norm(mesh.comm, np.hypot(neumann_term, dirichlet_term)),
    }
    caveats = [trace.flaw for trace in traces]
    if not data.is_piecewise_constant and parts["boundary"] > 1e-9 * value:
        caveats.append("the boundary term needs maxima of μ and σ, but formulas are only sampled")
    return granted(data, indicators, parts, approximation.rounding_level(), caveats=caveats)


def _dual_squares(approximation: EddyApproximation, neumann: Trace) -> np.ndarray:
    """M_T² for a good H_h: its first term with Πf in place of f, its second, and the rest."""
    data, mesh, degree = approximation.data, approximation.mesh, neumann.degree
    f, current = data.problem.load(mesh), data.sigma * approximation.u
    # Π maps onto the degree of curl H_h, so f − Πf is orthogonal to all else in the first term.
    source = data.source if degree - 1 == data.degree else project(mesh, f, degree - 1)
    misfit = Misfit(mesh, data.dual, source.function - current, approximation.magnetic_field)
    oscillation = _oscillation(data, source)
    field = fit(misfit, neumann, total(mesh.comm, oscillation))
    if data.is_piecewise_constant:
        return np.vstack([misfit.squares(field), oscillation])
    # A varying σ spoils the orthogonality.
    dx = measures.data_dx(mesh, data_degree(degree))
    squares = replace(misfit, curl=f - current).squares(field, dx)
    return np.vstack([squares, np.zeros_like(oscillation)])


def _oscillation(data: EddyData, source: Projection) -> np.ndarray:
    """‖σ^−½(f − Πf)‖²_T, with the cell's smallest σ."""
    return (data.dual.maxima[:, 0] * source.remainder**2)[: data.mesh.num_owned]
