"""The domains, images x = origin + M s of the unit square or cube, and their meshes."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from falsify.formulas import dot, linear
from falsify.rules import quadrature
from falsify.warps import Sample

# Side 2i is s_i = 0, and side 2i + 1 is s_i = 1.
SIDES = ("left", "right", "bottom", "top", "back", "front", "notch", "wall", "ledge")
RIGHT, BOTTOM, TOP, NOTCH, WALL, LEDGE = 1, 2, 3, 6, 7, 8
REGIONS = ("a", "b")
# Gmsh's types of simplices, by dimension and order.
_TYPES = {1: (1, 8, 26, 27), 2: (2, 9, 21, 23), 3: (4, 11, 29, 30)}


class Facets(NamedTuple):
    """Facets of the boundary: their vertices' numbers, their sides, and a cell of each."""

    vertices: np.ndarray
    sides: np.ndarray
    cells: np.ndarray


@dataclass(frozen=True, eq=False)
class Box:
    """A domain with a mesh. Its two regions meet at the middle grid line of s_0.

    Attributes:
        origin: The image of s = 0.
        matrix: M, which is upper triangular.
        lines: The grid lines on each axis of s.
        has_quads: Whether the cells are parallelograms.
        seed: Decides the jitter, the diagonals and the numbering.
        has_notch: Whether the top row of region b is cut away, which leaves a re-entrant corner.
        is_notch_square: Whether the notch has two flat sides, its wall and its ledge.
    """

    origin: np.ndarray
    matrix: np.ndarray
    lines: tuple
    has_quads: bool = False
    seed: int = 0
    has_notch: bool = False
    is_notch_square: bool = False

    order = 1
    is_curved = False
    # How far in s rounding may move a vertex off its side.
    flatness = 1e-11

    @property
    def dim(self):
        return len(self.origin)

    @property
    def length(self):
        return float(self.matrix[0, 0])

    def point(self, s):
        return self.origin + np.asarray(s) @ self.matrix.T

    def linear(self, direction, root):
        """direction · (s − root), as a formula in x."""
        gradient = np.asarray(direction, float) @ np.linalg.inv(self.matrix)
        return linear(gradient, self.point(root * np.ones(self.dim)))

    def along(self, axis, root, rate=1.0):
        """rate (s_axis − root)."""
        unit = np.eye(self.dim)[axis]
        return self.linear(rate * unit, root * unit)

    def image(self, s):
        """Where the `point` of s really lies."""
        return self.point(s)

    def moved(self, point):
        """Where a point of `mesh` really lies."""
        return point

    def level(self, axis, root, rate=1.0):
        """A formula like `along`, which vanishes on the whole `image` of s_axis = root."""
        return self.along(axis, root, rate)

    def outward(self, side, vector):
        """The normal component of a vector of formulas."""
        return dot(self.normal(side), vector)

    def clamped(self, x):
        """Points that rounding has not put below the bottom, where some u have a branch cut."""
        return [x[0], np.maximum(x[1], self.origin[1]), *x[2:]]

    def normal(self, side):
        side = {WALL: RIGHT, LEDGE: TOP}.get(side, side)
        gradient = np.linalg.inv(self.matrix)[side // 2]
        return (1 if side % 2 else -1) * gradient / np.linalg.norm(gradient)

    @property
    def middle(self):
        return self.lines[0][len(self.lines[0]) // 2]

    @cached_property
    def interface(self):
        """A formula that is negative in region a, and positive in b."""
        return self.level(0, self.middle)

    @cached_property
    def mesh(self):
        """The points, the cells, and each cell's region. Parallelograms go round."""
        rng, shape = np.random.default_rng(self.seed), tuple(map(len, self.lines))
        index, middle = np.array(list(np.ndindex(shape))), shape[0] // 2
        s = np.column_stack([line[i] for line, i in zip(self.lines, index.T, strict=True)])
        if not self.has_quads and rng.random() < 0.7:
            for axis, line in enumerate(self.lines):
                room = np.r_[0, np.minimum(np.diff(line)[1:], np.diff(line)[:-1]), 0]
                room[middle if axis == 0 else 0] = 0
                room[-2] *= not (self.is_notch_square and axis == 1)
                s[:, axis] += room[index[:, axis]] * rng.uniform(-0.4, 0.4, len(s)) / self.dim
        flips, cells, regions = rng.integers(2, size=(self.dim, max(shape))), [], []
        for block in np.ndindex(tuple(n - 1 for n in shape)):
            if self.has_notch and block[0] >= middle and block[1] == shape[1] - 2:
                continue
            # Tetrahedra match only if a whole layer of blocks is mirrored.
            flip = rng.integers(2, size=2) if self.dim == 2 else flips[range(3), block]
            for corners in _SQUARE if self.has_quads else _kuhn(self.dim):
                cell = np.ravel_multi_index((block + (corners ^ flip)).T, shape)
                cells.append(cell if self.has_quads else rng.permutation(cell))
                regions.append(int(block[0] >= middle))
        used = rng.permutation(np.unique(cells))
        numbers = np.zeros(len(s), int)
        numbers[used] = range(len(used))
        return self.point(s[used]), numbers[np.array(cells)], np.array(regions)

    @property
    def vertices(self):
        """Where the points of `mesh` really lie."""
        return self.mesh[0]

    @property
    def nodes(self):
        """The points of the mesh file."""
        return self.vertices

    def nodes_of(self, simplices):
        return simplices

    @property
    def corners(self):
        """The vertices of each cell. Those of a parallelogram are in tensor order."""
        cells = self.mesh[1]
        return self.vertices[cells[:, [0, 1, 3, 2]] if self.has_quads else cells]

    def flattened(self, corners):
        """Where `mesh` has some cells or facets that lie within those of `corners`."""
        return corners

    def samples(self, corners, places, resolution):
        """Yield the quadrature of such cells or facets, as `Sample`s."""
        for cells, x, weights in quadrature(corners, places, resolution):
            yield Sample(cells, x, x, weights)

    @cached_property
    def boundary(self):
        points, cells, _ = self.mesh
        count = cells.shape[1]
        local = [[(i + j) % count for j in range(self.dim)] for i in range(count)]
        every = np.sort(cells[:, local].reshape(-1, self.dim))
        facets, first, uses = np.unique(every, axis=0, return_index=True, return_counts=True)
        facets, first = facets[uses == 1], first[uses == 1]
        return Facets(facets, self.sides_of(points[facets].mean(axis=1)), first // count)

    def preimage(self, x):
        """s, for points (..., dim)."""
        return np.linalg.solve(self.matrix, (x - self.origin)[..., None])[..., 0]

    def holds(self, side, x):
        """Whether points (..., dim) lie on a flat side."""
        s = self.preimage(x)
        if side < NOTCH:
            return np.abs(s[..., side // 2] - side % 2) < self.flatness
        beyond = s[..., :2] - [self.middle, self.lines[1][-2]]
        return (beyond.min(axis=-1) > -self.flatness) & (beyond[..., side - WALL] < self.flatness)

    def sides_of(self, middles):
        """The sides that hold these midpoints of boundary facets."""
        flat = [*range(2 * self.dim), *[WALL, LEDGE] * self.is_notch_square]
        return np.select([self.holds(side, middles) for side in flat], flat, NOTCH)

    def msh(self, groups=None):
        """The mesh in Gmsh's format 2.2, with named sides, regions and `groups` of sides."""
        (_, cells, regions), (facets, sides, _) = self.mesh, self.boundary
        names = [f'{self.dim - 1} {side + 1} "{SIDES[side]}"' for side in np.unique(sides)]
        names += [f'{self.dim} {11 + i} "{name}"' for i, name in enumerate(REGIONS)]
        cell_type = 3 if self.has_quads else _TYPES[self.dim][self.order - 1]
        facet_type = _TYPES[self.dim - 1][self.order - 1]
        cells, facets = self.nodes_of(cells), self.nodes_of(facets)
        blocks = [(facet_type, sides + 1, facets)]
        for tag, (name, members) in enumerate((groups or {}).items(), 21):
            names.append(f'{self.dim - 1} {tag} "{name}"')
            own = facets[np.isin(sides, members)]
            blocks.append((facet_type, [tag] * len(own), own))
        elements = [
            f"{kind} 2 {tag} {tag} {' '.join(map(str, vertices + 1))}"
            for kind, tags, rows in [*blocks, (cell_type, regions + 11, cells)]
            for tag, vertices in zip(tags, rows, strict=True)
        ]
        nodes = [" ".join(map(repr, [*point, 0.0][:3])) for point in self.nodes.tolist()]
        sections = {"PhysicalNames": names}
        for title, rows in (("Nodes", nodes), ("Elements", elements)):
            sections[title] = [f"{number} {row}" for number, row in enumerate(rows, 1)]
        return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
            "\n".join([f"${title}", str(len(rows)), *rows, f"$End{title}\n"])
            for title, rows in sections.items()
        )


def draw_box(chance, dim, labels, *, has_quads=False, may_be_thin=True):
    """A box of tens of cells. Adds to `labels` what is unusual about it."""
    lengths = np.r_[1.0, chance.vector(dim - 1, 0.6, 1.4)]
    counts = [chance.randint(2, 4) if dim == 2 else chance.randint(1, 2) for _ in range(dim)]
    counts[0] = max(counts[0], 2)
    widths = [chance.vector(count, 1, 2) for count in counts]
    stretch = chance.weighted({"": 7, "thin": 2 * may_be_thin, "graded": 1})
    if stretch == "thin":
        lengths[1] = chance.scale(1e-3, 0.1)
    elif stretch == "graded":
        widths[1] = np.r_[chance.scale(1.5e-3, 0.1), widths[1]]
    matrix = np.diag(lengths)
    if dim == 2 and chance.happens(0.5 if has_quads else 0.1):
        matrix[0, 1] = chance.between(0.1, 0.6)
        labels.append("sheared")
    if chance.happens(0.25):
        matrix *= chance.scale(1e-6, 1e4)
        labels.append("units")
    origin = np.zeros(dim)
    if chance.happens(0.15):
        origin = np.diag(matrix) * chance.direction(dim) * chance.scale(10, 1e3)
        labels.append("far")
    labels += [f"{dim}d", *[stretch] * bool(stretch), *["quads"] * has_quads]
    lines = tuple(np.r_[0, np.round(np.cumsum(w) / w.sum(), 6)] for w in widths)
    return Box(origin, matrix, lines, has_quads, chance.getrandbits(32))


_SQUARE = np.array([[[0, 0], [1, 0], [1, 1], [0, 1]]])


def _kuhn(dim):
    """The simplices of a block: one for each path along its edges to the opposite corner."""
    return [np.tri(dim + 1, dim, -1, int)[:, order] for order in itertools.permutations(range(dim))]
