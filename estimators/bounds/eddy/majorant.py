"""The majorant: the residual's norm from a dual field, and the distance to a conforming one."""

import numpy as np

from estimators.approximations.eddy import EddyApproximation
from estimators.assumptions import granted
from estimators.bounds.eddy.terms import conforming_term, dual_term
from estimators.estimate import Estimate
from estimators.reconstruct.tangential_lifting import extension_energy
from meshes.errors import InputError
from meshes.parallel import norm
from numerics.enclosures.norms import Norms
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
    Each term is its value by quadrature plus what the enclosures leave uncertain, the part `data`.
    """
    if extra_degree is not None and extra_degree < 1:
        raise InputError("'extra_degree' must be at least 1.")
    data, mesh = approximation.data, approximation.mesh
    degree = approximation.degree + (extra_degree or 1)
    dual = dual_term(approximation, degree)
    if extra_degree is None and 2 * dual.unresolved**2 > norm(mesh.comm, dual.norms.value) ** 2:
        dual = dual_term(approximation, degree + 1)
    residual = dual.norms
    neumann = extension_energy(mesh, dual.trace, data.dual.maxima)

    consistency = dirichlet = Norms.exactly(np.zeros(mesh.num_owned))
    if approximation.penalty is not None or not all(c.is_zero for c in data.dirichlet):
        trace = data.dirichlet_trace(degree)
        consistency = conforming_term(approximation, trace, norm(mesh.comm, residual.value) ** 2)
        dirichlet = extension_energy(mesh, trace, data.primal.maxima)

    indicators = np.hypot(residual.upper + neumann.upper, consistency.upper + dirichlet.upper)
    by_cell = {
        "equilibrium": dual.equilibrium,
        "constitutive": dual.constitutive,
        "consistency": consistency.value,
        "oscillation": dual.oscillation,
        "boundary": np.hypot(neumann.value, dirichlet.value),
        "data": np.hypot(
            residual.uncertainty + neumann.uncertainty,
            consistency.uncertainty + dirichlet.uncertainty,
        ),
    }
    parts = {name: norm(mesh.comm, values) for name, values in by_cell.items()}
    return granted(data, indicators, parts, approximation.rounding_level(), caveats=data.jumps())
