"""The energy of a field that carries the rest of the boundary data into the boundary cells.

Let δ be the data minus their interpolant. The field w has the tangential trace δ, is built from
values on the boundary alone, and has no curl if δ is a surface gradient. It is never formed;
docs/eddy-currents.md derives these bounds of its norms.
"""

import numpy as np

from estimators.reconstruct.reference_face import VERTICES_OF_EDGE, VERTICES_OF_FACE, edges_of
from estimators.reconstruct.tangential_trace import Trace
from meshes.tagged import TaggedMesh

# Just below the first zero of J₀, which gives the Friedrichs constant of a disc.
_BESSEL_ZERO = 2.4048
_EDGES_OF_FACE = edges_of(VERTICES_OF_FACE)


def extension_energy(mesh: TaggedMesh, trace: Trace, maxima: np.ndarray) -> np.ndarray:
    """An upper bound of (‖α^½ curl w‖²_T + ‖β^½ w‖²_T)^½ on each owned cell, given max (α, β)."""
    touched = trace.on_edges.any(axis=(1, 2)) | (trace.on_faces + trace.curl_on_faces).any(axis=1)
    cells = np.flatnonzero(touched)
    corners, volumes = mesh.corners(cells), mesh.geometry.volumes[cells, None]
    inverses = mesh.geometry.inverses(cells)
    gradients = np.concatenate([-inverses.sum(axis=1, keepdims=True), inverses], axis=1)
    heights = 1 / np.linalg.norm(gradients, axis=2)
    areas, normals = 3 * volumes / heights, gradients * heights[:, :, None]
    distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    reaches = distances.max(axis=2)
    diameters = distances[:, *VERTICES_OF_EDGE.T][:, _EDGES_OF_FACE].max(axis=2)

    # ‖∇Ψ_e‖²_T ≤ 3|T| Q_e/(m(2m + 1))
    ends, on_edges = gradients[:, VERTICES_OF_EDGE], trace.on_edges[cells]
    Q, m = _edge_integral(ends, on_edges)
    values = np.sqrt(3 * volumes * Q / (m * (2 * m + 1))).sum(axis=1)

    # ‖r‖_F ≤ ‖δ‖_F + Σ_e ‖∇_F Ψ_e‖_F on the faces with data, and ‖∇_F Ψ_e‖²_F ≤ |F| Q_e/m
    ends, n = ends[:, _EDGES_OF_FACE], normals[:, :, None, None]
    in_plane = ends - n * (ends * n).sum(axis=-1, keepdims=True)
    Q, m = _edge_integral(in_plane, on_edges[:, _EDGES_OF_FACE])
    from_edges = np.sqrt(areas[:, :, None] * Q / m).sum(axis=2)
    r = trace.on_faces[cells] + np.isin(mesh.sides[cells], trace.tags) * from_edges

    # r = ∇φ + ρ. First ‖∇(λ^m φ)‖_T, with the m that nearly minimises its bound.
    friedrichs = np.sqrt(areas / np.pi) / _BESSEL_ZERO
    m = np.maximum(reaches / friedrichs, 1)
    values += np.sum(
        np.sqrt((m * (m + 2) * friedrichs**2 + reaches**2) / ((2 * m + 1) * heights)) * r, axis=1
    )

    # Then the norms of λ³ π*ρ and of its curl.
    curl = trace.curl_on_faces[cells]
    rho = np.minimum(r, diameters / np.pi * curl)
    values += np.sum(reaches * rho / np.sqrt(7 * heights), axis=1)
    curls = np.sum((3 * rho + reaches * curl) / np.sqrt(5 * heights), axis=1)

    alpha, beta = maxima[cells].T
    bounds = np.zeros(mesh.num_owned)
    bounds[cells] = np.sqrt(alpha * curls**2 + beta * values**2)
    return bounds


def _edge_integral(ends: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q_e = m(m + 1) |∇λ_a + ∇λ_b|² ‖ψ‖² + max(|∇λ_a|, |∇λ_b|)² ‖ψ′‖², and m = ‖ψ′‖/‖ψ‖.

    Every m ≥ 1 gives a bound, provided that all cells round the edge use the same.
    """
    value, slope = norms[..., 0], norms[..., 1]
    m = np.maximum(slope / np.where(value > 0, value, np.inf), 1)
    across, steepest = (ends.sum(axis=-2) ** 2).sum(axis=-1), (ends**2).sum(axis=-1).max(axis=-1)
    return m * (m + 1) * across * value**2 + steepest * slope**2, m
