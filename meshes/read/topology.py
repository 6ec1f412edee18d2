"""How the cells of a file hang together: neighbours, cracks, and contact without a facet."""

import itertools

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from meshes.build import CELL_TYPES
from meshes.points import place, row_numbers
from meshes.read.cells import TOLERANCE
from meshes.read.raw import Fault
from meshes.validity import ROUNDING


def facet_vertices(cells: np.ndarray, dim: int) -> np.ndarray:
    """The vertices of each facet of each cell, with shape (cells, facets, dim)."""
    return cells[:, basix.topology(CELL_TYPES[dim, cells.shape[1]])[dim - 1]]


def facet_numbers(cells: np.ndarray, dim: int) -> np.ndarray:
    """A number for each facet of each cell, which neighbours share."""
    return row_numbers(facet_vertices(cells, dim).reshape(-1, dim)).reshape(len(cells), -1)


def on_boundary(facets: np.ndarray) -> np.ndarray:
    """Which facets of each cell have no cell on their other side."""
    return np.bincount(facets.ravel())[facets] == 1


def check_neighbours(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> None:
    """Refuse a mesh in which two cells lie on the same side of a facet."""
    corners = points[np.sort(facet_vertices(cells, points.shape[1]), axis=2)]
    above = np.linalg.det(corners - points[cells].mean(axis=1)[:, None, None]) > 0
    banks = 2 * facets + above
    if (crowded := np.bincount(banks.ravel())[banks] > 1).any():
        raise Fault(
            f"cells overlap at {place(corners[crowded][0].mean(axis=0))}: the mesh is folded, or "
            "covers a part twice. Mesh again (in Gmsh, join the parts by BooleanFragments)."
        )


def crack_notices(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> list[str]:
    """Notices of where the boundary touches itself, which is a crack or a mistake."""
    outer = facet_vertices(cells, points.shape[1])[on_boundary(facets)]
    corners, nodes = points[outer], points[np.unique(outer)]
    edges = corners[:, 1:] - corners[:, :1]
    slack = TOLERANCE * np.abs(edges).max(axis=(1, 2)) + 4 * ROUNDING * np.abs(nodes).max()
    tree = KDTree(nodes)
    doubled = tree.query(corners, k=2)[0][..., 1] <= slack[:, None]

    near = nodes[tree.query(corners.mean(axis=1), k=min(8, len(nodes)))[1]]
    offsets = near - corners[:, :1]
    along = offsets @ np.linalg.pinv(edges)
    in_plane = np.linalg.norm(offsets - along @ edges, axis=2) <= slack[:, None]
    barycentric = np.dstack([along, 1 - along.sum(axis=2)])
    hanging = in_plane & (barycentric.min(axis=2) > -TOLERANCE) & (barycentric.max(axis=2) < 0.999)
    return [
        f"The mesh has {what}, the first at {place(found[0])}. They are kept as a crack: its two "
        "sides are boundaries, and not coupled. If that is not meant, join the parts "
        "(in Gmsh, by Coherence or BooleanFragments)."
        for what, found in (
            ("coincident nodes", corners[doubled]),
            ("hanging nodes", near[hanging]),
        )
        if len(found)
    ]


def separate_pinches(
    points: np.ndarray, cells: np.ndarray, facets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Give cells that touch in only a vertex or an edge their own nodes there; drop unused nodes.

    Functions in H¹ do not couple through such a contact, so discrete ones must not either.

    Returns:
        The points, the cells, the given cell that each of them comes from, and a notice.
    """
    dim = points.shape[1]
    points, cells, doubled = _one_node_per_patch(points, cells, facets)
    parents = np.arange(len(cells))
    if dim == 3 and len(edges := _pinched_edges(cells, facets)):
        # The cells are joined round both ends of such an edge, so only a new node can part them.
        for edge in edges:
            points, cells, parents = _bisected(points, cells, parents, edge)
        points, cells, midpoints = _one_node_per_patch(points, cells, facet_numbers(cells, dim))
        doubled = np.vstack([doubled, midpoints])
    notices = [
        f"Cells touch in only a vertex{' or an edge' * (dim == 3)}, first at {place(point)}. "
        "Nothing passes through such a contact, so each side got its own nodes there."
        for point in doubled[:1]
    ]
    return points, cells, parents, notices


def _one_node_per_patch(
    points: np.ndarray, cells: np.ndarray, facets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join the corners of cells across facets; each class is a node. Also where nodes doubled."""
    dim = points.shape[1]
    corners = facet_vertices(np.arange(cells.size).reshape(cells.shape), dim).reshape(-1, dim)
    corners = np.take_along_axis(corners, np.argsort(cells.ravel()[corners], axis=1), axis=1)
    order = np.argsort(facets.ravel())
    shared = np.flatnonzero(np.diff(facets.ravel()[order]) == 0)
    links = (corners[order[shared]].ravel(), corners[order[shared + 1]].ravel())
    graph = coo_array((np.ones(len(links[0]), bool), links), shape=(cells.size, cells.size))
    count, classes = connected_components(graph, directed=False)
    origins = np.empty(count, np.int64)
    origins[classes] = cells.ravel()
    # Keep the file's order of the nodes.
    ranking = np.argsort(origins, kind="stable")
    renumbered = np.argsort(ranking)[classes].reshape(cells.shape)
    return points[origins[ranking]], renumbered, points[np.flatnonzero(np.bincount(origins) > 1)]


def _pinched_edges(cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The edges in which more than two boundary facets meet."""
    outer = np.sort(facet_vertices(cells, 3)[on_boundary(facets)], axis=1)
    edges = outer[:, list(itertools.combinations(range(3), 2))].reshape(-1, 2)
    distinct, counts = np.unique(edges, axis=0, return_counts=True)
    return distinct[counts > 2]


def _bisected(
    points: np.ndarray, cells: np.ndarray, parents: np.ndarray, edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve the cells round an edge. The outer facets of each half keep their local numbers."""
    split = np.isin(cells, edge).sum(axis=1) == 2
    halves = [np.where(cells[split] == end, len(points), cells[split]) for end in edge]
    return (
        np.vstack([points, points[edge].mean(axis=0)]),
        np.vstack([cells[~split], *halves]),
        np.concatenate([parents[~split], parents[split], parents[split]]),
    )
