"""The neighbourhood of a point in which Green's function is known.

There K = k M, with one matrix M of determinant 1, and k is constant on cones from the point.
Distances are those of the metric M⁻¹.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from estimators.quantities.answer import NoInterval
from meshes.location import Location, angles, facet_depths, locate, resolution
from meshes.parallel import anywhere, largest, local_size, shared_max, total
from meshes.refine import refine
from meshes.tagged import INTERIOR, TaggedMesh
from problems.equations.poisson import Diffusion
from problems.fields import PerRegion, is_constant, sample

# The cells at the point must end within this share of the neighbourhood's radius.
_ROOM = 0.8
# The cut-off is 1 up to this share at least.
_PLATEAU = 0.3
_MOST_REFINEMENTS = 30
# A cell is near a point that lies beyond none of its facets by more than this share of its height.
_NEAR = 0.3


class Cones(NamedTuple):
    """Arrays have a row per owned cell.

    Attributes:
        star: The cells that hold the point.
        metric: M.
        factors: k, and 0 where K is not k M.
        angle: Θ = Σ k × the (solid) angle, over those cells.
        distances: Of each cell's vertices.
        reach: The greatest of them in the star.
        radius: The least of them on facets that are no part of such a cone, or lie on Γ_D.
        is_on_curve: Whether the point is on a curved boundary. Then the cut-off may reach Γ_N and
            Γ_R anywhere.
        near: The cells that lie close to the point for their size. Green's function is nearly
            singular on them, so the cut-off had better be 1 there too.
    """

    star: Location
    metric: np.ndarray
    factors: np.ndarray
    angle: float
    distances: np.ndarray
    reach: float
    radius: float
    is_on_curve: bool
    near: np.ndarray

    @property
    def root(self) -> np.ndarray:
        """The L with M⁻¹ = L Lᵀ."""
        return np.linalg.cholesky(np.linalg.inv(self.metric))

    @property
    def has_room(self) -> bool:
        """Whether a cut-off can be 1 on the star."""
        return self.reach <= _ROOM * self.radius

    def plateau(self, comm: MPI.Comm) -> float:
        """The distance up to which the cut-off is 1. Collective."""
        wanted = max(largest(comm, self.distances[self.near]), _PLATEAU * self.radius)
        return max(self.reach, min(wanted, _ROOM * self.radius))


def cones(problem: Diffusion, mesh: TaggedMesh, point: np.ndarray) -> Cones | NoInterval:
    """For a point off Γ_D. Collective."""
    comm, star = mesh.comm, locate(mesh, point)
    K = _constant_matrices(problem, mesh)
    k = np.linalg.det(np.nan_to_num(K)) ** (1 / mesh.dim)
    if anywhere(comm, k[star.cells] == 0):
        return NoInterval("'diffusion' is a formula at the point, so Green's function is unknown")
    shapes = K / np.where(k > 0, k, 1)[:, None, None]
    metric = np.concatenate(comm.allgather(shapes[star.cells]))[0]
    k[~(np.abs(shapes - metric).max(axis=(1, 2)) <= 1e-14 * np.abs(metric).max())] = 0
    if anywhere(comm, k[star.cells] == 0):
        return NoInterval("materials of different anisotropy meet at the point")

    offsets = mesh.vertices(np.arange(mesh.num_owned)) - point
    distances = np.sqrt(np.sum(offsets @ np.linalg.inv(metric) * offsets, axis=2))
    is_foreign = _foreign_facets(problem, mesh, point, k)
    bends = star.on_facets & is_foreign[star.cells] & mesh.is_curved[star.cells, None]
    if anywhere(comm, bends & (mesh.sides[star.cells] == INTERIOR)):
        return NoInterval("Green's function is unknown on a curved interface")
    # A vertex of a cell with another K can be nearer than those of the interface before it.
    limits = [distances[k == 0].ravel()]
    if is_on_curve := anywhere(comm, bends):
        if mesh.dim == 3:
            return NoInterval("on a curved face, the load of its adjoint is not in L²")
        is_foreign &= np.isin(mesh.sides[: mesh.num_owned], [INTERIOR, *problem.dirichlet])
        limits.append(np.array([largest(comm, distances) / 2]))
    cells, facets = np.nonzero(is_foreign)
    limits.append(distances[cells[:, None], mesh.facet_vertices[facets]].ravel())
    return Cones(
        star=star,
        metric=metric,
        factors=k,
        angle=total(comm, k[star.cells] * angles(mesh, star, metric)),
        distances=distances,
        reach=largest(comm, distances[star.cells]),
        radius=1 / largest(comm, 1 / np.maximum(np.concatenate(limits), 1e-300)),
        is_on_curve=is_on_curve,
        near=_near(mesh, point),
    )


def lies_on(mesh: TaggedMesh, star: Location, tags: tuple[int, ...]) -> np.ndarray:
    """The mask (cell of the star, facet) of the facets with these tags that hold the point."""
    return star.on_facets & np.isin(mesh.sides[star.cells], tags)


def with_room(problem: Diffusion) -> TaggedMesh:
    """The problem's mesh, refined at the points of quantities that lack room. Collective."""
    mesh = problem.mesh
    points = [np.array(q.point) for q in problem.quantities if q.point and q.field == "u"]
    for _ in range(_MOST_REFINEMENTS if mesh.is_simplex else 0):
        marked = [np.empty(0, np.int32)]
        for point in points:
            if anywhere(mesh.comm, lies_on(mesh, locate(mesh, point), tuple(problem.dirichlet))):
                continue
            found = cones(problem, mesh, point)
            if isinstance(found, Cones):
                reaches = found.distances[found.near].max(axis=1)
                marked.append(found.near[reaches > _ROOM * found.radius])
        if not anywhere(mesh.comm, any(map(len, marked))):
            break
        mesh = refine(mesh, np.unique(np.concatenate(marked)))
    return mesh


