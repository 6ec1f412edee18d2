"""Tagged meshes from plain arrays, and from a user's DOLFINx mesh."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, create_mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from meshes.curving import Curving
from meshes.errors import InputError
from meshes.parallel import anywhere, fetcher, local_size, shared_max, shared_sum
from meshes.tagged import INTERIOR, UNTAGGED, Features, TaggedMesh

CELL_TYPES = {
    (2, 3): basix.CellType.triangle,
    (2, 4): basix.CellType.quadrilateral,
    (3, 4): basix.CellType.tetrahedron,
}


def graph_partitioner(*, ghosts: bool = True) -> Callable:
    """Balances the cells over the ranks, by default with the ghost cells that facet terms need."""
    return create_cell_partitioner(GhostMode.shared_facet if ghosts else GhostMode.none, 2)


def from_arrays(
    comm: MPI.Comm,
    points: np.ndarray,
    cells: np.ndarray,
    regions: np.ndarray,
    sides: np.ndarray,
    features: Features,
    curving: Curving | None = None,
) -> TaggedMesh:
    """Distribute a mesh of which every rank holds a slice, possibly an empty one.

    Args:
        comm: The ranks.
        points: Coordinates with shape (n, dim), numbered through the ranks in order.
        cells: The point numbers of each cell, in Basix's vertex order.
        regions: The tag of each cell.
        sides: The tag of each facet of each cell, in Basix's facet order. Ignored inside.
        features: Names and special geometry.
        curving: That of this rank's slice.
    """
    dim = points.shape[1]
    element = basix.ufl.element("P", CELL_TYPES[dim, cells.shape[1]], 1, shape=(dim,))
    domain = create_mesh(comm, cells, ufl.Mesh(element), points, graph_partitioner())
    origins = domain.topology.original_cell_index
    fetch = fetcher(comm, len(cells), origins)
    mesh = from_tags(
        domain, fetch(regions.astype(np.int32)), fetch(sides.astype(np.int32)), features
    )
    return replace(mesh, curving=curving and curving.fetched(comm, len(cells), origins))


def tags_by_cell(domain: Mesh, dim: int, tags: MeshTags | None) -> np.ndarray:
    """The tags of each cell's entities of one dimension, or −1. One rank's word is enough."""
    topology = domain.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    index_map = topology.index_map(dim)
    values = np.full(local_size(index_map), -1, np.int32)
    if tags is not None:
        if tags.dim != dim or anywhere(domain.comm, tags.values < -1):
            raise InputError(f"Expected non-negative tags on entities of dimension {dim}.")
        values[tags.indices] = tags.values
    per_cell = len(basix.topology(domain.basix_cell())[dim])
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)
    return shared_max(index_map, values)[entities]


def from_tags(
    domain: Mesh, regions: np.ndarray, sides: np.ndarray, features: Features
) -> TaggedMesh:
    """Find the boundary and the connected parts of a mesh with tags by cell. Collective."""
    mesh = TaggedMesh(domain, regions, sides, np.zeros_like(regions), features)
    facets, facet_map = mesh.entities(mesh.dim - 1), mesh.index_map(mesh.dim - 1)
    count = local_size(facet_map)
    neighbours = shared_sum(
        facet_map, np.bincount(facets[: mesh.num_owned].ravel(), minlength=count)
    )
    sides = np.where(neighbours[facets] == 1, np.maximum(sides, UNTAGGED), INTERIOR)
    return replace(mesh, sides=sides.astype(np.int32), components=_components(mesh))


def _components(mesh: TaggedMesh) -> np.ndarray:
    """Label the parts on this rank, then spread the largest label across rank borders."""
    facets, facet_map = mesh.entities(mesh.dim - 1), mesh.index_map(mesh.dim - 1)
    count = local_size(facet_map)
    links = (np.repeat(facets[:, 0], facets.shape[1]), facets.ravel())
    graph = coo_array((np.ones(facets.size, bool), links), shape=(count, count))
    num_parts, part = connected_components(graph, directed=False)
    labels = np.arange(num_parts, dtype=np.int64) * mesh.comm.size + mesh.comm.rank
    while True:
        previous = labels.copy()
        np.maximum.at(labels, part, shared_max(facet_map, labels[part]))
        if not anywhere(mesh.comm, labels != previous):
            break
    distinct = np.unique(np.concatenate(mesh.comm.allgather(np.unique(labels))))
    return np.searchsorted(distinct, labels[part[facets[:, 0]]]).astype(np.int32)
