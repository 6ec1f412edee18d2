"""The curvature of a geometry's curves and surfaces, from samples of their points.

Gmsh's own is of no use for sizes: it is noise on the surfaces of the built-in kernel, and
unbounded at the tip of a cone. In both cases meshing does not end.
"""

from typing import NamedTuple

import gmsh
import numpy as np

from meshes.cad.model import Shapes, sides

# Samples in each direction, on a curve and on a surface.
_SAMPLES = {1: 257, 2: 25}


class Curvature(NamedTuple):
    """The largest curvature at some points (point, axis) of a curve or surface."""

    points: np.ndarray
    values: np.ndarray

    def near(self, point: tuple[float, float, float]) -> float:
        return self.values[np.square(self.points - point).sum(axis=1).argmin()]


def curvatures(parts: Shapes) -> dict[tuple[int, int], Curvature]:
    """The curvature of each curve and surface round the parts that is not straight."""
    surfaces = sides(parts) if parts[0][0] == 3 else []
    found = {}
    for dim, number in (*sides(surfaces or parts), *surfaces):
        kind = gmsh.model.getType(dim, number)
        if kind in ("Line", "Plane") or kind.startswith("Discrete"):
            continue
        lower, upper = gmsh.model.getParametrizationBounds(dim, number)
        grid = np.stack(np.meshgrid(*np.linspace(lower, upper, _SAMPLES[dim]).T), axis=-1)
        x = np.reshape(gmsh.model.getValue(dim, number, grid.ravel()), (*grid.shape[:-1], 3))
        if not _is_flat(x.reshape(-1, 3), dim):
            found[dim, number] = _of_curve(x) if dim == 1 else _of_surface(x)
    return found


def _is_flat(points: np.ndarray, dim: int) -> bool:
    widths = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return widths[dim] <= 1e-10 * widths[0] + 1e-13 * np.abs(points).max()


def _of_curve(x: np.ndarray) -> Curvature:
    # κ = |x′ × x″| / |x′|³
    first, second = (x[2:] - x[:-2]) / 2, x[2:] - 2 * x[1:-1] + x[:-2]
    return Curvature(x[1:-1], _ratio(_norm(np.cross(first, second)), _norm(first) ** 3))


def _of_surface(x: np.ndarray) -> Curvature:
    def shifted(i: int, j: int) -> np.ndarray:
        return np.roll(x, (-i, -j), axis=(0, 1))[1:-1, 1:-1].reshape(-1, 3)

    # κ = |n · x″| / |x′|², along the lines of the grid and its diagonals
    normals = np.cross(shifted(1, 0) - shifted(-1, 0), shifted(0, 1) - shifted(0, -1))
    values = []
    for i, j in ((1, 0), (0, 1), (1, 1), (1, -1)):
        ahead, behind = shifted(i, j), shifted(-i, -j)
        bend = np.abs(np.sum(normals * (ahead - 2 * shifted(0, 0) + behind), axis=1))
        values.append(_ratio(bend, _norm(normals) * _norm((ahead - behind) / 2) ** 2))
    return Curvature(shifted(0, 0), np.max(values, axis=0))


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
