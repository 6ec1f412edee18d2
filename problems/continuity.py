"""Jumps of Dirichlet data. Such data are no trace of an H¹ function: the energy is infinite."""

from typing import NamedTuple

import basix
import numpy as np

from meshes.parallel import largest, local_size, shared_max
from meshes.points import place
from meshes.tagged import TaggedMesh
from numerics.enclosures import simplices
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.leaves import Leaves
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.pieces import Pieces
from problems.conditions import Condition, Dirichlet

# Differences below this share of the largest value count as rounding.
NEGLIGIBLE = 1e-9
# The smallest distance at which points are told apart, relative to their coordinates.
RESOLUTION = 4e-15
# Curved cells place their points by polynomials, which round more.
_ON_CURVES = 16
# Each step of a search zooms in on one of this many parts of a segment.
_PARTS = 8
# A jump keeps its height over this many steps, in which r^α loses half of its own if α > 0.06.
_STEPS = 6
# Facets that share an edge must agree in the moments up to this degree.
_MOMENTS = 4


class _Jump(NamedTuple):
    height: float
    point: tuple[float, ...]
    tags: tuple[int, ...]


class _Claims(NamedTuple):
    """What facets say of their vertices or edges: intervals of values, and NaN if nothing."""

    entities: np.ndarray
    values: np.ndarray  # (claim, component)
    margins: np.ndarray
    points: np.ndarray
    tags: np.ndarray


def dirichlet_jump(mesh: TaggedMesh, conditions: list[Dirichlet]) -> str | None:
    """A clause that says where the Dirichlet data jump, if they do. Collective."""
    data = [_Datum(mesh, condition) for condition in conditions]
    if not data:
        return None
    floor = max(datum.rounding() for datum in data)
    jumps = _disagreements(mesh, 0, [datum.at_vertices() for datum in data], floor)
    if mesh.dim == 3:
        jumps += _disagreements(mesh, 1, [datum.on_edges() for datum in data], floor)
    for datum in data:
        jumps += datum.inner_jumps(floor)

    if not (jumps := [jump for found in mesh.comm.allgather(jumps) for jump in found]):
        return None
    height, point, _ = min(jumps, key=lambda jump: (-float(f"{jump.height:.2g}"), jump.point))
    tags = sorted({tag for jump in jumps if jump.point == point for tag in jump.tags})
    names = list(dict.fromkeys(_name(mesh, tag) for tag in tags))
    where = f"where {' meets '.join(names)}" if len(names) > 1 else f"on {names[0]}"
    return (
        f"the Dirichlet data jump by {height:.3g} at {place(np.array(point))}, {where}, "
        "so the solution has infinite energy (let the data pass over continuously)"
    )


def resolution_of(mesh: TaggedMesh, points: np.ndarray) -> float:
    """The least distance at which points like these are told apart. Collective."""
    return RESOLUTION * largest(mesh.comm, np.abs(points)) * (_ON_CURVES if mesh.curving else 1)


def rounding_level(mesh: TaggedMesh, condition: Condition) -> float:
    """The difference between values of a boundary datum that rounding can explain. Collective."""
    return _Datum(mesh, condition).rounding()


