"""The least stress on a set of cells, by hybridisation.

A displacement λ on the facets is the multiplier of the tractions' continuity. Given λ, each cell
minimises ½‖σ‖² − (g, σ) − (λ, σn) over its fields without load:

    σ = M⁻¹(g + Bᵀλ),      σn = B M⁻¹g + S λ,      S = B M⁻¹Bᵀ.

So λ solves a system with the cell matrices S, and vanishes where supports provide the traction.
Its accuracy affects sharpness only, since `balance` restores equilibrium afterwards.
"""

import numpy as np

from estimators.reconstruct.stress.cells import SplitCells, times
from numerics.patches.kernels import kernel

# Keeps M definite in floating point, on cells that are stretched by more than a thousand.
_SHIFT = 1e-14


class HybridCells:
    """Fields are coordinates (cell, …, i) in `tables.solenoidal`. Values on facets are
    (cell, …, facet, unknown), in the shared modes, and zero where they are held."""

    def __init__(self, cells: SplitCells) -> None:
        self.cells, tables = cells, cells.tables
        rows, columns = np.triu_indices(len(tables.components))
        weights = (cells.roots @ cells.roots.mT)[:, rows, columns]
        # M⁻¹ = HᵀH, with a lower triangular H
        self.factors = _inverse_factors(np.tensordot(weights, tables.masses, 1))
        self._tractions = tables.solenoidal @ tables.tractions

        # B is `_tractions`, and then on each facet the frame that turns its modes and applies J.
        facets, modes, dim = cells.facet_shape
        self._shape, self._free = (facets, modes * dim), ~cells.held[:, :, None]
        axes = cells.jacobians[:, None] * self._free.mT
        frames = tables.turns[cells.turns][:, :, :, None, :, None] * axes[:, :, None, :, None]
        self._frames = frames.reshape(len(frames), *self._shape, modes * dim)

    def minimiser(self, g: np.ndarray) -> np.ndarray:
        """M⁻¹g, for g as (cell, n, i)."""
        return g @ self.factors.mT @ self.factors

    def on_facets(self, tractions: np.ndarray) -> np.ndarray:
        """From tractions (cell, n, facet, mode, axis) as `SplitCells` has them."""
        shared = self.cells.shared(tractions) * self._free[:, None]
        return shared.reshape(*shared.shape[:2], *self._shape)

    def tractions(self, fields: np.ndarray) -> np.ndarray:
        """B σ, for fields (cell, n, i)."""
        own = times(fields, self._tractions).reshape(*fields.shape[:2], *self._shape)
        found = np.empty_like(own)
        np.matmul(own.swapaxes(1, 2), self._frames.mT, out=found.swapaxes(1, 2))
        return found

    def work(self, displacements: np.ndarray) -> np.ndarray:
        """Bᵀλ as (cell, i), for λ as (cell, facet, unknown)."""
        own = displacements.reshape(len(displacements), self._shape[0], 1, self._shape[1])
        return (own @ self._frames).reshape(len(own), self._tractions.shape[1]) @ self._tractions.T

    def stiffness(self) -> np.ndarray:
        """S as (cell, facet, unknown, facet, unknown), with a diagonal for the held unknowns."""
        images = self.tractions(self.factors[:, self.cells.tables.bubbles :])
        images = images.reshape(*images.shape[:2], size := self._tractions.shape[1])
        matrices = np.ascontiguousarray(images.mT) @ images
        (cells,) = np.nonzero(self.cells.held.any(axis=(1, 2)))
        is_held = np.broadcast_to(~self._free[cells], (len(cells), *self.cells.facet_shape))
        typical = matrices[cells].max(axis=(1, 2), initial=1e-300)
        own, unknowns = np.nonzero(is_held.reshape(len(cells), size))
        matrices[cells[own], unknowns, unknowns] = typical[own]
        return matrices.reshape(len(matrices), *self._shape, *self._shape)


@kernel
def _inverse_factors(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹ for each M = L Lᵀ, by elimination in [M | I]. The columns that M frees take L⁻¹."""
    size = np.uint64(matrices.shape[1])
    floors, pivot = np.empty(size), np.empty(size)
    for cell in range(len(matrices)):
        M = matrices[cell]
        for i in range(size):
            floors[i] = _SHIFT * M[i, i]
        for p in range(size):
            scale = 1 / np.sqrt(max(M[p, p], 0) + floors[p])
            M[p, p] = 1
            for j in range(size):
                pivot[j] = scale * M[p, j]
                M[p, j] = pivot[j] if j <= p else 0
            for i in range(p + np.uint64(1), size):
                factor, M[i, p] = pivot[i], 0
                for j in range(size):
                    M[i, j] -= factor * pivot[j]
    return matrices
