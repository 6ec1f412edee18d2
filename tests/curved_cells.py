"""A cube bent by a polynomial map, so that cells of that order hold it exactly."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as dolfinx_mesh
from support import WORLD

from meshes.domains import grid
from meshes.parallel import largest, total


def bent(x, order):
    """The half x > 1/2 of the unit cube is stretched along x, by a factor that varies across."""
    across = x[:, 1:].mean(axis=1) ** (order - 1)
    return np.column_stack([x[:, 0] + 0.4 * np.maximum(x[:, 0] - 0.5, 0) * across, x[:, 1:]])


def bent_volume(dim, order):
    # The mean of y^(p − 1), or of ((y + z) / 2)^(p − 1).
    mean = 1 / order if dim == 2 else (4 - 2 ** (2 - order)) / (order * (order + 1))
    return 1 + 0.2 * mean


def shuffled_grid(dim):
    """The unit cube, with each cell's vertices in a random order."""
    points, cells = grid((0,) * dim, (1,) * dim, 1 / 2)
    return points, np.random.default_rng(3).permuted(cells, axis=1)


def straight_grid(dim, ghosts=True, spread=True):
    def all_on_rank_0(_comm, _parts, _types, cells):
        return graph.adjacencylist(np.zeros((len(cells[0]) // (dim + 1), 1), np.int32))._cpp_object

    points, cells = (array[: None if WORLD.rank == 0 else 0] for array in shuffled_grid(dim))
    mode = dolfinx_mesh.GhostMode.shared_facet if ghosts else dolfinx_mesh.GhostMode.none
    partitioner = dolfinx_mesh.create_cell_partitioner(mode, 2) if spread else all_on_rank_0
    element = basix.ufl.element("P", ["triangle", "tetrahedron"][dim - 2], 1, shape=(dim,))
    return dolfinx_mesh.create_mesh(WORLD, cells, ufl.Mesh(element), points, partitioner)


def volume(domain):
    """That of a DOLFINx mesh, from its own nodes and coordinate element."""
    dim, nodes = domain.topology.dim, domain.geometry
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    points, weights = basix.make_quadrature(domain.basix_cell(), dim * (element.degree - 1))
    x = nodes.x[nodes.dofmaps[0][: domain.topology.index_map(dim).size_local], :dim]
    jacobians = np.einsum("jqn,cni->cqij", element.tabulate(1, points)[1:, ..., 0], x - x[:, :1])
    return total(WORLD, np.abs(np.linalg.det(jacobians)) @ weights)


def distance_from_the_bent_cube(mesh, order, tag=7):
    """How far points of the boundary x = 1, which has the tag, are from where they belong."""
    x = mesh.on_facets(mesh.facets([tag]), order + 1)[0].reshape(-1, mesh.dim)
    unbent = np.column_stack([np.ones(len(x)), x[:, 1:]])
    return abs(largest(WORLD, np.abs(bent(unbent, order) - x)))  # ∞ if no facet has the tag


def jump(mesh):
    """The most by which two cells, on any ranks and ghosts too, differ in w at a common node."""
    order, nodes = mesh.curving.order, mesh.curving.element.points
    w = np.zeros((len(mesh.regions), *nodes.shape))
    w[mesh.is_curved] = mesh.curving.displacements
    weights = np.rint(order * np.column_stack([1 - nodes.sum(axis=1), nodes])).astype(int)
    names = np.sort(mesh.nodes()[:, [np.repeat(range(mesh.dim + 1), row) for row in weights]])
    names, w = (np.vstack(WORLD.allgather(a.reshape(-1, a.shape[2]))) for a in (names, w))
    _, first, number = np.unique(names, axis=0, return_index=True, return_inverse=True)
    return largest(WORLD, np.abs(w - w[first[number.ravel()]]))
