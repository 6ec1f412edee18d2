"""One solve in P2, after which forces vanish on that space, as the patches need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from estimators.reconstruct.boundary_data import value_traces
from estimators.reconstruct.boundary_values import nodal_values
from estimators.reconstruct.stress.cells import Forces, SplitCells
from estimators.reconstruct.stress.moduli import Moduli
from estimators.reconstruct.stress.polynomials import projected
from meshes.parallel import largest
from meshes.tagged import TaggedMesh
from numerics import measures, reference
from numerics.forms import Expr
from numerics.linalg.rigid_multigrid import rigid_multigrid
from numerics.linalg.solve import System, dirichlet_bc
from numerics.spaces import cellwise, from_rows, polynomials, space, vector
from problems.conditions import Dirichlet


class Correction:
    """The Galerkin problem on the cells' chords, for a mesh seen pulled back. Collective."""

    def __init__(
        self, mesh: TaggedMesh, cells: SplitCells, moduli: Moduli, supports: Sequence[Dirichlet]
    ) -> None:
        self._mesh, self._cells, self._moduli = mesh, cells, moduli
        V = space(mesh, vector("P", mesh, 2))
        self._bcs = [
            dirichlet_bc(*nodal_values(mesh, V, [replace(c, is_zero=True) for c in supports]))
        ]
        self._v, owned = ufl.TestFunction(V), slice(mesh.num_owned)
        self._to_chords = None
        if mesh.curving:
            self._to_chords = cellwise(mesh, mesh.geometry.jacobians[owned] @ cells.inverses)
        weighted = moduli.scaled(cells.scales / mesh.geometry.scales[owned])
        stress = weighted.stress(mesh, self._strain(ufl.TrialFunction(V)))
        stiffness = largest(mesh.comm, moduli.bulk / moduli.shear) * 2 / mesh.dim
        self.system = System(
            ufl.inner(stress, self._strain(self._v)) * measures.dx(mesh),
            rigid_multigrid(mesh, V, stiffness),
        )

    def stress(self, forces: Forces) -> np.ndarray:
        """The field Cε(r), for the r with (Cε(r), ε(v)) = ℓ(v) on P2."""
        mesh, tables = self._mesh, self._cells.tables
        modes = polynomials(mesh.cell, 2)
        traces = value_traces(mesh.cell, tables.degree, reference.values(modes))
        moments = forces.cells[:, : modes.dim] + (traces.mT @ forces.facets).sum(axis=1)
        moments /= mesh.geometry.scales[: mesh.num_owned, None, None]
        load = from_rows(mesh, polynomials(mesh.cell, 2, (mesh.dim,)), moments)
        r = self.system.solve(ufl.dot(load, self._v) * measures.dx(mesh), self._bcs)
        stress = self._moduli.stress(mesh, self._strain(r))
        return self._cells.embedded(projected(mesh, tables, stress, 1, 1), 1)

    def _strain(self, v: fem.Function) -> Expr:
        return ufl.sym(ufl.grad(v) if self._to_chords is None else ufl.grad(v) * self._to_chords)
