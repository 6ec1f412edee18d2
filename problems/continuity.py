"""Jumps of Dirichlet data. Data that jump are no trace of an H¹ function: the energy is infinite.

The search samples the data on level 0, so it can miss a feature that no sample touches.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import create_mesh

from meshes.parallel import on_root
from meshes.points import place, row_numbers
from meshes.tagged import TaggedMesh
from numerics.forms import compile_expression
from problems.fields import is_constant
from problems.problem import Problem

# Differences below this share of the largest value count as rounding.
_NEGLIGIBLE = 1e-9
# The smallest distance at which points are told apart, relative to their coordinates.
_RESOLUTION = 4e-15
# The boundary is cut into at least this many stretches, and each step zooms in on one part of each.
_STRETCHES = 2000
_PARTS = 8
# A jump keeps its height over this many steps, in which r^α loses half of its own if α > 0.06.
_STEPS = 6
_PROBES = 4096


class _Facets(NamedTuple):
    """The Dirichlet facets, each with its tag and the region and centroid of its cell."""

    vertices: np.ndarray
    corners: np.ndarray
    tags: np.ndarray
    regions: np.ndarray
    centroids: np.ndarray


# The data (n, m, components) at points (n, m, dim) of n facets; NaN where a component is free.
type _Data = Callable[[np.ndarray, np.ndarray], np.ndarray]


def dirichlet_jump(problem: Problem) -> str | None:
    """A clause that says where the Dirichlet data jump, if they do. Collective."""
    by_rank = problem.mesh.comm.gather(_dirichlet_facets(problem))
    return on_root(problem.mesh.comm, lambda: _search(problem, by_rank or []))


def _dirichlet_facets(problem: Problem) -> _Facets:
    mesh, geometry = problem.mesh, problem.mesh.domain.geometry
    cells, facets, tags = mesh.boundary[np.isin(mesh.boundary[:, 2], list(problem.dirichlet))].T
    local = np.array(basix.topology(mesh.cell)[mesh.dim - 1])[facets]
    nodes = geometry.dofmaps[0][cells[:, None], local]
    nodes = np.take_along_axis(nodes, np.argsort(geometry.input_global_indices[nodes]), axis=1)
    return _Facets(
        geometry.input_global_indices[nodes],
        geometry.x[nodes, : mesh.dim],
        tags,
        mesh.regions[cells],
        mesh.corners(cells).mean(axis=1),
    )


def _search(problem: Problem, by_rank: list[_Facets]) -> str | None:
    facets = _Facets(*map(np.concatenate, zip(*by_rank, strict=True)))
    if not len(facets.tags):
        return None
    order = np.argsort(row_numbers(facets.vertices))
    facets = _Facets(*(array[order] for array in facets))
    data = _evaluator(problem, facets)
    everyone = np.arange(len(order))
    floor = _NEGLIGIBLE * np.nan_to_num(np.abs(data(everyone, facets.corners)), posinf=0).max()
    jump = _between_facets(facets, data, floor)
    if jump is None and not all(map(is_constant, problem.dirichlet.values())):
        jump = _within_facets(facets, data, floor)
    if jump is None:
        return None
    rows, point, height = jump
    names = dict.fromkeys(_name(problem.mesh, tag) for tag in facets.tags[rows])
    where = f"where {' meets '.join(names)}" if len(names) > 1 else f"on {next(iter(names))}"
    return (
        f"the Dirichlet data jump by {height:.3g} at {place(point)}, {where}, "
        "so the solution has infinite energy (let the data pass over continuously)"
    )


def _name(mesh: TaggedMesh, tag: int) -> str:
    names = [name for name, tags in mesh.features.boundary_names.items() if tag in tags]
    return f"'{names[0]}'" if names else f"boundary {tag}" if tag else "the untagged boundary"


def _between_facets(
    facets: _Facets, data: _Data, floor: float
) -> tuple[list[int], np.ndarray, float] | None:
    """Compare the facets that share a vertex, and in 3D along each shared edge."""
    dim, count = facets.corners.shape[2], len(facets.tags)
    entities = [[i, i] for i in range(dim)]
    if dim == 3:
        entities += [list(edge) for edge in itertools.combinations(range(3), 2)]
    rows = np.repeat(np.arange(count), len(entities))
    numbers = row_numbers(facets.vertices[:, entities].reshape(-1, 2))
    ends = facets.corners[:, entities].reshape(-1, 2, dim)
    # Gauss points, since data may well agree at the simple fractions of an edge.
    along = (1 + np.polynomial.legendre.leggauss(1 if dim == 2 else 4)[0][:, None]) / 2
    points = ends[:, :1] + along * (ends[:, 1:] - ends[:, :1])
    values = data(rows, points)
    noise = floor + _noise(facets, data, rows, points)
    lowest, highest = np.full((2, numbers.max() + 1, *values.shape[1:]), np.nan)
    np.fmin.at(lowest, numbers, values + noise)
    np.fmax.at(highest, numbers, values - noise)
    gaps = np.nan_to_num(highest - lowest)
    if gaps.max() <= 0:
        return None
    number, sample, component = np.unravel_index(gaps.argmax(), gaps.shape)
    sharing = np.flatnonzero(numbers == number)
    met = values[sharing, sample, component]
    pair = sharing[[np.nanargmin(met), np.nanargmax(met)]]
    return list(rows[pair]), points[pair[0], sample], np.nanmax(met) - np.nanmin(met)


def _within_facets(
    facets: _Facets, data: _Data, floor: float
) -> tuple[list[int], np.ndarray, float] | None:
    """Zoom in on the least smooth part of each stretch, until it is smooth or down to rounding."""
    rows, ends = _stretches(facets)
    noise = floor + _noise(facets, data, rows, ends.mean(axis=1, keepdims=True)).max(axis=(1, 2))
    heights = np.empty((len(rows), 0))
    while len(rows):
        points = _divided(ends, _PARTS)
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(np.diff(data(rows, points), axis=1), posinf=0, neginf=0)
        excess = np.abs(steps - np.median(steps, axis=1, keepdims=True)).max(axis=2)
        roughest = excess.argmax(axis=1)[:, None] + np.arange(2)
        ends = np.take_along_axis(points, roughest[..., None], axis=1)
        heights = np.column_stack([heights, excess.max(axis=1)])[:, -_STEPS - 1 :]
        rough = heights[:, -1] > noise
        widths = np.abs(ends[:, 1] - ends[:, 0]).max(axis=1)
        resolved = widths <= _PARTS * _RESOLUTION * np.abs(facets.corners).max()
        jumps = np.flatnonzero(rough & resolved & (heights[:, -1] > 0.45 * heights[:, 0]))
        if len(jumps):
            worst = jumps[heights[jumps, -1].argmax()]
            start, end = ends[worst]
            # A wider look, since sign(x) has half of its jump on either side of 0.
            across = data(rows[[worst]], np.array([[2 * start - end, 2 * end - start]]))[0]
            height = np.fmax.reduce([heights[worst, -1], *np.abs(across[1] - across[0])])
            return [rows[worst]], np.where(np.abs(start) <= widths[worst], 0, start), height
        rows, ends, noise, heights = (a[rough & ~resolved] for a in (rows, ends, noise, heights))
    return None


def _stretches(facets: _Facets) -> tuple[np.ndarray, np.ndarray]:
    """Short segments that cover the facets in 2D, and their edges and medians in 3D."""
    corners, dim = facets.corners, facets.corners.shape[2]
    lines = corners[:, list(itertools.combinations(range(dim), 2))]
    if dim == 3:
        medians = np.stack([corners[:, ::-1], lines.mean(axis=2)], axis=2)
        lines = np.concatenate([lines, medians], axis=1)
    lines = lines.reshape(-1, 2, dim)
    points = _divided(lines, -(-_STRETCHES // len(lines)))
    ends = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, dim)
    return np.repeat(np.arange(len(corners)), len(ends) // len(corners)), ends


def _divided(ends: np.ndarray, parts: int) -> np.ndarray:
    """Equally spaced points on segments, their ends included."""
    return np.linspace(ends[:, 0], ends[:, 1], parts + 1, axis=1)


def _noise(facets: _Facets, data: _Data, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How much the data change if coordinates are off in their last digits, as sin(πx) does at 1.

    Both samples lie inside the cell, so that a jump at the point itself does not count.
    """
    inwards = facets.centroids[rows, None] - points
    inwards *= _RESOLUTION * np.abs(facets.corners).max() / np.abs(inwards).max(axis=2)[..., None]
    with np.errstate(invalid="ignore"):
        change = data(rows, points + 1000 * inwards) - data(rows, points + inwards)
    return np.nan_to_num(np.abs(change), posinf=0)


