"""The further nodes of a file's cells of higher order, as a displacement of the straight mesh."""

import itertools
import math

from mpi4py import MPI

import numpy as np

from meshes.build import CELL_TYPES
from meshes.curving import Curving, nodal_element
from meshes.points import row_numbers
from meshes.read.cells import TOLERANCE, first_occurrences
from meshes.read.node_order import gmsh_lattice
from meshes.read.raw import Block, Fault, RawMesh
from meshes.read.smoothing import smooth_tetrahedra
from meshes.validity import ROUNDING, curving_fault

# Inside a region, a node may be moved without changing the problem. It counts as undisplaced
# within these shares of its cells' widths and heights, so that 6 digits leave most cells straight.
_OF_WIDTH, _OF_HEIGHT = 1e-4, 1e-2


def has_curved_cells(raw: RawMesh, dim: int) -> bool:
    """Whether a node lies off the edges, or off the faces, if it should lie on one."""
    blocks = [b for b in raw.blocks if b.dim == dim and b.nodes.shape != b.vertices.shape]
    return any(_is_curved(raw.points, block, raw.is_incomplete) for block in blocks)


def _is_curved(points: np.ndarray, block: Block, is_incomplete: bool) -> bool:
    """Any edge or face will do, so this holds for all orders and layouts of the nodes."""
    size, count = block.nodes.shape[1], block.vertices.shape[1]
    if block.shape == "quad":
        edges, order = [(0, 1), (1, 2), (2, 3), (3, 0)], math.isqrt(size) - 1
    else:
        edges = list(itertools.combinations(range(count), 2))
        order = sum(math.comb(p + block.dim, p) <= size for p in range(1, size))
    after_edges = size if is_incomplete else count + len(edges) * max(order - 1, 1)
    after_faces = after_edges + 4 * math.comb(order - 1, 2) * (block.dim == 3)
    corners = points[block.vertices]
    on_edges = points[block.nodes[:, count:after_edges]]
    on_faces = points[block.nodes[:, after_edges:after_faces]]
    faces = list(itertools.combinations(range(count), 3))
    return not (_lie_on(on_edges, corners, edges) and _lie_on(on_faces, corners, faces))


def _lie_on(nodes: np.ndarray, corners: np.ndarray, entities: list) -> bool:
    """Whether each node (cell, node, axis) lies on one of some lines or planes of its cell."""
    if not nodes.size:
        return True
    is_on = np.zeros(nodes.shape[:2], bool)
    rounding = 4 * ROUNDING * np.abs(nodes).max(axis=2)
    for first, *others in entities:
        offsets, edges = nodes - corners[:, [first]], corners[:, others] - corners[:, [first]]
        tangents = np.linalg.qr(edges.mT).Q
        distances = np.linalg.norm(offsets - offsets @ tangents @ tangents.mT, axis=2)
        is_on |= distances <= TOLERANCE * np.linalg.norm(edges, axis=2).max(1)[:, None] + rounding
    return bool(is_on.all())


def read_curving(
    raw: RawMesh, cells: np.ndarray, facets: np.ndarray, regions: np.ndarray, dim: int
) -> Curving | None:
    """The displacement of the `domain_cells`; None unless it is certain where each node belongs."""
    blocks = [block for block in raw.blocks if block.dim == dim]
    lattices = [gmsh_lattice(block.shape, block.nodes.shape[1]) for block in blocks]
    known = [lattice for lattice in lattices if lattice is not None]
    if raw.is_incomplete or len(known) < len(blocks):
        return None
    order = int(max(lattice.max() for lattice in known))
    X = nodal_element(CELL_TYPES[dim, dim + 1], order).points
    weights = np.rint(order * np.column_stack([1 - X.sum(axis=1), X])).astype(int)  # (node, vertex)
    listed = np.concatenate([block.vertices for block in blocks])
    given = np.concatenate(
        [_displacements(raw.points, *each, X) for each in zip(blocks, known, strict=True)]
    )

    # A node is known by the vertices of which it is the mean, since files may repeat nodes.
    means_of = listed[:, [np.repeat(range(dim + 1), row) for row in weights]]
    nodes = row_numbers(means_of.reshape(-1, order)).reshape(len(listed), -1)
    w = np.zeros((nodes.max() + 1, raw.points.shape[1]))
    w[nodes] = given
    mismatches = np.abs(given - w[nodes]).max(axis=2)
    mismatch = np.zeros(len(w))
    np.maximum.at(mismatch, nodes, mismatches)
    nodes = nodes[first_occurrences(listed)]

    is_outer = _between_regions(facets, regions)
    on_outer = is_outer @ (weights == 0).T  # facet i is opposite vertex i
    tolerances = _tolerances(raw.points[cells][..., :dim], nodes, on_outer)
    off_the_plane = np.abs(w[:, dim:]).sum(axis=1)
    # Neighbours disagree if the nodes are in another order, or if the cells leave gaps.
    if np.any(np.maximum(mismatch, off_the_plane) > tolerances):
        return None

    def curving() -> Curving:
        is_straight = (np.linalg.norm(w, axis=1) <= tolerances)[nodes].all(axis=1)
        w[nodes[is_straight]] = 0
        is_curved = w.any(axis=1)[nodes].any(axis=1)
        return Curving(order, is_curved, w[:, :dim][nodes[is_curved]])

    as_given = curving()
    if dim == 3 and order > 2 and not raw.keeps_nodes:
        smooth_tetrahedra(w, nodes, is_outer, order)
        if not _fault(raw.points, cells, facets, smoothed := curving()):
            return smoothed
    return as_given


