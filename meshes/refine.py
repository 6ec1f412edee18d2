"""Refinement that keeps tags and balances the load. No rank holds more than its own share."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import cpp
from dolfinx import mesh as dolfinx_mesh

from meshes.build import graph_partitioner
from meshes.compiled import compiled
from meshes.curving import Curving
from meshes.errors import InputError
from meshes.parallel import anywhere, fetcher, largest, shared_max, total
from meshes.tagged import INTERIOR, TaggedMesh

# Repartition once the fullest rank would hold this many times the mean number of cells.
IMBALANCE = 1.1

# Any small numbers without a simple relation between them will do.
_TILT = 1e-3 * np.array([[1.0], [0.2718]])
_STRAIN = np.eye(3) + 1e-6 * np.array([[1.0, 0.3141, 0.1732], [0, 0.2718, 0.5772], [0, 0, -0.6931]])

UNIFORM_ONLY = "DOLFINx refines rectangles only uniformly: use --marking uniform, or triangles."


class Marks(NamedTuple):
    """The owned cells to split, and further facets to split, by their local numbers."""

    cells: np.ndarray
    facets: np.ndarray = np.empty(0, np.int32)


def refine(mesh: TaggedMesh, marked: np.ndarray | Marks) -> TaggedMesh:
    """Split every edge of the marked cells, and as many more as conformity needs."""
    return refine_carrying(mesh, marked, None)[0]


def refine_carrying(
    mesh: TaggedMesh, marked: np.ndarray | Marks, values: np.ndarray | None, ghosts: bool = True
) -> tuple[TaggedMesh, np.ndarray | None]:
    """Refine, and carry a continuous, piecewise affine field along.

    Args:
        mesh: The mesh to refine.
        marked: The owned cells to split.
        values: The field at the vertices of each cell, with shape (cells, vertices, n), or None.
        ghosts: Whether ghost cells are needed. Finding them doubles the work of DOLFINx.

    Returns:
        The refined mesh and the field on its owned and ghost cells.
    """
    if mesh.domain.geometry.cmaps[0].degree > 1:  # DOLFINx would corrupt the heap
        raise InputError("Refine a DOLFINx mesh of higher order with refine_with_tags.")
    marks = marked if isinstance(marked, Marks) else Marks(np.asarray(marked, np.int32))
    with _ties_broken(mesh):
        domain, parents, parent_facets = (
            _split_simplices(mesh, marks, ghosts)
            if mesh.is_simplex
            else _split_rectangles(mesh, marks)
        )

    # DOLFINx lists the parents in the order before it renumbered and moved the children.
    fetch = fetcher(mesh.comm, len(parents), domain.topology.original_cell_index)
    sides = np.where(parent_facets < 0, INTERIOR, mesh.sides[parents[:, None], parent_facets])
    fine = TaggedMesh(
        domain,
        fetch(mesh.regions[parents]),
        fetch(sides),
        fetch(mesh.components[parents]),
        mesh.features,
    )
    if mesh.is_simplex:
        nodes, first = domain.geometry, mesh.index_map(mesh.dim).local_range[0]
        global_parents = fetch(parents + np.int64(first))
        at_ends = _edge_ends(mesh, fine, global_parents)
        if mesh.dim == 3:
            nodes.x[:] = at_ends(mesh.corners()).mean(axis=1)  # undoes the strain
        if values is not None:
            values = at_ends(values).mean(axis=1)[nodes.dofmaps[0]]
        origins = at_ends(mesh.nodes())
        ancestry = origins[: nodes.index_map().size_local], *mesh.ancestry
        curving = _inherited_curving(mesh, fine, global_parents, origins)
        fine = replace(fine, ancestry=ancestry, curving=curving)
    _snap_to_curves(fine)
    return fine, values


def _inherited_curving(
    mesh: TaggedMesh, fine: TaggedMesh, parents: np.ndarray, origins: np.ndarray
) -> Curving | None:
    """Each fine node lies midway between its `origins`, which are vertices of the parent."""
    if mesh.curving is None:
        return None
    inherited = mesh.curving.fetched(mesh.comm, mesh.num_owned, parents)
    (cells,) = np.nonzero(inherited.is_curved)
    vertices = fetcher(mesh.comm, mesh.num_owned, parents[cells])(mesh.nodes())
    ends = origins[fine.domain.geometry.dofmaps[0][cells]]  # (cell, vertex, 2)
    barycentric = (ends[..., None] == vertices[:, None, None]).mean(axis=2)
    return inherited.restricted(barycentric[..., 1:])


@contextlib.contextmanager
def _ties_broken(mesh: TaggedMesh) -> Iterator[None]:
    """Strain the mesh slightly while DOLFINx looks for the longest edges.

    It decides ties by rounding and by vertex numbers, which depend on the units and the ranks.
    """
    x = mesh.domain.geometry.x
    original = x.copy()
    x[:] = _strained(original[:, : mesh.dim])
    try:
        yield
    finally:
        x[:] = original


def _strained(points: np.ndarray) -> np.ndarray:
    """Plane points are tilted out of their plane instead, which keeps x and y exact."""
    if points.shape[-1] == 2:
        return np.concatenate([points, points @ _TILT], axis=-1)
    return points @ _STRAIN


def _split_simplices(
    mesh: TaggedMesh, marks: Marks, ghosts: bool
) -> tuple[dolfinx_mesh.Mesh, np.ndarray, np.ndarray]:
    topology = mesh.domain.topology
    edges = mesh.entities(1)[marks.cells].ravel()
    if anywhere(mesh.comm, len(marks.facets) > 0):
        topology.create_connectivity(mesh.dim - 1, 1)
        facet_edges = topology.connectivity(mesh.dim - 1, 1).array.reshape(-1, 2 * mesh.dim - 3)
        edges = np.append(edges, facet_edges[marks.facets])

    load = np.array(mesh.num_owned + (2**mesh.dim - 1) * len(marks.cells))
    drifted = largest(mesh.comm, load) * mesh.comm.size > IMBALANCE * total(mesh.comm, load)
    partitioner: object = None  # saves building the graph of the cells
    if drifted:
        partitioner = graph_partitioner(ghosts=ghosts)
    elif ghosts and mesh.comm.size > 1:
        partitioner = dolfinx_mesh.IdentityPartitionerPlaceholder()
    domain, parents, parent_facets = dolfinx_mesh.refine(
        mesh.domain,
        edges.astype(np.int32),
        partitioner,
        dolfinx_mesh.RefinementOption.parent_cell_and_facet,
    )
    return domain, parents, parent_facets.reshape(-1, mesh.dim + 1)


def _split_rectangles(
    mesh: TaggedMesh, marks: Marks
) -> tuple[dolfinx_mesh.Mesh, np.ndarray, np.ndarray]:
    if anywhere(mesh.comm, len(marks.cells) < mesh.num_owned):
        raise InputError(UNIFORM_ONLY)
    mesh.index_map(1)
    domain = _in_the_plane(dolfinx_mesh.uniform_refine(mesh.domain, graph_partitioner()))
    # Child i of a rectangle holds its vertex i, and starts there.
    on_parent = np.array([[0, 1, -1, -1], [2, 0, -1, -1], [3, 1, -1, -1], [3, 2, -1, -1]])
    parents = np.repeat(np.arange(mesh.num_owned), 4)
    return domain, parents, np.tile(on_parent, (mesh.num_owned, 1))


def _in_the_plane(domain: dolfinx_mesh.Mesh) -> dolfinx_mesh.Mesh:
    """`uniform_refine` gives a surface in space, on which DOLFINx evaluates fluxes with |det J|."""
    nodes = domain.geometry
    plane = dolfinx_mesh.create_geometry(
        nodes.index_map(),
        nodes.dofmaps[0],
        nodes.cmaps[0],
        nodes.x[:, :2].copy(),
        nodes.input_global_indices,
    )
    inner = cpp.mesh.Mesh_float64(domain.comm, domain.topology._cpp_object, plane._cpp_object)
    return dolfinx_mesh.Mesh(inner, domain.ufl_domain())


def _edge_ends(
    mesh: TaggedMesh, fine: TaggedMesh, parents: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Each fine node is the midpoint of an old edge, or of an old vertex taken twice.

    Returns:
        A function from values (old cell, vertex, …) to those at the ends, (fine node, 2, …).
    """
    points = fine.domain.geometry.x[:, : mesh.dim]
    child = np.empty(len(points), np.int32)
    child[fine.domain.geometry.dofmaps[0]] = np.arange(len(parents), dtype=np.int32)[:, None]
    fetch = fetcher(mesh.comm, mesh.num_owned, parents[child])
    with _ties_broken(mesh):
        corners = fetch(mesh.corners())
    ends = _nearest_pairs(corners, np.ascontiguousarray(points))
    return lambda values: fetch(values)[np.arange(len(ends))[:, None], ends]


@compiled
def _nearest_pairs(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    pairs = np.empty((len(points), 2), np.int8)
    for n in range(len(points)):
        least = np.inf
        for a in range(corners.shape[1]):
            for b in range(a + 1):
                distance = 0.0
                for i in range(points.shape[1]):
                    distance += abs(corners[n, a, i] + corners[n, b, i] - 2 * points[n, i])
                if distance < least:
                    least, pairs[n, 0], pairs[n, 1] = distance, a, b
    return pairs


def _snap_to_curves(mesh: TaggedMesh) -> None:
    geometry = mesh.domain.geometry
    facet_vertices = np.array(basix.topology(mesh.cell)[mesh.dim - 1])
    for tag, snap in mesh.features.curves.items():
        cells, facets = mesh.facets([tag]).T
        on_curve = np.zeros(len(geometry.x), np.int8)
        on_curve[geometry.dofmaps[0][cells[:, None], facet_vertices[facets]]] = 1
        nodes = np.flatnonzero(shared_max(geometry.index_map(), on_curve))
        geometry.x[nodes, : mesh.dim] = snap(geometry.x[nodes, : mesh.dim])
