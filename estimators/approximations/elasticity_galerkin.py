"""The continuous Galerkin problem of elasticity, which several loads can share."""

from typing import TYPE_CHECKING, Self

import ufl
from dolfinx import fem

from estimators.reconstruct.boundary_values import nodal_values
from meshes.parallel import largest
from numerics import measures
from numerics.forms import Expr
from numerics.linalg.rigid_multigrid import ACCURATE, rigid_multigrid
from numerics.linalg.solve import System, dirichlet_bc
from numerics.spaces import space, vector

if TYPE_CHECKING:
    from estimators.approximations.elasticity import ElasticityData

# The accuracy for a correction to a solution. It leaves less than a per cent of what that gains.
ROUGH = 0.02


class Galerkin:
    """(Cε(u), ε(v)) = ℓ(v) in P_degree, with the method's moduli. Collective.

    As a context, it frees its factorisation or preconditioner on exit.

    Attributes:
        v: The test function.
    """

    def __init__(self, data: "ElasticityData", degree: int, rtol: float = ACCURATE) -> None:
        self.degree, self._mesh = degree, data.mesh
        self._space = V = space(data.mesh, vector("P", data.mesh, degree))
        self.v = ufl.TestFunction(V)
        stiffness = largest(data.mesh.comm, data.bulk_cells / data.mu_cells)
        iterative = rigid_multigrid(data.mesh, V, stiffness, rtol)
        self._system = System(self.work_of(data.hooke(ufl.TrialFunction(V))), iterative)

    def work_of(self, sigma: Expr, quadrature: int | None = None) -> ufl.Form:
        """(σ, ε(v)), by default with a rule for polynomials."""
        return ufl.inner(sigma, ufl.sym(ufl.grad(self.v))) * measures.dx(self._mesh, quadrature)

    def solve(self, data: "ElasticityData", load: ufl.Form, *, lifted: bool = True) -> fem.Function:
        """The u with these data's u_D at the nodes, or else with zero."""
        values, fixed = nodal_values(self._mesh, self._space, data.dirichlet)
        if not lifted:
            values.x.array[:] = 0
        return self._system.solve(load, [dirichlet_bc(values, fixed)])

    def free(self) -> None:
        """A later solve starts afresh."""
        self._system.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()
