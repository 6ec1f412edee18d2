"""Fields that are continuous within each region, as arrays with shape (nodes, components)."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from estimators.estimate import Stress
from meshes.tagged import TaggedMesh
from numerics.linalg.solve import Iterative, solve_system
from numerics.nodal import Nodes
from numerics.projection import project_polynomial
from numerics.spaces import Element, element, from_rows, polynomials, rows, tabulated

# Scaled by its diagonal, a mass matrix is well conditioned on every mesh.
_MASS_SOLVER = Iterative(
    {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_rtol": 1e-10}
)


@dataclass(frozen=True)
class Recovery:
    """A stress σ_h, and the space Q_h in which it is recovered. Every property is collective."""

    mesh: TaggedMesh
    stress: Stress

    @property
    def degree(self) -> int:
        return max(1, self.stress.degree)

    @property
    def quadrature(self) -> int:
        """The quadrature degree for the norm."""
        return 2 * self.degree + (0 if self.stress.exponent == 2 else 2)

    @property
    def lagrange(self) -> Element:
        return element("P", self.mesh.cell, self.degree)

    @cached_property
    def nodes(self) -> Nodes:
        """The Lagrange nodes, with one copy for each region that touches them."""
        nodes = Nodes.of(self.mesh, self.lagrange)
        if len(self.mesh.region_tags) == 1:
            return nodes
        labels = np.searchsorted(self.mesh.region_tags, self.mesh.regions[: self.mesh.num_owned])
        return nodes.split(labels)

    @cached_property
    def broken(self) -> fem.Function:
        """σ_h as a polynomial. Projecting it never samples a coefficient on a facet."""
        return project_polynomial(self.mesh, self.stress.value, self.degree, self.degree)

    @cached_property
    def values(self) -> np.ndarray:
        """σ_h at the nodes of each owned cell, with shape (cells, nodes, components)."""
        shape = (len(self._modes), int(np.prod(self.stress.value.ufl_shape)))
        return self._modes @ rows(self.broken)[: self.mesh.num_owned].reshape(-1, *shape)

    @cached_property
    def averaged(self) -> np.ndarray:
        """Zσ_h."""
        return self.nodes.average(self.values, self.mesh.geometry.volumes[: self.mesh.num_owned])

    def projected(self) -> np.ndarray:
        """The L² projection of σ_h. It is solved for as a change of Zσ_h, which is small."""
        scales = self.mesh.geometry.scales[: self.mesh.num_owned, None, None]
        # The modes are orthonormal on the reference cell.
        mass = scales * np.linalg.inv(self._modes @ self._modes.T)
        loads = self.nodes.sum(mass @ (self.values - self.averaged[self.nodes.of_cells]))
        solver = partial(solve_system, definite=True, iterative=_MASS_SOLVER)
        with self.nodes.matrix(mass) as matrix:
            changes = [self.nodes.solve(matrix, load, solver) for load in loads.T]
        return self.averaged + np.column_stack(changes)

    def field(self, tau: np.ndarray) -> fem.Function:
        """The function with these nodal values."""
        coefficients = np.linalg.inv(self._modes) @ tau[self.nodes.of_cells]
        return from_rows(self.mesh, self.broken.ufl_element(), coefficients)

    @cached_property
    def _modes(self) -> np.ndarray:
        """The orthonormal polynomials (columns) at the Lagrange nodes (rows)."""
        modes = polynomials(self.mesh.cell, self.degree)
        return tabulated(modes, 0, self.lagrange.basix_element.points)[0]
