"""What a split field leaves of a load on curved cells.

It carries the load −div(J σ̂) and the tractions J σ̂ n. Those are polynomials, but of a higher degree
than the cell's chord can take.
"""

from typing import NamedTuple

import numpy as np

from estimators.reconstruct.stress.cells import SplitCells, motions_on
from estimators.reconstruct.stress.tables import SplitTables, modes_at
from meshes.bending import Bulges
from numerics.quadrature import gauss, on_facets
from numerics.rigid import rigid_motions


class CurvedResidual(NamedTuple):
    """Some curved cells with a field, and the degree of a rule that is exact for all squares."""

    tables: SplitTables
    chords: SplitCells
    bulges: Bulges
    field: np.ndarray
    rule: int

    def tractions(self) -> np.ndarray:
        """J σ̂ n in full, as (cell, facet, mode of half the rule's degree, axis)."""
        tables, (points, weights) = self.tables, gauss(self.tables.facet, self.rule)
        by_part = self.field.reshape(len(self.field), tables.dim + 1, -1, len(tables.components))
        stresses = tables.matrices(tables.on_facets(points) @ by_part)
        J = np.stack([self.bulges.jacobians(X) for X in on_facets(tables.cell, points)], axis=1)
        values = (J @ (stresses @ tables.normals[:, None, :, None]))[..., 0]
        return weights * modes_at(tables.facet, self.rule // 2, points).T @ values

    def moment_of(self, tractions: np.ndarray) -> np.ndarray:
        """That of any such tractions, as (cell, rotation)."""
        tables, (points, weights) = self.tables, gauss(self.tables.facet, self.rule)
        values = weights[:, None] * modes_at(tables.facet, self.rule // 2, points) @ tractions
        turning = np.stack([self._rotations(X) for X in on_facets(tables.cell, points)], axis=1)
        return np.einsum("cfqa,cfqai->ci", values, turning)

    def inside(self, load: np.ndarray, degree: int, moment: np.ndarray) -> tuple[np.ndarray, ...]:
        """f + div(J σ̂) projected, and the norm of its rest.

        A couple moves from the second to the first, so that the rest balances a further moment.
        """
        tables, (points, weights) = self.tables, self.tables.rule(self.rule)
        basis, modes = tables.basis(self.rule, 1), modes_at(tables.cell, degree, points)
        by_mode = self.field.reshape(len(self.field), 1, basis.shape[2], -1)
        values = tables.matrices(basis @ by_mode)  # (cell, derivative, point, i, j)
        left = modes @ load + np.einsum("cqiab,cqab->cqi", self.bulges.at(points, 2), values[:, 0])
        divergences = np.einsum("cbqab->cqa", values[:, 1:])
        left += np.einsum("cqia,cqa->cqi", self.bulges.jacobians(points), divergences)

        kept = modes[:, : tables.load_modes]
        loads = weights * kept.T @ left
        # The rest has no net force, but a moment, since the rotations are no longer affine.
        turning = weights[:, None, None] * self._rotations(points)
        moment = moment + np.einsum("cqa,cqai->ci", left - kept @ loads, turning)
        corners = self.chords.corners - self.chords.corners.mean(axis=1, keepdims=True)
        couples = motions_on(tables.cell, corners)[..., tables.dim :]
        couples[:, 0] = 0
        at_points = np.einsum("qm,cmaj->cqaj", modes[:, : tables.dim + 1], couples)
        gram = np.einsum("cqai,cqaj->cij", turning, at_points)
        strengths = np.linalg.solve(gram, moment[..., None])
        loads[:, : tables.dim + 1] += (couples @ strengths[:, None])[..., 0]
        return loads, np.sqrt(((left - kept @ loads) ** 2).sum(axis=2) @ weights)

    def _rotations(self, points: np.ndarray) -> np.ndarray:
        """About the first vertex, as (cell, point, axis, rotation)."""
        positions = points @ self.bulges.chords.mT + self.bulges.at(points, 0)
        return rigid_motions(positions)[..., self.tables.dim :]
