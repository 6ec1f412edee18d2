"""Cutting and bisecting simplices, given as arrays (simplex, vertex, coordinate)."""

import functools
import itertools

import numpy as np


def shares(corners: np.ndarray) -> np.ndarray:
    """The sizes, relative to the reference simplex."""
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def edges(corners: np.ndarray) -> np.ndarray:
    """The pairs of vertices of such simplices."""
    return np.array(list(itertools.combinations(range(corners.shape[1]), 2)))


def bisect(corners: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Halve each simplex at its edge (a, b). All first halves come before the second ones."""
    rows = np.arange(len(corners))
    halves = np.array([corners, corners])
    middle = (corners[rows, ends[:, 0]] + corners[rows, ends[:, 1]]) / 2
    halves[0, rows, ends[:, 0]] = halves[1, rows, ends[:, 1]] = middle
    return np.concatenate(halves)


def positive_part(corners: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Simplices that fill the part where an affine function is positive, and their parents.

    Args:
        corners: The simplices. Further coordinates are interpolated along.
        values: The function at their vertices.
    """
    vertices = values.shape[1]
    order = np.argsort(-values, axis=1, kind="stable")
    values = np.take_along_axis(values, order, axis=1)
    corners = np.take_along_axis(corners, order[:, :, None], axis=1)
    inside = (values > 0).sum(axis=1)

    children, parents = [corners[:0]], [inside[:0]]
    for count in range(1, vertices + 1):
        (chosen,) = np.nonzero(inside == count)
        if len(chosen):
            start, end = _staircases(count, vertices)  # (child, vertex)
            high, low = values[chosen][:, start], values[chosen][:, end]
            along = np.divide(high, high - low, out=np.zeros_like(high), where=start != end)
            first, second = corners[chosen][:, start], corners[chosen][:, end]
            cut = first + along[..., None] * (second - first)
            children.append(cut.reshape(-1, *corners.shape[1:]))
            parents.append(chosen.repeat(len(start)))
    return np.concatenate(children), np.concatenate(parents)


@functools.cache
def _staircases(inside: int, vertices: int) -> tuple[np.ndarray, np.ndarray]:
    """The part is a product of two simplices, which the monotone paths in a table triangulate.

    Row i holds the inner vertex i, then the points where its edges to the outer vertices are cut.
    """
    paths = []
    for downs in itertools.combinations(range(vertices - 1), inside - 1):
        row = np.cumsum([0, *(step in downs for step in range(vertices - 1))])
        column = np.arange(vertices) - row
        paths.append((row, np.where(column == 0, row, inside - 1 + column)))
    start, end = np.array(paths).swapaxes(0, 1)
    return start, end


def part_between(
    corners: np.ndarray, values: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `positive_part`, for the part where the function lies between two levels (simplex, 2)."""
    carried = np.concatenate([corners, (levels[:, 1:] - values)[..., None]], axis=2)
    above, first = positive_part(carried, values - levels[:, :1])
    parts, second = positive_part(above[..., :-1], above[..., -1])
    return parts, first[second]
