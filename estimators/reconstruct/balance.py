"""What an inexact solve leaves unbalanced, carried out of the domain.

Patches balance every cell only if the residual vanishes on all hat functions. An iterative solver
leaves a defect. A flux along a spanning tree of the cells removes it exactly, so the bound covers
the algebraic error without any further constant.
"""

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.reconstruct.flux_tables import FluxTables
from estimators.reconstruct.routing import route_globally
from meshes.parallel import anywhere, largest
from problems.conditions import tags_of
from problems.problem import components_without

# A defect below this share of the terms that make it up is rounding, as a direct solver leaves it.
ROUNDING = 256 * np.finfo(float).eps


def balance(
    approximation: DiffusionApproximation, tables: FluxTables, load: np.ndarray, flux: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Move the cells' defects ∫_T (r − div σ_h) out through Γ_D, or to cells with reaction.

    Args:
        approximation: The discrete solution.
        tables: The tables of the reconstruction.
        load: r, pulled back.
        flux: The coefficients of σ_h.

    Returns:
        The defect that each owned cell keeps, and the flux with constant divergence to
        add to σ_h; None if all defects are rounding.
    """
    mesh, data = approximation.mesh, approximation.data
    owned = slice(mesh.num_owned)
    signs = mesh.geometry.signs[owned]
    defects = signs * tables.integral * (load[:, 0] - flux @ tables.divergence[:, 0])
    noise = ROUNDING * largest(mesh.comm, np.abs(approximation.u.x.array)) * data.stiffness[owned]
    noise += ROUNDING * np.abs(load[:, 0])

    outlets = mesh.facets(tags_of(data.dirichlet))
    sinks = data.reaction_dominates[owned].copy()
    if not anywhere(mesh.comm, (np.abs(defects) > noise) & ~sinks):
        return defects * sinks, None

    closed = components_without(mesh, np.append(outlets[:, 0], np.flatnonzero(sinks)))
    sinks |= np.isin(mesh.components[owned], closed) & (data.d_min[owned] > 0)
    closed = components_without(mesh, np.append(outlets[:, 0], np.flatnonzero(sinks)))
    sinks[mesh.one_cell_each(closed)] = True
    flows = route_globally(mesh, defects, outlets, sinks)
    kept = (defects - flows.sum(axis=1)) * sinks
    # On a floating part the defects sum to zero, and to rounding wherever a direct solver ran.
    summed_noise = mesh.comm.allreduce(noise.sum()) * (data.d_min[owned] == 0)
    kept[
        (np.abs(kept) <= noise + summed_noise)
        | np.isin(mesh.components[owned], data.problem.floating)
    ] = 0
    return kept, signs[:, None] * flows @ tables.with_divergence(tables.unit_flows, np.zeros(1))
