"""The weights of the reference tensors on each owned cell, and sums over them."""

from collections.abc import Iterable

import numpy as np

from meshes.compiled import compiled
from meshes.tagged import TaggedMesh

# Products of weights and data are formed for this many numbers at a time, which fit the cache.
_CHUNK = 60_000


def flux_weights(mesh: TaggedMesh, K: np.ndarray) -> np.ndarray:
    """JᵀK⁻¹J / |det J|, for ∫ K⁻¹σ·τ of Piola-mapped fields. K has scalars or matrices."""
    owned = slice(mesh.num_owned)
    jacobians, scales = mesh.geometry.jacobians[owned], mesh.geometry.scales[owned]
    if K.ndim == 1:
        return _congruent(jacobians, np.eye(mesh.dim)[None], scales * K[owned])
    of_K = adjugates(np.ascontiguousarray(K[owned]))
    determinants = np.einsum("ci,ci->c", of_K[:, 0], K[owned, 0])  # K is symmetric
    return _congruent(jacobians, of_K, scales * determinants)


def gradient_weights(mesh: TaggedMesh, K: np.ndarray) -> np.ndarray:
    """|det J| J⁻¹KJ⁻ᵀ, for ∫ K∇u·∇v. K has scalars or matrices."""
    owned = slice(mesh.num_owned)
    cofactors = adjugates(mesh.geometry.jacobians[owned], transposed=True)
    scales = mesh.geometry.scales[owned]
    if K.ndim == 1:
        return _congruent(cofactors, np.eye(mesh.dim)[None], scales / K[owned])
    return _congruent(cofactors, np.ascontiguousarray(K[owned]), scales)


def facet_bits(mesh: TaggedMesh, tags: Iterable[int]) -> np.ndarray:
    """For each owned cell, the bits of its boundary facets with one of the tags."""
    bits = np.zeros(mesh.num_owned, np.uint8)
    cells, facets = mesh.facets(tags).T
    np.bitwise_or.at(bits, cells, (1 << facets).astype(np.uint8))
    return bits


def contract(weights: np.ndarray, table: np.ndarray, *data: np.ndarray) -> np.ndarray:
    """Σ_k Σ_m weights[c, k] table[k, m, …] data[c, m], with the arrays of data side by side."""
    matrix = table.reshape(table.shape[0] * table.shape[1], -1)
    result = np.empty((len(weights), matrix.shape[1]))
    step = max(64, _CHUNK // len(matrix))
    for start in range(0, len(weights), step):
        chunk = slice(start, start + step)
        rows = np.ascontiguousarray(np.hstack([part[chunk] for part in data]))
        np.matmul(_outer(weights[chunk], rows), matrix, out=result[chunk])
    return result.reshape(len(weights), *table.shape[2:])


def energies(weights: np.ndarray, tensors: np.ndarray, data: np.ndarray) -> np.ndarray:
    """xᵀ(Σ_k w_k R_k) x, for the coefficients x of each cell."""
    return np.einsum("ci,ci->c", contract(weights, tensors, data), data)


@compiled
def _outer(weights: np.ndarray, data: np.ndarray) -> np.ndarray:
    products = np.empty((len(weights), weights.shape[1], data.shape[1]))
    for c in range(len(weights)):
        for k in range(weights.shape[1]):
            weight = weights[c, k]
            for m in range(data.shape[1]):
                products[c, k, m] = weight * data[c, m]
    return products.reshape(len(weights), weights.shape[1] * data.shape[1])


@compiled
def _congruent(B: np.ndarray, M: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """The upper triangle of BᵀMB / divisor. M has one matrix for each cell, or one for all."""
    dim = B.shape[1]
    result = np.empty((len(B), dim * (dim + 1) // 2))
    for c in range(len(B)):
        own = min(c, len(M) - 1)
        scale = 1 / divisors[c]
        k = 0
        for i in range(dim):
            for j in range(i, dim):
                entry = 0.0
                for a in range(dim):
                    for b in range(dim):
                        entry += B[c, a, i] * M[own, a, b] * B[c, b, j]
                result[c, k] = entry * scale
                k += 1
    return result


@compiled
def adjugates(A: np.ndarray, transposed: bool = False) -> np.ndarray:
    """det A · A⁻¹, for matrices (cell, dim, dim)."""
    result = np.empty_like(A)
    dim = A.shape[1]
    for c in range(len(A)):
        for i in range(dim):
            for j in range(dim):
                if dim == 2:
                    cofactor = A[c, 1 - i, 1 - j] * (1 if i == j else -1)
                else:
                    i1, i2, j1, j2 = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                    cofactor = A[c, i1, j1] * A[c, i2, j2] - A[c, i1, j2] * A[c, i2, j1]
                result[c, i if transposed else j, j if transposed else i] = cofactor
    return result
