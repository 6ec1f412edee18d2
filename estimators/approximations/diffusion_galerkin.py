"""The continuous Galerkin problem on one mesh, which a solution shares with its adjoints."""

import ufl
from dolfinx import fem

from estimators.approximations.diffusion_data import DiffusionData
from estimators.reconstruct.boundary_values import nodal_values
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import System, dirichlet_bc
from numerics.spaces import element, one_dof_each, space


class Galerkin:
    """a(u, v) = ℓ(v) in P_p, or Q_p on rectangles. Collective.

    Attributes:
        v: The test function.
        system: Holds the factorisation or the preconditioner, until it is freed.
    """

    def __init__(self, data: DiffusionData) -> None:
        self._space = V = space(data.mesh, element("P", data.mesh.cell, data.degree))
        self.v = ufl.TestFunction(V)
        self.system = System(data.energy(ufl.TrialFunction(V), self.v), multigrid(data.mesh, V))

    def solve(self, data: DiffusionData, load: ufl.Form) -> fem.Function:
        """The u with these data's u_D at the nodes, and zero at one node of each floating part."""
        values, fixed = nodal_values(data.mesh, self._space, data.dirichlet)
        fixed[one_dof_each(data.mesh, data.problem.floating, self._space.dofmap)] = True
        return self.system.solve(load, [dirichlet_bc(values, fixed)])
