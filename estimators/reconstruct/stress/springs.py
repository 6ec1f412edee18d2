"""Springs that make the patches' systems definite. They carry no force if the data balance."""

import numpy as np

from estimators.reconstruct.stress.cells import SplitCells
from numerics.patches.sparse import Springs

# Supports that resist a rigid motion by less than this share of its size leave it free.
_ROUNDING = 1e-6


def anchoring(
    cells: SplitCells, cell_of: np.ndarray, system_of: np.ndarray, matrices: np.ndarray
) -> Springs:
    """On one facet of each system, its anchor, springs against the rigid motions that are free.

    Args:
        cells: The cells.
        cell_of: That of each incidence.
        system_of: The connected system of each incidence.
        matrices: The cells' own, which tell how stiff the springs should be.
    """
    dim, held = cells.tables.dim, cells.held[cell_of]  # (incidence, facet, axis)
    is_supported = held.any(axis=(1, 2))
    # The anchor is on a support, if there is one.
    order = np.lexsort([~is_supported, system_of])
    anchors = order[np.unique(system_of[order], return_index=True)[1]]
    facets = held[anchors].any(axis=2).argmax(axis=1)
    is_on_anchor = np.arange(dim + 1) != facets[:, None]
    corners = cells.corners[cell_of[anchors]][is_on_anchor].reshape(len(anchors), dim, dim)
    centres, sizes = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)

    def motions(incidences: np.ndarray) -> np.ndarray:
        """On their facets: about the anchor, and in units of its size."""
        systems = system_of[incidences]
        found = cells.take(cell_of[incidences]).facet_motions(centres[systems, None])
        found[..., dim:] /= sizes[systems, None, None, None, None]
        return found

    (supported,) = np.nonzero(is_supported)
    resisted = motions(supported) * held[supported, :, None, :, None]
    count = resisted.shape[-1]
    gram = np.zeros((len(anchors), count, count))
    np.add.at(gram, system_of[supported], np.einsum("cfmai,cfmaj->cij", resisted, resisted))
    strengths, directions = np.linalg.eigh(gram)
    free = directions * (strengths <= _ROUNDING**2)[:, None]

    on_facets = np.zeros((len(anchors), count, *cells.facet_shape))
    on_facets[..., :dim, :] = np.einsum("cfmai,cij->cjfma", motions(anchors), free)
    on_facets = cells.take(cell_of[anchors]).shared(on_facets) * ~held[anchors, None, :, None]
    springs = on_facets[np.arange(len(anchors)), :, facets].reshape(len(anchors), count, -1)
    blocks = matrices[cell_of[anchors], facets, :, facets]
    stiffness = np.einsum("cii->c", blocks) / springs.shape[2]
    return Springs(anchors, facets, stiffness[:, None, None] * springs.mT @ springs)
