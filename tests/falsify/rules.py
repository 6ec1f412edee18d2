"""Quadrature in plain NumPy: cells are split into simplices on which the integrand is smooth.

Pieces are a pair of arrays: the vertices (pieces, dim + 1, dim), and the cell that holds each.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_jacobi

from falsify.formulas import Formula

RESOLUTIONS = 3
# By dimension and resolution: Gauss points on each axis, and a factor on the size of pieces.
_POINTS = {2: (6, 9, 13), 3: (4, 6, 8)}
_FINENESS = {2: (1, 0.6, 0.3), 3: (1.3, 1, 0.7)}
# How far a chord may be from a bent plane at the first resolution, in widths of the domain.
_SAG = {2: 3e-5, 3: 1e-2}
# Each further resolution divides that by this factor.
_SAG_FACTOR = {2: 4, 3: 2.5}


@dataclass(frozen=True)
class Planes:
    """The planes on which a formula t takes some increasing values.

    More than two of them resolve something smooth. Only on curved cells may t be other than linear.
    """

    t: Formula
    levels: tuple = (0,)

    def split(self, pieces, resolution, image):
        # A plane that follows mesh lines up to rounding cuts nothing.
        x = _positions(*pieces, image)
        noise = 4e-15 * sum(np.abs(self.t.diff(i)(x) * x[i]).max() for i in range(len(x)))
        if image:
            noise = 10 * noise + 1e-13 * np.ptp(self.t(x))
            pieces = self._flatten(pieces, resolution, image, noise)
        for level in _middle_first(list(self.levels)):
            values = self.t(_positions(*pieces, image)) - level
            pieces = _cut(pieces, np.where(np.abs(values) < noise, 0, values))
        return pieces

    def _flatten(self, pieces, resolution, image, noise):
        """Seen from the straight cells the planes are bent, so bisect until chords will do."""

        def sags(vertices, cells):
            """How far t is from linear on each edge, or 0 on a piece that meets no level."""
            middles = self.t(_positions(ends_of_edges(vertices).mean(axis=0), cells, image))
            values = self.t(_positions(vertices, cells, image))
            sag = middles - ends_of_edges(values).mean(axis=0)
            hull = np.hstack([values, middles + sag])  # a quadratic's Bézier points
            low, high = hull.min(axis=1) + 4 * noise, hull.max(axis=1) - 4 * noise
            is_met = np.searchsorted(self.levels, low) < np.searchsorted(self.levels, high)
            return np.abs(sag) * is_met[:, None]

        dim, span = pieces[0].shape[2], np.ptp(self.t(_positions(*pieces, image)))
        # As for a rim, the chords shorten with the resolution even where they are short already.
        largest = np.zeros(pieces[1].max() + 1)
        np.maximum.at(largest, pieces[1], sags(*pieces).max(axis=1))
        largest[largest <= 4 * noise] = np.inf
        share = _SAG_FACTOR[dim] ** -resolution
        allowed = share * np.minimum(largest, _SAG[dim] * span) + 4 * noise
        if len(self.levels) > 2:
            allowed[:] = max(share * _SAG[dim] * span, 0.3 * _FINENESS[dim][resolution])
        return bisect(pieces, lambda z, cells: sags(z, cells) / allowed[cells, None], patience=12)


@dataclass(frozen=True)
class Spot:
    """The root of some linear formulas t, near which the integrand varies on |t| ~ `width`.

    If it `has_rim`, the integrand has a kink on |t| = 1.
    """

    t: tuple
    width: float = 1.5
    has_rim: bool = False

    def split(self, pieces, resolution, image):
        dim = len(self.t)
        fineness = _FINENESS[dim][resolution]
        pieces = self._bisect(pieces, image, lambda r, _: fineness * np.maximum(self.width, r))
        if not self.has_rim:
            return pieces
        # Chords stand for the rim. They shorten with the resolution even in small cells, so the
        # difference of two resolutions shows what they miss.
        largest = np.zeros(pieces[1].max() + 1)
        np.maximum.at(largest, pieces[1], self._measure(*pieces, image)[1].max(axis=1))
        chord = fineness * np.minimum(largest, 1) * (0.3 if dim == 2 else 0.7)
        pieces = self._bisect(
            pieces, image, lambda r, cells: np.maximum(chord[cells], 1.4 * abs(r - 1))
        )
        x = _positions(*pieces, image)
        return _cut(pieces, np.sqrt(sum(t(x) ** 2 for t in self.t)) - 1)

    def _measure(self, vertices, cells, image):
        """|t| at the centroids, and the lengths of the edges in t."""
        x = _positions(vertices, cells, image)
        t = np.stack([t(x) for t in self.t], axis=2)
        first, second = ends_of_edges(t)
        return np.linalg.norm(t.mean(axis=1), axis=1), np.linalg.norm(first - second, axis=2)

    def _bisect(self, pieces, image, allowed):
        """Halve longest edges until none exceeds allowed(|t|, cells)."""

        def excess(vertices, cells):
            distances, lengths = self._measure(vertices, cells, image)
            return lengths / allowed(distances, cells)[:, None]

        return bisect(pieces, excess)


def can_follow(places, x):
    """Whether chords can stand for the planes on curved cells, given points (dim, n) all over them.

    No layer may be thin beside the chords' sag. In 3D, many planes make too many pieces.
    """
    slabs = 1
    for place in (place for place in places if isinstance(place, Planes)):
        t, levels = place.t(x), np.array(place.levels)
        if (np.diff(levels) < 4 * _SAG[len(x)] * np.ptp(t)).any():
            return False
        slabs *= 1 + np.count_nonzero((t.min() < levels) & (levels < t.max()))
    return len(x) == 2 or slabs <= 10


def bisect(pieces, excess, patience=math.inf):
    """Halve the worst edge of each piece until excess(vertices, cells) ≤ 1 on all (piece, edge).

    If the half of an edge can be worse than the whole, a piece may flatten and never shrink. So
    after `patience` rounds, every other one halves the longest edge.
    """
    (vertices, cells), done = pieces, []
    while len(cells):
        ratios = excess(vertices, cells)
        is_long = ratios.max(axis=1) > 1
        done.append((vertices[~is_long], cells[~is_long]))
        vertices, cells = vertices[is_long], cells[is_long]
        ratios = ratios[is_long]
        if len(done) > patience and len(done) % 2:
            ratios = np.linalg.norm(np.subtract(*ends_of_edges(vertices)), axis=2)
        first, second = _edges(vertices.shape[1] - 1)[ratios.argmax(axis=1)].T
        rows, other = np.arange(len(cells)), vertices.copy()
        middles = (vertices[rows, first] + vertices[rows, second]) / 2
        vertices[rows, first] = other[rows, second] = middles
        vertices, cells = np.concatenate([vertices, other]), np.tile(cells, 2)
    return tuple(map(np.concatenate, zip(*done, strict=True)))


def quadrature(corners, places, resolution, image=None):
    """Yield batches of cells (pieces), points (dim, pieces, n) and weights (pieces, n).

    Args:
        corners: The vertices of cells or of facets. Those of a parallelogram are in tensor order.
        places: The planes and spots at which the integrand is not smooth.
        resolution: From 0 to RESOLUTIONS − 1.
        image: For curved cells, image(cells, points) is where the places see the points.
    """
    dim, pieces = corners.shape[2], (corners, np.arange(len(corners)))
    if corners.shape[1] > dim + 1:
        pieces = np.concatenate([corners[:, :3], corners[:, 1:]]), np.tile(pieces[1], 2)
    for place in sorted(places, key=lambda place: isinstance(place, Planes)):
        pieces = place.split(pieces, resolution, image)
    points, weights = _conical(pieces[0].shape[1] - 1, _POINTS[dim][resolution])
    step = 20_000 // len(weights)
    for begin in range(0, len(pieces[1]), step):
        vertices, cells = (array[begin : begin + step] for array in pieces)
        edges = vertices[:, 1:] - vertices[:, :1]
        x = np.ascontiguousarray(np.moveaxis(vertices[:, :1] + points @ edges, 2, 0))
        yield cells, x, spanned(edges)[:, None] * weights


def spanned(edges):
    """The size of the parallelotopes with these edges (..., edge, axis)."""
    if edges.shape[-2] == edges.shape[-1]:
        return np.abs(np.linalg.det(edges))
    first, *others = np.moveaxis(edges, -2, 0)
    return np.linalg.norm(np.cross(first, *others) if others else first, axis=-1)


def ends_of_edges(values):
    """From (pieces, vertices, ...) to (2, pieces, edges, ...)."""
    return np.array([values[:, end] for end in _edges(values.shape[1] - 1).T])


@functools.cache
def _conical(dim, count):
    """Stroud's rule of degree 2 count − 1 on the unit simplex: Gauss–Jacobi, collapsed."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for k in range(dim):
        nodes, factors = roots_jacobi(count, k, 0)
        points = np.array([[*(1 - t) * p, t] for t in (nodes + 1) / 2 for p in points])
        weights = np.outer(factors / 2 ** (k + 1), weights).ravel()
    return points, weights


def _cut(pieces, values):
    """Split every edge on which the linear interpolant of the vertices' values changes sign."""
    vertices, cells = pieces
    rows = np.concatenate([vertices, values[:, :, None]], axis=2)
    for i, j in _edges(vertices.shape[1] - 1):
        crossed = np.flatnonzero(rows[:, i, -1] * rows[:, j, -1] < 0)
        if len(crossed):
            other = rows[crossed]
            a, b = other[:, i], other[:, j]
            root = a + (b - a) * (a[:, -1:] / (a[:, -1:] - b[:, -1:]))
            root[:, -1] = 0
            rows[crossed, i] = other[:, j] = root
            rows, cells = np.concatenate([rows, other]), np.append(cells, cells[crossed])
    return rows[:, :, :-1], cells


def _middle_first(levels):
    """In this order, parallel planes cut few of each other's pieces again."""
    if not levels:
        return []
    half = len(levels) // 2
    return [levels[half], *_middle_first(levels[:half]), *_middle_first(levels[half + 1 :])]


def _positions(vertices, cells, image):
    points = np.moveaxis(vertices, 2, 0)
    return image(cells, points) if image else points


@functools.cache
def _edges(dim):
    return np.array(list(itertools.combinations(range(dim + 1), 2)))
