"""Function spaces on a tagged mesh, built once each, and functions in them as arrays."""

import functools
from collections.abc import Iterable, Sequence

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from meshes.parallel import local_size, shared_max
from meshes.tagged import TaggedMesh
from numerics.branches import branch
from numerics.forms import Expr, compile_expression

type Element = basix.ufl._ElementBase

element = functools.cache(basix.ufl.element)

_MPI_TAG = 1701


def polynomials(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Element:
    """Discontinuous polynomials, in the basis that is orthonormal on the reference cell."""
    return element("DG", cell, degree, basix.LagrangeVariant.legendre, shape=shape or None)


def vector(family: str, mesh: TaggedMesh, degree: int) -> Element:
    """The same scalar element in each component."""
    return element(family, mesh.cell, degree, shape=(mesh.dim,))


def tabulated(finite_element: Element, derivatives: int, points: np.ndarray) -> np.ndarray:
    """A scalar element's basis, as (derivative, point, dof)."""
    own, points = finite_element.basix_element, np.ascontiguousarray(points)
    if (
        own.family != basix.ElementFamily.P
        or own.lagrange_variant != basix.LagrangeVariant.legendre
    ):
        return own.tabulate(derivatives, points)[..., 0]
    # Basix would multiply these by an identity matrix that is off by 2e-14, which is also slow.
    return basix.polynomials.tabulate_polynomial_set(
        own.cell_type, own.polyset_type, own.degree, derivatives, points
    ).mT


def space(mesh: TaggedMesh, finite_element: Element) -> fem.FunctionSpace:
    """The function space of an element. If it is discontinuous, its dofs run cell by cell."""

    def build() -> fem.FunctionSpace:
        if finite_element.is_mixed or not finite_element.discontinuous:
            return fem.functionspace(mesh.domain, finite_element)
        return _broken_space(mesh, finite_element)

    return mesh.memo(finite_element, build)


def num_dofs(function_space: fem.FunctionSpace) -> int:
    """The dimension of a space over all ranks."""
    return function_space.dofmap.index_map.size_global * function_space.dofmap.index_map_bs


def rows(function: fem.Function) -> np.ndarray:
    """A view, one row per cell, of the coefficients of a discontinuous function from `space`."""
    return function.x.array.reshape(-1, function.function_space.element.space_dimension)


def from_rows(mesh: TaggedMesh, finite_element: Element, coefficients: np.ndarray) -> fem.Function:
    """The discontinuous function with these coefficients, on all cells or the owned ones."""
    function = fem.Function(space(mesh, finite_element))
    function.x.array[: coefficients.size] = coefficients.ravel()
    function.x.scatter_forward()
    return function


def on_domain(function: fem.Function, domain: Mesh) -> fem.Function:
    """The function with the same coefficients on a mesh with the same topology. Collective."""
    given = function.function_space
    if given.mesh.ufl_domain() is domain.ufl_domain():
        return function
    parts = domain._cpp_object, given.element._cpp_object, given.dofmap._cpp_object
    moved = fem.FunctionSpace(domain, given.ufl_element(), cpp.fem.FunctionSpace_float64(*parts))
    return fem.Function(moved, function.x, name=function.name)


def cellwise(mesh: TaggedMesh, values: np.ndarray) -> fem.Function:
    """The DG0 function with one number, vector or matrix per cell."""
    return from_rows(mesh, element("DG", mesh.cell, 0, shape=values.shape[1:] or None), values)


def with_ghosts(mesh: TaggedMesh, values: np.ndarray) -> np.ndarray:
    """An array over the owned cells, continued over the ghost cells. Collective."""
    return cellwise(mesh, values).x.array.reshape(-1, *values.shape[1:])


def interpolate(
    function: fem.Function, expression: Expr, cells: np.ndarray | None = None
) -> fem.Function:
    """Set a function to the interpolant of an expression, by default on every cell."""
    points = function.function_space.element.interpolation_points
    function.interpolate(compile_expression(branch(expression, curved=True), points), cells)
    return function


def boundary_dofs(
    mesh: TaggedMesh, function_space: fem.FunctionSpace, tags: Iterable[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The dofs in the closure of tagged boundary facets.

    Returns:
        The sorted dof blocks, owned or ghost, that lie there, and for each the one owned cell
        of all ranks that should supply its value; −1 where that cell is on another rank.
    """
    dofmap = function_space.dofmap
    on_facet = np.array(
        [dofmap.dof_layout.entity_closure_dofs(mesh.dim - 1, f) for f in range(mesh.sides.shape[1])]
    )
    cells, facets = mesh.facets(tags).T
    dofs = dofmap.list[cells[:, None], on_facet[facets]]
    # Cell c of rank r bids c · ranks + r for its dofs, and the largest bid wins.
    suppliers = np.full(local_size(dofmap.index_map), -1, np.int64)
    suppliers[dofs] = cells[:, None].astype(np.int64) * mesh.comm.size + mesh.comm.rank
    suppliers = shared_max(dofmap.index_map, suppliers)
    found = np.flatnonzero(suppliers >= 0).astype(np.int32)
    cells, ranks = np.divmod(suppliers[found], mesh.comm.size)
    return found, np.where(ranks == mesh.comm.rank, cells, -1)


def one_dof_each(mesh: TaggedMesh, components: Sequence[int], dofmap: fem.DofMap) -> np.ndarray:
    """One dof of each of some connected parts: the first of a cell, where u = 1 is not zero."""
    if not components:
        return np.empty(0, np.int32)
    chosen = np.zeros(local_size(dofmap.index_map), np.int8)
    chosen[dofmap.list[mesh.one_cell_each(components), 0]] = 1
    return np.flatnonzero(shared_max(dofmap.index_map, chosen)).astype(np.int32)


def _broken_space(mesh: TaggedMesh, finite_element: Element) -> fem.FunctionSpace:
    """Number the dofs cell by cell, which takes a fraction of the time of the general builder."""
    size = finite_element.dim // finite_element.block_size
    cells = mesh.index_map(mesh.dim)
    ghosts = (cells.ghosts[:, None] * size + np.arange(size)).ravel()
    dofs = IndexMap(mesh.comm, cells.size_local * size, ghosts, cells.owners.repeat(size), _MPI_TAG)
    numbers = np.arange(len(mesh.regions) * size, dtype=np.int32).reshape(-1, size)
    return numbered_space(mesh.domain, finite_element, dofs, numbers)


def numbered_space(
    domain: Mesh, finite_element: Element, dofs: IndexMap, numbers: np.ndarray
) -> fem.FunctionSpace:
    """The space in which each cell has the given blocks of dofs, in the element's order."""
    compiled = fem.finiteelement(domain.topology.cell_type, finite_element, np.float64)
    block = finite_element.block_size
    layout = cpp.fem.create_element_dof_layout(compiled._cpp_object, [])
    dofmap = cpp.fem.DofMap(layout, dofs, block, graph.adjacencylist(numbers)._cpp_object, block)
    wrapped = cpp.fem.FunctionSpace_float64(domain._cpp_object, compiled._cpp_object, dofmap)
    return fem.FunctionSpace(domain, finite_element, wrapped)
