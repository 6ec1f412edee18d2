"""Bent boxes, with meshes of order 2 to 4 that represent them exactly.

`mesh`, `point`, `preimage` and `holds` stay those of the flat box, and `linear` stays linear in x.
So the data are plain formulas that know nothing of the cells. Only the sides and the interface
need the `bending`.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from curved_files import GMSH, lattice

from falsify.bending import Bending, draw_bending
from falsify.boxes import LEDGE, WALL, Box
from falsify.formulas import dot, grouped, power
from falsify.polynomials import Polynomials
from falsify.warps import Warp

# The product may straighten inner nodes that are displaced by less than this share of a cell.
_NEGLIGIBLE = 2e-4
# Nor does it keep those on the boundary, of which the check `geometry` would see these.
_AS_ROUNDING = 5e-11, 3e-9
# The range of the least det F, by label.
_STRENGTHS = {"mild": (0.7, 1), "strong": (0.1, 0.7), "nearly_inverted": (0.003, 0.1)}


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvedBox(Box):
    """The image of a flat box.

    Attributes:
        order: That of the cells.
        bending: The map, in s. It moves the nodes on the boundary and on the interface.
        bends_inside: Whether the other nodes follow it too. Otherwise they are where a straight
            cell has them, as a mesher leaves them.
        wobble: How far those are then moved at random, in heights of their cells.
        inner_map: If there is one, it places those nodes instead.
    """

    order: int
    bending: Bending
    bends_inside: bool = True
    wobble: float = 0.0
    inner_map: Warp | None = None

    is_curved = True
    flatness = 1e-8

    def image(self, s):
        return self.point(self.bending(np.asarray(s, float)))

    def level(self, axis, root, rate=1.0):
        if not self.bending.moves(axis):
            return self.along(axis, root, rate)
        return rate * self.bending.level([self.along(i, 0) for i in range(self.dim)], axis, root)

    def normal(self, side):
        slopes, scale = self._gradient(side)
        return [scale * slope for slope in slopes]

    def outward(self, side, vector):
        slopes, scale = self._gradient(side)
        return scale * grouped(dot(slopes, map(grouped, vector)))

    def _gradient(self, side):
        """That of the side's level, and the factor that makes it the outward unit normal."""
        notch = {WALL: (0, self.middle, 1), LEDGE: (1, self.lines[1][-2], 1)}
        axis, root, sign = notch.get(side, (side // 2, side % 2, 2 * (side % 2) - 1))
        slopes = [grouped(self.level(axis, root).diff(i)) for i in range(self.dim)]
        square = dot(slopes, slopes)
        return slopes, sign * (square(()) ** -0.5 if square.is_number else power(square, -0.5))

    def clamped(self, x):
        return x

    @cached_property
    def vertices(self):
        return self.image(self.preimage(self.mesh[0]))

    def nodes_of(self, simplices, shares=None):
        """The numbers of their nodes, in Gmsh's order or in that of a lattice (node, vertex)."""
        keys = self._keys(simplices, shares).tolist()
        return np.array([[self._numbers[tuple(key)] for key in row] for row in keys])

    def _keys(self, simplices, shares=None):
        """A node is known by the `order` vertices of which it is the mean."""
        count = simplices.shape[1]
        if shares is None:
            shares = lattice(GMSH, count - 1, self.order)[: self.order + 1 if count == 2 else None]
        return np.sort(simplices[:, [np.repeat(range(count), row) for row in shares]])

    @cached_property
    def _numbers(self):
        keys = np.unique(self._keys(self.mesh[1]).reshape(-1, self.order), axis=0)
        return {tuple(key): number for number, key in enumerate(keys.tolist())}

    @cached_property
    def _cell_nodes(self):
        return self.nodes_of(self.mesh[1])

    @cached_property
    def nodes(self):
        keys = np.array(list(self._numbers))
        s, straight = self.preimage(self.mesh[0])[keys].mean(axis=1), self.vertices[keys].mean(1)
        is_inner = (keys[:, 0] != keys[:, -1]) & (np.abs(s[:, 0] - self.middle) > self.flatness)
        is_inner[self.nodes_of(self.boundary.vertices)] = False
        if self.inner_map:
            cells = self.inner_map.holders(straight)[0]
            placed = self.inner_map.positions(cells, straight.T[..., None])[..., 0].T
            return np.where(is_inner[:, None], placed, self.image(s))

        sizes = np.linalg.svd(self.corners[:, 1:] - self.corners[:, :1], compute_uv=False)
        heights, widths = np.full(len(keys), np.inf), np.zeros(len(keys))
        np.minimum.at(heights, self._cell_nodes, sizes[:, -1:])
        np.maximum.at(widths, self._cell_nodes, sizes[:, :1])
        noise = np.random.default_rng(self.seed).uniform(-1, 1, s.shape) * heights[:, None]
        w = self.bends_inside * (self.image(s) - straight) + self.wobble * noise
        w[np.linalg.norm(w, axis=1) < _NEGLIGIBLE * np.minimum(widths, 100 * heights)] = 0
        return np.where(is_inner[:, None], straight + w, self.image(s))

    @cached_property
    def warp(self):
        shares, corners = lattice(GMSH, self.dim, self.order) / self.order, self.corners
        w = self.nodes[self._cell_nodes] - corners[:, :1] - shares @ (corners - corners[:, :1])
        return Warp(Polynomials.through(corners, self.order, shares[:, 1:], w))

    def samples(self, corners, places, resolution):
        return self.warp.samples(corners, places, resolution)

    def flattened(self, corners):
        cells = self.warp.holders(corners.mean(axis=1))[0]
        points, flat = self.mesh[0], self.mesh[1][cells]
        xi = (corners - self.corners[cells, :1]) @ self.warp.w.inverses[cells]
        return points[flat[:, :1]] + xi @ (points[flat[:, 1:]] - points[flat[:, :1]])

    def moved(self, point):
        flat = Warp(replace(self.warp.w, corners=self.mesh[0][self.mesh[1]]))
        cells, shares = flat.holders(point[None])
        corners = self.corners[cells[0]]
        z = corners[0] + shares[0] @ (corners - corners[0])
        return self.warp.positions(cells, z[:, None, None]).ravel()

    @property
    def strength(self):
        """A label for `least_det`, or None if the mesh may be invalid, or read as another one."""
        straight = self.vertices[np.array(list(self._numbers))].mean(axis=1)
        displacements = np.linalg.norm(self.nodes - straight, axis=1) / self.length
        if ((_AS_ROUNDING[0] < displacements) & (displacements < _AS_ROUNDING[1])).any():
            return None
        return next((name for name, (low, _) in _STRENGTHS.items() if self.least_det > low), None)

    @cached_property
    def least_det(self):
        """About the least det F; or 0, if the straight cells or the formulas of the sides fail."""
        flat, corners = self.mesh[0][self.mesh[1]], self.corners
        volumes = [np.linalg.det(each[:, 1:] - each[:, :1]) for each in (corners, flat)]
        if (volumes[0] / volumes[1]).min() < 0.05:
            return 0.0
        count = 24 if self.dim == 2 else 12
        z = np.moveaxis(lattice(GMSH, self.dim, count) / count @ corners, 2, 0)
        least = np.linalg.det(self.warp.jacobians(np.arange(len(corners)), z)).min()
        return float(least) if least > 0 and self._has_levels() else 0.0

    @np.errstate(all="ignore")
    def _has_levels(self):
        """Whether each level is like s_axis − root, on the box and a little beyond it."""
        s = np.array(list(itertools.product(np.linspace(-0.113, 1.013, 13), repeat=self.dim)))
        x, planes = self.image(s).T, [(0, self.middle), (1, self.lines[1][-2])]
        for axis, root in [*planes, *itertools.product(range(self.dim), (0, 1))]:
            ratios = self.level(axis, root)(x) / (s[:, axis] - root)
            if not np.all((ratios > 0.1) & (ratios < 10)):
                return False
        return True


def bent(chance, box, labels, mild=2):
    """A flat box of simplices, bent until det F falls to a drawn value, or something else fails."""
    order = chance.weighted({2: 2, 3: 1, 4: 1})
    strength = chance.weighted({"mild": mild, "strong": 4, "nearly_inverted": 4})
    cells = chance.weighted({"all_curved": 4, "rim_curved": 4, "wobbly": 2, "only_wobbly": 0.5})
    least, bending = chance.scale(*_STRENGTHS[strength]), Bending()
    if cells != "only_wobbly":
        bending = draw_bending(chance, np.diag(box.matrix), order)
    labels += ["curved", f"order={order}", cells]
    labels += ["curved_interface"] * bending.moves(0)
    given = {"order": order, "bending": bending, "bends_inside": cells != "rim_curved"}
    curved = CurvedBox(box.origin, box.matrix, box.lines, seed=box.seed, **given)

    def scaled(factor):
        return replace(curved, bending=bending.scaled(factor))

    if "wobbly" not in cells:
        return _strongest(scaled, least)
    curved = _strongest(scaled, least**0.3)
    return _strongest(lambda wobble: replace(curved, wobble=wobble), least)


def _strongest(box_of, least):
    """The box of about the largest factor below 1 that keeps det F above a value."""
    low, high = 1e-4, 1.0
    for _ in range(12 if least < 0.1 else 7):
        factor = (low * high) ** 0.5
        low, high = (factor, high) if box_of(factor).least_det > least else (low, factor)
    return box_of(low)
