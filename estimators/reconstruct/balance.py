"""What an inexact solve leaves unbalanced, carried out of the domain.

Patches balance every cell only if the residual vanishes on all hat functions. An iterative solver
leaves a defect. A flux along a spanning tree of the cells removes it exactly, so the bound covers
the algebraic error without any further constant.
"""

import numpy as np

from estimators.reconstruct.flux_patches import FluxPatches
from estimators.reconstruct.inputs import Weight
from estimators.reconstruct.routing import route_globally
from meshes.parallel import anywhere
from meshes.tagged import components_without

# A defect below this share of the terms that make it up is rounding, as a direct solver leaves it.
ROUNDING = 256 * np.finfo(float).eps


def balance(
    patches: FluxPatches,
    flux: np.ndarray,
    weight: Weight,
    dirichlet: tuple[int, ...],
    noise: np.ndarray | float,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Move the cells' defects ∫_T (f − div σ_h) out through Γ_D, or to cells with reaction.

    Returns:
        The defect that each owned cell keeps, and the flux with constant divergence to
        add to σ_h; None if all defects are rounding.
    """
    mesh, tables, load = patches.mesh, patches.tables, patches.source
    owned = slice(mesh.num_owned)
    signs = mesh.geometry.signs[owned]
    defects = signs * tables.integral * (load[:, 0] - flux @ tables.divergence[:, 0])
    noise = noise + ROUNDING * np.abs(load[:, 0])

    outlets, sinks = mesh.facets(dirichlet), weight.penalty(mesh) > 0
    if not anywhere(mesh.comm, (np.abs(defects) > noise) & ~sinks):
        return defects * sinks, None

    reacts = np.zeros_like(sinks) if weight.d is None else weight.d[owned] > 0
    closed = components_without(mesh, np.append(outlets[:, 0], np.flatnonzero(sinks)))
    sinks |= np.isin(mesh.components[owned], closed) & reacts
    closed = components_without(mesh, np.append(outlets[:, 0], np.flatnonzero(sinks)))
    sinks[mesh.one_cell_each(closed)] = True

    flows = route_globally(mesh, defects, outlets, sinks)
    kept = (defects - flows.sum(axis=1)) * sinks
    # On a closed part the defects sum to zero.
    kept[(np.abs(kept) <= noise) | np.isin(mesh.components[owned], closed)] = 0
    return kept, signs[:, None] * flows @ tables.with_divergence(tables.unit_flows, np.zeros(1))
