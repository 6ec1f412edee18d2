"""Values at points and extrema, from a field's interpolant on each cell.

The nodes are the same on every cell and level, so one kernel serves a field throughout a run.
"""

import functools
import itertools
from typing import Any, NamedTuple

import basix
import numpy as np

from estimators.quantities.scalars import Scalar
from meshes.location import angles, locate
from meshes.parallel import largest, total
from meshes.tagged import TaggedMesh
from numerics.forms import compile_expression
from numerics.pullback import mapped
from numerics.quadrature import facet_type, on_facets
from numerics.reference import lagrange

# Values at nodes are held for this many nodes at a time.
_CHUNK = 200_000
# The pieces with the highest nodes are searched, with a step that is halved this many times.
_SEARCHED, _HALVINGS = 32, 16
# Values this close, relative to the field, count as equal. The first along `_SWEEP` then wins.
_TIE, _SWEEP = 1e-11, np.array([1.0, 0.6180, 0.2718])


class Sample(NamedTuple):
    """A value, where it is taken, and the size |T|^(1/dim) of the largest cell there."""

    value: float
    place: np.ndarray
    cell_size: float


class Interpolant:
    """A scalar as a polynomial of a degree on each cell. Collective."""

    def __init__(self, mesh: TaggedMesh, scalar: Scalar, degree: int) -> None:
        self._mesh, self._scalar, self._degree = mesh, scalar, degree
        self._kernel = compile_expression(mapped(mesh, scalar.field), _nodes(mesh.cell, degree)[0])

    def at(self, point: np.ndarray) -> Sample:
        """The value at a point. The cells that meet there count by their angles."""
        mesh = self._mesh
        location = locate(mesh, point)
        nodal = self._nodal(location.cells, None)
        values = np.sum(nodal * self._basis(location.coordinates), axis=1)
        weights = angles(mesh, location)
        value = total(mesh.comm, weights * values) / total(mesh.comm, weights)
        return Sample(value, point, largest(mesh.comm, self._sizes(location.cells)))

    def extremum(self, sign: int, cells: np.ndarray, facets: np.ndarray | None) -> Sample:
        """The maximum (sign 1) or minimum (−1) over some owned cells, or over one facet of each."""
        mesh, comm = self._mesh, self._mesh.comm
        values, points = self._best_nodes(sign, cells, facets)
        tie = _TIE * largest(comm, np.abs(values))

        best = np.argsort(-values)[:_SEARCHED]
        sides = None if facets is None else facets[best]
        climbed, summits = self._climb(sign * self._nodal(cells[best], sides), points[best], sides)
        is_higher = climbed > values[best] + tie
        values[best[is_higher]], points[best[is_higher]] = climbed[is_higher], summits[is_higher]

        peak = largest(comm, values)
        tied = np.flatnonzero(~(values < peak - tie))
        cells, sides = cells[tied], None if facets is None else facets[tied]
        places = mesh.positions(cells, self._on_cell(points[tied, None], sides))[:, 0]
        order, sizes = places @ _SWEEP[: mesh.dim], self._sizes(cells)
        is_first = order <= -largest(comm, -order) + 1e-3 * sizes
        own = places[np.argsort(order)[:1]]
        place = min(np.concatenate(comm.allgather(own)), key=lambda x: x @ _SWEEP[: mesh.dim])
        return Sample(sign * peak, place, largest(comm, sizes[is_first]))

    def _best_nodes(
        self, sign: int, cells: np.ndarray, facets: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The highest value on each piece's lattice, and its point on the reference piece."""
        cell = self._mesh.cell
        lattice = _lattice(cell if facets is None else facet_type(cell), self._degree)
        basis = self._basis(lattice[None] if facets is None else on_facets(cell, lattice))
        values, points = np.empty(len(cells)), np.empty((len(cells), lattice.shape[1]))
        step = max(1, _CHUNK // basis.shape[2])
        for side, table in enumerate(basis):
            rows = np.arange(len(cells)) if facets is None else np.flatnonzero(facets == side)
            for chunk in (rows[start : start + step] for start in range(0, len(rows), step)):
                sides = None if facets is None else facets[chunk]
                found = sign * self._nodal(cells[chunk], sides) @ table.T  # (piece, point)
                values[chunk] = found.max(axis=1)
                is_best = found >= (values[chunk] - _TIE * np.abs(found).max(axis=1))[:, None]
                points[chunk] = lattice[is_best.argmax(axis=1)]
        return values, points

    def _climb(
        self, nodal: np.ndarray, points: np.ndarray, facets: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A pattern search for each piece's maximum, since that may lie between the nodes."""
        pattern = np.array(list(itertools.product((0, -1, -0.5, 0.5, 1), repeat=points.shape[1])))
        pieces = np.arange(len(points))
        for halving in range(_HALVINGS):
            trials = np.clip(points[:, None] + pattern / (self._degree * 2**halving), 0, 1)
            if self._mesh.is_simplex:
                trials /= np.maximum(trials.sum(axis=2, keepdims=True), 1)
            values = np.einsum("cpn,cn->cp", self._basis(self._on_cell(trials, facets)), nodal)
            points = trials[pieces, values.argmax(axis=1)]
        return values.max(axis=1), points

    def _on_cell(self, points: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        """Points (piece, point, axis) of the reference pieces, on the reference cell."""
        if facets is None:
            return points
        cell = self._mesh.cell
        corners = basix.geometry(cell)[basix.topology(cell)[-2]][facets]
        return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])

    def _nodal(self, cells: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        """The values (cell, node). A normal is that of the given facet."""
        mesh, scalar = self._mesh, self._scalar
        shape = (len(cells), len(_nodes(mesh.cell, self._degree)[0]), *scalar.field.ufl_shape)
        values = self._kernel.eval(mesh.domain, np.asarray(cells, np.int32)).reshape(shape)
        index: tuple[Any, ...] = (slice(None), slice(None), *scalar.component)
        values = values[index]
        if not scalar.has_normal:
            return values
        normals = mesh.normals_at(cells, _nodes(mesh.cell, self._degree)[0])
        return np.sum(values * normals[np.arange(len(cells)), :, facets], axis=2)

    def _basis(self, points: np.ndarray) -> np.ndarray:
        """The nodal basis at reference points (…, axis), as (…, node)."""
        cell, flat = self._mesh.cell, points.reshape(-1, self._mesh.dim)
        inverse = _nodes(cell, self._degree)[1]
        table = _tabulate(cell, self._degree, flat) @ inverse if len(flat) else np.empty(0)
        return table.reshape(*points.shape[:-1], len(inverse))

    def _sizes(self, cells: np.ndarray) -> np.ndarray:
        return self._mesh.geometry.volumes[cells] ** (1 / self._mesh.dim)


def _lattice(cell: basix.CellType, degree: int) -> np.ndarray:
    return lagrange(cell, degree).basix_element.points


def _tabulate(cell: basix.CellType, degree: int, points: np.ndarray) -> np.ndarray:
    points = np.ascontiguousarray(points)
    return lagrange(cell, degree).basix_element.tabulate(0, points)[0, :, :, 0]


@functools.cache
def _nodes(cell: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the matrix from values there to Lagrange coefficients.

    They stay a hair inside the cell, so a coefficient that jumps on a facet is seen from one side.
    """
    lattice = _lattice(cell, degree)
    nodes = lattice + 1e-6 * (lattice.mean(axis=0) - lattice)
    return nodes, np.linalg.inv(_tabulate(cell, degree, nodes))
