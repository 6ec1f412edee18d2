"""The symmetric fields in H(div) that are P_k on each part of the split reference cell.

Part s is the cone from the centroid over facet s. A field is a flat array (part, mode, component),
in polynomials that are orthonormal on each part, times an orthonormal basis of symmetric matrices.
"""

import functools
import itertools
from functools import cached_property

import basix
import numpy as np
import scipy.linalg

from numerics import reference
from numerics.quadrature import Rule, facet_type, gauss, on_facets
from numerics.spaces import polynomials, tabulated

# Singular values of the constraints are either rounding, or far above this share of the largest.
_RANK = 1e-10


def modes_at(cell: basix.CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials as (point, mode)."""
    return tabulated(polynomials(cell, degree), 0, points)[0]


class SplitTables:
    """Matrices act on rows: `field @ loads` is the field's load.

    A load is an array (mode, axis) of degree k − 1, and tractions σn dS/dξ are (facet, mode, axis)
    of degree k. Any load and tractions that balance each other belong to some field.

    Attributes:
        components: The basis (component, i, j).
        loads: −div σ, projected.
        tractions: σn.
        particular: From a load to some field that has it.
        solenoidal: An orthonormal basis of the fields without load, the bubbles first.
        bubbles: The number of those, which have no tractions either.
        lifting: From tractions that are in balance to a field without load that has them.
    """

    def __init__(self, cell: basix.CellType, degree: int) -> None:
        self.cell, self.degree, self.facet = cell, degree, facet_type(cell)
        vertices = basix.geometry(cell)
        self.dim = dim = vertices.shape[1]
        self._centre = vertices.mean(axis=0)
        self._axes = vertices[basix.topology(cell)[-2]] - self._centre  # (part, ξ, axis)
        self._embeddings: dict[int, np.ndarray] = {}
        self.components = _symmetric_basis(dim)
        self.num_modes = (dim + 1) * polynomials(cell, degree).dim
        self.size = self.num_modes * len(self.components)
        self.load_modes = polynomials(cell, degree - 1).dim
        self.facet_modes = polynomials(self.facet, degree).dim

        facets = vertices[basix.topology(cell)[-2]]
        self.tractions = np.hstack([self._traction(s, facets[s]) for s in range(dim + 1)])
        by_part = self._loads_by_part()
        embedded = np.kron(self._embedding(degree - 1, degree - 1), np.eye(dim))
        self.loads = by_part @ embedded.T

        constraints = np.hstack([by_part, *self._jumps()])
        self.particular = embedded @ np.linalg.pinv(constraints, _RANK)[: by_part.shape[1]]
        free = scipy.linalg.null_space(constraints.T, _RANK).T
        directions, strengths, _ = np.linalg.svd(free @ self.tractions)
        self.solenoidal = directions.T[::-1] @ free
        self.bubbles = len(free) - np.count_nonzero(strengths > _RANK * strengths[0])
        self.lifting = np.linalg.pinv(free @ self.tractions, _RANK) @ free

    def matrices(self, components: np.ndarray) -> np.ndarray:
        """From (…, component) to (…, i, j)."""
        return np.tensordot(components, self.components, 1)

    def rule(self, degree: int) -> Rule:
        """Gauss's on each part in turn."""
        points, weights = gauss(self.cell, degree)
        on_parts = (self._centre + points @ self._axes).reshape(-1, self.dim)
        return Rule(on_parts, np.tile(weights, self.dim + 1) / (self.dim + 1))

    def basis(self, degree: int, derivatives: int = 0) -> np.ndarray:
        """The modes of all parts on `rule(degree)`, as (derivative, point, mode)."""
        points = np.split(self.rule(degree).points, self.dim + 1)
        tables = [self._on_part(s, own, derivatives) for s, own in enumerate(points)]
        return np.array([scipy.linalg.block_diag(*each) for each in zip(*tables, strict=True)])

    def embedding(self, degree: int) -> np.ndarray:
        """The products (mode of a degree on the whole cell, mode of the split)."""
        if degree not in self._embeddings:
            self._embeddings[degree] = self._embedding(degree, self.degree)
        return self._embeddings[degree]

    @cached_property
    def masses(self) -> np.ndarray:
        """The R_k (k, i, j) of `solenoidal`, as in `reference.tensors`."""
        fields = self.solenoidal.reshape(len(self.solenoidal), self.num_modes, -1)
        products = [
            fields[..., i] @ fields[..., j].T * (1 if i < j else 0.5)
            for i, j in zip(*np.triu_indices(len(self.components)), strict=True)
        ]
        return np.array([product + product.T for product in products])

    @cached_property
    def of_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """From a vector field (mode × axis) on the whole cell, of degree k: −div, and the flux."""
        points, weights = gauss(self.cell, 2 * self.degree)
        table = tabulated(polynomials(self.cell, self.degree), 1, points)
        loads = -np.einsum("q,aqm,qn->man", weights, table[1:], table[0, :, : self.load_modes])
        points, weights = gauss(self.facet, 2 * self.degree)
        tests = weights[:, None] * modes_at(self.facet, self.degree, points)
        traces = [modes_at(self.cell, self.degree, X).T for X in on_facets(self.cell, points)]
        fluxes = np.einsum("fmn,fa->mafn", traces @ tests, self.normals)
        return loads.reshape(-1, self.load_modes), fluxes.reshape(-1, np.prod(fluxes.shape[2:]))

    @cached_property
    def normals(self) -> np.ndarray:
        """n dS/dξ on each facet."""
        axes = self._axes[:, 1:] - self._axes[:, :1]
        scales = np.sqrt(np.linalg.det(axes @ axes.mT))
        return scales[:, None] * basix.cell.facet_outward_normals(self.cell)

    @cached_property
    def cell_hats(self) -> np.ndarray:
        """(vertex, mode, mode of degree k): times the hat function, projected onto the loads."""
        points, weights = gauss(self.cell, 2 * self.degree)
        modes = modes_at(self.cell, self.degree, points)
        lower = modes[:, : self.load_modes]
        return np.einsum("q,qa,qm,qn->amn", weights, self._hats(points), lower, modes)

    @cached_property
    def facet_hats(self) -> np.ndarray:
        """(vertex, facet, mode, mode): the same on the facets."""
        points, weights = gauss(self.facet, 2 * self.degree + 1)
        modes = modes_at(self.facet, self.degree, points)
        hats = np.array([self._hats(X) for X in on_facets(self.cell, points)])
        return np.einsum("q,fqa,qm,qn->afmn", weights, hats, modes, modes)

    def on_facets(self, points: np.ndarray) -> np.ndarray:
        """The modes of each part on its facet of the cell, as (facet, point, mode of the part)."""
        return np.array([self._on_part(*own)[0] for own in enumerate(on_facets(self.cell, points))])

    def _hats(self, points: np.ndarray) -> np.ndarray:
        return reference.values(reference.lagrange(self.cell, 1))(points)[..., 0]

    def _embedding(self, degree: int, on_parts: int) -> np.ndarray:
        """The same for the modes of the parts up to a degree."""
        points, weights = self.rule(rule := degree + self.degree)
        count = polynomials(self.cell, on_parts).dim
        parts = self.basis(rule)[0].reshape(len(points), self.dim + 1, -1)[..., :count]
        return weights * modes_at(self.cell, degree, points).T @ parts.reshape(len(points), -1)

    def _on_part(self, part: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """Its modes at points of the cell, and their derivatives in X."""
        inverse = np.linalg.inv(self._axes[part])
        own = (points - self._centre) @ inverse
        table = np.sqrt(self.dim + 1) * tabulated(polynomials(self.cell, self.degree), 1, own)
        table[1:] = np.tensordot(inverse, table[1:], 1)
        return table[: 1 + derivatives * self.dim]

    def _loads_by_part(self) -> np.ndarray:
        """(field, part × mode × axis): −div σ in full."""
        weights, basis = self.rule(2 * self.degree).weights, self.basis(2 * self.degree, 1)
        tests = basis[0].reshape(len(weights), self.dim + 1, -1)[..., : self.load_modes]
        slopes = basis[1:].mT @ (weights[:, None] * tests.reshape(len(weights), -1))
        return -np.einsum("jmn,cij->mcni", slopes, self.components).reshape(self.size, -1)

    def _traction(self, part: int, corners: np.ndarray) -> np.ndarray:
        """(field, mode × axis): σn dS/dξ on a facet of a part, with the part's outward normal."""
        points, weights = gauss(self.facet, 2 * self.degree)
        axes = corners[1:] - corners[0]
        normal = scipy.linalg.null_space(axes)[:, 0] * np.sqrt(np.linalg.det(axes @ axes.T))
        inside = self._centre + self._axes[part].sum(axis=0) / (self.dim + 1)
        normal *= np.sign(normal @ (corners[0] - inside))
        traces = np.zeros((self.dim + 1, self.num_modes // (self.dim + 1), self.facet_modes))
        own = self._on_part(part, corners[0] + points @ axes)[0]
        traces[part] = weights * own.T @ modes_at(self.facet, self.degree, points)
        return np.einsum("smn,ci->smcni", traces, self.components @ normal).reshape(self.size, -1)

    def _jumps(self) -> list[np.ndarray]:
        """Those of σn between each pair of parts."""
        jumps = []
        for pair in itertools.combinations(range(self.dim + 1), 2):
            between = np.vstack([self._centre, np.delete(basix.geometry(self.cell), pair, axis=0)])
            jumps.append(self._traction(pair[0], between) + self._traction(pair[1], between))
        return jumps


split_tables = functools.cache(SplitTables)


@functools.cache
def turn_table(facet: basix.CellType, degree: int) -> np.ndarray:
    """From a facet's modes to those for another order of its vertices, by `turn_of` that."""
    (points, weights), vertices = gauss(facet, 2 * degree), basix.geometry(facet)
    modes = weights * modes_at(facet, degree, points).T
    turns = np.zeros((len(vertices) ** len(vertices), len(modes), len(modes)))
    for order in map(np.array, itertools.permutations(range(len(vertices)))):
        corners = vertices[order]
        own = corners[0] + points @ (corners[1:] - corners[0])
        turns[turn_of(order)] = modes @ modes_at(facet, degree, own)
    return turns


def turn_of(orders: np.ndarray) -> np.ndarray:
    """A number for each order (…, vertex) of a facet's vertices."""
    count = orders.shape[-1]
    return orders @ count ** np.arange(count)


def _symmetric_basis(dim: int) -> np.ndarray:
    rows, columns = np.triu_indices(dim)
    basis = np.zeros((len(rows), dim, dim))
    entries = np.where(rows == columns, 1, np.sqrt(0.5))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = (
        entries
    )
    return basis
