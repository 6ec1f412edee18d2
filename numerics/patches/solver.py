"""Solve one problem on every vertex patch."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meshes.tagged import TaggedMesh
from numerics.linalg.operators import conjugate_gradients
from numerics.patches import kernels
from numerics.patches.blocks import solve_blocks
from numerics.patches.space import PatchSpace
from numerics.patches.topology import Patches, vertex_patches
from numerics.patches.weights import contract

# Systems are built and solved in batches of about this many matrix entries, so memory stays flat.
_BATCH = 1_000_000


@dataclass(frozen=True)
class PatchProblem:
    """A bilinear form a on the patch spaces V_a. Arrays have a row per owned cell.

    Attributes:
        mesh: The mesh.
        space: The functions and the reference tensors.
        weights: The tensors' weights (cell, k).
        fixed: The bits of the boundary facets on which the functions vanish; see `facet_bits`.
    """

    mesh: TaggedMesh
    space: PatchSpace
    weights: np.ndarray
    fixed: np.ndarray

    def solve(
        self, loads: np.ndarray, *, separate: bool = False, active: np.ndarray | None = None
    ) -> np.ndarray:
        """For each vertex a, find z_a in V_a with a(z_a, v) = ℓ_a(v) for all v in V_a. Collective.

        Args:
            loads: Each cell's part of ℓ_a for its reference basis: (cell, vertex, dof), or
                (cell, 1, dof) if all patches have the same functional. `space.on_support` may
                have cut the first kind down.
            separate: Return each z_a, as (cell, vertex, dof), instead of their sum (cell, dof).
            active: A mask of the local vertices to solve for; by default all.
        """
        patches = vertex_patches(self.mesh)
        fixed, weights, loads = map(patches.spread, (self.fixed, self.weights, loads))
        out = np.zeros((len(fixed), patches.corners if separate else 1, self.space.element.dim))
        if len(patches.incidences):
            systems, shape = _systems(patches, self.space, fixed, weights, loads)
            for batch, groups in _batches(systems.sizes, active):
                matrices, vectors, bubbles = kernels.build(systems, shape, batch)
                solved = np.empty_like(vectors)
                for size, rows, entries in groups:
                    solved[rows] = solve_blocks(
                        matrices[entries].reshape(-1, size, size),
                        vectors[rows].reshape(-1, size),
                        singular=self.space.is_singular,
                    ).ravel()
                kernels.scatter(systems, shape, batch, solved, bubbles, out)
        return patches.collect(out if separate else out[:, 0])

    def minimise(self, load: np.ndarray, steps: int) -> np.ndarray:
        """Conjugate gradients for a(z, v) = ℓ(v) on the whole mesh, preconditioned by the patches.

        Args:
            load: Each cell's part of ℓ: (cell, dof).
            steps: The number of steps. Every iterate is conforming.
        """
        z = np.zeros_like(load)
        for change in itertools.islice(self.descent(load), steps):
            z += change
        return z

    def descent(self, load: np.ndarray) -> Iterator[np.ndarray]:
        """The change of z in each step of `minimise`. The caller stops."""

        def operator(z: np.ndarray) -> np.ndarray:
            return contract(self.weights, self.space.tensors, z)

        def precondition(residual: np.ndarray) -> np.ndarray:
            return self.solve(residual[:, None])

        for change, _ in conjugate_gradients(self.mesh.comm, operator, load, precondition):
            yield change


def _systems(
    patches: Patches, space: PatchSpace, fixed: np.ndarray, weights: np.ndarray, loads: np.ndarray
) -> tuple[kernels.Systems, kernels.Shape]:
    """Number the unknowns of each patch, and gather what the kernels need. Arrays are extended."""
    offsets, incidences = patches.offsets, patches.incidences
    sizes, unknowns = kernels.number(
        offsets, incidences, patches.entities, patches.num_entities, fixed, space.layout
    )
    basis, tensors = space.tables(patches.orientations)
    _, corners, width, dofs = basis.shape
    tests = basis
    if loads.shape[2] < dofs:
        tests = space.on_support(basis.swapaxes(1, 2)).swapaxes(1, 2).copy()
    systems = kernels.Systems(
        offsets,
        incidences,
        sizes,
        unknowns,
        patches.orientation,
        basis,
        tests,
        tensors,
        weights,
        loads,
    )
    outer = unknowns.shape[1]
    return systems, kernels.Shape.of(corners, width, outer, dofs, loads.shape[2], weights.shape[1])


def _batches(
    sizes: np.ndarray, active: np.ndarray | None
) -> Iterator[tuple[kernels.Batch, list[tuple[int, slice, slice]]]]:
    """Batches of patches, each with the size, the rows and the entries of its groups.

    A group holds the systems of one size, which are stored side by side.
    """
    chosen = np.arange(len(sizes)) if active is None else np.flatnonzero(active[: len(sizes)])
    batch_of = np.cumsum(np.maximum(sizes[chosen], 4).astype(np.int64) ** 2) // _BATCH
    for patches in np.split(chosen, np.flatnonzero(np.diff(batch_of)) + 1):
        order = np.argsort(sizes[patches].astype(np.int16), kind="stable")  # int16 sorts by radix
        ascending = sizes[patches[order]].astype(np.int64)
        rows = np.append(0, np.cumsum(ascending))
        entries = np.append(0, np.cumsum(ascending**2))

        # Empty systems come first, and get no group.
        bounds = np.flatnonzero(np.diff(ascending, prepend=0, append=-1))
        groups = [
            (int(ascending[a]), slice(rows[a], rows[b]), slice(entries[a], entries[b]))
            for a, b in itertools.pairwise(bounds)
        ]
        # Each patch's place in the sorted order. The last place is that of the totals.
        places = np.arange(len(patches) + 1)
        places[order] = np.arange(len(patches))
        yield kernels.Batch(patches, rows[places], entries[places]), groups