class _Datum:
    """One condition on its facets."""

    def __init__(self, mesh: TaggedMesh, condition: Condition) -> None:
        self._mesh, self._condition = mesh, condition
        self._facets = facets = Pieces.of_boundary(mesh, condition.tags)
        self._tags = mesh.sides[facets.cells, facets.local]
        self._resolution = resolution_of(mesh, mesh.corners(facets.cells))
        self._is_free = ~np.isin(
            np.arange(np.prod(condition.value.ufl_shape)), condition.components
        )
        self._formulas = self._on(facets)

    def rounding(self) -> float:
        """Data that vanish as sin πx does at 1 are as large as their slope times the rounding."""
        facets, comm = self._facets, self._mesh.comm
        centroids = self._mesh.corners(facets.cells).mean(axis=1, keepdims=True)
        inside = self._at_corners(np.broadcast_to(centroids, facets.corners.shape))
        on_facets = self._at_corners(facets.corners)
        heights = self._mesh.geometry.volumes[facets.cells] / facets.sizes
        slopes = np.abs(inside - on_facets) / heights[:, None, None]
        size, slope = (largest(comm, np.nan_to_num(v, posinf=0)) for v in (abs(on_facets), slopes))
        return max(NEGLIGIBLE * size, 10 * self._resolution * slope)

    def at_vertices(self) -> _Claims:
        """Each facet's values in its vertices, and its limits towards them."""
        facets, mesh = self._facets, self._mesh
        near, margins = self._limits()
        local = np.array(basix.topology(mesh.cell)[facets.dim])[facets.local]
        vertices = mesh.entities(0)[facets.cells[:, None], local]
        both = np.concatenate([self._at_corners(facets.corners), near]).reshape(-1, near.shape[2])
        return _Claims(
            np.tile(vertices.ravel(), 2),
            both,
            np.tile(margins.reshape(-1, near.shape[2]), (2, 1)),
            np.tile(facets.corners.reshape(-1, mesh.dim), (2, 1)),
            np.tile(self._tags.repeat(mesh.dim), 2),
        )

    def on_edges(self) -> _Claims:
        """The moments of each face's limits towards its edges, which see narrow features too."""
        facets, mesh = self._facets, self._mesh
        local = np.array(basix.cell.sub_entity_connectivity(mesh.cell)[2], object)[:, 1].tolist()
        rows = np.column_stack([facets.cells.repeat(3), np.array(local)[facets.local].ravel()])
        edges = Pieces.of_entities(mesh, 1, rows)
        centres = facets.corners.mean(axis=1, keepdims=True).repeat(3, axis=0)
        formulas = self._on(edges.moved(self._moved(edges.corners, centres, 1)))
        components = [[Term(place)] for place in range(len(self._is_free))]
        found = moments(Enclosure(formulas, 4 * _MOMENTS), components, _MOMENTS)

        # An odd moment changes its sign with the direction of the edge.
        ends = np.array(basix.topology(mesh.cell)[1])[edges.local]
        numbers = np.take_along_axis(mesh.nodes()[edges.cells], ends, axis=1)
        signs = np.sign(np.diff(numbers)) ** np.arange(_MOMENTS + 1)
        values = np.where(self._is_free, np.nan, signs[..., None] * found.coefficients)
        margins = found.moment_error / np.sqrt(edges.sizes)
        margins += np.nan_to_num(self._limits()[1]).max(axis=(1, 2)).repeat(3)
        values = values.reshape(len(edges), (_MOMENTS + 1) * len(components))
        entities, middles = mesh.entities(1)[edges.cells, edges.local], edges.corners.mean(axis=1)
        return _Claims(entities, values, margins[:, None], middles, self._tags.repeat(3))

    def inner_jumps(self, floor: float) -> list[_Jump]:
        """Zoom in on the least smooth part of each suspect, until it is smooth or a point."""
        pieces, ends = self._suspects()
        if not len(pieces):
            return []
        # A short suspect has too few steps to tell a jump from r^α, so a wider look comes first.
        looks = (self._roughest(pieces, own)[0] for own in (ends, self._widened(pieces, ends)))
        heights = np.maximum(*looks)[:, None]
        while len(pieces):
            height, ends = self._roughest(pieces, ends)
            heights = np.column_stack([heights, height])[:, -_STEPS - 1 :]

            x, is_rough = self._facets.place(pieces, ends), heights[:, -1] > floor
            widths = np.abs(x[:, 1] - x[:, 0]).max(axis=1)
            is_point = widths <= _PARTS * self._resolution
            (jumps,) = np.nonzero(is_rough & is_point & (heights[:, -1] > 0.45 * heights[:, 0]))
            if len(jumps):
                worst = jumps[heights[jumps, -1].argmax()]
                start, end = ends[worst]
                # A wider look, since sign(x) has half of its jump on either side of 0.
                across = self._values(
                    pieces[[worst]], np.array([[2 * start - end, 2 * end - start]])
                )
                height = np.fmax.reduce([heights[worst, -1], *np.abs(across[0, 1] - across[0, 0])])
                point = self._facets.positions(pieces[[worst]], start[None])[0, 0]
                point = np.where(np.abs(point) <= widths[worst], 0, point)
                return [_Jump(float(height), tuple(point), (int(self._tags[pieces[worst]]),))]
            pieces, ends, heights = (a[is_rough & ~is_point] for a in (pieces, ends, heights))
        return []

    def _roughest(self, pieces: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each segment's parts, the one whose change differs most: by how much, and its ends."""
        points = np.linspace(ends[:, 0], ends[:, 1], _PARTS + 1, axis=1)
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(np.diff(self._values(pieces, points), axis=1), posinf=0, neginf=0)
        excess = np.abs(steps - np.median(steps, axis=1, keepdims=True)).max(axis=2)
        roughest = excess.argmax(axis=1)[:, None] + np.arange(2)
        return excess.max(axis=1), np.take_along_axis(points, roughest[..., None], axis=1)

    def _widened(self, pieces: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The segments, stretched within their facets until they have room for all steps."""
        widths = np.ptp(self._facets.place(pieces, ends), axis=1).max(axis=1)
        factors = _PARTS ** (_STEPS + 2) * self._resolution / np.maximum(widths, self._resolution)
        middles = ends.mean(axis=1, keepdims=True)
        wider = np.maximum(middles + np.maximum(factors, 1)[:, None, None] * (ends - middles), 0)
        return wider / np.maximum(wider.sum(axis=2, keepdims=True), 1)

    def _suspects(self) -> tuple[np.ndarray, np.ndarray]:
        """Segments (piece, ends in ξ) round all sets on which the datum may not be analytic."""
        enclosure = Enclosure(self._formulas, 8)
        if enclosure.leaves is None or enclosure.crossed is None:
            return np.empty(0, int), np.empty((0, 2, self._facets.dim))
        errors = enclosure.leaves.errors
        is_rough = ((errors[..., -1] == errors[..., 0]) & (errors[..., 0] > 0)).any(axis=1)
        sets = Leaves.joined([enclosure.leaves.take(is_rough), enclosure.crossed])
        edges = simplices.edges(sets.corners)
        pieces, ends = (
            sets.pieces.repeat(len(edges)),
            sets.corners[:, edges].reshape(-1, 2, self._facets.dim),
        )

        # A small jump shows only near its switch, which is where the interpolant vanishes.
        s, curvature = sets.at_vertices[:, edges].reshape(-1, 2), sets.curvature.repeat(len(edges))
        (cut,) = np.nonzero((s.min(axis=1) <= 0) & (s.max(axis=1) > 0) & np.isfinite(curvature))
        slope = s[cut, 1] - s[cut, 0]
        reach = np.outer(curvature[cut] / abs(slope) + 1e-7, [-1, 1.1])
        along = np.clip(-(s[cut, 0] / slope)[:, None] + reach, 0, 1)[..., None]
        near = ends[cut, :1] + along * (ends[cut, 1:] - ends[cut, :1])
        return np.append(pieces, pieces[cut]), np.concatenate([ends, near])

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The values just inside each vertex, and how much they still change on the way there."""
        corners = self._facets.corners
        centres = corners.mean(axis=1, keepdims=True)
        near, far = (self._at_corners(self._moved(corners, centres, steps)) for steps in (1, 1000))
        with np.errstate(invalid="ignore"):
            return near, np.nan_to_num(np.abs(far - near), posinf=0)

    def _moved(self, points: np.ndarray, targets: np.ndarray, steps: float) -> np.ndarray:
        """Points some resolutions nearer to their targets."""
        inwards = targets - points
        shares = steps * self._resolution / np.abs(inwards).max(axis=2, keepdims=True)
        return points + np.minimum(shares, 1) * inwards

    def _at_corners(self, corners: np.ndarray) -> np.ndarray:
        """The values (facet, vertex, component), with the vertices put at these points."""
        found = []
        for vertex, xi in enumerate(basix.geometry(self._facets.shape)):
            # With all its corners in one point, a facet gives that point exactly.
            collapsed = np.broadcast_to(corners[:, [vertex]], corners.shape)
            formulas = self._formulas.moved(collapsed)
            found.append(formulas.values(np.arange(len(corners)), xi[None])[..., 0].T)
        return np.where(self._is_free, np.nan, np.stack(found, axis=1))

    def _values(self, pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(piece, point, component)."""
        return np.moveaxis(self._formulas.values(pieces, points), 0, 2)

    def _on(self, pieces: Pieces) -> Formulas:
        formulas = Formulas(pieces)
        formulas.add(self._condition.value, Role("'dirichlet'"))
        return formulas


def _disagreements(mesh: TaggedMesh, dim: int, claims: list[_Claims], floor: float) -> list[_Jump]:
    """This rank's claims on the entities on which some claims have no value in common."""
    entities, values, margins, points, tags = map(np.concatenate, zip(*claims, strict=True))
    values, index_map = np.where(np.isfinite(values), values, np.nan), mesh.index_map(dim)

    def greatest(numbers: np.ndarray) -> np.ndarray:
        found = np.full((local_size(index_map), values.shape[1]), -np.inf)
        np.fmax.at(found, entities, numbers)
        return shared_max(index_map, found)[entities]

    gaps = greatest(values - margins) + greatest(-values - margins)
    heights = (greatest(values) + greatest(-values)).max(axis=1)
    (bad,) = np.nonzero(gaps.max(axis=1) > 2 * floor)
    worst = bad[np.argsort(-heights[bad], kind="stable")[:100]]
    return [_Jump(float(heights[i]), tuple(points[i]), (int(tags[i]),)) for i in worst]


def _name(mesh: TaggedMesh, tag: int) -> str:
    names = [name for name, tags in mesh.features.boundary_names.items() if tag in tags]
    return f"'{names[0]}'" if names else f"boundary {tag}" if tag else "the untagged boundary"
