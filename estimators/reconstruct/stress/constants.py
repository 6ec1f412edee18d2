"""The constants of the least symmetric stress that carries a load on one cell.

On the regular simplex with edges of length 1, some σ carries a load ρ and has ‖σ‖ ≤ C ‖ρ‖. To find
C, halve the edges, and split ρ into a piecewise polynomial and a remainder on each child:

    C² ≤ M² + q² C'².

M is the norm of a matrix, and q C' is the children's constant for remainders. On a simplex that is
similar to its children, C' = C and q < 1. That is Sommerville's tetrahedron in 3D.
"""

import functools
import itertools
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg

from estimators.reconstruct.stress.cells import SplitCells, facet_turns, motions_on
from estimators.reconstruct.stress.hybrid import HybridCells
from estimators.reconstruct.stress.tables import SplitTables, modes_at, split_tables
from meshes.bending import regular_simplex
from numerics.quadrature import gauss

# The children's stresses have a higher degree than k, which lowers C. In 3D that soon takes long.
_EXTRA = {basix.CellType.triangle: 3, basix.CellType.tetrahedron: 1}
_HIGHEST = {basix.CellType.triangle: 8, basix.CellType.tetrahedron: 4}


class Constants(NamedTuple):
    """The C for a load on the cell, and for a traction on one of its facets."""

    cell: float
    facet: float


class SimplexConstants(NamedTuple):
    """Those of the regular simplex, for the stresses of a degree k.

    Attributes:
        remainders: For a load orthogonal to P_(k−1), and a traction orthogonal to P_k.
        general: For any, less the rigid motion that balances it as a load. By duality, they are
            those of ‖v‖_T and ‖v‖_F ≤ C ‖ε(v)‖_T for the v that are orthogonal to rigid motions.
    """

    remainders: Constants
    general: Constants


def _stretches(jacobians: np.ndarray) -> np.ndarray:
    """‖J‖² ‖J⁻¹‖, by which a map J multiplies the constant for loads."""
    values = np.linalg.svd(jacobians, compute_uv=False)
    return values[..., 0] ** 2 / values[..., -1]


@functools.cache
def simplex_constants(cell: basix.CellType, degree: int) -> SimplexConstants:
    """For a degree of at least 2."""
    tables = split_tables(cell, min(degree + _EXTRA[cell], _HIGHEST[cell]))
    dim, origin = tables.dim, np.zeros(tables.dim)
    # The path along all but one of the directions from a regular simplex's centre to its vertices
    regular = np.vstack([origin, regular_simplex(dim).T])
    similar = np.vstack([origin, np.cumsum((regular - regular.mean(axis=0))[:dim], axis=0)])

    halved = _Halved(tables, similar)
    of_similar = halved.norms(tables.degree)[0] / np.sqrt(1 - halved.factors(similar) ** 2)
    halved = _Halved(tables, regular)
    of_children = halved.factors(similar) * of_similar
    norms = halved.norms(min(degree, tables.degree))
    return SimplexConstants(*(Constants(*own) for own in np.hypot(norms, of_children).tolist()))