def _near(mesh: TaggedMesh, point: np.ndarray) -> np.ndarray:
    depths = facet_depths(mesh, np.arange(mesh.num_owned), point)
    corners = mesh.corners(slice(mesh.num_owned))
    heights = np.ptp(corners @ mesh.geometry.normals(np.arange(mesh.num_owned)).mT, axis=1)
    return np.flatnonzero((depths >= -_NEAR * heights).all(axis=1))


def _constant_matrices(problem: Diffusion, mesh: TaggedMesh) -> np.ndarray:
    """K on each owned cell as a matrix, and NaN where it is a formula."""
    given = problem.diffusion
    values = (
        given.values if isinstance(given, PerRegion) else dict.fromkeys(mesh.region_tags, given)
    )
    numbers = PerRegion({tag: K if is_constant(K) else np.nan for tag, K in values.items()})
    K = sample(numbers, mesh)[: mesh.num_owned, 0]
    return K[:, None, None] * np.eye(mesh.dim) if K.ndim == 1 else K


def _foreign_facets(
    problem: Diffusion, mesh: TaggedMesh, point: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """The mask (owned cell, facet) of those that are no cone's side. k is 0 where K is not k M."""
    sides, facet_map = mesh.sides[: mesh.num_owned], mesh.index_map(mesh.dim - 1)
    numbers = mesh.entities(mesh.dim - 1)[: mesh.num_owned]
    greatest = np.zeros(local_size(facet_map))
    np.maximum.at(greatest, numbers, k[:, None])
    # An interface is seen from the side of the smaller k.
    is_border = (sides != INTERIOR) | (shared_max(facet_map, greatest)[numbers] > k[:, None])
    cells, facets = np.nonzero(is_border)

    # The normal flux of Green's function vanishes on a plane through the point. Rounding tilts
    # the plane of a small facet.
    rows = np.column_stack([cells, facets])
    positions, normals = mesh.on_facets(rows, 1 + mesh.dim * (mesh.order - 1))
    depths = np.abs(np.sum((positions - point) * normals, axis=2)).max(axis=1)
    lever = np.linalg.norm(positions - point, axis=2).max(axis=1)
    misses = depths > resolution(mesh) * (
        1 + mesh.order**2 * lever / mesh.geometry.diameters[cells]
    )
    is_border[cells, facets] = misses | (k[cells] == 0)
    return is_border | np.isin(sides, list(problem.dirichlet))
