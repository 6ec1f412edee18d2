"""Split fields on the cells of a mesh, where σ = J σ̂ Jᵀ/|det J| keeps symmetry and equilibrium."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np

from estimators.reconstruct.stress.tables import SplitTables, modes_at, turn_of, turn_table
from meshes.tagged import TaggedMesh
from numerics.patches.kernels import kernel
from numerics.patches.sparse import facet_sums
from numerics.patches.weights import adjugates
from numerics.quadrature import gauss
from numerics.rigid import rigid_motions


class Forces(NamedTuple):
    """The functional ℓ(v) = Σ_T ∫ r·v dX + Σ_T Σ_F ∫ t·v dξ, over reference cells and facets.

    A stress σ carries it if (σ, ∇v) = ℓ(v) for all v that vanish where they are held.

    Attributes:
        cells: r as (cell, mode, axis), of degree k.
        facets: t as (cell, facet, mode, axis), of degree k.
    """

    cells: np.ndarray
    facets: np.ndarray

    def cut(self, tables: SplitTables) -> "Forces":
        """Projected from a higher degree onto that of some tables."""
        count = tables.num_modes // (tables.dim + 1)
        return Forces(self.cells[:, :count], self.facets[:, :, : tables.facet_modes])

    def less(self, other: "Forces") -> "Forces":
        """The difference. The other's r may be of a lower degree."""
        cells = self.cells.copy()
        cells[:, : other.cells.shape[1]] -= other.cells
        return Forces(cells, self.facets - other.facets)


