"""The geometry of extending a function on an entity e into a cell, along rays.

With the barycentric coordinates λ_i of e's vertices, ρ = Σ_i λ_i is 1 on e, and ξ_i = λ_i/ρ is
constant along each ray. Over the cell, ρ and ξ are independent, and ξ is uniform on e.
"""

import math

import basix
import numpy as np

from numerics.enclosures.pieces import Pieces


def mean_power(exponent: np.ndarray | float, entity_dim: int, dim: int) -> np.ndarray:
    """The mean of a power of ρ over a simplex of the dimension `dim`."""
    return np.prod([j / (j + exponent) for j in range(entity_dim + 1, dim + 1)], axis=0)


def barycentric_gradients(pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """∇λ_i as (piece, vertex of e, axis), and the volume that the rays fill."""
    mesh, vertices = pieces.mesh, basix.geometry(pieces.mesh.cell)
    simplices = []
    for entity in basix.topology(mesh.cell)[pieces.dim]:
        others = np.delete(vertices, entity, axis=0)
        simplices.append(
            [*vertices[entity], *(others if mesh.is_simplex else [others.mean(axis=0)])]
        )
    corners = np.array(simplices)[pieces.local]
    axes = mesh.geometry.jacobians[pieces.cells] @ (corners[:, 1:] - corners[:, :1]).mT
    inverses = np.linalg.inv(axes)
    gradients = np.concatenate([-inverses.sum(axis=1, keepdims=True), inverses], axis=1)
    return gradients[:, : pieces.dim + 1], np.abs(np.linalg.det(axes)) / math.factorial(mesh.dim)