class _Halved:
    """Freudenthal's subdivision of a simplex. Tractions act on its last facet."""

    def __init__(self, tables: SplitTables, corners: np.ndarray) -> None:
        self._tables, self._corners, dim = tables, corners, tables.dim
        # Paths along the axes within 2 ≥ y₁ ≥ … ≥ 0
        paths = np.array(
            [
                np.cumsum([start, *steps], axis=0)
                for start in itertools.product((0, 1), repeat=dim)
                for steps in itertools.permutations(np.eye(dim, dtype=int))
            ]
        )
        paths = paths[(np.diff(paths.mean(axis=1)) < 0).all(axis=1)]
        vertices = paths @ 3 ** np.arange(dim)
        facets = basix.topology(tables.cell)[-2]
        keys = np.sort(vertices[:, facets], axis=2).reshape(-1, dim)
        self._facets = np.unique(keys, axis=0, return_inverse=True)[1].reshape(len(paths), -1)
        self._loaded = np.argwhere((paths[:, facets, -1] == 0).all(axis=2))  # (child, facet)

        count = len(tables.components)
        self._cells = SplitCells(
            tables,
            corners[0] + paths @ np.diff(corners, axis=0) / 2,
            facet_turns(tables.cell, vertices),
            np.zeros((len(paths), dim + 1, dim), bool),
            np.tile(np.eye(count), (len(paths), 1, 1)),
        )

    def factors(self, model: np.ndarray) -> np.ndarray:
        """The q for loads and for tractions, if the children are mapped from another simplex."""
        orders = np.array(list(itertools.permutations(range(len(model)))))
        axes = (model[orders[:, 1:]] - model[orders[:, :1]]).mT
        maps = self._cells.jacobians[:, None] @ np.linalg.inv(axes)  # (child, order, axis, axis)
        children, facets = self._loaded.T
        on_facets = np.array(basix.topology(self._tables.cell)[-2])[facets]
        areas = _scales(self._cells.corners[children[:, None], on_facets])[:, None]
        areas = areas / _scales(model[orders[:, on_facets]]).T
        traces = _stretches(maps[children]) * np.sqrt(areas / np.abs(np.linalg.det(maps[children])))
        return np.array([_stretches(maps).min(axis=1).max(), traces.min(axis=1).max()])

    def norms(self, degree: int) -> np.ndarray:
        """The M, arranged as the `SimplexConstants` for a degree."""
        tables, cells, dim = self._tables, self._cells, self._tables.dim
        children, facets = self._loaded.T
        on_facets = np.array(basix.topology(tables.cell)[-2])[facets]
        sides = cells.corners[children[:, None], on_facets]
        # The data are orthonormal in L²: first the loads, then the tractions.
        size = len(cells.corners) * tables.load_modes * dim
        data = np.eye(size + len(sides) * tables.facet_modes * dim)
        rigid = _in_modes(tables.cell, tables.load_modes, cells.corners)
        wrenches = np.vstack([rigid, _in_modes(tables.facet, tables.facet_modes, sides)])
        data[:, :size] -= wrenches @ np.linalg.pinv(rigid)

        loads = data[:, :size].reshape(len(data), -1, tables.load_modes, dim).swapaxes(0, 1)
        tractions = np.zeros((len(loads), len(data), *cells.facet_shape))
        given = data[:, size:].reshape(len(data), -1, tables.facet_modes, dim).swapaxes(0, 1)
        tractions[children, :, facets] = given * np.sqrt(_scales(sides))[:, None, None, None]
        gram = self._energies(loads * np.sqrt(cells.scales)[:, None, None, None], tractions)

        remainders = (
            _beyond(tables.cell, degree - 1, tables.degree - 1, cells.corners, self._corners),
            _beyond(tables.facet, degree, tables.degree, sides, self._corners[:-1]),
        )
        blocks = gram[:size, :size], gram[size:, size:]
        restricted = [V.T @ block @ V for V, block in zip(remainders, blocks, strict=True)]
        return np.sqrt([[np.linalg.eigvalsh(M)[-1] for M in own] for own in (restricted, blocks)])

    def _energies(self, loads: np.ndarray, tractions: np.ndarray) -> np.ndarray:
        """The products of the least stresses that carry some forces (child, datum, …)."""
        cells, hybrid = self._cells, HybridCells(self._cells)
        fields = cells.particular(loads)
        fields -= hybrid.minimiser(cells.tested(fields)) @ self._tables.solenoidal

        def spread(sides: np.ndarray) -> np.ndarray:
            """(child, n, facet × unknown), on the facets of all children."""
            on_all = np.zeros((*sides.shape[:2], self._facets.max() + 1, sides.shape[3]))
            np.put_along_axis(on_all, self._facets[:, None, :, None], sides, axis=2)
            return on_all.reshape(*sides.shape[:2], -1)

        missing = spread(hybrid.on_facets(tractions - cells.tractions(fields))).sum(axis=0)
        images = np.concatenate(spread(hybrid.tractions(hybrid.factors)))
        coordinates = missing @ np.linalg.pinv(images.T @ images, 1e-12, hermitian=True) @ images.T
        by_child = coordinates.reshape(len(missing), len(fields), -1).swapaxes(0, 1)
        fields += by_child @ hybrid.factors @ self._tables.solenoidal
        left = spread(hybrid.on_facets(tractions - cells.tractions(fields))).sum(axis=0)
        assert np.abs(left).max() < 1e-9, "the stresses do not carry their forces"
        weighted = cells.by_component(fields, cells.roots)
        return (weighted @ weighted.mT).sum(axis=0)


def _scales(corners: np.ndarray) -> np.ndarray:
    """The sizes of simplices (…, vertex, axis) over that of their reference."""
    axes = corners[..., 1:, :] - corners[..., :1, :]
    return np.sqrt(np.linalg.det(axes @ axes.mT))


def _in_modes(shape: basix.CellType, count: int, corners: np.ndarray) -> np.ndarray:
    """The rigid motions in the orthonormal modes of some simplices, one in each column."""
    motions = motions_on(shape, corners) * np.sqrt(_scales(corners))[:, None, None, None]
    padded = np.pad(motions, [(0, 0), (0, count - motions.shape[1]), (0, 0), (0, 0)])
    return padded.reshape(-1, motions.shape[-1])


def _beyond(
    shape: basix.CellType, degree: int, on_children: int, children: np.ndarray, parent: np.ndarray
) -> np.ndarray:
    """An orthonormal basis of the piecewise vector fields that are orthogonal to P_degree."""
    points, weights = gauss(shape, 2 * on_children)
    places = children[:, :1] + points @ (children[:, 1:] - children[:, :1])
    on_parent = (places - parent[0]) @ np.linalg.pinv(parent[1:] - parent[0])
    whole = np.array([modes_at(shape, degree, own) for own in on_parent])
    # The children are of one size.
    embedded = np.concatenate(weights * modes_at(shape, on_children, points).T @ whole)
    return np.kron(scipy.linalg.null_space(embedded.T), np.eye(parent.shape[1]))
