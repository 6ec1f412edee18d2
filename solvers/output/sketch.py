"""The visible faces of a mesh, thinned out to what a picture can show, on rank 0.

Beyond a budget of faces, every rank moves their corners to a common lattice and drops the faces
that collapse. The rest still closes up, and its size depends on the lattice, not on the mesh.
"""

from collections.abc import Mapping
from typing import NamedTuple

import basix
import numpy as np

from meshes.curving import nodal_element
from meshes.parallel import largest, total
from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from numerics.pullback import values_at
from solvers.output.vtu import in_3d

# `corners` (faces, 4, 3), in which a triangle repeats its last corner; then fields, by face or
# by corner. Lengths are in units of `scale`, from the middle of the domain. `axis` is the normal
# of the cut in 3D, and −1 in 2D. If curved faces come in parts, `is_edge` marks the cells' edges.
type Sketch = dict[str, np.ndarray]


class Detail(NamedTuple):
    """How many faces are kept as they are, and the lattice's intervals per axis for more."""

    budget: int
    lattice: int


PICTURE, THUMBNAIL = Detail(300_000, 500), Detail(40_000, 200)

_FACES_AT_ONCE = 50_000
# So many segments pass for a curved edge.
_SPLITS_OF_CURVES = 6
# A hair off the middle, where the plane would run along the facets of many meshes.
_CUT_HEIGHT = 0.4999
# The corners of a triangle's part below the plane, and of a tetrahedron's section, if 1, 2 or 3
# vertices lie below it. Each is on an edge (i, j), with the vertices sorted by height.
_BELOW = np.array(
    [
        [(0, 0), (0, 1), (0, 2), (0, 2)],
        [(0, 0), (1, 1), (1, 2), (0, 2)],
        [(0, 0), (1, 1), (2, 2), (2, 2)],
    ]
)
_SECTION = np.array(
    [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 3), (1, 2)],
        [(0, 3), (1, 3), (2, 3), (2, 3)],
    ]
)


