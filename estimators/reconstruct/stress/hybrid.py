"""The least stress on a set of cells, by hybridisation.

A displacement λ on the facets is the multiplier of the tractions' continuity. Given λ, each cell
minimises ½‖σ‖² − (g, σ) − (λ, σn) over its fields without load:

    σ = M⁻¹(g + Bᵀλ),      σn = B M⁻¹g + S λ,      S = B M⁻¹Bᵀ.

So λ solves a system with the cell matrices S, and vanishes where supports provide the traction.
Its accuracy affects sharpness only, since `balance` restores equilibrium afterwards.
"""

from collections.abc import Callable

import numpy as np

from estimators.reconstruct.stress.cells import SplitCells, times
from estimators.reconstruct.stress.tables import turn_table
from numerics.patches.kernels import kernel
from numerics.patches.sparse import FacetSolver

# The condition of a cell's weight grows like its stretch to the fourth power, times λ/μ. It is
# cut off here, and beyond the second value each solve is refined.
_WORST, _HARMLESS = 1e9, 1e4
# Refinement ends once the next change would have this share of the energy of the first.
_SETTLED, _MOST_REFINEMENTS = 1e-24, 8

type Size = Callable[[np.ndarray], float]


class HybridCells:
    """Fields are coordinates (cell, …, i) in `tables.solenoidal`. Values on facets are
    (cell, …, facet, unknown), in the shared modes, and zero where they are held.

    Attributes:
        is_delicate: Whether a single solve would lose too many digits.
    """

    def __init__(self, cells: SplitCells) -> None:
        self.cells, tables = cells, cells.tables
        rows, columns = np.triu_indices(len(tables.components))
        metrics = cells.roots @ cells.roots.mT
        sizes = np.einsum("cii->c", metrics)[:, None]
        weights = metrics[:, rows, columns] + sizes / _WORST * (rows == columns)
        # The trace over the geometric mean of the eigenvalues is at least the condition's root.
        means = np.abs(np.linalg.det(cells.roots)) ** (2 / len(tables.components))
        self.is_delicate = bool((sizes[:, 0] > np.sqrt(_HARMLESS) * means).any())
        # M⁻¹ = HᵀH, with a lower triangular H
        self.factors = _inverse_factors(np.tensordot(weights, tables.masses, 1))
        self._tractions = tables.solenoidal @ tables.tractions

        # B is `_tractions`, and then on each facet the frame that turns its modes and applies J.
        facets, modes, dim = cells.facet_shape
        self._shape, self._free = (facets, modes * dim), ~cells.held[:, :, None]
        axes = cells.jacobians[:, None] * self._free.mT
        turns = turn_table(tables.facet, tables.degree)[cells.turns]
        frames = turns[:, :, :, None, :, None] * axes[:, :, None, :, None]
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
        """Bᵀλ as (cell, n, i)."""
        own = np.empty_like(displacements)
        np.matmul(displacements.swapaxes(1, 2), self._frames, out=own.swapaxes(1, 2))
        return times(own.reshape(*own.shape[:2], self._tractions.shape[1]), self._tractions.T)

    def joined(
        self, fields: np.ndarray, wanted: np.ndarray | float, solve: FacetSolver, size: Size
    ) -> np.ndarray:
        """The nearest fields (cell, n, i) whose tractions have the same sums as the wanted ones.

        A change is kept while it is much smaller than the one before, by some `size` of it.
        """
        previous, enough = np.inf, 0.0
        for _ in range(_MOST_REFINEMENTS):
            work = self.work(solve(wanted - self.tractions(fields)))
            change = self.minimiser(work)
            if not (energy := size(change * work)) < previous / 4:
                break
            # The next change would be as much smaller again.
            fields, enough = fields + change, enough or _SETTLED * energy
            if energy**2 <= enough * previous < np.inf:
                break
            previous = energy
        return fields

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
    pivot = np.empty(size)
    for cell in range(len(matrices)):
        M = matrices[cell]
        for p in range(size):
            scale = 1 / np.sqrt(M[p, p])
            M[p, p] = 1
            for j in range(size):
                pivot[j] = scale * M[p, j]
                M[p, j] = pivot[j] if j <= p else 0
            for i in range(p + np.uint64(1), size):
                factor, M[i, p] = pivot[i], 0
                for j in range(size):
                    M[i, j] -= factor * pivot[j]
    return matrices
