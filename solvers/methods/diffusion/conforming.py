"""Continuous Lagrange elements for diffusion."""

from dataclasses import replace

import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from estimators.approximations.diffusion_galerkin import Galerkin
from meshes.tagged import TaggedMesh
from numerics.spaces import num_dofs
from problems.equations.poisson import Diffusion
from solvers.methods.diffusion.floating import centred


def poisson_lagrange(problem: Diffusion, mesh: TaggedMesh, degree: int) -> DiffusionApproximation:
    """P_p, or Q_p on rectangles, with u_D interpolated at the nodes."""
    data = DiffusionData(problem, mesh, degree)
    galerkin = Galerkin(data)
    u = centred(data, galerkin.solve(data, data.load(galerkin.v)))
    if not problem.quantities:
        galerkin.system.free()
    dofs = num_dofs(u.function_space)
    approximation = DiffusionApproximation.from_potential(data, Kind.CONFORMING, u, dofs)
    return replace(approximation, galerkin=galerkin)


def primal_forms(data: DiffusionData, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """(K∇u, ∇v) + (d u, v) + (h u, v)_Γ_R = (f, v) + (g, v)_Γ_N + (q, v)_Γ_R, cell by cell."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return data.energy(u, v), data.load(v)
