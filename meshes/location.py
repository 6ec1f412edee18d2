"""The cells that hold a point."""

from typing import NamedTuple

import basix
import numpy as np

from meshes.parallel import anywhere, first_point, largest
from meshes.preimages import preimages
from meshes.tagged import TaggedMesh

# A point this share of the coordinates' size from a facet lies on it.
_ROUNDING = 16 * np.finfo(float).eps
# A point outside the mesh, but this share of a cell's size from it, is meant to lie on it.
_TYPING = 1e-6
# Or this share, since a curved cell only approximates the curve on which the user has found it.
_BESIDE_CURVES = 2e-3


class Location(NamedTuple):
    """Arrays have a row for each owned cell whose closure holds the point.

    Attributes:
        cells: Those cells.
        coordinates: The point on the reference cell.
        on_facets: The mask (cell, facet) of the facets that hold it too.
    """

    cells: np.ndarray
    coordinates: np.ndarray
    on_facets: np.ndarray


def resolution(mesh: TaggedMesh) -> float:
    """The distance below which two points count as one. Collective."""
    share = 4 * _ROUNDING if mesh.curving else _ROUNDING
    return share * largest(mesh.comm, np.abs(mesh.domain.geometry.x))


def locate(mesh: TaggedMesh, point: np.ndarray) -> Location:
    """Find a point, up to rounding. Collective."""
    tolerance = resolution(mesh)
    origins = mesh.domain.geometry.x[mesh.domain.geometry.dofmaps[0][: mesh.num_owned, 0]]
    offsets = preimages(mesh, np.arange(mesh.num_owned), point) - origins[:, : mesh.dim]
    reach = mesh.geometry.diameters[: mesh.num_owned] + tolerance
    (near,) = np.nonzero(np.linalg.norm(offsets, axis=1) <= reach)
    depths = facet_depths(mesh, near, point)
    holds = (depths >= -tolerance).all(axis=1)
    cells = near[holds]
    coordinates = (mesh.geometry.inverses(cells) @ offsets[cells, :, None])[..., 0]
    return Location(cells, coordinates, depths[holds] <= tolerance)


def snapped(mesh: TaggedMesh, point: np.ndarray) -> np.ndarray:
    """A point moved onto the vertex, else edge, else facet that it all but meets. Collective.

    A point in the mesh has a value of its own, so it moves by no more than rounding.
    """
    diameters = mesh.geometry.diameters[: mesh.num_owned]
    is_inside = anywhere(mesh.comm, len(locate(mesh, point).cells) > 0)
    cells = np.arange(mesh.num_owned)
    shares = np.where(mesh.is_curved[cells], _BESIDE_CURVES, _TYPING)
    reach = (0 if is_inside else shares) * diameters + resolution(mesh)
    offsets = mesh.corners(cells)[:, 0] - preimages(mesh, cells, point)
    (near,) = np.nonzero(np.linalg.norm(offsets, axis=1) <= diameters + reach)
    for dim in range(mesh.dim):
        feet, distances = _feet(mesh, near, dim, point)
        is_close = distances <= reach[near, None]
        if (foot := _closest(mesh, feet[is_close], distances[is_close])) is not None:
            return foot
    return point


def nearest_on_boundary(mesh: TaggedMesh, point: np.ndarray) -> np.ndarray:
    """The point of the mesh that is nearest to one outside it. Collective."""
    cells = np.unique(mesh.boundary[:, 0])
    found = [_feet(mesh, cells, dim, point) for dim in range(mesh.dim)]
    feet, distances = (np.concatenate(arrays, axis=1) for arrays in zip(*found, strict=True))
    foot = _closest(mesh, feet.reshape(-1, mesh.dim), distances.ravel())
    assert foot is not None
    return foot


def is_on_crack(mesh: TaggedMesh, location: Location) -> bool:
    """Whether the point lies in cells that do not share their nodes there. Collective."""
    topology = basix.topology(mesh.cell)
    lacks = np.array([[v not in facet for (v,) in topology[0]] for facet in topology[-2]])
    # The vertices of the least entity that holds the point, as (cell, vertex).
    spans = ~(location.on_facets @ lacks)
    nodes, spans = (
        np.concatenate(mesh.comm.allgather(own)) for own in (mesh.nodes()[location.cells], spans)
    )
    # Within rounding the cells may disagree on that entity, so it is enough that all hold one.
    is_common = (nodes[..., None, None] == nodes).any(axis=3).all(axis=2)
    return not (is_common | ~spans).all(axis=1).any()


def facet_depths(mesh: TaggedMesh, cells: np.ndarray, point: np.ndarray) -> np.ndarray:
    """How far a point lies on the inner side of each facet, as (cell, facet).

    On curved cells, that is measured on the straight ones.
    """
    first_vertices = np.array(basix.topology(mesh.cell)[-2])[:, 0]
    offsets = mesh.corners(cells)[:, first_vertices] - preimages(mesh, cells, point)[:, None]
    return np.sum(offsets * mesh.geometry.normals(cells), axis=2)


def angles(mesh: TaggedMesh, location: Location, metric: np.ndarray | None = None) -> np.ndarray:
    """The angle, in 3D the solid angle, that each cell fills at the point.

    With a matrix K as `metric`, it is that of the cell K^−½T.
    """
    normals = mesh.normals_at(location.cells, location.coordinates[:, None])[:, 0]
    if metric is not None:
        normals = normals @ np.linalg.cholesky(metric)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    first, second = np.triu_indices(normals.shape[1], 1)
    # Two facets meet at π minus the angle between their normals.
    differences, sums = (
        np.linalg.norm(normals[:, first] + sign * normals[:, second], axis=2) for sign in (-1, 1)
    )
    both = location.on_facets[:, first] & location.on_facets[:, second]
    wedges = np.sum(both * 2 * np.arctan2(sums, differences), axis=1)
    count = location.on_facets.sum(axis=1)
    in_the_plane = np.choose(np.minimum(count, 2), [2 * np.pi, np.pi, wedges])
    if mesh.dim == 2:
        return in_the_plane
    return np.where(count == 3, wedges - np.pi, 2 * in_the_plane)  # Girard's theorem


def _feet(
    mesh: TaggedMesh, cells: np.ndarray, dim: int, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The feet (cell, entity, axis) of the perpendiculars to the cells' entities of a dimension.

    With them come the distances (cell, entity), infinite where a foot misses its entity.
    """
    corners = mesh.corners(cells)[:, np.array(basix.topology(mesh.cell)[dim])]
    origins, edges = corners[:, :, :1], corners[:, :, 1:] - corners[:, :, :1]
    points = preimages(mesh, cells, point)[:, None]
    along = (points[:, None] - origins) @ np.linalg.pinv(edges)  # (cell, entity, 1, edge)
    feet = (origins + along @ edges)[:, :, 0]
    hits = (along >= 0).all(axis=(2, 3)) & (along.sum(axis=(2, 3)) <= 1)
    if mesh.curving:
        X = (feet - mesh.corners(cells)[:, :1]) @ mesh.geometry.inverses(cells).mT
        feet = feet + mesh.curving.at(cells, np.where(hits[..., None], X, 0))[0]
    return feet, np.where(hits, np.hypot.reduce(feet - point, axis=2), np.inf)


def _closest(mesh: TaggedMesh, points: np.ndarray, distances: np.ndarray) -> np.ndarray | None:
    """Of all ranks' points the one at the least distance, if there is any."""
    return first_point(mesh.comm, points[distances == -largest(mesh.comm, -distances)])
