"""Continuous Lagrange elements for diffusion."""

import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from estimators.reconstruct.boundary_values import nodal_values
from meshes.tagged import TaggedMesh
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import dirichlet_bc, solve_forms
from numerics.spaces import element, num_dofs, space
from problems.equations.poisson import Diffusion
from solvers.methods.diffusion.floating import centred, pins


def poisson_lagrange(problem: Diffusion, mesh: TaggedMesh, degree: int) -> DiffusionApproximation:
    """P_p, or Q_p on rectangles, with u_D interpolated at the nodes."""
    data = DiffusionData(problem, mesh, degree)
    V = space(mesh, element("P", mesh.cell, degree))
    values, fixed = nodal_values(mesh, V, data.dirichlet)
    bcs = [dirichlet_bc(values, fixed), *pins(data, V)]
    a, L = primal_forms(data, V)
    u = centred(data, solve_forms(a, L, bcs, definite=True, iterative=multigrid(mesh, V)))
    return DiffusionApproximation.from_potential(data, Kind.CONFORMING, u, num_dofs(V))


def primal_forms(data: DiffusionData, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """(K∇u, ∇v) + (d u, v) + (h u, v)_Γ_R = (f, v) + (g, v)_Γ_N + (q, v)_Γ_R, cell by cell."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return data.energy(u, v), data.load(v)
