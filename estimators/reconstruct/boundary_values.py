"""Dirichlet data at the nodes of a Lagrange space."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from meshes.errors import InputError
from meshes.parallel import anywhere
from meshes.tagged import TaggedMesh
from numerics.pullback import values_at
from numerics.spaces import boundary_dofs
from problems.conditions import Condition


def nodal_values(
    mesh: TaggedMesh, space: fem.FunctionSpace, conditions: Sequence[Condition]
) -> tuple[fem.Function, np.ndarray]:
    """Interpolate Dirichlet data in a scalar or vector Lagrange space. Collective.

    Returns:
        The function with those values at Dirichlet nodes and zero elsewhere, and the mask of the
        entries of its array that are prescribed. Where conditions meet, the last one holds.
    """
    function, piece = fem.Function(space), fem.Function(space)
    block = space.dofmap.bs
    values = function.x.array.reshape(-1, block)
    fixed = np.zeros(values.shape, bool)
    for condition in conditions:
        dofs, suppliers = boundary_dofs(mesh, space, condition.tags)
        piece.x.array[:] = 0
        if not condition.is_zero:
            mine, cells = dofs[suppliers >= 0], suppliers[suppliers >= 0]
            distinct, position = np.unique(cells, return_inverse=True)
            found = values_at(mesh, condition.value, space.element.interpolation_points, distinct)
            nodes = np.argmax(space.dofmap.list[cells] == mine[:, None], axis=1)
            piece.x.array.reshape(-1, block)[mine] = found[position, nodes].reshape(-1, block)
            piece.x.scatter_reverse(la.InsertMode.add)
            piece.x.scatter_forward()
        entries = np.ix_(dofs, condition.components)
        values[entries], fixed[entries] = piece.x.array.reshape(-1, block)[entries], True
    if anywhere(mesh.comm, ~np.isfinite(values)):
        raise InputError("'dirichlet' must be finite, but it is not at a node of the boundary.")
    return function, fixed.ravel()
