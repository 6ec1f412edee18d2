"""The free constant of a pure Neumann problem: pinned for the solve, then set to mean zero."""

import numpy as np
from dolfinx import fem

from estimators.approximations.diffusion_data import DiffusionData
from estimators.cell_integrals import per_volume
from numerics import measures
from numerics.spaces import cellwise, interpolate, one_dof_each


def pinned_dofs(data: DiffusionData, dofmap: fem.DofMap) -> np.ndarray:
    """One dof of each floating part: the first of one of its cells, where u = 1 is not zero."""
    return one_dof_each(data.mesh, data.problem.floating, dofmap)


def pins(data: DiffusionData, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Conditions that fix the free constants in a scalar space or subspace; see `centred`."""
    if not data.problem.floating:
        return []
    dofs = pinned_dofs(data, space.dofmap)
    if not space.component():
        return [fem.dirichletbc(fem.Function(space), dofs)]
    zero = fem.Function(space.collapse()[0])
    return [fem.dirichletbc(zero, [dofs, np.zeros_like(dofs)], space)]


def centred(data: DiffusionData, u: fem.Function) -> fem.Function:
    """u, shifted to mean zero on each floating part."""
    if not data.problem.floating:
        return u
    mesh = data.mesh.physical
    means = cellwise(mesh, per_volume(mesh, data.problem.floating, u, measures.dx(mesh)))
    return interpolate(fem.Function(u.function_space), u - means)
