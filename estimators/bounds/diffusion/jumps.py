"""The jump seminorm of a discontinuous solution. Ern and Vohralík (2015), (4.7)."""

import functools

import basix
import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from meshes.parallel import local_size, shared_sum, total
from meshes.tagged import INTERIOR, TaggedMesh
from numerics import reference
from numerics.forms import evaluate
from numerics.projection import project_polynomial
from numerics.quadrature import data_degree, gauss
from numerics.spaces import polynomials, rows
from problems.conditions import Condition


def jump_seminorm(approximation: DiffusionApproximation) -> float:
    """(Σ_F ‖Π⁰[u_h]‖²_F / h_F)^½ over the interior facets and, against u_D, the Dirichlet ones."""
    mesh, data, p = approximation.mesh, approximation.data, approximation.degree
    owned = slice(mesh.num_owned)
    facets, facet_map = mesh.entities(mesh.dim - 1)[owned], mesh.index_map(mesh.dim - 1)
    means = rows(project_polynomial(mesh, approximation.u, p, p))[owned] @ _facet_means(
        mesh.cell, p
    )
    both = np.bincount(facets.ravel(), means.ravel(), local_size(facet_map))
    # Each of its two cells counts half of an interior facet.
    squares = (2 * means - shared_sum(facet_map, both.astype(float))[facets]) ** 2 / 2
    squares *= mesh.sides[owned] == INTERIOR

    for condition in data.dirichlet:
        cells, local = mesh.facets(condition.tags).T
        given = 0 if condition.is_zero else _means_of(condition, mesh, p, cells, local)
        squares[cells, local] = (means[cells, local] - given) ** 2

    if mesh.dim == 3:
        # |F| / h_F, which is 1 in 2D
        corners = mesh.corners(owned)[:, basix.topology(mesh.cell)[2]]
        edges = corners - np.roll(corners, 1, axis=2)
        areas = np.linalg.norm(np.cross(edges[:, :, 0], edges[:, :, 1]), axis=2) / 2
        squares *= areas / np.linalg.norm(edges, axis=3).max(axis=2)
    return float(np.sqrt(total(mesh.comm, squares)))


def _means_of(
    condition: Condition, mesh: TaggedMesh, degree: int, cells: np.ndarray, facets: np.ndarray
) -> np.ndarray:
    points, weights = _facet_rule(mesh.cell, data_degree(degree))
    values = evaluate(mesh.domain, condition.value, points.reshape(-1, mesh.dim), cells)
    return values.reshape(len(cells), *points.shape[:2])[np.arange(len(cells)), facets] @ weights


@functools.cache
def _facet_means(cell: basix.CellType, degree: int) -> np.ndarray:
    points, weights = _facet_rule(cell, degree)
    basis = reference.values(polynomials(cell, degree))
    return np.column_stack([weights @ basis(on_facet)[..., 0] for on_facet in points])


def _facet_rule(cell: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (facet, point, dim) in the reference cell, and weights that give means."""
    points, weights = gauss(basix.cell.subentity_types(cell)[-2][0], degree)
    corners = basix.geometry(cell)[basix.topology(cell)[-2]]
    return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1]), weights / weights.sum()
