"""A Nédélec field's energy as a sum of squares, without its matrix.

E maps dofs to α^½ curl q and β^½ q at the quadrature points, scaled so that |E q|² is the energy.
Cells of one orientation share their tables, so E is a few dense products. At the degrees of the
majorant, all CG steps together cost less this way than assembling EᵀE once. On a
curved cell, each point has Piola maps of its own.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from estimators.approximations.eddy_energy import Energy
from meshes.parallel import shared_sum
from meshes.tagged import TaggedMesh
from numerics import reference
from numerics.forms import Expr, evaluate
from numerics.quadrature import gauss


class _Term(NamedTuple):
    """The curl or the value, on the cells in the order of `Sampling`."""

    points: np.ndarray
    weights: np.ndarray
    tables: list[np.ndarray]  # for each orientation, (dofs, points · 3)
    piola: np.ndarray  # (cells, 3, 3), acts on rows
    scales: np.ndarray  # (cells, points, 1)
    bends: np.ndarray  # (curved cells, points, 3, 3), acts on columns after `piola`


class Sampling:
    """E and Eᵀ. Vectors of dofs hold the owned ones; samples have shape (cells, points, 3)."""

    def __init__(self, mesh: TaggedMesh, V: fem.FunctionSpace, energy: Energy) -> None:
        self._mesh, self._space = mesh, V
        self._work = fem.Function(V).x
        mesh.domain.topology.create_entity_permutations()
        orientations = mesh.domain.topology.get_cell_permutation_info()[: mesh.num_owned]
        self._cells = np.argsort(orientations, kind="stable")
        kinds, starts, counts = np.unique(
            orientations[self._cells], return_index=True, return_counts=True
        )
        self._groups = [slice(a, a + n) for a, n in zip(starts, counts, strict=True)]
        self._dofs = V.dofmap.list[self._cells].astype(np.intp)
        self._owned = V.dofmap.index_map.size_local
        self._curved = np.flatnonzero(mesh.is_curved[self._cells])

        jacobians = mesh.geometry.jacobians[self._cells]
        determinants = mesh.geometry.determinants[self._cells, None, None]
        degree, size = V.ufl_element().degree, V.element.space_dimension
        transformations = np.tile(np.eye(size), (len(kinds), 1, 1))
        if len(kinds):
            V.element.T_apply(transformations.reshape(-1), kinds, size)

        def term(is_curl: bool, coefficient: Expr, piola: np.ndarray) -> _Term:
            order = degree - 1 if is_curl else degree
            points, weights = gauss(mesh.cell, 2 * order + energy.extra_quadrature)
            fields = (
                reference.curls(V.ufl_element()) if is_curl else reference.values(V.ufl_element())
            )
            table = fields(points)  # (point, dof, 3)
            factors = evaluate(mesh.domain, coefficient, points, self._cells)
            dx = weights * mesh.geometry.scales[self._cells, None]  # (cell, point)
            scales = np.sqrt(factors * dx)[:, :, None]
            tables = transformations @ table.swapaxes(0, 1).reshape(size, -1)
            bends = _bends(mesh, self._cells[self._curved], points, is_curl)
            return _Term(points, weights, list(tables), np.ascontiguousarray(piola), scales, bends)

        self._terms = (
            term(True, energy.alpha, jacobians.swapaxes(1, 2) / determinants),
            term(False, energy.beta, mesh.geometry.inverses(self._cells)),
        )

    def of(self, curl: Expr, value: Expr) -> np.ndarray:
        """The samples of any two fields, in the places of curl q and q."""
        samples = np.hstack(
            [
                term.scales * evaluate(self._mesh.domain, field, term.points, self._cells)
                for term, field in zip(self._terms, (curl, value), strict=True)
            ]
        )
        self._bend(samples, "cpij,cpj->cpi")
        return samples

    def forward(self, dofs: np.ndarray) -> np.ndarray:
        """E. Collective."""
        self._work.array[: self._owned] = dofs
        self._work.scatter_forward()
        local = self._work.array[self._dofs]
        samples = np.empty((len(local), sum(len(term.points) for term in self._terms), 3))
        for term, part in self._split(samples):
            for group, table in zip(self._groups, term.tables, strict=True):
                on_reference = (local[group] @ table).reshape(-1, len(term.points), 3)
                part[group] = term.scales[group] * (on_reference @ term.piola[group])
        self._bend(samples, "cpij,cpj->cpi")
        return samples

    def backward(self, samples: np.ndarray) -> np.ndarray:
        """Eᵀ. Collective."""
        local = np.zeros(self._dofs.shape)
        if len(self._curved):
            self._bend(samples := samples.copy(), "cpji,cpj->cpi")
        for term, part in self._split(samples):
            for group, table in zip(self._groups, term.tables, strict=True):
                on_reference = (term.scales[group] * part[group]) @ term.piola[group].swapaxes(1, 2)
                local[group] += on_reference.reshape(-1, table.shape[1]) @ table.T
        return self._summed(self._dofs, local)

    def block_inverse(self) -> sparse.csr_array:
        """The inverse of the diagonal blocks of EᵀE, one per edge, face and cell. Collective.

        The coefficients are averaged over each cell.
        """
        inverse = sparse.csr_array((self._owned, self._owned))
        for entity_dofs in map(np.array, self._space.ufl_element().entity_dofs):
            if width := entity_dofs.shape[1]:  # (entity, dof)
                dofs = self._dofs[:, entity_dofs]
                rows = self._blocks(entity_dofs)
                rows = np.stack([self._summed(dofs, rows[..., j]) for j in range(width)], axis=1)
                # An owned dof may lie on ghost cells alone, so list the entities of all cells.
                blocks = self._space.dofmap.list[:, entity_dofs].reshape(-1, width)
                blocks = blocks[np.unique(blocks[:, 0], return_index=True)[1]]
                blocks = blocks[blocks[:, 0] < self._owned]
                entries = blocks.repeat(width), np.tile(blocks, width).ravel()
                values = np.linalg.inv(rows[blocks]).ravel()
                inverse += sparse.csr_array((values, entries), shape=inverse.shape)
        return inverse

    def _blocks(self, entity_dofs: np.ndarray) -> np.ndarray:
        """Each cell's part of the blocks, with shape (cells, entities, width, width)."""
        blocks = np.zeros((len(self._cells), *entity_dofs.shape, entity_dofs.shape[1]))
        for term in self._terms:
            metric = term.piola @ term.piola.swapaxes(1, 2)
            bent = term.piola[self._curved, None] @ term.bends.mT  # (cell, point, 3, 3)
            metric[self._curved] = np.average(bent @ bent.mT, axis=1, weights=term.weights)
            metric *= (term.scales**2).sum(axis=1, keepdims=True) / term.weights.sum()
            for group, table in zip(self._groups, term.tables, strict=True):
                basis = table.reshape(len(table), -1, 3)[entity_dofs]
                products = np.einsum("eaqi,ebqj,q->ijeab", basis, basis, term.weights)
                blocks[group] += np.tensordot(metric[group], products, 2)
        return blocks

    def _bend(self, samples: np.ndarray, product: str) -> None:
        """Multiply the curved cells' samples by their `bends`, in place."""
        for term, part in self._split(samples):
            part[self._curved] = np.einsum(product, term.bends, part[self._curved])

    def _split(self, samples: np.ndarray) -> zip:
        parts = np.split(samples, [len(self._terms[0].points)], axis=1)
        return zip(self._terms, parts, strict=True)

    def _summed(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(dofs.ravel(), values.ravel(), len(self._work.array)).astype(float)
        return shared_sum(self._space.dofmap.index_map, sums)[: self._owned]


def _bends(mesh: TaggedMesh, cells: np.ndarray, points: np.ndarray, is_curl: bool) -> np.ndarray:
    """(det F)^½ times the Piola map from the straight cell: F/det F for curls, and else F⁻ᵀ."""
    F = mesh.jacobians_at(cells, points) @ mesh.geometry.inverses(cells)[:, None]
    roots = np.sqrt(np.linalg.det(F))[..., None, None]
    return F / roots if is_curl else np.linalg.inv(F).mT * roots
