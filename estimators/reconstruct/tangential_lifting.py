"""The energy of a field that carries the rest of the boundary data into the boundary cells.

Let δ be the data minus their interpolant. The field w has the tangential trace δ, is built from
values on the boundary alone, and has no curl if δ is a surface gradient. It is never formed;
docs/eddy-currents.md derives these bounds of its norms.
"""

import numpy as np

from estimators.reconstruct.rays import barycentric_gradients, mean_power
from estimators.reconstruct.reference_face import VERTICES_OF_EDGE, VERTICES_OF_FACE, edges_of
from estimators.reconstruct.tangential_trace import Rest, Trace
from meshes.tagged import TaggedMesh
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces

# Just below the first zero of J₀, which gives the Friedrichs constant of a disc.
_BESSEL_ZERO = 2.4048
_EDGES_OF_FACE = edges_of(VERTICES_OF_FACE)


def extension_energy(mesh: TaggedMesh, trace: Trace, maxima: np.ndarray) -> Norms:
    """An upper bound of (‖α^½ curl w‖²_T + ‖β^½ w‖²_T)^½ on each owned cell, given max (α, β)."""
    upper = trace.upper
    (cells,) = np.nonzero(upper.on_edges.any(axis=(1, 2)) | upper.on_faces.any(axis=(1, 2)))
    pieces = Pieces.of_entities(mesh, 3, np.column_stack([cells, np.zeros_like(cells)]))
    has_data = np.isin(mesh.sides[cells], trace.tags)
    squares = np.zeros((2, mesh.num_owned))
    for found, rest in zip(squares, (trace.by_rule, upper), strict=True):
        found[cells] = (maxima[cells] * _norms(pieces, rest, has_data) ** 2).sum(axis=1)
    return Norms.between(*squares)


def _norms(cells: Pieces, rest: Rest, has_data: np.ndarray) -> np.ndarray:
    """Bounds of ‖curl w‖_T and ‖w‖_T as (cell, 2), given the mask (cell, face) of the data."""
    corners, on_edges, on_faces = cells.corners, *(norms[cells.cells] for norms in rest)
    gradients, volumes = barycentric_gradients(cells)
    volumes = volumes[:, None]
    heights = 1 / np.linalg.norm(gradients, axis=2)
    areas, normals = 3 * volumes / heights, gradients * heights[:, :, None]
    distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    reaches = distances.max(axis=2)
    diameters = distances[:, *VERTICES_OF_EDGE.T][:, _EDGES_OF_FACE].max(axis=2)

    # The edges give c_e W_e + ∇Ψ_e, with ‖∇Ψ_e‖²_T ≤ |T| Q_e mean(λ^(2m − 2)).
    ends, c = gradients[:, VERTICES_OF_EDGE], on_edges[..., 2]
    Q, m = _edge_integral(ends, on_edges)
    values = np.sqrt(volumes * Q * mean_power(2 * m - 2, 1, 3)).sum(axis=1)
    values += np.sum(c * np.sqrt(volumes * _whitney_square(ends, 3)), axis=1)
    whitney_curls = 2 * np.linalg.norm(np.cross(ends[:, :, 0], ends[:, :, 1]), axis=2)
    curls = np.sum(c * np.sqrt(volumes) * whitney_curls, axis=1)

    # ‖r‖_F ≤ ‖δ‖_F + Σ_e (|c_e| ‖W_e‖_F + ‖∇_F Ψ_e‖_F) on the faces with data
    ends, n = ends[:, _EDGES_OF_FACE], normals[:, :, None, None]
    in_plane = ends - n * (ends * n).sum(axis=-1, keepdims=True)
    Q, m = _edge_integral(in_plane, on_edges[:, _EDGES_OF_FACE])
    from_edges = np.sqrt(Q * mean_power(2 * m - 2, 1, 2))
    from_edges += c[:, _EDGES_OF_FACE] * np.sqrt(_whitney_square(in_plane, 2))
    r = on_faces[..., 0] + has_data * np.sqrt(areas) * from_edges.sum(axis=2)

    # r = ∇φ + ρ. First ‖∇(λ^m φ)‖_T, with the m that nearly minimises its bound.
    def decay(exponent: np.ndarray | float) -> np.ndarray:
        """‖λ^exponent g∘P‖_T / (d ‖g‖_F), for any g on the face."""
        return np.sqrt(mean_power(2 * exponent, 2, 3) / (3 * heights))

    friedrichs = np.sqrt(areas / np.pi) / _BESSEL_ZERO
    m = np.maximum(reaches / friedrichs, 1)
    values += np.sum(decay(m - 1) * np.sqrt(m * (m + 2) * friedrichs**2 + reaches**2) * r, axis=1)

    # Then the norms of λ³P*ρ and of its curl. The W_e only take the mean out of curl_F δ.
    curl = on_faces[..., 1]
    rho = np.minimum(r, diameters / np.pi * curl)
    values += np.sum(decay(2) * reaches * rho, axis=1)
    curls += np.sum(decay(1) * (3 * rho + reaches * curl), axis=1)
    return np.column_stack([curls, values])


def _whitney_square(ends: np.ndarray, dim: int) -> np.ndarray:
    """The mean of |W_e|² = |λ_a ∇λ_b − λ_b ∇λ_a|² over a simplex, from (…, end, axis)."""
    a, b = ends[..., 0, :], ends[..., 1, :]
    return 2 * (a**2 + b**2 - a * b).sum(axis=-1) / ((dim + 1) * (dim + 2))


def _edge_integral(ends: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q_e = m(m + 1) |∇λ_a + ∇λ_b|² ‖ψ‖² + max(|∇λ_a|, |∇λ_b|)² ‖ψ′‖², and m = ‖ψ′‖/‖ψ‖.

    Every m ≥ 1 gives a bound, provided that all cells round the edge use the same.
    """
    value, slope = norms[..., 0], norms[..., 1]
    m = np.maximum(slope / np.where(value > 0, value, np.inf), 1)
    across, steepest = (ends.sum(axis=-2) ** 2).sum(axis=-1), (ends**2).sum(axis=-1).max(axis=-1)
    return m * (m + 1) * across * value**2 + steepest * slope**2, m
