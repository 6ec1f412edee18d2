"""Fluxes through facets that carry a given supply out of each cell, along spanning trees."""

import numpy as np

from meshes.parallel import anywhere, local_size, shared_max, shared_sum
from meshes.tagged import TaggedMesh
from numerics.patches.kernels import kernel
from numerics.patches.topology import vertex_patches
from numerics.reference import facets_through

_UNREACHED, _KEEPS = -2, -1


def route_in_patches(mesh: TaggedMesh, supply: np.ndarray, outlets: np.ndarray) -> np.ndarray:
    """Outflows (cell, vertex, facet) that stay within each vertex's patch. Collective.

    Args:
        mesh: The mesh.
        supply: What must leave each cell in the patch of each of its vertices: (cell, vertex).
        outlets: The bits of the boundary facets that let flux out. In a patch without one, the
            sum of the supplies stays in one cell.
    """
    patches = vertex_patches(mesh)
    flows = _walk(
        patches.offsets,
        patches.incidences,
        patches.facets,
        patches.num_entities,
        facets_through(mesh.cell)[: patches.corners],
        patches.spread(outlets),
        patches.spread(supply),
    )
    return patches.collect(flows)


class Forest:
    """Spanning trees of the owned cells, rooted at outlets and sinks. Collective.

    Args:
        mesh: The mesh.
        outlets: The rows (cell, local facet) of the boundary facets that let flux out.
        sinks: The mask of the cells that keep what reaches them. Each connected part needs a sink
            or an outlet.
    """

    def __init__(self, mesh: TaggedMesh, outlets: np.ndarray, sinks: np.ndarray) -> None:
        self._facets = facets = mesh.entities(mesh.dim - 1)[: mesh.num_owned]
        self._facet_map = mesh.index_map(mesh.dim - 1)
        is_open = np.zeros(local_size(self._facet_map), np.int8)
        is_open[facets[outlets[:, 0], outlets[:, 1]]] = 1
        is_open[facets[sinks]] = 1
        self._exits = np.where(sinks, _KEEPS, _UNREACHED).astype(np.int8)

        # The forest grows within each rank, and crosses one rank border per round.
        self._rounds: list[np.ndarray] = []
        while not self._rounds or anywhere(mesh.comm, len(self._rounds[-1]) > 0):
            is_open = shared_max(self._facet_map, is_open)
            self._rounds.append(_grow(facets, is_open, self._exits))
            if not anywhere(mesh.comm, self._exits == _UNREACHED):
                break

    def flows(self, supply: np.ndarray) -> np.ndarray:
        """The outflows (cell, facet) that carry a supply out of every cell but the sinks."""
        through = np.zeros(local_size(self._facet_map))
        for order in reversed(self._rounds):
            drained = _drain(self._facets, self._exits, order, supply, through)
            through += shared_sum(self._facet_map, drained)
        flows = -through[self._facets]
        (cells,) = np.nonzero(self._exits >= 0)
        flows[cells, self._exits[cells]] *= -1
        return flows


@kernel
def _walk(
    offsets: np.ndarray,
    shares: np.ndarray,
    facets: np.ndarray,
    num_entities: int,
    at_vertex: np.ndarray,
    outlets: np.ndarray,
    supply: np.ndarray,
) -> np.ndarray:
    # Unsigned indices spare numba its checks for negative ones. A side is 4 * member + facet.
    corners, sides = np.uint32(len(at_vertex)), np.uint32(facets.shape[1])
    flows = np.zeros((len(facets), len(at_vertex), facets.shape[1]))
    widest = 1
    for patch in range(len(offsets) - 1):
        widest = max(widest, offsets[patch + 1] - offsets[patch])
    cell, vertex = np.empty(widest, np.uint32), np.empty(widest, np.uint32)
    exits, order = np.empty(widest, np.int32), np.empty(widest, np.uint32)
    carried, across = np.empty(widest), np.empty((widest, 4), np.int32)
    waiting = np.full(num_entities, -1, np.int64)  # per facet, the last side seen of it
    for patch in range(len(offsets) - 1):
        first, size, reached = offsets[patch], offsets[patch + 1] - offsets[patch], 0
        for i in range(np.uint32(size)):
            c, a = divmod(np.uint32(shares[first + i]), corners)
            cell[i], vertex[i], exits[i], carried[i] = c, a, _UNREACHED, supply[c, a]
            for f in range(sides):
                across[i, f] = -1
                if at_vertex[a] >> f & 1:
                    facet = np.uint32(facets[c, f])
                    other, waiting[facet] = waiting[facet] - 4 * first, 4 * (first + i) + f
                    if other >= 0:
                        across[i, f], across[other >> 2, other & 3] = other, 4 * i + f
                    if outlets[c] >> f & 1 and exits[i] == _UNREACHED:
                        exits[i], order[reached] = f, i
                        reached += 1
        root = 0
        for head in range(size):
            if head == reached:
                while exits[root] != _UNREACHED:
                    root += 1
                exits[root], order[reached] = _KEEPS, root
                reached += 1
            for f in range(sides):
                side = across[order[head], f]
                if side >= 0 and exits[side >> 2] == _UNREACHED:
                    exits[side >> 2], order[reached] = side & 3, side >> 2
                    reached += 1
        for head in range(size - 1, -1, -1):
            i = order[head]
            if exits[i] != _KEEPS:
                flows[cell[i], vertex[i], exits[i]] = carried[i]
                side = across[i, exits[i]]
                if side >= 0:
                    flows[cell[side >> 2], vertex[side >> 2], side & 3] = -carried[i]
                    carried[side >> 2] += carried[i]
    return flows


@kernel
def _grow(facets: np.ndarray, is_open: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Breadth-first search from the open facets. Opens the facets of the cells that it reaches."""
    both = np.zeros(len(is_open), np.int32)  # the sum of the cells on a facet, counted from 1
    order, reached = np.empty(len(facets), np.int32), 0
    for cell in range(len(facets)):
        for f in range(facets.shape[1]):
            both[facets[cell, f]] += cell + 1
            if is_open[facets[cell, f]] and exits[cell] == _UNREACHED:
                exits[cell], order[reached] = f, cell
                reached += 1
    head = 0
    while head < reached:
        cell = order[head]
        head += 1
        for f in range(facets.shape[1]):
            facet = facets[cell, f]
            is_open[facet] = 1
            other = both[facet] - cell - 2
            if other >= 0 and exits[other] == _UNREACHED:
                for g in range(facets.shape[1]):
                    if facets[other, g] == facet:
                        exits[other] = g
                order[reached] = other
                reached += 1
    return order[:reached]


@kernel
def _drain(
    facets: np.ndarray,
    exits: np.ndarray,
    order: np.ndarray,
    supply: np.ndarray,
    earlier: np.ndarray,
) -> np.ndarray:
    """What passes each facet as some cells pass on their supply and their inflow, leaves first."""
    through = np.zeros(len(earlier))
    for cell in order[::-1]:
        carried = supply[cell]
        for f in range(facets.shape[1]):
            carried += earlier[facets[cell, f]] + through[facets[cell, f]]
        through[facets[cell, exits[cell]]] = carried
    return through