def _evaluator(problem: Problem, facets: _Facets) -> _Data:
    """Evaluate data at any points, by moving the cells of a mesh of probes there.

    A probe has its first vertex at the point, and the region and centroid of the facet's cell.
    """
    dim = problem.mesh.dim
    element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    cells = np.arange(_PROBES * (dim + 1)).reshape(_PROBES, -1)
    corners = np.tile(np.vstack([np.zeros(dim), np.eye(dim)]), (_PROBES, 1))
    domain = create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), corners)
    nodes = domain.geometry.dofmaps[0]
    size = int(np.prod(problem.shape))

    conditions = []
    for region in np.unique(facets.regions):
        tags = np.full(_PROBES, region)
        probes = TaggedMesh(domain, tags, np.zeros_like(cells), np.zeros_like(tags))
        for condition in problem.dirichlet_data(probes):
            holds = np.isin(facets.tags, condition.tags) & (facets.regions == region)
            if holds.any():
                kernel = compile_expression(condition.value, np.zeros((1, dim)))
                conditions.append((holds, kernel, condition.components))

    def data(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        owners, x = np.repeat(rows, points.shape[1]), points.reshape(-1, dim)
        values = np.full((len(x), size), np.nan)
        for holds, kernel, components in conditions:
            indices = np.flatnonzero(holds[owners])
            for start in range(0, len(indices), _PROBES):
                batch = indices[start : start + _PROBES]
                others = ((dim + 1) * facets.centroids[owners[batch]] - x[batch]) / dim
                domain.geometry.x[nodes[: len(batch), 0], :dim] = x[batch]
                domain.geometry.x[nodes[: len(batch), 1:], :dim] = others[:, None]
                found = kernel.eval(domain, np.arange(len(batch), dtype=np.int32))
                values[np.ix_(batch, components)] = found.reshape(-1, size)[:, components]
        return values.reshape(*points.shape[:2], size)

    return data
