"""The continuous potential s_h = Σ_a s_a. Ern and Vohralík (2015), Construction 3.8.

    s_a = argmin |||I(ψ_a v) − s||| over continuous P_(p+1) on the patch,

with s = 0 on the patch's outer boundary and I(ψ_a u_D) on Γ_D. Here v is a given
discontinuous function, and I interpolates in P_(p+1), so that a continuous v is reproduced.
In the norm's term on the boundary, other values may stand for those of v.
"""

import functools
from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem

from estimators.reconstruct.boundary_data import FacetMoments, trace_on, value_traces
from estimators.reconstruct.boundary_values import nodal_values
from estimators.reconstruct.facet_terms import with_facet_masses
from estimators.reconstruct.inputs import Weight
from meshes.tagged import TaggedMesh
from numerics import reference
from numerics.patches.solver import PatchProblem
from numerics.patches.space import potential_space
from numerics.patches.weights import contract, facet_bits, gradient_weights
from numerics.spaces import from_rows, polynomials, rows, space
from problems.conditions import Dirichlet, tags_of


def energy_problem(
    mesh: TaggedMesh, degree: int, weight: Weight, dirichlet: Sequence[Dirichlet]
) -> PatchProblem:
    """(K∇u, ∇v) + (d u, v) + (h u, v)_Γ on Lagrange functions that vanish on Γ_D."""
    weights = gradient_weights(mesh, weight.K)
    if weight.d is not None:
        masses = weight.d * mesh.geometry.scales
        weights = np.column_stack([weights, masses[: mesh.num_owned]])
    patch_space = potential_space(mesh.cell, degree, mass=weight.d is not None)
    problem = PatchProblem(mesh, patch_space, weights, facet_bits(mesh, tags_of(dirichlet)))
    return with_facet_masses(problem, weight.h)


class PotentialPatches:
    """For a v in the basis of `polynomials`. Arrays have a row per owned cell. Collective.

    `boundary`, of v's degree, stands for v on its facets.
    """

    def __init__(
        self,
        mesh: TaggedMesh,
        broken: fem.Function,
        weight: Weight,
        dirichlet: Sequence[Dirichlet],
        boundary: FacetMoments | None = None,
    ) -> None:
        self._broken, self._boundary, self._h = broken, boundary, weight.h
        self.mesh, self._degree = mesh, broken.ufl_element().degree
        self.problem = energy_problem(mesh, self._degree, weight, dirichlet)
        to_nodes, self._hats = _nodal_tables(mesh.cell, self._degree)

        # The patches work on v minus the function that has u_D's values at the nodes of Γ_D.
        self._lifting: np.ndarray | float = 0.0
        if not all(condition.is_zero for condition in dirichlet):
            V = space(mesh, self.problem.space.element)
            lifting, _ = nodal_values(mesh, V, dirichlet)
            self._lifting = lifting.x.array[V.dofmap.list[: mesh.num_owned]]
        self._values = rows(broken)[: mesh.num_owned] @ to_nodes - self._lifting

    def function(self) -> fem.Function:
        """s_h. It is continuous, though held cell by cell."""
        coefficients = self.problem.solve(self._loads()) + self._lifting
        return from_rows(
            self.mesh, reference.lagrange(self.mesh.cell, self._degree, broken=True), coefficients
        )

    def mismatches(self) -> np.ndarray:
        """I(ψ_a v) − s_a as (cell, vertex, dof)."""
        return self._values[:, None] * self._hats - self.problem.solve(self._loads(), separate=True)

    def _loads(self) -> np.ndarray:
        patch_space = self.problem.space
        table = patch_space.on_support(patch_space.tensors[:, :, None] * self._hats.T[:, :, None])
        loads = contract(self.problem.weights, table, self._values)
        if self._boundary is not None and self._h is not None:
            # (h I(ψ_a (boundary − v)), φ)_F
            facets, degree, found = self._boundary
            traces = value_traces(self.mesh.cell, degree, reference.values(patch_space.element))
            gap = found.coefficients - trace_on(facets, self._broken, degree)
            at_nodes = (np.linalg.pinv(traces, 1e-10)[facets.local] @ gap).mT  # (facet, 1, dof)
            terms = (at_nodes * self._hats) @ (traces.mT @ traces)[facets.local]
            terms *= self._h.masses[facets.cells, facets.local, None, None]
            np.add.at(loads, facets.cells, patch_space.on_support(terms))
        return loads


@functools.cache
def _nodal_tables(cell: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The values at the nodes of `polynomials`, and of the hat functions."""
    nodal = reference.lagrange(cell, degree)
    to_nodes, hats = (
        reference.interpolation(nodal, reference.values(source)).T
        for source in (polynomials(cell, degree), reference.lagrange(cell, 1))
    )
    return to_nodes, hats
