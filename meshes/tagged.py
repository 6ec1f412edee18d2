"""A mesh with its region and boundary tags and their names."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from meshes.curving import Curving, nodal_element
from meshes.geometry import Geometry, cell_geometry
from meshes.parallel import distinct, largest

INTERIOR = -1
UNTAGGED = 0


@dataclass(frozen=True)
class Singularity:
    """A mesh vertex, or a straight line of mesh edges, towards which quadrature is graded.

    Attributes:
        point: The vertex, or a point on the line.
        grading: An m such that the distance t^m makes the radial integrands polynomials in t.
        direction: The direction of the line, if it is one.
    """

    point: tuple[float, ...]
    grading: int
    direction: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Features:
    """What is known of the domain, and so is the same on every level.

    Attributes:
        region_names: The cell tags of each named group. Groups may overlap.
        boundary_names: The facet tags of each named group. Groups may overlap.
        curves: For each curved boundary's tag, a map of points (n, dim) onto the curve.
        singularity: Where data or the exact solution are singular.
        notices: What the user should know of how the mesh was read.
        point_names: The coordinates of each group that is one point.
        is_approximate: Whether the mesh stands, or seems to stand, for a domain with curves.
    """

    region_names: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    boundary_names: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    curves: Mapping[int, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    singularity: Singularity | None = None
    notices: tuple[str, ...] = ()
    point_names: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    is_approximate: bool = False


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A distributed mesh. Arrays have a row per owned cell, then per ghost cell.

    Its cells are affine, or the images of affine ones under `curving`. Then `domain`, `geometry`
    and `corners` are those of the straight mesh, and `positions` tells where points really lie.

    Attributes:
        domain: The DOLFINx mesh.
        regions: The region tag of each cell.
        sides: For each facet of each cell, INTERIOR, UNTAGGED or a positive boundary tag.
        components: The number, from 0, of the facet-connected part that holds each cell.
        features: Names and special geometry.
        ancestry: For this mesh and then for those it was refined from: the two nodes of the mesh
            before, by their global numbers, of which each owned node is the midpoint.
        curving: None, on all ranks, if no cell is curved.
    """

    is_pulled_back: ClassVar[bool] = False

    domain: Mesh
    regions: np.ndarray
    sides: np.ndarray
    components: np.ndarray
    features: Features = field(default_factory=Features)
    ancestry: tuple[np.ndarray, ...] = ()
    curving: Curving | None = None
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def pulled_back(self) -> "TaggedMesh":
        """The same mesh, on which UFL's x, ∇, n and measures are those of the straight cells."""
        return self._seen_as(_PulledBack)

    @property
    def physical(self) -> "TaggedMesh":
        """The same mesh, on which they are those of the curved cells. That is the default."""
        return self._seen_as(TaggedMesh)

    def _seen_as(self, kind: type["TaggedMesh"]) -> "TaggedMesh":
        if self.curving is None or type(self) is kind:
            return self
        view = object.__new__(kind)
        object.__setattr__(view, "__dict__", self.__dict__)  # shares all that is cached
        return view

    @property
    def comm(self) -> MPI.Comm:
        return self.domain.comm

    @property
    def dim(self) -> int:
        return self.domain.topology.dim

    @property
    def cell(self) -> basix.CellType:
        return self.domain.basix_cell()

    @property
    def is_simplex(self) -> bool:
        return self.cell != basix.CellType.quadrilateral

    @property
    def num_owned(self) -> int:
        return self.index_map(self.dim).size_local

    @property
    def num_global(self) -> int:
        return self.index_map(self.dim).size_global

    @cached_property
    def geometry(self) -> Geometry:
        return cell_geometry(self.domain)

    @cached_property
    def extent(self) -> float:
        """The diagonal of the domain's bounding box. Collective."""
        columns = self.domain.geometry.x.T
        return float(
            np.hypot.reduce([largest(self.comm, x) + largest(self.comm, -x) for x in columns])
        )

    @cached_property
    def boundary(self) -> np.ndarray:
        """The rows (cell, local facet, tag) of the boundary facets of owned cells."""
        flat = np.flatnonzero(self.sides[: self.num_owned] != INTERIOR)
        cells, facets = np.divmod(flat, self.sides.shape[1])
        return np.column_stack([cells, facets, self.sides[cells, facets]]).astype(np.int32)

    @cached_property
    def boundary_tags(self) -> tuple[int, ...]:
        """The tags that occur on the boundary, UNTAGGED included. Collective."""
        return distinct(self.comm, self.boundary[:, 2])

    @cached_property
    def region_tags(self) -> tuple[int, ...]:
        """The tags that occur on cells. Collective."""
        return distinct(self.comm, self.regions)

    def facets(self, tags: Iterable[int]) -> np.ndarray:
        """The rows (owned cell, local facet) of the boundary facets with one of the tags."""
        return self.boundary[np.isin(self.boundary[:, 2], list(tags)), :2]

    def index_map(self, dim: int) -> IndexMap:
        """Ownership of the entities of one dimension. Collective."""
        if 0 < dim < self.dim:
            self.domain.topology.create_entities(dim)
        return self.domain.topology.index_map(dim)

    def entities(self, dim: int) -> np.ndarray:
        """The local numbers of each cell's entities of one dimension. Collective."""
        self.index_map(dim)
        self.domain.topology.create_connectivity(self.dim, dim)
        links = self.domain.topology.connectivity(self.dim, dim).array
        return links.reshape(-1, len(basix.topology(self.cell)[dim]))

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The vertex coordinates of cells, with shape (cells, vertices, dim)."""
        geometry, count = self.domain.geometry, len(basix.topology(self.cell)[0])
        return geometry.x[:, : self.dim].take(geometry.dofmaps[0][cells, :count], axis=0)

    def vertices(self, cells: np.ndarray) -> np.ndarray:
        """Where the `corners` really lie."""
        corners = self.corners(cells)
        if self.curving:
            own = self.curving.of(cells)
            corners[own.is_curved] += own.displacements[:, : self.dim + 1]
        return corners

    def positions(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where reference points lie, given for all cells or for each, as (cell, point, axis)."""
        corners = self.corners(cells)
        straight = corners[:, :1] + points @ (corners[:, 1 : self.dim + 1] - corners[:, :1])
        return straight + self.curving.at(cells, points)[0] if self.curving else straight

    def jacobians_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The derivatives of `positions`, as (cell, point, axis, X)."""
        straight = self.geometry.jacobians[cells, None].repeat(points.shape[-2], axis=1)
        if self.curving is None:
            return straight
        return straight + np.moveaxis(self.curving.at(cells, points, 1)[1:], 0, 3)

    def normals_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Outward unit normals (cell, point, facet, axis), for the facets that hold the points."""
        inverses = np.linalg.inv(self.jacobians_at(cells, points))
        normals = basix.cell.facet_outward_normals(self.cell) @ inverses
        return normals / np.linalg.norm(normals, axis=3, keepdims=True)

    def on_facets(self, facets: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions and normals (facet, point, axis) on a lattice of rows (cell, facet)."""
        cells, local, element = facets[:, 0], facets[:, 1], nodal_element(self.cell, degree)
        on_cell = element.points[np.array(element.entity_closure_dofs[self.dim - 1])[local]]
        normals = self.normals_at(cells, on_cell)[np.arange(len(cells)), :, local]
        return self.positions(cells, on_cell), normals

    @property
    def order(self) -> int:
        """The degree of the cells' maps."""
        return self.curving.order if self.curving else 1

    @property
    def is_curved(self) -> np.ndarray:
        """The mask of the curved cells."""
        return self.curving.is_curved if self.curving else np.zeros(len(self.regions), bool)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Those of the cells as they really are."""
        if self.curving is None:
            return self.geometry.volumes
        volumes, cells = self.geometry.volumes.copy(), np.flatnonzero(self.is_curved)
        points, weights = basix.make_quadrature(self.cell, self.dim * (self.curving.order - 1))
        for chunk in np.array_split(cells, 1 + len(cells) // 5000):
            volumes[chunk] = np.abs(np.linalg.det(self.jacobians_at(chunk, points))) @ weights
        return volumes

    @property
    def facet_vertices(self) -> np.ndarray:
        """The local vertices of each local facet."""
        return np.array(basix.topology(self.cell)[self.dim - 1])

    def facet_corners(self, facets: np.ndarray) -> np.ndarray:
        """The vertex coordinates of rows (cell, local facet), as (facets, vertices, dim)."""
        vertices = self.facet_vertices[facets[:, 1]]
        return np.take_along_axis(self.corners(facets[:, 0]), vertices[:, :, None], axis=1)

    def nodes(self) -> np.ndarray:
        """The global numbers of each cell's vertices, as the geometry counts them."""
        geometry = self.domain.geometry
        numbers = geometry.index_map()
        return np.append(np.arange(*numbers.local_range), numbers.ghosts)[geometry.dofmaps[0]]

    def one_cell_each(self, components: Iterable[int]) -> np.ndarray:
        """One cell of each of some connected parts, if this rank is its owner. Collective."""
        parts, cells = np.unique(self.components[: self.num_owned], return_index=True)
        earlier = np.concatenate([[], *self.comm.allgather(parts)[: self.comm.rank]])
        return cells[np.isin(parts, list(components)) & ~np.isin(parts, earlier)]

    def sum_by_part(self, values: np.ndarray) -> np.ndarray:
        """For each owned cell, the sum of the owned cells' values on its part. Collective."""
        parts, count = (
            self.components[: self.num_owned],
            int(largest(self.comm, self.components)) + 1,
        )
        return self.comm.allreduce(np.bincount(parts, values, count).astype(float))[parts]

    def memo[T](self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something that depends on this mesh alone, once."""
        if key not in self._memo:
            self._memo[key] = build()
        return self._memo[key]


class _PulledBack(TaggedMesh):
    is_pulled_back = True


def components_without(mesh: TaggedMesh, cells: np.ndarray) -> list[int]:
    """The connected parts of a mesh that hold none of the given cells. Collective."""
    present, held = (
        set().union(*mesh.comm.allgather(np.flatnonzero(np.bincount(parts)).tolist()))
        for parts in (mesh.components, mesh.components[cells])
    )
    return sorted(present - held)
