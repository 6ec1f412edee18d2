"""Vertex patches, complete across ranks.

Ghost layers do not reach all round a vertex. So each cell is sent to the owners of its vertices,
where it is a remote cell. Arrays with rows for the owned, then the remote cells are extended.
"""

import numpy as np

from meshes.compiled import compiled
from meshes.parallel import Route, local_size
from meshes.tagged import TaggedMesh


def vertex_patches(mesh: TaggedMesh) -> "Patches":
    """The patches of a mesh, built once. Collective."""
    return mesh.memo("patches", lambda: Patches(mesh))


class Patches:
    """The patches of the vertices that this rank owns.

    A patch is a list of incidences: pairs (cell, local vertex a), numbered `cell * corners + a`.

    Attributes:
        corners: The number of vertices of a cell.
        offsets: Patch i has `incidences[offsets[i]:offsets[i + 1]]`.
        incidences: The incidences, patch by patch.
        entities: For each extended cell, one numbering of its vertices, edges and, in 3D, faces.
        facets: The columns of `entities` that hold the facets.
        orientations: The distinct values of DOLFINx's permutation info, which orient entities.
        orientation: For each extended cell, an index into `orientations`.
    """

    def __init__(self, mesh: TaggedMesh) -> None:
        self._num_owned = mesh.num_owned
        vertices, vertex_map = mesh.entities(0)[: mesh.num_owned], mesh.index_map(0)
        self.corners = vertices.shape[1]
        # A cell goes once to each other rank that owns one of its vertices.
        cells, corners = np.nonzero(vertices >= vertex_map.size_local)
        owners = vertex_map.owners[vertices[cells, corners] - vertex_map.size_local]
        pairs = np.unique(cells * mesh.comm.size + owners)
        self._sent, ranks = np.divmod(pairs, mesh.comm.size)
        self._route = Route(mesh.comm, ranks)

        numbers, start = [], 0
        for dim in range(mesh.dim):
            local, count = self._extended_entities(mesh, dim)
            numbers.append(local + np.int32(start))
            start += count
        self.num_entities = start
        self.entities = np.hstack(numbers)
        self.facets = self.entities[:, -numbers[-1].shape[1] :]
        self.offsets, self.incidences = _group(numbers[0].ravel(), vertex_map.size_local)

        mesh.domain.topology.create_entity_permutations()
        info = self.spread(mesh.domain.topology.get_cell_permutation_info().astype(np.int32))
        occurs = np.bincount(info) > 0
        self.orientations = tuple(np.flatnonzero(occurs).tolist())
        self.orientation = (np.cumsum(occurs) - 1).astype(np.int8)[info]

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Extend an array that starts with a row for each owned cell. Collective."""
        remote = self._route.send(rows[self._sent])
        owned = np.ascontiguousarray(rows[: self._num_owned])
        return np.concatenate([owned, remote]) if len(remote) else owned

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """Add the remote rows of an extended array to those of their owners. Collective."""
        owned = rows[: self._num_owned]
        returned = self._route.reply(rows[self._num_owned :])
        if not len(returned):
            return owned
        sums = owned.copy()
        np.add.at(sums, self._sent, returned)
        return sums

    def _extended_entities(self, mesh: TaggedMesh, dim: int) -> tuple[np.ndarray, int]:
        """Local numbers, continued past the ghosts for entities of remote cells alone."""
        owned, index_map = mesh.entities(dim)[: self._num_owned], mesh.index_map(dim)
        sent = index_map.local_to_global(owned[self._sent].ravel()).reshape(-1, owned.shape[1])
        received = self._route.send(sent).ravel()
        known = local_size(index_map)
        if not len(received):
            return owned, known
        local = index_map.global_to_local(received)
        new, numbers = np.unique(received[local < 0], return_inverse=True)
        local[local < 0] = known + numbers
        return np.vstack([owned, local.reshape(-1, owned.shape[1])]), known + len(new)


@compiled
def _group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Counting sort of the positions whose key is below `count`."""
    offsets = np.zeros(count + 1, np.int64)
    for key in keys:
        if key < count:
            offsets[key + 1] += 1
    for key in range(count):
        offsets[key + 1] += offsets[key]
    positions, filled = np.empty(offsets[-1], np.int32), offsets[:-1].copy()
    for position, key in enumerate(keys):
        if key < count:
            positions[filled[key]] = position
            filled[key] += 1
    return offsets, positions
