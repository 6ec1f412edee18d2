"""Compiled loops that number, build and scatter the patch systems. PETSc solves them.

Indices are cast to unsigned types, which spares numba its test for negative ones.
"""

import functools
from typing import NamedTuple

import numba
import numpy as np

from meshes.compiled import compiled
from numerics.patches.space import Layout

kernel = functools.partial(compiled, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
inlined = numba.njit(inline="always")


type Extent = tuple[int, ...] | np.ndarray


class Shape(NamedTuple):
    """The sizes of one incidence, as the lengths of its entries.

    A tuple's length is part of its type, so numba unrolls the loops of small systems, which
    halves their time. Large systems use arrays, and share one compiled version.
    """

    corners: Extent
    unknowns: Extent
    outer: Extent  # the unknowns that are no bubbles
    dofs: Extent
    loads: Extent
    tensors: Extent

    @classmethod
    def of(cls, *lengths: int) -> "Shape":
        small = all(0 < length <= 15 for length in lengths)
        return cls(*((0,) * length if small else np.empty(length) for length in lengths))


class Systems(NamedTuple):
    """All patch problems of a rank. Arrays over cells are extended; see `topology`."""

    offsets: np.ndarray  # as in `Patches`
    incidences: np.ndarray
    sizes: np.ndarray  # (patch,): its unknowns, without bubbles
    unknowns: np.ndarray  # (incidence, outer unknown): the number in the patch; −1 if fixed
    orientation: np.ndarray  # (cell,)
    basis: np.ndarray  # (orientation, vertex, unknown, dof)
    tests: np.ndarray  # the columns of `basis` for which loads are given
    tensors: np.ndarray  # (orientation, vertex, k, unknown²)
    weights: np.ndarray  # (cell, k)
    loads: np.ndarray  # (cell, vertex or 0, dof)


class Batch(NamedTuple):
    """Consecutive patches, whose systems are stored in order of size.

    The kernels visit them in the order of the mesh, which is several times kinder to the cache.
    """

    patches: np.ndarray
    rows: np.ndarray  # where each one's vector starts; the last entry is the total
    entries: np.ndarray  # the same for the matrices


@kernel
def number(
    offsets: np.ndarray,
    incidences: np.ndarray,
    entities: np.ndarray,
    num_entities: int,
    fixed: np.ndarray,
    layout: Layout,
) -> tuple[np.ndarray, np.ndarray]:
    """The size of each patch's system, and the place in it of each incidence's unknowns."""
    used, counts, fixed_by, _, grounded = layout
    unseen, blocked = -2, -1
    sizes = np.zeros(len(offsets) - 1, np.int32)
    unknowns = np.empty((len(incidences), counts.sum()), np.int16)
    # The number in the present patch of each entity's first unknown
    start = np.full(num_entities, unseen, np.int16)
    seen = np.empty(np.iinfo(np.int16).max, np.int32)
    for patch in range(len(sizes)):
        num_seen = size = 0
        # Block the entities that lie on fixed facets.
        for s in range(offsets[patch], offsets[patch + 1]):
            cell, vertex = divmod(np.uint32(incidences[s]), np.uint32(len(used)))
            for i in range(len(counts) if fixed[cell] else 0):
                entity = np.uint32(entities[cell, np.uint32(used[vertex, i])])
                if fixed[cell] & fixed_by[vertex, i] and start[entity] == unseen:
                    start[entity], seen[num_seen] = blocked, entity
                    num_seen += 1
        # Number the others as they come.
        for s in range(offsets[patch], offsets[patch + 1]):
            cell, vertex = divmod(np.uint32(incidences[s]), np.uint32(len(used)))
            slot = 0
            for i in range(len(counts)):
                entity = np.uint32(entities[cell, np.uint32(used[vertex, i])])
                if start[entity] == unseen:
                    start[entity] = blocked if grounded and num_seen == 0 else size
                    size += 0 if start[entity] == blocked else counts[i]
                    seen[num_seen] = entity
                    num_seen += 1
                first = start[entity]
                for j in range(counts[i]):
                    unknowns[s, slot + j] = blocked if first == blocked else first + j
                slot += counts[i]
        sizes[patch] = size
        for i in range(num_seen):
            start[seen[i]] = unseen
    return sizes, unknowns


@inlined
def _eliminate(matrix: np.ndarray, load: np.ndarray, n: int, keep: int) -> None:
    """Gaussian elimination, from the last unknown down to `keep`, in a flat square matrix."""
    for pivot in range(n - 1, keep - 1, -1):
        row, inverse = np.uint64(pivot * n), 1 / matrix[pivot * n + pivot]
        for i in range(pivot):
            factor, target = matrix[i * n + pivot] * inverse, np.uint64(i * n)
            for j in range(np.uint64(pivot)):
                matrix[target + j] -= factor * matrix[row + j]
            load[i] -= factor * load[pivot]


@kernel
def build(
    systems: Systems, shape: Shape, batch: Batch
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices and right-hand sides of a batch, with the bubbles condensed.

    Returns:
        Those two, and for each incidence the eliminated rows that give its bubbles back.
    """
    offsets, incidences, sizes, unknowns, orientation, _, tests, tensors, weights, loads = systems
    corners, n, outer = len(shape.corners), len(shape.unknowns), len(shape.outer)
    num_incidences = 0
    for patch in batch.patches:
        num_incidences += offsets[patch + 1] - offsets[patch]
    matrices, vectors = np.zeros(batch.entries[-1]), np.zeros(batch.rows[-1])
    bubbles = np.empty((num_incidences, n - outer, n + 1))
    matrix, load = np.empty(n * n), np.empty(n)
    done = 0
    for index, patch in enumerate(batch.patches):
        size, row, entry = sizes[patch], batch.rows[index], batch.entries[index]
        for s in range(offsets[patch], offsets[patch + 1]):
            cell, vertex = divmod(np.uint32(incidences[s]), np.uint32(corners))
            o, column = np.uint32(orientation[cell]), np.uint32(min(vertex, loads.shape[1] - 1))
            # The cell's matrix Σ_k w_k R_k, and its load
            for k in range(len(shape.tensors)):
                weight = weights[cell, k]
                for i in range(n * n):
                    matrix[i] = (matrix[i] if k else 0.0) + weight * tensors[o, vertex, k, i]
            for i in range(n):
                value = 0.0
                for j in range(len(shape.loads)):
                    value += tests[o, vertex, i, j] * loads[cell, column, j]
                load[i] = value
            # Static condensation
            _eliminate(matrix, load, n, outer)
            for i in range(outer, n):
                for j in range(i + 1):
                    bubbles[done, i - outer, j] = matrix[i * n + j]
                bubbles[done, i - outer, n] = load[i]
            # Assembly into the patch's system
            for i in range(outer):
                if unknowns[s, i] >= 0:
                    vectors[row + unknowns[s, i]] += load[i]
                    first = entry + unknowns[s, i] * size
                    for j in range(outer):
                        if unknowns[s, j] >= 0:
                            target = np.uint64(first + unknowns[s, j])
                            matrices[target] += matrix[np.uint64(i * n + j)]
            done += 1
    return matrices, vectors, bubbles


@kernel
def scatter(
    systems: Systems,
    shape: Shape,
    batch: Batch,
    solved: np.ndarray,
    bubbles: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the solutions of a batch to the coefficients (cell, vertex or 0, dof)."""
    offsets, incidences, _, unknowns, orientation, basis, _, _, _, _ = systems
    corners, n, outer = len(shape.corners), len(shape.unknowns), len(shape.outer)
    x = np.empty(n)
    done = 0
    for index, patch in enumerate(batch.patches):
        row = batch.rows[index]
        for s in range(offsets[patch], offsets[patch + 1]):
            cell, vertex = divmod(np.uint32(incidences[s]), np.uint32(corners))
            o, column = np.uint32(orientation[cell]), np.uint32(min(vertex, out.shape[1] - 1))
            for i in range(outer):
                x[i] = solved[row + unknowns[s, i]] if unknowns[s, i] >= 0 else 0.0
            # Back substitution for the bubbles
            for i in range(outer, n):
                value = bubbles[done, i - outer, n]
                for j in range(i):
                    value -= bubbles[done, i - outer, j] * x[j]
                x[i] = value / bubbles[done, i - outer, i]
            for j in range(len(shape.dofs)):
                value = 0.0
                for i in range(n):
                    value += basis[o, vertex, i, j] * x[i]
                out[cell, column, j] += value
            done += 1


@kernel
def solve_cells(tensors: np.ndarray, weights: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solve (Σ_k w_k R_k) x = load on each cell alone, for flat definite tensors (k, n²)."""
    n = loads.shape[1]
    solutions, matrix, load = np.empty_like(loads), np.empty(n * n), np.empty(n)
    for cell in range(len(loads)):
        for k in range(weights.shape[1]):
            weight = weights[cell, k]
            for i in range(n * n):
                matrix[i] = (matrix[i] if k else 0.0) + weight * tensors[k, i]
        for i in range(n):
            load[i] = loads[cell, i]
        _eliminate(matrix, load, n, 0)
        for i in range(n):
            value = load[i]
            for j in range(i):
                value -= matrix[i * n + j] * solutions[cell, j]
            solutions[cell, i] = value / matrix[i * n + i]
    return solutions
