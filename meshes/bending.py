"""How far curved cells are from affine ones, with proofs by Bernstein coefficients.

A cell's chord is the simplex through its vertices as they really lie. The cell's map from the
reference cell is that of its chord plus a bulge b, so that its derivative is J = J₁ + Db.
"""

import functools
from typing import NamedTuple

import basix
import numpy as np

from meshes import bernstein
from meshes.curving import nodal_element
from meshes.parallel import anywhere
from meshes.refine import refine
from meshes.tagged import TaggedMesh

# On a mild cell, ‖J⁻¹DJ‖ is at most this, and ‖J⁻¹J₁‖ at most that.
MILD_CHRISTOFFEL, _MILD_GROWTH = 2.0, 4.0
# Cells that are not mild are refined this often at most, while the mesh grows by this much at most.
_ROUNDS, _GROWTH, _SPARE_CELLS = 8, 3, 2000
_CHUNK = 2000


@functools.cache
def regular_simplex(dim: int) -> np.ndarray:
    """Its edges of length 1 from the first vertex, as the columns of a matrix."""
    return np.linalg.cholesky((1 + np.eye(dim)) / 2).T


class Bulges(NamedTuple):
    """Some curved cells.

    Attributes:
        order: The degree of their maps.
        chords: J₁ as (cell, axis, X).
        nodal: b at the nodes, as (cell, node, axis).
    """

    order: int
    chords: np.ndarray
    nodal: np.ndarray

    @classmethod
    def of(cls, mesh: TaggedMesh, cells: np.ndarray) -> "Bulges":
        assert mesh.curving is not None
        w = mesh.curving.of(cells).displacements
        w = w - w[:, :1]
        slopes = w[:, 1 : mesh.dim + 1]
        chords = mesh.geometry.jacobians[cells] + slopes.mT
        return cls(mesh.order, chords, w - mesh.curving.element.points @ slopes)

    def at(self, points: np.ndarray, derivatives: int) -> np.ndarray:
        """b, Db or D²b, as (cell, point, axis, X, …)."""
        dim = points.shape[1]
        cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
        table = nodal_element(cell, self.order).tabulate(derivatives, points)[..., 0]
        shape = (dim,) * derivatives
        chosen = [basix.index(*np.bincount(axes, minlength=dim)) for axes in np.ndindex(shape)]
        values = np.tensordot(self.nodal, table[chosen], (1, 2))  # (cell, axis, derivative, point)
        return np.moveaxis(values, 3, 1).reshape(len(values), len(points), dim, *shape)

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """J as (cell, point, axis, X)."""
        return self.chords[:, None] + self.at(points, 1)


class Bending(NamedTuple):
    """Bounds on each owned cell, for its map from the regular simplex.

    Attributes:
        is_mild: The mask of the cells on which they hold. The others have those of their chords.
        longest: Of ‖J‖.
        inverse: Of ‖J⁻¹‖.
        christoffel: Of ‖J⁻¹DJ‖, as a map from matrices to vectors.
        dilations: From below and from above, of det F, for the map from the straight cell.
    """

    is_mild: np.ndarray
    longest: np.ndarray
    inverse: np.ndarray
    christoffel: np.ndarray
    dilations: np.ndarray


def bending(mesh: TaggedMesh) -> Bending:
    """Computed once for a mesh."""

    def build() -> Bending:
        to_regular = np.linalg.inv(regular_simplex(mesh.dim))
        straight = mesh.geometry.jacobians[: mesh.num_owned] @ to_regular
        values, count = np.linalg.svd(straight, compute_uv=False), len(straight)
        unbent = np.zeros(count), np.ones((count, 2))
        found = Bending(np.ones(count, bool), values[:, 0], 1 / values[:, -1], *unbent)
        curved = np.flatnonzero(mesh.is_curved[:count])
        for start in range(0, len(curved), _CHUNK):
            cells = curved[start : start + _CHUNK]
            for array, own in zip(found, _of_curved(mesh, cells, to_regular), strict=True):
                array[cells] = own
        return found

    return mesh.memo("bending", build)


def with_mild_cells(mesh: TaggedMesh) -> TaggedMesh:
    """The mesh, refined where its cells are not mild, as far as that is cheap. Collective."""
    most = _GROWTH * mesh.num_global + _SPARE_CELLS
    for _ in range(_ROUNDS if mesh.curving else 0):
        bent = np.flatnonzero(~bending(mesh).is_mild)
        if (
            not anywhere(mesh.comm, len(bent) > 0)
            or (finer := refine(mesh, bent)).num_global > most
        ):
            break
        mesh = finer
    return mesh


def _of_curved(mesh: TaggedMesh, cells: np.ndarray, to_regular: np.ndarray) -> Bending:
    """A norm is convex, so it is greatest at one of the coefficients."""
    bulges, dim = Bulges.of(mesh, cells), mesh.dim

    def coefficients(values: np.ndarray, degree: int) -> np.ndarray:
        return np.moveaxis(bernstein.coefficients(np.moveaxis(values, 1, -1), dim, degree), -1, 1)

    def norms(matrices: np.ndarray) -> np.ndarray:
        return np.linalg.norm(matrices, 2, axis=(-2, -1))

    points = bernstein.lattice(dim, mesh.order - 1)[:, 1:].copy()
    slopes, bends = (coefficients(bulges.at(points, n), mesh.order - 1) for n in (1, 2))
    chords, slopes = bulges.chords @ to_regular, slopes @ to_regular
    inverses = np.linalg.inv(chords)
    bends = np.einsum("cia,cpajk->cpijk", inverses, to_regular.T @ bends @ to_regular)
    # |J₁⁻¹J y| ≥ (1 + the least eigenvalue of sym J₁⁻¹Db) |y|
    strains = inverses[:, None] @ slopes
    least = 1 + np.linalg.eigvalsh(strains + strains.mT)[..., 0].min(axis=1) / 2
    growth = 1 / np.maximum(least, 1 / _MILD_GROWTH)
    christoffel = growth * norms(bends.reshape(*bends.shape[:3], dim * dim)).max(axis=1)

    degree = dim * (mesh.order - 1)
    determinants = np.linalg.det(bulges.jacobians(bernstein.lattice(dim, degree)[:, 1:].copy()))
    dilations = coefficients(determinants / mesh.geometry.determinants[cells, None], degree)
    is_mild = (growth < _MILD_GROWTH) & (christoffel <= MILD_CHRISTOFFEL) & (dilations > 0).all(1)
    dilations[~is_mild] = dilations[~is_mild].mean(axis=1, keepdims=True)
    return Bending(
        is_mild=is_mild,
        longest=norms(chords[:, None] + slopes).max(axis=1),
        inverse=np.where(is_mild, growth, 1) * norms(inverses),
        christoffel=np.where(is_mild, christoffel, 0),
        dilations=np.column_stack([dilations.min(axis=1), dilations.max(axis=1)]),
    )