@dataclass(frozen=True)
class SplitCells:
    """Fields are arrays (cell, …, `tables.size`), of σ̂.

    Attributes:
        tables: Those of the reference cell.
        corners: (cell, vertex, axis).
        turns: (cell, facet): with these rows of `turn_table`, neighbours agree on a facet's modes.
        held: The mask (cell, facet, axis) of the tractions that supports provide.
        compliance: (cell, component, component): the norm of a stress s is that of `s @ this`.
    """

    tables: SplitTables
    corners: np.ndarray
    turns: np.ndarray
    held: np.ndarray
    compliance: np.ndarray

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "SplitCells":
        """With the same change to the rows of all arrays."""
        arrays = self.corners, self.turns, self.held, self.compliance
        return SplitCells(self.tables, *map(change, arrays))

    def take(self, rows: np.ndarray | slice) -> "SplitCells":
        """Some of the cells."""
        return self.mapped(lambda array: array[rows])

    @cached_property
    def jacobians(self) -> np.ndarray:
        return np.ascontiguousarray((self.corners[:, 1:] - self.corners[:, :1]).mT)

    @cached_property
    def inverses(self) -> np.ndarray:
        return adjugates(self.jacobians) / self._determinants[:, None, None]

    @cached_property
    def scales(self) -> np.ndarray:
        """|det J|."""
        return np.abs(self._determinants)

    @cached_property
    def _determinants(self) -> np.ndarray:
        return np.einsum("ci,ci->c", adjugates(self.jacobians)[:, 0], self.jacobians[:, :, 0])

    @cached_property
    def piola(self) -> np.ndarray:
        """(cell, component of σ̂, component of σ)."""
        basis, dim = self.tables.components, self.tables.dim
        table = np.einsum("cab,dij->iajbcd", basis, basis).reshape(dim**4, -1)
        J = self.jacobians.reshape(-1, dim * dim)
        products = (J[:, :, None] * (J / self.scales[:, None])[:, None]).reshape(-1, dim**4)
        return (products @ table).reshape(self.compliance.shape)

    @cached_property
    def roots(self) -> np.ndarray:
        """`compliance` for σ̂, with the cell's size."""
        return np.sqrt(self.scales)[:, None, None] * self.piola @ self.compliance

    def by_component(self, field: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """A field times a matrix (cell, component, component)."""
        count, width = matrices.shape[:2]
        modes = math.prod(field.shape[1:]) // width
        return (field.reshape(count, modes, width) @ np.ascontiguousarray(matrices)).reshape(
            field.shape
        )

    def norms(self, field: np.ndarray) -> np.ndarray:
        """The weighted norm on each cell."""
        weighted = self.by_component(field, self.roots)
        return np.sqrt(np.einsum("ci,ci->c", weighted, weighted))

    def tested(self, field: np.ndarray) -> np.ndarray:
        """The weighted products with `tables.solenoidal`."""
        weighted = self.by_component(field, self.roots @ self.roots.mT)
        return times(weighted, self.tables.solenoidal.T)

    def particular(self, loads: np.ndarray) -> np.ndarray:
        """Some field with −div σ = r, for r as (cell, …, mode, axis) of degree k − 1."""
        own = self._along(loads, self.inverses)
        return times(
            own.reshape(*own.shape[:-2], len(self.tables.particular)), self.tables.particular
        )

    def forces(self, field: np.ndarray) -> Forces:
        """Those that a field (cell, dof) carries."""
        tables, count = self.tables, len(field)
        loads = (field @ tables.loads).reshape(count, tables.load_modes, tables.dim)
        return Forces(self._along(loads, self.jacobians), self.tractions(field))

    def polynomial_forces(self, stress: np.ndarray) -> Forces:
        """Those that σ itself carries, given as (cell, mode of degree k, component)."""
        tables, (count, modes, _) = self.tables, stress.shape
        matrices = times(stress, tables.components.reshape(stress.shape[2], -1))
        rows = self._along(matrices, self.scales[:, None, None] * self.inverses)
        rows = rows.reshape(count, modes, tables.dim, tables.dim).swapaxes(1, 2)
        rows = rows.reshape(count, tables.dim, modes * tables.dim)
        loads, fluxes = (times(rows, table).mT for table in tables.of_rows)
        return Forces(loads, fluxes.reshape(count, *self.facet_shape))

    def embedded(self, stress: np.ndarray, degree: int) -> np.ndarray:
        """The field that is σ, given as (cell, mode of a degree up to k, component)."""
        own = self.tables.embedding(degree).T @ (stress @ np.linalg.inv(self.piola))
        return own.reshape(len(own), self.tables.size)

    def tractions(self, field: np.ndarray) -> np.ndarray:
        """σn dS/dξ as (cell, …, facet, mode, axis)."""
        own = times(field, self.tables.tractions).reshape(*field.shape[:-1], *self.facet_shape)
        return self._along(own, self.jacobians)

    def lifted(self, forces: Forces) -> np.ndarray:
        """A field that carries forces which balance on each cell."""
        field = self.particular(forces.cells[:, : self.tables.load_modes])
        missing = self._along(forces.facets - self.tractions(field), self.inverses)
        return field + missing.reshape(len(field), len(self.tables.lifting)) @ self.tables.lifting

    @property
    def facet_shape(self) -> tuple[int, int, int]:
        """(facet, mode, axis)."""
        return self.tables.dim + 1, self.tables.facet_modes, self.tables.dim

    def shared(self, values: np.ndarray, degree: int = 0, *, back: bool = False) -> np.ndarray:
        """Values (cell, …, facet, mode, axis) in the modes that neighbours share, or back.

        Their degree is k, unless another is given.
        """
        table = turn_table(self.tables.facet, degree or self.tables.degree)
        turns = np.ascontiguousarray(table.mT if back else table)
        shape = len(values), math.prod(values.shape[1:-3]), *values.shape[-3:]
        own = np.ascontiguousarray(values).reshape(shape)
        return _turned(own, turns, self.turns).reshape(values.shape)

    def both_sides(self, mesh: TaggedMesh, values: np.ndarray, degree: int = 0) -> np.ndarray:
        """For the owned cells of a mesh, their values plus their neighbours'. Collective."""
        shared = self.shared(values, degree)
        sums = facet_sums(mesh, shared.reshape(*shared.shape[:2], math.prod(shared.shape[2:])))
        own = sums[mesh.entities(mesh.dim - 1)[: mesh.num_owned]].reshape(shared.shape)
        return self.shared(own, degree, back=True)

    def facet_motions(self, origins: np.ndarray) -> np.ndarray:
        """The rigid motions about points (cell, facet, axis), as (cell, facet, mode, axis, motion).

        They need only the modes of degree 1, which come first.
        """
        corners = self.corners[:, basix.topology(self.tables.cell)[-2]] - origins[:, :, None]
        return motions_on(self.tables.facet, corners)

    def _along(self, vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Each cell's matrix times its vectors (cell, …, axis)."""
        return self.by_component(vectors, matrices.mT)


def facet_turns(cell: basix.CellType, vertices: np.ndarray) -> np.ndarray:
    """`SplitCells.turns`, from numbers (cell, vertex) on which neighbours agree."""
    return turn_of(np.argsort(vertices[:, basix.topology(cell)[-2]], axis=2))


def motions_on(shape: basix.CellType, corners: np.ndarray) -> np.ndarray:
    """The rigid motions on simplices (…, vertex, axis), as (…, mode, axis, motion)."""
    motions = rigid_motions(corners)
    flat = motions.reshape(*corners.shape[:-1], math.prod(motions.shape[-2:]))
    return (_from_vertices(shape) @ flat).reshape(motions.shape)


def times(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`rows @ table` as one product of matrices, which NumPy would split by the leading axes."""
    return (rows.reshape(-1, len(table)) @ table).reshape(*rows.shape[:-1], table.shape[1])


@functools.cache
def _from_vertices(shape: basix.CellType) -> np.ndarray:
    """(mode, vertex): the hat functions."""
    points, weights = gauss(shape, 2)
    return (
        weights * modes_at(shape, 1, points).T @ np.column_stack([1 - points.sum(axis=1), points])
    )


@kernel
def _turned(values: np.ndarray, table: np.ndarray, turns: np.ndarray) -> np.ndarray:
    cells, count, facets, modes, dim = values.shape
    result = np.zeros_like(values)
    for cell in range(cells):
        for facet in range(facets):
            turn = table[turns[cell, facet]]
            for m in range(modes):
                for n in range(modes):
                    factor = turn[m, n]
                    if abs(factor) < 1e-12:  # modes of different degrees do not mix
                        continue
                    for i in range(count):
                        for a in range(dim):
                            result[cell, i, facet, m, a] += factor * values[cell, i, facet, n, a]
    return result
