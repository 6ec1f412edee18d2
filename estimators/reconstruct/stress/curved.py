"""Split fields on curved cells. σ = J σ̂ Jᵀ/|det J| stays symmetric where J is a polynomial."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimators.reconstruct.stress.cells import Forces, SplitCells
from estimators.reconstruct.stress.curved_residual import CurvedResidual
from estimators.reconstruct.stress.polynomials import as_components
from estimators.reconstruct.stress.tables import modes_at
from meshes.bending import Bulges
from meshes.tagged import TaggedMesh
from numerics.forms import Expr, evaluate
from numerics.patches.sparse import facet_sums
from numerics.quadrature import gauss, on_facets
from numerics.spaces import polynomials

# Values are held for this many points at a time.
_POINTS = 100_000


class Remainders(NamedTuple):
    """Norms over the reference cell and its facets of forces that balance on each cell.

    Attributes:
        cells: Of the load.
        facets: Of the tractions, as (cell, facet).
        held: The same where supports provide them. These take no part in the balance.
    """

    cells: np.ndarray
    facets: np.ndarray
    held: np.ndarray


class CurvedCells:
    """The owned ones. Arrays have a row for each. It is made collectively.

    Attributes:
        rows: Their numbers.
    """

    def __init__(self, mesh: TaggedMesh, chords: SplitCells) -> None:
        self.rows = np.flatnonzero(mesh.is_curved[: mesh.num_owned])
        self._mesh, self._tables = mesh, chords.tables
        self._chords = chords.take(self.rows)
        self._bulges, self._all = Bulges.of(mesh, self.rows), chords
        sides = self.on_owned_cells(np.ones((len(self.rows), mesh.dim + 1, 1)))
        self._curved_sides = facet_sums(mesh, sides)[mesh.entities(mesh.dim - 1)[self.rows], 0]

    def bulges(self) -> Forces:
        """The modes of b on all owned cells, and on their facets."""
        tables, degree = self._tables, self._tables.degree
        points, weights = gauss(tables.cell, degree + self._mesh.order)
        inside = weights * modes_at(tables.cell, degree, points).T @ self._bulges.at(points, 0)
        points, weights = gauss(tables.facet, degree + self._mesh.order)
        tests = weights * modes_at(tables.facet, degree, points).T
        sides = [tests @ self._bulges.at(X, 0) for X in on_facets(tables.cell, points)]
        return Forces(*map(self.on_owned_cells, (inside, np.stack(sides, axis=1))))

    def on_owned_cells(self, values: np.ndarray) -> np.ndarray:
        """Zero on the straight ones."""
        spread = np.zeros((self._mesh.num_owned, *values.shape[1:]))
        spread[self.rows] = values
        return spread

    def projected(self, numerator: Expr) -> np.ndarray:
        """The σ̂ of degree k, as (cell, mode, component), that is near to σ = `numerator`/det F."""
        tables, scales = self._tables, self._mesh.geometry.scales[self.rows]
        points, weights = gauss(tables.cell, 2 * tables.degree + self._mesh.order)
        inverses = np.linalg.inv(self._bulges.jacobians(points))
        own = inverses @ evaluate(self._mesh.domain, numerator, points, self.rows) @ inverses.mT
        values = scales[:, None, None] * np.tensordot(own, tables.components, ((2, 3), (1, 2)))
        return weights * modes_at(tables.cell, tables.degree, points).T @ values

    def distances(self, field: np.ndarray, numerator: Expr, degree: int) -> np.ndarray:
        """The weighted norm of det F σ less a polynomial of a degree, over the straight cell."""
        tables, scales = self._tables, self._mesh.geometry.scales[self.rows]
        points, weights = gauss(tables.cell, 2 * degree)
        given = as_components(tables.components, numerator)
        modes = weights * modes_at(tables.cell, degree, points).T
        modes = modes @ evaluate(self._mesh.domain, given, points, self.rows)

        rule = 2 * max(degree, tables.degree + 2 * (self._mesh.order - 1))
        (points, weights), basis = tables.rule(rule), tables.basis(rule)[0]
        whole, squares = modes_at(tables.cell, degree, points), np.zeros(len(self.rows))
        for chunk, bulges in self._chunks(len(points)):
            J = bulges.jacobians(points)
            own = np.tensordot(J @ self._values(basis, field[chunk]) @ J.mT, tables.components.T, 2)
            gaps = own / scales[chunk, None, None] - whole @ modes[chunk]
            squares[chunk] = ((gaps @ self._chords.compliance[chunk]) ** 2).sum(axis=2) @ weights
        return np.sqrt(scales * squares)

    def residual(self, field: np.ndarray, load: Forces, degree: int) -> tuple[Forces, Remainders]:
        """What a field leaves of a load of a degree: forces for the chords, and the rest.

        Collective.
        """
        tables, count = self._tables, len(self.rows)
        highest = max(degree, tables.degree + self._mesh.order - 1)
        chunks = [
            (
                rows,
                CurvedResidual(tables, self._chords.take(rows), bulges, field[rows], 2 * highest),
            )
            for rows, bulges in self._chunks(len(tables.rule(2 * highest).weights))
        ]
        left = np.zeros((count, tables.dim + 1, polynomials(tables.facet, highest).dim, tables.dim))
        left[:, :, : load.facets.shape[2]] = load.facets
        for rows, own in chunks:
            left[rows] -= own.tractions()
        forces = Forces(
            np.zeros_like(load.cut(tables).cells), left[:, :, : tables.facet_modes].copy()
        )

        # Beyond the degree k, the tractions of two curved neighbours nearly cancel.
        left[:, :, : tables.facet_modes] = 0
        sums = self._all.both_sides(self._mesh, self.on_owned_cells(left), highest)[self.rows]
        left, held = sums / self._curved_sides[..., None, None], self._chords.held[:, :, None]
        rest = Remainders(
            np.zeros(count), *(np.linalg.norm(left * mask, axis=(2, 3)) for mask in (~held, held))
        )
        for rows, own in chunks:
            moment = own.moment_of(left[rows] * ~held[rows])
            loads, rest.cells[rows] = own.inside(load.cells[rows], degree, moment)
            forces.cells[rows, : tables.load_modes] = loads
        return forces, rest

    def _values(self, basis: np.ndarray, field: np.ndarray) -> np.ndarray:
        return self._tables.matrices(basis @ field.reshape(len(field), basis.shape[1], -1))

    def _chunks(self, points: int) -> Iterator[tuple[slice, Bulges]]:
        step, (order, chords, nodal) = max(1, _POINTS // points), self._bulges
        for start in range(0, len(self.rows), step):
            chunk = slice(start, start + step)
            yield chunk, Bulges(order, chords[chunk], nodal[chunk])
