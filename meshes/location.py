"""The cells that hold a point."""

from typing import NamedTuple

import basix
import numpy as np

from meshes.parallel import largest
from meshes.tagged import TaggedMesh

# A point this share of the coordinates' size from a facet lies on it.
_ROUNDING = 16 * np.finfo(float).eps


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
    return _ROUNDING * largest(mesh.comm, np.abs(mesh.domain.geometry.x))


def locate(mesh: TaggedMesh, point: np.ndarray) -> Location:
    """Find a point, up to rounding. Collective."""
    tolerance = resolution(mesh)
    origins = mesh.domain.geometry.x[mesh.domain.geometry.dofmaps[0][: mesh.num_owned, 0]]
    offsets = point - origins[:, : mesh.dim]
    reach = mesh.geometry.diameters[: mesh.num_owned] + tolerance
    (near,) = np.nonzero(np.linalg.norm(offsets, axis=1) <= reach)
    depths = facet_depths(mesh, near, point)
    holds = (depths >= -tolerance).all(axis=1)
    cells = near[holds]
    coordinates = (mesh.geometry.inverses(cells) @ offsets[cells, :, None])[..., 0]
    return Location(cells, coordinates, depths[holds] <= tolerance)


def facet_depths(mesh: TaggedMesh, cells: np.ndarray, point: np.ndarray) -> np.ndarray:
    """How far a point lies on the inner side of each facet's plane, as (cell, facet)."""
    first_vertices = np.array(basix.topology(mesh.cell)[-2])[:, 0]
    offsets = mesh.corners(cells)[:, first_vertices] - point
    return np.sum(offsets * mesh.geometry.normals(cells), axis=2)


def angles(mesh: TaggedMesh, location: Location, metric: np.ndarray | None = None) -> np.ndarray:
    """The angle, in 3D the solid angle, that each cell fills at the point.

    With a matrix K as `metric`, it is that of the cell K^−½T.
    """
    normals = mesh.geometry.normals(location.cells)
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
