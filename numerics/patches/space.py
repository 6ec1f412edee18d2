"""The unknowns of a patch problem, and its reference tensors in every orientation of a cell."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg

from numerics import reference, spaces
from numerics.spaces import Element


class Layout(NamedTuple):
    """What one cell adds to the patch of each of its vertices.

    Attributes:
        entities: The cell's vertices, edges and faces that have unknowns there: (vertex, i).
        counts: How many unknowns each of them has: (i,).
        fixed_by: The bits of the facets that fix each of them, if fixed themselves: (vertex, i).
        bubbles: The number of unknowns inside the cell. They come last.
        grounded: Whether the patch's first entity is fixed if no other is.
    """

    entities: np.ndarray
    counts: np.ndarray
    fixed_by: np.ndarray
    bubbles: int
    grounded: bool


@dataclass(frozen=True, eq=False)
class PatchSpace:
    """A conforming space on each vertex patch, with a symmetric positive bilinear form.

    Attributes:
        element: The conforming element.
        tensors: The reference tensors (k, i, j), or (vertex, k, i, j) if they depend on the vertex.
        free_boundary: Leave the patch's outer boundary free, where the functions else vanish.
        seminorm: Set if the form ignores constants or, for Nédélec elements, gradients.
    """

    element: Element
    tensors: np.ndarray
    free_boundary: bool = False
    seminorm: bool = False
    _oriented: dict[int, tuple[np.ndarray, ...]] = field(default_factory=dict, init=False)

    @property
    def is_singular(self) -> bool:
        """Whether fixing one entity leaves a kernel: the gradients of the outer hat functions."""
        return self.free_boundary and self._has_gradients

    @functools.cached_property
    def layout(self) -> Layout:
        topology = basix.topology(self.element.cell_type)
        entities = [entity for of_dim in topology[:-1] for entity in of_dim]
        counts = np.array([len(dofs) for dofs in self._kept[:-1]])
        carriers = np.flatnonzero(counts)
        # (vertex a, i): functions that vanish on the outer boundary live on the entities through a.
        used = np.array(
            [
                [e for e in carriers if self.free_boundary or a in entities[e]]
                for a in range(len(topology[0]))
            ]
        )
        through = reference.facets_through(self.element.cell_type)
        fixed_by = through[used] & through[: len(used), None]
        grounded = self.seminorm and (self.free_boundary or self._has_gradients)
        return Layout(used, counts[used[0]], fixed_by, len(self._kept[-1]), grounded)

    def on_support(self, values: np.ndarray) -> np.ndarray:
        """Of values (…, vertex, dof), those of the dofs that each vertex's patch uses."""
        dofs = [entity for of_dim in self.element.entity_dofs for entity in of_dim]
        support = [[dof for e in (*used, -1) for dof in dofs[e]] for used in self.layout.entities]
        return np.ascontiguousarray(values[..., np.arange(len(support))[:, None], support])

    def tables(self, orientations: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The patch's basis (orientation, vertex, unknown, dof) and tensors (…, k, unknown²)."""
        for info in set(orientations) - self._oriented.keys():
            self._oriented[info] = self._orient(info)
        basis, tensors = zip(*(self._oriented[info] for info in orientations), strict=True)
        return np.array(basis), np.array(tensors)

    def _orient(self, info: int) -> tuple[np.ndarray, ...]:
        size = self.element.dim
        transformation = np.eye(size)
        self.element.basix_element.T_apply(transformation.reshape(-1), size, info)
        unknowns = [
            [dof for e in (*used, -1) for dof in self._kept[e]] for used in self.layout.entities
        ]
        basis = transformation[unknowns]
        tensors = basis[:, None] @ self.tensors @ basis[:, None].swapaxes(2, 3)
        return basis, tensors.reshape(*tensors.shape[:2], -1)

    @property
    def _has_gradients(self) -> bool:
        return self.seminorm and self.element.basix_element.family == basix.ElementFamily.N1E

    @functools.cached_property
    def _kept(self) -> list[list[int]]:
        """The dofs of each entity, without one for each gradient of that entity's bubbles."""
        dofs = self.element.entity_dofs
        if not self._has_gradients:
            return [entity for of_dim in dofs for entity in of_dim]
        scalar = reference.lagrange(self.element.cell_type, self.element.degree)
        gradients = reference.interpolation(self.element, reference.gradients(scalar))
        kept = []
        for of_dim, scalar_dofs in zip(dofs, scalar.entity_dofs, strict=True):
            block = gradients[np.ix_(of_dim[0], scalar_dofs[0])]
            dropped = []
            if block.size:
                _, _, pivots = scipy.linalg.qr(block.T, pivoting=True)
                dropped = pivots[: block.shape[1]]
            kept += [np.delete(entity, dropped).astype(int).tolist() for entity in of_dim]
        return kept


@functools.cache
def potential_space(
    cell: basix.CellType, degree: int, *, mass: bool, free_boundary: bool = False
) -> PatchSpace:
    """Lagrange functions with (K∇u, ∇v); with `mass`, a last tensor adds (d u, v)."""
    element = reference.lagrange(cell, degree)
    tensors = [reference.tensors(cell, degree, reference.gradients(element))]
    if mass:
        tensors.append(reference.tensors(cell, degree, reference.values(element)))
    return PatchSpace(element, np.concatenate(tensors), free_boundary, seminorm=not mass)


@functools.cache
def stream_space(cell: basix.CellType, degree: int, *, free_boundary: bool = False) -> PatchSpace:
    """The functions whose curls are the divergence-free fields of RT_degree, with (K⁻¹σ, τ)."""
    element = reference.stream_element(cell, degree)
    tensors = reference.tensors(cell, degree + 1, reference.curls(element))
    return PatchSpace(element, tensors, free_boundary, seminorm=True)


@functools.cache
def divergence_space(cell: basix.CellType, degree: int) -> PatchSpace:
    """The fields of RT_degree with (K⁻¹σ, τ) and, in the last tensor, (div σ, div τ)."""
    element = spaces.element("RT", cell, degree + 1, basix.LagrangeVariant.legendre)
    forms = reference.values(element), reference.divergences(element)
    return PatchSpace(
        element, np.concatenate([reference.tensors(cell, degree + 1, f) for f in forms])
    )
