"""The elements for velocities and displacements, and Dirichlet values in them."""

import functools
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from estimators.approximations.vector import VectorData
from estimators.reconstruct.boundary_values import nodal_values
from meshes.errors import InputError
from meshes.parallel import anywhere, shared_sum
from meshes.tagged import TaggedMesh
from numerics.boundary import facet_values
from numerics.quadrature import Rule, composite, facet_type
from numerics.spaces import Element, element, space
from problems.conditions import Condition


def admit(
    method: str, mesh: TaggedMesh, degree: int = 1, *, planar: bool = False, instead: str
) -> None:
    """Refuse rectangles, a degree other than 1 if one is passed, and 3D for a planar element."""
    if not mesh.is_simplex:
        raise InputError(f"{method} needs triangles or tetrahedra: mesh the domain with those.")
    if planar and mesh.dim == 3:
        raise InputError(f"{method} exists in 2D only. In 3D, use {instead}.")
    if degree != 1:
        raise InputError(f"{method} has degree 1 only. For higher degrees, use {instead}.")


@functools.cache
def mini(cell: basix.CellType, dim: int) -> Element:
    """P1 plus the cell bubble, in each component."""
    scalar = basix.ufl.enriched_element([element("P", cell, 1), element("Bubble", cell, dim + 1)])
    return basix.ufl.blocked_element(scalar, (dim,))


def kouhia_stenberg(mesh: TaggedMesh) -> Element:
    """P1 in x and Crouzeix–Raviart in y."""
    return basix.ufl.mixed_element([element("P", mesh.cell, 1), element("CR", mesh.cell, 1)])


def dirichlet_values(
    data: VectorData, W: fem.FunctionSpace, V: fem.FunctionSpace
) -> tuple[fem.Function, np.ndarray]:
    """u_D in the vector space V, which is W or a subspace of it. Collective.

    Continuous components take the values at the nodes, Crouzeix–Raviart ones the facet means.

    Returns:
        The function in W with those values and zero elsewhere, and the mask of its fixed entries.
    """
    mesh, function = data.mesh, fem.Function(W)
    fixed = np.zeros(len(function.x.array), bool)
    scalars = V.ufl_element().sub_elements
    for scalar in dict.fromkeys(scalars):
        alike = space(mesh, basix.ufl.blocked_element(scalar, (mesh.dim,)))
        impose = _facet_means if scalar == element("CR", mesh.cell, 1) else nodal_values
        values, mask = impose(mesh, alike, data.dirichlet)
        for i in range(mesh.dim):
            if scalars[i] == scalar:
                source = alike.dofmap.list * mesh.dim + i  # (cell, dof)
                target = V.sub(i).dofmap.list
                function.x.array[target] = values.x.array[source]
                fixed[target] = mask[source]
    return function, fixed


def boundary_samples(mesh: TaggedMesh, condition: Condition, key: str) -> tuple[np.ndarray, Rule]:
    """A datum at the points of a rule whose weights sum to 1, on `mesh.facets(condition.tags)`.

    Returns:
        The values, with shape (facets, points, dim), and the rule. Collective.
    """
    facets = mesh.facets(condition.tags)
    points, weights = composite(facet_type(mesh.cell), 12, 40)
    if condition.is_zero:
        values = np.zeros((len(facets), len(points), mesh.dim))
    else:
        values = facet_values(mesh, condition.value, facets, points)
    if anywhere(mesh.comm, ~np.isfinite(values)):
        raise InputError(f"'{key}' must be finite, but it is not at a point of the boundary.")
    return values, Rule(points, weights / weights.sum())


def _facet_means(
    mesh: TaggedMesh, V: fem.FunctionSpace, conditions: Sequence[Condition]
) -> tuple[fem.Function, np.ndarray]:
    """As `nodal_values`, for Crouzeix–Raviart. Unlike midpoint values, means keep the flux."""
    function = fem.Function(V)
    values = np.zeros((len(function.x.array) // mesh.dim, mesh.dim))  # (facet dof, component)
    fixed = np.zeros_like(values)
    for condition in conditions:
        samples, rule = boundary_samples(mesh, condition, "dirichlet")
        cells, facets = mesh.facets(condition.tags).T
        dofs = V.dofmap.list[cells, facets]
        fixed[np.ix_(dofs, condition.components)] = 1
        values[dofs] = np.where(fixed[dofs], rule.weights @ samples, 0)
    function.x.array[:] = shared_sum(V.dofmap.index_map, values).ravel()
    return function, shared_sum(V.dofmap.index_map, fixed).ravel() > 0
