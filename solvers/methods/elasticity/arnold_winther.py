"""The Arnold–Winther space, as a sparse map from its dofs into broken cubic symmetric fields.

A cell has 24 dofs: σ at the vertices, two moments of σn on each edge, and the mean of σ. Stresses
are stored as (σ_xx, σ_xy, σ_yy), in the orthonormal basis of `spaces.polynomials`.
"""

import functools

import basix
import numpy as np
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityData
from meshes.tagged import INTERIOR, TaggedMesh
from numerics.linalg.subspace import Subspace
from numerics.quadrature import gauss
from numerics.spaces import polynomials
from solvers.methods.elasticity.vertex_stresses import Sides, traction_matrix, vertex_dofs
from solvers.methods.vector.spaces import boundary_samples

_TRIANGLE = basix.CellType.triangle
_EDGES = np.array(basix.topology(_TRIANGLE)[1])


def arnold_winther(data: ElasticityData, W: fem.FunctionSpace) -> Subspace:
    """The pairs (σ, u) with σ in the Arnold–Winther space and σn ≈ g on Γ_N.

    W is broken P3 for the three stresses times broken P1 for u. Collective.
    """
    mesh, count = data.mesh, data.mesh.num_owned
    vertices, edges = _global_numbers(mesh, 0), _global_numbers(mesh, 1)
    outward = mesh.geometry.normals(slice(count))  # (cell, edge, 2)
    signs = _edge_signs(mesh, vertices, outward)
    basis = _dual_basis(mesh, outward, signs)  # (cell, 30, 24)
    loaded, g = _traction_series(data)  # (cell, edge, component), (cell, edge, 4, component)

    # The unknowns are 4 for each edge, 9 for each cell (3 of σ, 6 of u), then those of vertices.
    first_cell = 4 * mesh.index_map(1).size_global
    first_vertex = first_cell + 9 * mesh.num_global
    on_edges = 4 * edges[..., None, None] + np.arange(4).reshape(2, 2)  # (…, moment, component)
    on_edges = np.where(loaded[:, :, None], -1, on_edges).reshape(count, 12)
    inside = first_cell + 9 * _global_numbers(mesh, 2) + np.arange(9)
    legendre_at_ends = np.array([[1.0, -1, 1, -1], [1, 1, 1, 1]])
    sides = Sides(edges, outward, mesh.sides[:count] == INTERIOR, loaded, legendre_at_ends @ g)
    at_vertices = vertex_dofs(mesh, vertices, sides, first_vertex)
    width = 3 * at_vertices.numbers.shape[2]
    numbers = np.hstack([at_vertices.numbers.reshape(count, width), on_edges, inside])

    # From these unknowns to a cell's 30 coefficients of σ and 6 of u
    of_vertices = basis[..., :9].reshape(-1, 30, 3, 3)  # (cell, coefficient, vertex, stress)
    of_vertices = np.einsum("civs,cvsk->civk", of_vertices, at_vertices.basis)
    blocks = np.zeros((count, 36, width + 21))
    blocks[:, :30, :width] = of_vertices.reshape(count, 30, width)
    blocks[:, :30, width:-6] = basis[..., 9:]
    blocks[:, 30:, -6:] = np.eye(6)

    # The stress whose dofs are those that g prescribes, and zero otherwise
    moments = signs[..., None] * g[:, :, :2]
    known = np.hstack([at_vertices.known.reshape(count, 9), moments.reshape(count, 12)])
    dofs = W.dofmap.list[:count]
    lifted = fem.Function(W)
    lifted.x.array[dofs[:, :30]] = np.einsum("cij,cj->ci", basis[..., :21], known)
    lifted.x.scatter_forward()
    return Subspace(lifted, dofs[:, :, None], numbers[:, None], blocks)


