"""The vertex dofs of the Arnold–Winther element.

Usually all cells at a vertex share one stress. That is too much where the true stress jumps: on a
material interface, and where tractions meet that no single symmetric stress can match. At a vertex
on an interface or on Γ_N each cell therefore has its own stress, tied only by the conditions on σn.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from meshes.parallel import Route, local_size, shared_max
from meshes.tagged import TaggedMesh

# For each vertex of a triangle: its two edges, and which end of each it is.
_EDGES = np.array([[1, 2], [0, 2], [0, 1]])
_ENDS = np.array([[0, 0], [0, 1], [1, 1]])
# Conditions this close to dependent are dependent.
_ROUNDING = 1e-10
# Meeting conditions this close to dependent would take a huge stress; they are left as a residual.
_WEAK = 1e-3


class Sides(NamedTuple):
    """The three edges of each owned cell."""

    numbers: np.ndarray  # global
    normals: np.ndarray  # outward
    interior: np.ndarray
    loaded: np.ndarray  # (cells, 3, components): whether (σn)_i is given
    tractions: np.ndarray  # (cells, 3, ends, components)


class VertexDofs(NamedTuple):
    """At each vertex of each owned cell, σ = basis · x[numbers] + known."""

    basis: np.ndarray  # (cells, 3, 3, width)
    numbers: np.ndarray  # (cells, 3, width), padded with −1
    known: np.ndarray


def traction_matrix(n: np.ndarray) -> np.ndarray:
    """The map from (σ_xx, σ_xy, σ_yy) to σn, with shape (…, 2, 3)."""
    matrix = np.zeros((*n.shape, 3))
    matrix[..., 0, :2] = matrix[..., 1, 1:] = n
    return matrix


def vertex_dofs(mesh: TaggedMesh, vertices: np.ndarray, sides: Sides, first: int) -> VertexDofs:
    """Number the dofs from `first` on, given the global vertex numbers of the cells. Collective."""
    comm, index_map = mesh.comm, mesh.index_map(0)
    local = mesh.entities(0)[: mesh.num_owned]
    cells, corners = np.nonzero(_is_split(mesh, local, sides)[local])

    # The owner of a vertex collects the two edges of each of its cells.
    owners = np.append(np.full(index_map.size_local, comm.rank), index_map.owners)
    route = Route(comm, owners[local[cells, corners]].astype(int))
    pair = cells[:, None], _EDGES[corners]
    received = Sides(
        numbers=route.send(sides.numbers[pair]),
        normals=route.send(sides.normals[pair]),
        interior=route.send(sides.interior[pair]),
        loaded=route.send(sides.loaded[pair]),
        tractions=route.send(sides.tractions[*pair, _ENDS[corners]]),
    )
    # A slot is the place of a cell among those of the vertex.
    vertex, slot = _groups(route.send(vertices[cells, corners]))
    slots = comm.allreduce(int(slot.max(initial=0)) + 1, MPI.MAX)
    null, is_null, particular = _solutions(vertex, slot, slots, received)

    # Every vertex has three numbers. After these, a split one has one for each of its null vectors.
    earlier = sum(comm.allgather(int(is_null.sum()))[: comm.rank])
    split_first = first + 3 * index_map.size_global + earlier
    running = split_first + np.cumsum(is_null).reshape(is_null.shape) - 1
    width = comm.allreduce(int(is_null.sum(axis=1).max(initial=3)), MPI.MAX)
    numbers = np.full((mesh.num_owned, 3, width), -1)
    numbers[..., :3] = first + 3 * vertices[..., None] + np.arange(3)
    basis = np.tile(np.eye(3, width), (mesh.num_owned, 3, 1, 1))
    known = np.zeros((mesh.num_owned, 3, 3))
    numbers[cells, corners] = route.reply(np.where(is_null, running, -1)[vertex, -width:])
    basis[cells, corners] = route.reply(null[vertex, slot, :, -width:])
    known[cells, corners] = route.reply(particular[vertex, slot])
    return VertexDofs(basis, numbers, known)


def _is_split(mesh: TaggedMesh, local: np.ndarray, sides: Sides) -> np.ndarray:
    """Whether each owned or ghost vertex lies between regions or on an edge with a traction."""
    index_map, regions = mesh.index_map(0), mesh.regions[: mesh.num_owned, None]

    def largest(values: np.ndarray) -> np.ndarray:
        found = np.full(local_size(index_map), np.iinfo(np.int32).min)
        np.maximum.at(found, local, np.broadcast_to(values, local.shape))
        return shared_max(index_map, found)

    loaded = largest(sides.loaded[:, _EDGES].any(axis=(2, 3))) > 0
    highest, lowest = largest(regions), -largest(-regions)
    return loaded | (highest > lowest)


def _groups(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each key, the number of its group of equal keys, and its position in that group."""
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sorted_position = np.argsort(np.argsort(group, kind="stable"))
    starts = counts.cumsum() - counts
    return group, sorted_position - starts[group]


def _solutions(
    vertex: np.ndarray, slot: np.ndarray, slots: int, sides: Sides
) -> tuple[np.ndarray, ...]:
    """Solve, vertex by vertex: the outward tractions on an edge sum to 0 inside and to g on Γ_N.

    Returns:
        An orthogonal matrix with shape (vertices, slots, 3, 3·slots); which of its columns, the
        last ones, solve the homogeneous conditions; and a solution of the given ones.
    """
    count = vertex.max(initial=-1) + 1
    # The conditions of an edge take the rows of the first cell that has it.
    keys = vertex[:, None] * (sides.numbers.max(initial=0) + 1) + sides.numbers
    _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
    own_rows = 2 * slot[:, None] + np.arange(2)  # (cell at a vertex, its two edges)
    row = own_rows.ravel()[first][edge.reshape(keys.shape)]
    constrained = sides.loaded | sides.interior[..., None]  # (…, component)

    # C σ = g, with C as (vertex, row, component, slot, stress)
    C = np.zeros((count, 2 * slots, 2, slots, 3))
    g = np.zeros((count, 2 * slots, 2))
    inner = np.zeros(g.shape, bool)
    tractions = np.where(constrained[..., None], traction_matrix(sides.normals), 0)
    C[vertex[:, None], row, :, slot[:, None]] = tractions
    g[vertex[:, None], row] = sides.tractions
    inner[vertex[:, None], row] = sides.interior[..., None]
    C = C.reshape(count, 4 * slots, 3 * slots)
    g = g.reshape(count, 4 * slots, 1)
    continuity = np.where(inner.reshape(g.shape), C, 0)

    particular = np.linalg.pinv(C, _WEAK) @ g
    # Where least squares must compromise, σn stays continuous and only g is missed.
    particular -= np.linalg.pinv(continuity, _ROUNDING) @ (continuity @ particular)

    # Further rows hold the stresses of the empty slots at zero.
    unused = np.arange(3 * slots) >= 3 * np.bincount(vertex, minlength=count)[:, None]
    padding = np.where(unused[:, None], np.eye(3 * slots), 0)
    _, singular_values, right = np.linalg.svd(np.hstack([C, padding]))
    null = right.swapaxes(1, 2).reshape(count, slots, 3, 3 * slots)
    return null, singular_values < _ROUNDING, particular.reshape(count, slots, 3)
