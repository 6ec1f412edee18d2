"""Quadrature for data and true errors, which are neither polynomial nor always smooth.

Most cells get an ordinary rule. Cells that are large beside the domain, or that touch a
singularity, get a composite or graded one of about a thousand points.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import basix
import numpy as np

from meshes.domains import grid
from meshes.tagged import TaggedMesh
from numerics.kernel_cache import Fingerprinted

# Nearer to a vertex than this, relative to the cell, rounding would blur a point's distance.
NEAREST = 1e-7
# Cells wider than this share of the domain may hide a feature of the data between their points.
COARSE = {2: 1 / 16, 3: 1 / 6}
_FEW_CELLS = 4000
# What enclosures add to their rules on curved faces.
ON_CURVED_FACES = 8
# Beyond this degree, Basix's rules on tetrahedra have three times as many points.
_LAST_SMALL_RULE = 15


class Rule(NamedTuple):
    """Points and weights on a reference cell."""

    points: np.ndarray
    weights: np.ndarray

    def metadata(self) -> dict[str, Any]:
        """The rule as FFCx takes it from a measure."""
        return {
            "quadrature_rule": "custom",
            "quadrature_points": self.points.view(Fingerprinted),
            "quadrature_weights": self.weights.view(Fingerprinted),
        }


def data_degree(degree: int) -> int:
    """The quadrature degree for smooth data beside polynomials of the given degree."""
    return 2 * degree + 6


def spare_degrees(mesh: TaggedMesh) -> int:
    """What enclosures add to their rules on small 3D meshes, where subdividing would cost more."""
    return 4 if mesh.dim == 3 and mesh.num_global < _FEW_CELLS else 0


def spare_face_degrees(mesh: TaggedMesh) -> int:
    """The same on faces, which on a curved mesh need it at any size."""
    return ON_CURVED_FACES if mesh.dim == 3 and mesh.curving else 2 * spare_degrees(mesh)


def curved_degree(mesh: TaggedMesh, degree: int) -> int:
    """The rule for norms on curved cells: DΦ times a flux of one degree more, squared."""
    squared = 2 * (degree + mesh.order)
    if mesh.dim == 2:
        return squared + 6
    wanted = max(squared + 3, data_degree(degree) + spare_degrees(mesh))
    return min(wanted, max(_LAST_SMALL_RULE, 2 * degree + 8))


def data_rules(mesh: TaggedMesh, degree: int) -> list[tuple[np.ndarray, Rule]]:
    """The owned and ghost cells in two groups, each with its rule."""
    singularity = mesh.features.singularity
    if singularity is None:
        rule = composite(mesh.cell, degree)
    else:
        rule = graded(mesh.cell, degree, singularity.grading, singularity.direction is not None)
    ordinary, special = mesh.memo("coarse or singular cells", lambda: _classify(mesh))
    return [(ordinary, gauss(mesh.cell, degree)), (special, rule)]


@functools.cache
def gauss(cell: basix.CellType, degree: int) -> Rule:
    """A rule that is exact up to a degree, with positive weights and points inside the cell.

    Basix's default rules on tetrahedra lack one or the other, up to degree 8.
    """
    if cell == basix.CellType.tetrahedron and 2 < degree <= 8:
        return Rule(*basix.make_quadrature(cell, degree, basix.QuadratureType.xiao_gimbutas))
    return Rule(*basix.make_quadrature(cell, degree))


@functools.cache
def composite(cell: basix.CellType, degree: int, size: int = 1000) -> Rule:
    """The ordinary rule on each of several equal pieces, about `size` points in all."""
    points, weights = gauss(cell, degree)
    dim = points.shape[1]
    count = max(1, round((size / len(weights)) ** (1 / dim)))
    is_square = cell == basix.CellType.quadrilateral
    nodes, pieces = grid((0,) * dim, (1,) * dim, 1 / count, rectangles=is_square)
    corners = nodes[pieces]
    if not is_square:
        # Shear the simplex 1 ≥ y₁ ≥ … ≥ 0, which the grid fills exactly, onto the reference one.
        corners = -np.diff(corners, axis=2, append=0)
        corners = corners[(corners.mean(axis=1) > 0).all(axis=1)]
    mapped = corners[:, :1] + points @ (corners[:, 1 : dim + 1] - corners[:, :1])
    return Rule(mapped.reshape(-1, dim), np.tile(weights, len(corners)) / len(corners))


@functools.cache
def graded(cell: basix.CellType, degree: int, grading: int, towards_edges: bool) -> Rule:
    """A rule on a simplex that is graded towards every vertex, and on request every edge.

    Each piece of the barycentric subdivision is a cone over its vertex, and its base a cone over
    the midpoint of its edge. A graded direction substitutes s = t^m and uses Gauss points in t.
    """
    vertices = basix.geometry(cell)
    dim = vertices.shape[1]
    plain = _radial(max(3, degree // 2 + 5 - 2 * dim), 1)
    radial = _radial(int(np.clip(grading * (degree // 2 - 1), degree // 2 + 2, 40)), grading)
    directions = [radial, radial if towards_edges else plain, plain][:dim]
    s = np.array(list(itertools.product(*(nodes for nodes, _ in directions))))
    weights = np.prod(list(itertools.product(*(weights for _, weights in directions))), axis=1)
    weights *= np.prod(s ** np.arange(dim - 1, -1, -1), axis=1) / math.factorial(dim + 1)
    # Points too near the vertex move out. Their weights follow r^(2/m − 2), the squared gradient
    # of the strongest singularity that needs this grading.
    moved = np.maximum(s[:, 0], NEAREST)
    weights *= (s[:, 0] / moved) ** (2 / grading - 2)
    s[:, 0] = moved

    flags = np.array(list(itertools.permutations(vertices)))
    centres = np.cumsum(flags, axis=1) / np.arange(1, dim + 2)[:, None]
    points = centres[:, :1] + np.cumprod(s, axis=1) @ np.diff(centres, axis=1)
    return Rule(points.reshape(-1, dim), np.tile(weights, len(flags)))


def _radial(count: int, grading: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    t = (nodes + 1) / 2
    return t**grading, weights / 2 * grading * t ** (grading - 1)


def _classify(mesh: TaggedMesh) -> tuple[np.ndarray, np.ndarray]:
    is_special = mesh.geometry.diameters > COARSE[mesh.dim] * mesh.extent * (1 + 1e-9)
    if (singularity := mesh.features.singularity) is not None:
        offsets = mesh.domain.geometry.x[:, : mesh.dim] - singularity.point
        if singularity.direction is not None:
            offsets = np.cross(offsets, singularity.direction)
        distances = np.linalg.norm(offsets, axis=1)[mesh.domain.geometry.dofmaps[0]]
        is_special |= functools.reduce(np.minimum, distances.T) <= 1e-9 * mesh.geometry.diameters
    return np.flatnonzero(~is_special).astype(np.int32), np.flatnonzero(is_special).astype(np.int32)


def facet_type(cell: basix.CellType) -> basix.CellType:
    """The shape of a cell's facets."""
    return basix.cell.subentity_types(cell)[-2][0]


def on_facets(cell: basix.CellType, points: np.ndarray) -> np.ndarray:
    """Points of the reference facet on each facet of the cell: (facet, point, dim)."""
    corners = basix.geometry(cell)[basix.topology(cell)[-2]]
    return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