def _edge_signs(mesh: TaggedMesh, vertices: np.ndarray, outward: np.ndarray) -> np.ndarray:
    """The signs (cell, edge, moment) with which neighbours agree on the moments of σn.

    An edge runs from its lower global vertex number, and its normal points to the right of that.
    """
    ends = mesh.corners(slice(mesh.num_owned))[:, _EDGES]  # (cell, edge, end, 2)
    directions = np.sign(vertices[:, _EDGES[:, 1]] - vertices[:, _EDGES[:, 0]])  # (cell, edge)
    tangents = directions[..., None] * (ends[:, :, 1] - ends[:, :, 0])
    facing = np.sign(tangents[..., 1] * outward[..., 0] - tangents[..., 0] * outward[..., 1])
    # The second moment is odd, so it also changes sign with the direction.
    return np.stack([facing, facing * directions], axis=2)


def _dual_basis(mesh: TaggedMesh, outward: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The 30 coefficients of each of the 24 shape functions, on each owned cell.

    The dofs are not invariant under a Piola map, so each cell inverts its own matrix of them.
    """
    at_vertices, on_edges, derivatives = _reference_functionals()
    count = mesh.num_owned
    functionals = np.zeros((count, 30, 30))
    functionals[:, :9] = np.kron(at_vertices, np.eye(3))
    moments = np.einsum("cem,emj,ceis->cemijs", signs, on_edges, traction_matrix(outward))
    functionals[:, 9:21] = moments.reshape(count, 12, 30)
    functionals[:, 21:24, :3] = np.eye(3)
    # The last six make the quadratic part of div σ vanish.
    inverses = mesh.geometry.inverses(slice(count))
    inverses *= mesh.geometry.diameters[:count, None, None]
    divergence = np.einsum("aqj,cais->cqijs", derivatives, traction_matrix(inverses))
    functionals[:, 24:] = divergence.reshape(count, 6, 30)
    return np.linalg.inv(functionals)[..., :24]


@functools.cache
def _reference_functionals() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the ten modes: vertex values, the first two Legendre coefficients on each edge, and
    the coefficients of the quadratic modes in each derivative."""
    modes, corners = polynomials(_TRIANGLE, 3).basix_element, basix.geometry(_TRIANGLE)
    t, weights = gauss(basix.CellType.interval, 4)
    traces = [modes.tabulate(0, a + t * (b - a))[0, :, :, 0] for a, b in corners[_EDGES]]
    points, volumes = gauss(_TRIANGLE, 4)
    table = modes.tabulate(1, points)[..., 0]
    return (
        modes.tabulate(0, corners)[0, :, :, 0],
        _legendre_coefficients(t, weights)[:2] @ np.array(traces),
        table[0, :, 3:6].T * volumes @ table[1:],
    )


def _legendre_coefficients(t: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From values at the points of a rule on (0, 1) to the first four Legendre coefficients."""
    values = np.polynomial.legendre.legvander(2 * t[:, 0] - 1, 3)
    return (values * (2 * np.arange(4) + 1)).T * weights


def _traction_series(data: ElasticityData) -> tuple[np.ndarray, np.ndarray]:
    """Which components of σn are given on each edge of each cell, and four Legendre coefficients
    of them. The series stays finite at a vertex where g does not."""
    mesh = data.mesh
    loaded = np.zeros((mesh.num_owned, 3, 2), bool)  # (cell, edge, component)
    series = np.zeros((mesh.num_owned, 3, 4, 2))  # (cell, edge, coefficient, component)
    for condition in data.neumann:
        cells, edges = mesh.facets(condition.tags).T
        given = np.isin([0, 1], condition.components)
        values, rule = boundary_samples(mesh, condition, "neumann")
        loaded[cells, edges] = given
        series[cells, edges] = np.where(given, _legendre_coefficients(*rule) @ values, 0)
    return loaded, series


def _global_numbers(mesh: TaggedMesh, dim: int) -> np.ndarray:
    local = mesh.entities(dim)[: mesh.num_owned]
    return mesh.index_map(dim).local_to_global(local.ravel()).reshape(local.shape)