def sketch(
    mesh: TaggedMesh,
    detail: Detail,
    *,
    cell_fields: Mapping[str, np.ndarray] | None = None,
    fields: Mapping[str, Expr] | None = None,
    degree: int = 1,
    is_cut: bool = True,
) -> Sketch:
    """The sketch on rank 0, and an empty one elsewhere. Collective.

    Args:
        mesh: The mesh.
        detail: How much to keep.
        cell_fields: Values on the owned cells.
        fields: Expressions of the given degree; faces are subdivided to show it.
        degree: Their degree.
        is_cut: Whether to remove the upper half of a 3D mesh.
    """
    comm, (on_boundary, _) = mesh.comm, mesh.on_facets(mesh.boundary, mesh.order)
    columns = on_boundary.reshape(-1, mesh.dim).T
    low = np.array([-largest(comm, -x) for x in columns])
    high = np.array([largest(comm, x) for x in columns])
    sizes = high - low
    # Cut across the shortest side, and among nearly equal ones across z.
    axis = int(np.argmin(sizes * [1.2, 1.1, 1])) if mesh.dim == 3 else -1
    height = low[axis] + _CUT_HEIGHT * sizes[axis] if is_cut else np.inf
    cells, reference = _faces(mesh, axis, height)
    count = total(comm, np.array(len(cells)))
    splits = max(int(np.sqrt(detail.budget / 10 / count)), 1)
    if not fields or (degree == 1 and mesh.is_simplex):
        splits = min(splits, _SPLITS_OF_CURVES if mesh.curving else 1)
    spacing = sizes / detail.lattice if count > detail.budget else None
    element = nodal_element(mesh.cell, degree)

    def piece(rows: np.ndarray) -> Sketch:
        owners, points = cells[rows].repeat(splits**2), _subdivided(reference[rows], splits)
        corners = mesh.positions(owners, points) - (low + high) / 2
        if spacing is not None:
            steps = np.rint(corners / spacing)
            has_length = (steps != np.roll(steps, 1, axis=1)).any(axis=2)  # (face, edge)
            kept = has_length.sum(axis=1) >= 3
            owners, points, corners = owners[kept], points[kept], steps[kept] * spacing
        # Rounded, so that neighbours agree on a shared corner even next to 0.
        found = {"corners": in_3d(np.round(corners / sizes.max(), 12), 1).astype(np.float32)}
        if splits > 1 and not fields:
            found["is_edge"] = np.tile(_outer_sides(splits), (len(rows), 1))
        found |= {name: values[owners] for name, values in (cell_fields or {}).items()}
        if fields:
            weights = element.tabulate(0, points.reshape(-1, mesh.dim)).reshape(-1, 4, element.dim)
            distinct, back = np.unique(owners, return_inverse=True)
            for name, field in fields.items():
                nodal = values_at(mesh, field, element.points, distinct)[back]
                found[name] = np.einsum("fcn,fn...->fc...", weights, nodal)
        return found

    chunks = np.array_split(np.arange(len(cells)), 1 + len(cells) * splits**2 // _FACES_AT_ONCE)
    gathered = comm.gather([piece(rows) for rows in chunks if len(rows)])
    if gathered is None:
        return {}
    pieces = [found for own in gathered for found in own]
    joined = {name: np.concatenate([found[name] for found in pieces]) for name in pieces[0]}
    return joined | {"axis": np.array(axis), "scale": sizes.max()}


def _faces(mesh: TaggedMesh, axis: int, height: float) -> tuple[np.ndarray, np.ndarray]:
    """For each visible face, its owned cell and its four corners on the reference cell."""
    vertices = basix.geometry(mesh.cell)
    if mesh.dim == 2:
        corners = vertices[[0, 1, 2, 2] if mesh.is_simplex else [0, 1, 3, 2]]
        return np.arange(mesh.num_owned), np.broadcast_to(corners, (mesh.num_owned, 4, 2))
    heights = mesh.vertices(np.arange(mesh.num_owned))[..., axis]
    cells, facets, _ = mesh.boundary.T
    on_facet = np.array(basix.topology(mesh.cell)[2])[facets]
    rows, outer = _clipped(_BELOW, heights[cells[:, None], on_facet], vertices[on_facet], height)
    everywhere = np.broadcast_to(vertices, (mesh.num_owned, 4, 3))
    crossed, inner = _clipped(_SECTION, heights, everywhere, height)
    return np.append(cells[rows], crossed), np.concatenate([outer, inner])


def _clipped(
    table: np.ndarray, heights: np.ndarray, vertices: np.ndarray, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The simplices that `table` gives a face at this height, and its corners (face, 4, 3)."""
    below = (heights < height).sum(axis=1)
    rows = np.flatnonzero((below >= 1) & (below <= 3))
    order, edges = np.argsort(heights[rows], axis=1), table[below[rows] - 1]
    i, j = (np.take_along_axis(order, edges[:, :, end], axis=1) for end in (0, 1))
    start, end = heights[rows[:, None], i], heights[rows[:, None], j]
    fraction = np.divide(height - start, end - start, out=np.zeros_like(start), where=i != j)
    first, second = vertices[rows[:, None], i], vertices[rows[:, None], j]
    return rows, first + fraction[:, :, None] * (second - first)


def _outer_sides(splits: int) -> np.ndarray:
    """Which sides (face, corner at which it starts) of `_subdivided` lie on the whole face's."""
    s, t = np.indices((splits, splits)).reshape(2, -1)
    return np.column_stack([t == 0, s == splits - 1, t == splits - 1, s == 0])


def _subdivided(corners: np.ndarray, splits: int) -> np.ndarray:
    """Each face as splits × splits faces."""
    if splits == 1:
        return corners
    offsets = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    s, t = (np.indices((splits, splits)).reshape(2, -1, 1) + offsets.T[:, None]) / splits
    weights = np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], axis=-1)
    return (weights @ corners[:, None]).reshape(-1, 4, corners.shape[2])
