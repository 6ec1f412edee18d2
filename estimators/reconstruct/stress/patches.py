"""The problems on vertex patches. With the hat function ψ_a, and for forces ℓ:

    σ_a = the least stress on the patch that carries ℓ(ψ_a ·), projected onto the degrees of σ_a.

It has no traction on the patch's outer boundary. It exists if ℓ vanishes on ψ_a times each rigid
motion that the supports allow, and those products are in P2.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
import scipy.spatial

from estimators.reconstruct.stress.cells import Forces, SplitCells
from estimators.reconstruct.stress.hybrid import HybridCells
from estimators.reconstruct.stress.springs import anchoring
from meshes.parallel import total
from meshes.tagged import TaggedMesh
from numerics.linalg.operators import Operator
from numerics.patches import budget
from numerics.patches.sparse import PatchSystems, whole_mesh_solver
from numerics.patches.topology import Patches, vertex_patches

# A batch has this many incidences, or fewer if their matrices have more entries than this.
_INCIDENCES, _ENTRIES = 6000, 20_000_000
# About the bytes of the factors for each entry of a cell's matrix, by dimension.
_BYTES = {2: 35, 3: 45}


class StressPatches:
    """The patches of a mesh, given its owned cells. Every method is collective.

    Attributes:
        are_kept: Whether all factors fit into memory, so that a second pass is cheap.
    """

    def __init__(self, mesh: TaggedMesh, cells: SplitCells) -> None:
        self._patches = patches = vertex_patches(mesh)
        self._owned, self._extended = cells, cells.mapped(patches.spread)
        entries = int(np.prod(cells.facet_shape)) ** 2
        self.are_kept = mesh.num_global * entries * _BYTES[mesh.dim] < budget.KEPT
        self._room = np.inf if self.are_kept else budget.KEPT / mesh.comm.size
        self._kept: dict[int, _Batch] = {}
        self._groups = _groups(patches, self._extended, min(_INCIDENCES, _ENTRIES // entries))

    def lifted(self, forces: Forces) -> np.ndarray:
        """Σ_a σ_a."""
        cells, extended = self._owned, Forces(*map(self._patches.spread, forces))
        solenoidal = self._summed(lambda batch: batch.lifted(extended))
        loaded = cells.particular(forces.cells[:, : cells.tables.load_modes])
        return loaded + solenoidal @ cells.tables.solenoidal

    def projected(self, g: np.ndarray) -> np.ndarray:
        """Σ_a z_a, in the coordinates of `tables.solenoidal`.

        z_a carries no forces, and has (z_a, y) = (g, y) for all such y on the patch.
        """
        extended = self._patches.spread(g)
        return self._summed(lambda batch: batch.solved(extended[batch.rows, None]))

    def forget(self) -> None:
        """Drop the factors that were kept."""
        self._kept.clear()

    def _summed(self, solve: Callable[["_Batch"], np.ndarray]) -> np.ndarray:
        sums = np.zeros((len(self._extended.corners), len(self._owned.tables.solenoidal)))
        for number, (patch_of, incidences) in enumerate(self._groups):
            if (batch := self._kept.get(number)) is None:
                batch = _Batch(self._extended, self._patches.facets, patch_of, incidences)
                taken = sum(own.size for own in self._kept.values())
                # Making a batch takes about twice what it keeps.
                budget.HighWater.size = max(budget.HighWater.size, taken + 2 * batch.size)
                if taken + batch.size < self._room:
                    self._kept[number] = batch
            sums[batch.rows] += solve(batch)
        return self._patches.collect(sums)


@contextlib.contextmanager
def whole_mesh_projection(mesh: TaggedMesh, cells: SplitCells) -> Iterator[Operator]:
    """`StressPatches.projected` for one patch that is the whole mesh. Collective."""
    hybrid = HybridCells(cells)

    def projected(g: np.ndarray) -> np.ndarray:
        fields, size = hybrid.minimiser(g[:, None]), functools.partial(total, mesh.comm)
        return hybrid.joined(fields, 0.0, lambda loads: solve(loads[:, 0])[:, None], size)[:, 0]

    with whole_mesh_solver(mesh, hybrid.stiffness()) as solve:
        yield projected


def _groups(patches: Patches, cells: SplitCells, most: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Batches of about `most` incidences: the patch of each, and the incidences themselves.

    Neighbouring patches share cells, so they are taken in the order of a k-d tree.
    """
    if not len(patches.incidences):
        return []
    sizes = np.diff(patches.offsets)
    first = patches.incidences[patches.offsets[:-1][sizes > 0]]
    vertices = cells.corners.reshape(-1, cells.tables.dim)[first]
    patch_of = np.repeat(np.argsort(scipy.spatial.KDTree(vertices).indices), sizes[sizes > 0])
    order = np.argsort(patch_of, kind="stable")
    batch_of = np.searchsorted(patch_of[order], patch_of[order]) // most
    groups = np.split(order, np.flatnonzero(np.diff(batch_of)) + 1)
    return [(patch_of[group], patches.incidences[group]) for group in groups]


