"""Whether cells have volume, and whether det DΦ > 0 on the curved ones."""

import itertools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from meshes.bernstein import are_positive, lattice
from meshes.curving import Curving
from meshes.parallel import first_point
from meshes.points import place

# What saving and subtracting coordinates may change, relative to their size.
ROUNDING = 1e-15
# A cell whose height is less than this share of its width has no volume.
_FLAT = 1e-12


def are_flat(corners: np.ndarray) -> np.ndarray:
    """Which straight cells have no volume, given their vertices as (cell, vertex, axis)."""
    dim = corners.shape[2]
    edges = corners[:, 1:] - corners[:, :1]
    widths = np.abs(edges).max(axis=(1, 2))
    rounding = 4 * ROUNDING * np.abs(corners).max(axis=(1, 2))
    edges = edges[:, :dim]
    bases = edges if dim == 2 else np.cross(edges, np.roll(edges, 1, axis=1))
    least = (_FLAT * widths + rounding) * np.abs(bases).max(axis=(1, 2))
    return np.abs(np.linalg.det(edges)) <= least


def curving_fault(
    comm: MPI.Comm,
    corners: np.ndarray,
    vertices: np.ndarray,
    curving: Curving,
    sum_by_facet: Callable[[np.ndarray], np.ndarray],
    way_out: str,
) -> str | None:
    """Unless det DΦ > 0 is proven: what the mesh has, where, and the remedy. Collective.

    Args:
        comm: The ranks, each of which passes the cells that it owns.
        corners: The coordinates (cell, vertex, axis) of the vertices.
        vertices: Their global numbers, as (cell, vertex).
        curving: That of these cells.
        sum_by_facet: Given values (cell, facet), adds those of the two cells at each facet.
        way_out: How this user gets straight cells instead.
    """
    straight_signs = np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    signs = straight_signs.copy()
    signs[curving.is_curved] = _orientations(corners[curving.is_curved], curving)
    is_unlike = curving.is_curved & ((signs != straight_signs) | are_flat(corners))

    # Files have cells of either orientation. Only the neighbours tell which of the two is wrong.
    overlaps = (np.abs(sum_by_facet(signs[:, None] * _facet_signs(vertices))) > 1).any(axis=1)
    is_inverted = curving.is_curved & ((signs == 0) | (is_unlike & overlaps))

    def where(mask: np.ndarray) -> str | None:
        first = first_point(comm, corners[mask].mean(axis=1))
        count = comm.allreduce(int(mask.sum()))
        return None if first is None else f"{count}, the first at {place(first)}"

    if found := where(is_inverted):
        return (
            f"curved cells that are inverted, or nearly so: {found}. Optimise the high-order mesh "
            f"(in Gmsh, Mesh.HighOrderOptimize = 2), make it finer there, or {way_out}."
        )
    if found := where(is_unlike):
        return (
            f"cells that are valid, but curved so strongly that the straight mesh through their "
            f"vertices is folded or flat: {found}. That mesh is needed too: make it finer there."
        )
    return None


def _orientations(corners: np.ndarray, curving: Curving) -> np.ndarray:
    """For each curved cell, the sign that its Jacobian determinant provably keeps, or else 0."""
    dim = corners.shape[2]
    degree = dim * (curving.order - 1)
    gradients = curving.element.tabulate(1, lattice(dim, degree)[:, 1:].copy())[1:, ..., 0]
    signs = np.empty(len(corners))
    for cells in np.array_split(np.arange(len(corners)), 1 + len(corners) // 1000):
        edges = corners[cells, 1:] - corners[cells, :1]
        jacobians = edges[:, :, None] + gradients @ curving.displacements[cells, None]
        determinants = np.linalg.det(jacobians.swapaxes(1, 2))  # (cell, point)
        sign = np.sign(determinants[:, :1])
        signs[cells] = sign[:, 0] * are_positive(sign * determinants, dim, degree)
    return signs


def _facet_signs(vertices: np.ndarray) -> np.ndarray:
    """The side, ±1, on which a positive cell lies of each facet with its vertices sorted."""
    count = vertices.shape[1]
    signs = np.tile((-1) ** np.arange(count), (len(vertices), 1))
    for a, b in itertools.combinations(range(count), 2):
        holds_both = ~np.isin(np.arange(count), (a, b))  # facet i lies opposite vertex i
        signs[:, holds_both] *= np.sign(vertices[:, [b]] - vertices[:, [a]])
    return signs
