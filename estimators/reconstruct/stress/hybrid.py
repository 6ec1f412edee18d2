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
        self._free = ~cells.held[:, :, None]

    def minimiser(self, g: np.ndarray) -> np.ndarray:
        """M⁻¹g, for g as (cell, n, i)."""
        return g @ self.factors.mT @ self.factors

    def on_facets(self, tractions: np.ndarray) -> np.ndarray:
        """From tractions (cell, n, facet, mode, axis) as `SplitCells` has them."""
        shared = self.cells.shared(tractions)
        shared *= self._free[:, None]
        return shared.reshape(*shared.shape[:3], np.prod(shared.shape[3:]))

    def tractions(self, fields: np.ndarray) -> np.ndarray:
        """B σ, for fields (cell, n, i)."""
        own = times(fields, self._tractions).reshape(*fields.shape[:2], *self.cells.facet_shape)
        return self.on_facets(self.cells.by_component(own, self.cells.jacobians.mT))

    def work(self, displacements: np.ndarray) -> np.ndarray:
        """Bᵀλ as (cell, i), for λ as (cell, facet, unknown)."""
        cells, count = self.cells, len(displacements)
        own = cells.shared(displacements.reshape(count, *cells.facet_shape) * self._free, back=True)
        covariant = cells.by_component(own, cells.jacobians)
        return covariant.reshape(count, self._tractions.shape[1]) @ self._tractions.T

    def stiffness(self) -> np.ndarray:
        """S as (cell, facet, unknown, facet, unknown), with a diagonal for the held unknowns."""
        images = self.tractions(self.factors[:, self.cells.tables.bubbles :])
        count, rank, *shape = images.shape
        images = images.reshape(count, rank, size := shape[0] * shape[1])
        matrices = images.mT @ images
        diagonals = np.einsum("cii->ci", matrices)
        typical = diagonals.max(axis=1, keepdims=True, initial=1e-300)
        is_free = np.broadcast_to(self._free, (count, *self.cells.facet_shape))
        matrices[:, range(size), range(size)] = np.where(
            is_free.reshape(count, size), diagonals, typical
        )
        return matrices.reshape(count, *shape, *shape)


@kernel
def _inverse_factors(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹ for each M = L Lᵀ, by elimination in [M | I]. It overwrites M."""
    size = matrices.shape[1]
    floors, upper = np.empty(size), np.empty(size)
    for M in matrices:
        # Row i holds L⁻¹ left of the diagonal, and what remains of M from there on.
        for i in range(size):
            floors[i] = _SHIFT * M[i, i]
            M[i, :i] = 0
        for p in range(size):
            pivot = M[p]
            scale = 1 / np.sqrt(max(pivot[p], 0) + floors[p])
            pivot[p] = 1
            for j in range(size):
                upper[j] = pivot[j] = scale * pivot[j]
            pivot[p + 1 :] = 0
            for i in range(p + 1, size):
                row, factor = M[i], upper[i]
                for j in range(np.uint64(p + 1)):
                    row[j] -= factor * upper[j]
                for j in range(np.uint64(i), np.uint64(size)):
                    row[j] -= factor * upper[j]
    return matrices
