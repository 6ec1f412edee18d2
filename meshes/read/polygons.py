"""Whether the boundary of a straight mesh, or an interface, looks like a polygon for a curve.

A mesher replaces a curve by similar edges that keep turning a little, and the same way. In 3D,
such edges outline the flat faces next to a curved one, which itself has many small planes.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from meshes.points import place, row_numbers
from meshes.read.topology import facet_vertices

# Angles by which edges or faces turn, in degrees.
_STRAIGHT = 0.2  # less may come from rounded coordinates
_GENTLE = 55  # Gmsh's coarsest circle turns by 51.4, and a hexagon by 60
_CHAMFER = 45  # also an octagon's
_SLIGHT = 25  # the most for sides of several edges, which were drawn or refined after meshing
# Neighbouring sides of a polygon for a curve differ in length by less than this factor.
_SIMILAR = 3
# Pyramids and chamfers have fewer planes that meet at gentle angles.
_MANY_PLANES = 20
# The angles between the faces, the chamfers and the cut corners of a box.
_OF_A_BOX = np.degrees(np.arccos(np.sqrt([1 / 2, 2 / 3, 1 / 3])))


def polygon_notices(
    points: np.ndarray,
    cells: np.ndarray,
    facets: np.ndarray,
    regions: np.ndarray,
    on_curves: np.ndarray,
) -> list[str]:
    """One notice, or none. `on_curves` are nodes known to lie within a curve of the geometry."""
    dim = points.shape[1]
    vertices, surfaces = _surfaces(facet_vertices(cells, dim), facets, regions)
    if dim == 2:
        found = _bends(points, vertices, surfaces, on_curves)
    else:
        found = _bends_of_faces(points, vertices, surfaces, on_curves)
    return [
        f"The mesh looks like a polygon for a curve, as at {place(point)}. Refinement keeps the "
        "corners, so stresses and fluxes there can grow without bound. If a curve is meant, mesh "
        "with order 2 or more, or give the .geo or .step file as 'mesh'."
        for point in found[np.lexsort(found.T[::-1])[:1]]
    ]


def _surfaces(
    vertices: np.ndarray, facets: np.ndarray, regions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The facets round each region and round the domain, and a number for each such surface."""
    labels = np.broadcast_to(regions[:, None] + np.int64(1), facets.shape)
    sums = np.bincount(facets.ravel(), labels.ravel())[facets]
    of_region, of_domain = sums != 2 * labels, sums == labels
    return (
        np.vstack([vertices[of_region], vertices[of_domain]]),
        np.concatenate([labels[of_region], 0 * labels[of_domain]]),
    )


def _bends_of_faces(
    points: np.ndarray, triangles: np.ndarray, surfaces: np.ndarray, on_curves: np.ndarray
) -> np.ndarray:
    """Points at which surfaces of triangles seem to stand for curved ones."""
    edges = triangles[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)
    joints = _pairs(row_numbers(edges), surfaces.repeat(3))  # (joint, 2), as rows of `edges`
    start, end = points[edges[joints[:, 0]].T]
    tips = points[triangles.ravel()[joints]] - start[:, None]
    normals = _unit(np.cross((end - start)[:, None], tips))
    angles = _turn(normals)

    is_flat = angles < _STRAIGHT
    planes = _connected(len(triangles), joints[is_flat] // 3)
    is_outline = np.ones(len(edges), bool)
    is_outline[joints[is_flat]] = False
    on_outlines = _bends(points, edges[is_outline], planes.repeat(3)[is_outline], on_curves)

    is_chamfer = (np.abs(angles[:, None] - _OF_A_BOX) < _STRAIGHT).any(axis=1)
    is_gentle = ~is_flat & (angles < _GENTLE) & ~is_chamfer
    neighbours = planes[joints[is_gentle] // 3]
    shells = _connected(planes.max() + 1, neighbours)
    is_round = np.bincount(shells)[shells[neighbours[:, 0]]] >= _MANY_PLANES
    return np.vstack([on_outlines, start[is_gentle][is_round]])


def _bends(
    points: np.ndarray, edges: np.ndarray, outlines: np.ndarray, on_curves: np.ndarray
) -> np.ndarray:
    """Points at which numbered plane outlines seem to stand for curves."""
    joints = _pairs(edges.ravel(), outlines.repeat(2))  # (joint, 2), as ends of edges
    nodes = edges.ravel()[joints[:, 0]]
    arms = _unit(points[edges.ravel()[joints ^ 1]] - points[nodes, None])
    angles = _turn(arms)

    # A side is a straight run of edges, and a corner is a gentle turn between two sides.
    side_of = _connected(len(edges), joints[angles < _STRAIGHT] // 2)
    lengths = np.bincount(side_of, np.linalg.norm(np.subtract(*points[edges.T]), axis=1))
    is_corner = (angles >= _STRAIGHT) & (angles < _GENTLE)
    sides, nodes = side_of[joints[is_corner] // 2], nodes[is_corner]
    arms, angles = arms[is_corner], angles[is_corner]
    ratios = lengths[sides].max(axis=1) / lengths[sides].min(axis=1)

    # A link is a side whose two corners turn the same way.
    links = _pairs(sides.ravel(), np.zeros(sides.size, int))  # (link, 2), as arms of corners
    axes = np.cross(_in_space(arms), _in_space(arms[:, ::-1])).reshape(-1, 3)[links]
    is_alike = np.vecdot(axes[:, 0], axes[:, 1]) < 0  # the corners face each other
    is_one_edge = np.bincount(side_of)[sides.ravel()[links[:, 0]]] == 1
    corners = links // 2
    corners = corners[is_alike & (is_one_edge | (angles[corners] < _SLIGHT).all(axis=1))]

    is_chamfer = np.abs(angles - _CHAMFER) < _STRAIGHT
    telling = corners[~is_chamfer[corners].all(axis=1)]
    in_a_row = (np.bincount(telling.ravel(), minlength=len(nodes)) == 2) & (ratios < _SIMILAR)
    # Two corners are enough if their three sides are equal chords of a circle.
    is_arc = (np.ptp(angles[telling], axis=1) < _STRAIGHT) & (ratios[telling] < 1.001).all(axis=1)
    return points[np.r_[nodes[in_a_row | np.isin(nodes, on_curves)], nodes[telling[is_arc, 0]]]]


def _pairs(keys: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The positions (pair, 2) of the keys that occur exactly twice in their group."""
    codes = groups.astype(np.int64) * (keys.max(initial=0) + 1) + keys
    order = np.argsort(codes, kind="stable")
    _, starts, counts = np.unique(codes[order], return_index=True, return_counts=True)
    return order[starts[counts == 2, None] + [0, 1]]


def _connected(count: int, pairs: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _turn(arms: np.ndarray) -> np.ndarray:
    """By how many degrees pairs of unit vectors (pair, 2, axis) miss being opposite."""
    return np.degrees(np.arccos(np.clip(-np.vecdot(arms[:, 0], arms[:, 1]), -1, 1)))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _in_space(arms: np.ndarray) -> np.ndarray:
    return np.pad(arms, ((0, 0), (0, 0), (0, 3 - arms.shape[2])))
