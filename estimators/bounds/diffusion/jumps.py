"""The jump seminorm of a discontinuous solution. Ern and Vohralík (2015), (4.7)."""

import functools

import basix
import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from meshes.parallel import local_size, shared_sum, total
from meshes.tagged import INTERIOR
from numerics import reference
from numerics.boundary import facet_values
from numerics.projection import project_polynomial
from numerics.quadrature import data_degree, facet_type, gauss, on_facets
from numerics.spaces import polynomials, rows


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

    points, weights = gauss(facet_type(mesh.cell), data_degree(p))
    for u_D in data.dirichlet:
        held = mesh.facets(u_D.tags)
        cells, local = held.T
        given = (
            0
            if u_D.is_zero
            else facet_values(mesh, u_D.value, held, points) @ weights / weights.sum()
        )
        squares[cells, local] = (means[cells, local] - given) ** 2

    if mesh.dim == 3:
        # |F| / h_F, which is 1 in 2D
        corners = mesh.corners(owned)[:, basix.topology(mesh.cell)[2]]
        edges = corners - np.roll(corners, 1, axis=2)
        areas = np.linalg.norm(np.cross(edges[:, :, 0], edges[:, :, 1]), axis=2) / 2
        squares *= areas / np.linalg.norm(edges, axis=3).max(axis=2)
    return float(np.sqrt(total(mesh.comm, squares)))


@functools.cache
def _facet_means(cell: basix.CellType, degree: int) -> np.ndarray:
    points, weights = gauss(facet_type(cell), degree)
    basis = reference.values(polynomials(cell, degree))
    return (
        np.column_stack([weights @ basis(X)[..., 0] for X in on_facets(cell, points)])
        / weights.sum()
    )