class _Batch:
    """Some patches with their factors.

    Attributes:
        rows: Their cells, among the extended ones.
        size: About the bytes that it takes.
    """

    def __init__(
        self, cells: SplitCells, facets: np.ndarray, patch_of: np.ndarray, incidences: np.ndarray
    ) -> None:
        among_all, self._vertices = np.divmod(incidences, cells.corners.shape[1])
        self.rows, self._cells = np.unique(among_all, return_inverse=True)
        self._hybrid = HybridCells(cells.take(self.rows))
        entries = np.ones(len(incidences)), self._cells, np.arange(len(incidences) + 1)
        self._by_cell = scipy.sparse.csc_array(entries)

        keys = patch_of[:, None].astype(np.int64) * (facets.max() + 1) + facets[among_all]
        self._systems = PatchSystems(np.unique(keys, return_inverse=True)[1])
        matrices, numbers = self._hybrid.stiffness(), np.full((len(self.rows), facets.shape[1]), -1)
        numbers[self._cells, self._vertices] = np.arange(len(incidences))
        self._is_own = numbers >= 0
        springs = anchoring(self._hybrid.cells, self._cells, self._systems.systems, matrices)
        self._systems.factorise(matrices, numbers, springs)
        self.size = self._systems.size + self._hybrid.factors.nbytes

    def lifted(self, forces: Forces) -> np.ndarray:
        """The sum of the σ_a, each less the particular field for its load."""
        cells = self._hybrid.cells
        loaded = cells.particular(cells.tables.cell_hats @ forces.cells[self.rows, None])
        wanted = cells.tables.facet_hats @ forces.facets[self.rows, None]
        missing = self._hybrid.on_facets(wanted - cells.tractions(loaded))
        return self.solved(-cells.tested(loaded), missing)

    def solved(self, g: np.ndarray, tractions: np.ndarray | float = 0.0) -> np.ndarray:
        """The sum of the minimisers with such tractions. Data are (cell, vertex or 1, …)."""
        hybrid, own = self._hybrid, (self._cells, self._vertices if g.shape[1] > 1 else 0)
        fields = hybrid.minimiser(g)
        if hybrid.is_delicate:
            fields = fields * self._is_own[..., None]
            return hybrid.joined(fields, tractions, self._solve_each, np.sum).sum(axis=1)
        displacements = self._systems.solve((tractions - hybrid.tractions(fields))[own])
        summed = self._by_cell @ displacements.reshape(len(displacements), -1)
        work = hybrid.work(summed.reshape(-1, 1, *displacements.shape[1:]))
        return self._by_cell @ fields[own] + hybrid.minimiser(work)[:, 0]

    def _solve_each(self, loads: np.ndarray) -> np.ndarray:
        """A `FacetSolver` for (cell, vertex, …)."""
        own, displacements = (self._cells, self._vertices), np.zeros_like(loads)
        displacements[own] = self._systems.solve(loads[own])
        return displacements