def _displacements(
    points: np.ndarray, block: Block, lattice: np.ndarray, X: np.ndarray
) -> np.ndarray:
    """w at reference points, as (cell, point, axis)."""
    order, count = int(lattice.max()), block.dim + 1
    offsets = points[block.nodes] - points[block.nodes[:, :1]]
    w = offsets - lattice / order @ offsets[:, 1:count]
    element = nodal_element(CELL_TYPES[block.dim, count], order)
    at_nodes, at_points = (element.tabulate(0, x)[0, ..., 0] for x in (lattice / order, X))
    # Entries that are 0 but for rounding would move the vertices.
    table = at_points @ np.rint(at_nodes).T
    return np.where(np.abs(table) < 1e-12, 0, table) @ w


def _between_regions(facets: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Which facets of each cell lie on the boundary of its region."""
    sums = np.bincount(facets.ravel(), np.repeat(regions + 1.0, facets.shape[1]))
    return sums[facets] != 2 * (regions[:, None] + 1.0)


def _tolerances(corners: np.ndarray, nodes: np.ndarray, is_outer: np.ndarray) -> np.ndarray:
    """For each node, the largest displacement that counts as none."""
    edges = corners[:, 1:] - corners[:, :1]
    widths = np.abs(edges).max(axis=(1, 2))
    heights = np.linalg.svd(edges, compute_uv=False)[:, -1]
    inner = np.minimum(_OF_WIDTH * widths, _OF_HEIGHT * heights)
    by_cell = np.maximum(TOLERANCE * widths[:, None], np.where(is_outer, 0, inner[:, None]))
    tolerances = np.full(nodes.max() + 1, np.inf)
    np.minimum.at(tolerances, nodes, by_cell + 4 * ROUNDING * np.abs(corners).max())
    return tolerances


def check_curving(
    points: np.ndarray, cells: np.ndarray, facets: np.ndarray, curving: Curving
) -> None:
    """Refuse curved cells unless det DΦ > 0."""
    if fault := _fault(points, cells, facets, curving):
        raise Fault(f"it has {fault}")


def _fault(
    points: np.ndarray, cells: np.ndarray, facets: np.ndarray, curving: Curving
) -> str | None:
    def sum_by_facet(values: np.ndarray) -> np.ndarray:
        return np.bincount(facets.ravel(), values.ravel())[facets]

    way_out = "straighten the cells with curved = false"
    return curving_fault(MPI.COMM_SELF, points[cells], cells, curving, sum_by_facet, way_out)


def curving_of_pieces(
    curving: Curving, corners: np.ndarray, pieces: np.ndarray, parents: np.ndarray
) -> Curving:
    """That of cells of which some were halved, given the corners of the cells and the pieces."""
    if len(pieces) == len(corners):
        return curving
    inherited = curving.of(parents)
    whole, pieces = corners[parents[inherited.is_curved]], pieces[inherited.is_curved]
    X = (pieces - whole[:, :1]) @ np.linalg.inv(whole[:, 1:] - whole[:, :1])
    return inherited.restricted(np.rint(2 * X) / 2 + 0.0)  # vertices and midpoints; no −0
