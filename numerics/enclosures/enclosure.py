"""A quadrature rule that is adapted to some formulas, with their distances from polynomials."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from meshes.parallel import anywhere, first_point, total
from meshes.points import place
from numerics.enclosures import simplices
from numerics.enclosures.accuracy import Accuracy
from numerics.enclosures.boxes import CHUNK, Whole, whole_pieces
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.leaves import Leaves
from numerics.enclosures.subdivision import Subdivision
from numerics.enclosures.vicinity import excused
from numerics.forms import Expr
from numerics.quadrature import Rule, gauss
from numerics.spaces import Element, tabulated

_SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
# A smooth leaf may take a rule of this degree, which costs less than bisecting it further.
_HIGH_DEGREE = {1: 31, 2: 20, 3: 15}
# Values are held for this many points at a time, which fit the cache.
_POINTS = 40_000
# Values that come of polynomials are dear, so this many are kept for the next pass.
_KEPT = 30_000_000
# The same on leaves. A coarse mesh of curved tetrahedra can have ten times as many.
_KEPT_ON_LEAVES = 150_000_000


class Singularity(NamedTuple):
    """A place at which a datum has no finite range, so that its integral rests on quadrature."""

    role: Role
    place: str
    is_integrable: bool


@dataclass(frozen=True)
class Block:
    """Some pieces or leaves, and one rule with positive weights on each.

    Attributes:
        formulas: The data.
        pieces: The piece of each set.
        degree: The rule is exact for polynomials of this degree.
        points: ξ, as (point, ξ) on whole pieces and as (set, point, ξ) on leaves.
        weights: For integrals over ξ, as (point,) or (set, point).
        values: (formula, set, point).
        errors: E_n as (set, formula, n).
        leaf_ranges: On leaves, the ranges (set, formula, 2).
    """

    formulas: Formulas
    pieces: np.ndarray
    degree: int
    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    leaf_ranges: np.ndarray | None = None

    @property
    def is_whole(self) -> bool:
        return self.leaf_ranges is None

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """The rule's sums over ξ, of values (…, set, point)."""
        return values @ self.weights if self.is_whole else (values * self.weights).sum(axis=-1)

    def error(self, formulas: int | list[int], degree: int) -> np.ndarray:
        """How far formulas are from polynomials of a degree."""
        assert degree >= 0, "the rule is too low for the polynomials beside the data"
        return self.errors[:, formulas, min(degree, self.errors.shape[2] - 1)]

    def tabulate(self, element: Element, derivatives: int = 0) -> np.ndarray:
        """A scalar element of the pieces or of their cells, as (derivative, [set,] point, dof)."""
        pieces, points = self.formulas.pieces, self.points
        if element.cell_type != pieces.shape:
            points = pieces.place(self.pieces, points, reference=True)
        table = tabulated(element, derivatives, points.reshape(-1, points.shape[-1]))
        return table.reshape(len(table), *points.shape[:-1], table.shape[2])

    def evaluate(self, function: fem.Function, derivatives: int = 0) -> np.ndarray:
        """A Lagrange or broken function, as (derivative in X, component, set, point)."""
        dofmap, cells = function.function_space.dofmap, self.formulas.pieces.cells[self.pieces]
        coefficients = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]]
        table = self.tabulate(function.ufl_element(), derivatives)
        if table.ndim == 3:
            return np.moveaxis(coefficients, 2, 0) @ table.mT[:, None]
        return np.moveaxis(table @ coefficients, 3, 1)


class Enclosure:
    """Adapts a rule to formulas. Collective.

    Args:
        formulas: The data.
        degree: The least degree of the rule.
        halved: Cut pieces that are segments in the middle, where a factor may have a kink.

    Attributes:
        subdivided: The mask of the pieces that the ordinary rule does not resolve.
        leaves: The simplices that fill those.
        crossed: The leaves that a switch crosses, or crossed before they were cut.
        singularities: Where nothing could be proved.
    """

    def __init__(self, formulas: Formulas, degree: int, *, halved: bool = False) -> None:
        self.formulas, self.pieces, self.degree = formulas, formulas.pieces, degree
        self._accuracy, self._halved = Accuracy(formulas, degree), halved
        self._whole = self._polynomials() or whole_pieces(self._accuracy)
        self.subdivided = np.ones(len(self.pieces), bool)
        self.subdivided[self._whole.pieces] = False
        self.is_subdivided = anywhere(self.pieces.mesh.comm, self.subdivided)

        self.leaves: Leaves | None = None
        self.crossed: Leaves | None = None
        self.singularities: list[Singularity] = []
        self._on_leaves: list[Block] = []
        self._room = _KEPT_ON_LEAVES
        self._kept: dict[int, np.ndarray] = {}
        if self.is_subdivided:
            high = max(degree, _HIGH_DEGREE[self.pieces.dim])
            rest = np.flatnonzero(self.subdivided)
            subdivision = Subdivision(self._accuracy, rest, self._whole.squares, high)
            self.leaves = leaves = subdivision.leaves
            self.crossed = subdivision.crossed
            self.singularities = list(self._singularities(subdivision))
            is_rough = self._accuracy.unresolved(leaves.errors, degree).any(axis=1)
            is_rough &= leaves.crossing < 0
            leaves = excused(formulas, leaves)
            self._on_leaves += self._leaf_blocks(leaves.take(is_rough), high)
            self._on_leaves += self._leaf_blocks(leaves.take(~is_rough), degree)

    def blocks(self, *, with_values: bool = True) -> Iterator[Block]:
        """Blocks that cover every piece once."""
        points, weights = self._rule(self.pieces.shape, self.degree)
        step = max(1, _POINTS // len(weights))
        for start in range(0, len(self._whole.pieces), step):
            pieces, rows = (array[start : start + step] for array in self._whole[:2])
            values = self._values(start, pieces, points) if with_values else np.empty(0)
            errors = self._whole.errors[rows]
            yield Block(self.formulas, pieces, self.degree, points, weights, values, errors)
        yield from self.leaf_blocks(with_values=with_values)

    def leaf_blocks(self, *, with_values: bool = True) -> Iterator[Block]:
        """Those of the subdivided pieces."""
        for block in self._on_leaves:
            if with_values and not block.values.size:
                yield replace(block, values=self.formulas.values(block.pieces, block.points))
            else:
                yield block

    def _values(self, start: int, pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
        if start in self._kept:
            return self._kept[start]
        values = self.formulas.values(pieces, points)
        if self.formulas.program.polynomials and len(self._kept) * values.size < _KEPT:
            self._kept[start] = values
        return values

    def on_leaves(self, density: Expr) -> np.ndarray:
        """The sums of the leaves' rules for any other expression, by piece. Nothing is proved."""
        other, sums = Formulas(self.pieces), np.zeros(len(self.pieces))
        other.add(density, Role("the integrand"))
        for block in self.leaf_blocks(with_values=False):
            np.add.at(
                sums, block.pieces, block.integrate(other.values(block.pieces, block.points)[0])
            )
        return sums * self.pieces.scales

    def ranges(self, block: Block) -> np.ndarray:
        """(set, formula, 2)."""
        return self._whole_ranges[block.pieces] if block.leaf_ranges is None else block.leaf_ranges

    @functools.cached_property
    def _whole_ranges(self) -> np.ndarray:
        ranges = np.zeros((len(self.pieces), len(self.formulas.outputs), 2))
        corners = basix.geometry(self.pieces.shape)
        for chunk in np.array_split(self._whole.pieces, 1 + len(self._whole.pieces) // CHUNK):
            ranges[chunk] = self.formulas.bounds(chunk, corners, -1).ranges
        return ranges

    def _polynomials(self) -> Whole | None:
        """Polynomials of a low degree need no interval arithmetic."""
        degrees = np.array([self.formulas.program.degrees[f] for f in self.formulas.outputs])
        errors = np.where(np.arange(self.degree + 1) >= degrees[None, :, None], 0, np.inf)
        if self._accuracy.errors(errors, self.degree).any():
            return None
        everything = np.arange(len(self.pieces))
        return Whole(everything, np.zeros_like(everything), errors, np.zeros(len(degrees)))

    def _rule(self, shape: basix.CellType, degree: int) -> Rule:
        points, weights = gauss(shape, degree)
        if self._halved:
            return Rule(np.vstack([points, 1 + points]) / 2, np.tile(weights, 2) / 2)
        return Rule(points, weights)

    def _leaf_blocks(self, leaves: Leaves, degree: int) -> Iterator[Block]:
        if self._halved:
            halves = [
                simplices.positive_part(leaves.corners, side * (leaves.corners[..., 0] - 0.5))
                for side in (1, -1)
            ]
            corners, parents = map(np.concatenate, zip(*halves, strict=True))
            leaves = leaves.take(parents)._replace(corners=corners)
        rule = gauss(_SIMPLICES[self.pieces.dim], degree)
        step = max(1, _POINTS // len(rule.weights))
        for start in range(0, len(leaves.pieces), step):
            some = leaves.take(slice(start, start + step))
            origins = some.corners[:, :1]
            points = origins + rule.points @ (some.corners[:, 1:] - origins)
            weights = np.outer(simplices.shares(some.corners), rule.weights)
            self._room -= len(self.formulas.outputs) * weights.size
            if self._room < 0 and not some.is_unbounded.any():
                bounds = np.empty(0), some.errors, some.ranges
                yield Block(self.formulas, some.pieces, degree, points, weights, *bounds)
                continue
            values = self.formulas.values(some.pieces, points)

            # Where a formula is unbounded, its samples have to stand for it.
            is_unbounded = some.is_unbounded[..., None]
            values[np.isinf(values) & is_unbounded.swapaxes(0, 1)] = 0
            sampled = np.stack([values.min(axis=2).T, values.max(axis=2).T], axis=2)
            errors = np.where(is_unbounded, 0, some.errors)
            ranges = np.where(is_unbounded, sampled, some.ranges)
            yield Block(self.formulas, some.pieces, degree, points, weights, values, errors, ranges)

    def _singularities(self, subdivision: Subdivision) -> Iterator[Singularity]:
        """A formula is integrable if its integral over the unbounded leaves shrinks with them."""
        comm, leaves = self.pieces.mesh.comm, subdivision.leaves
        tails, window = np.array(subdivision.tails), 2 * self.pieces.dim + 1
        for index, role in enumerate(self.formulas.roles):
            own = leaves.take(leaves.is_unbounded[:, index])
            middles = own.corners.mean(axis=1, keepdims=True)
            centres = self.pieces.positions(own.pieces, middles)[:, 0]
            digits = 5 - int(np.log10(self.pieces.mesh.extent))
            if (point := first_point(comm, centres.round(digits))) is None:
                continue
            size = max(role.size, subdivision.sizes[index])
            noise = (1e-10 * size) ** role.power * total(comm, self.pieces.sizes)
            is_integrable = False
            if len(tails):
                early, late = tails[len(tails) // 3 :][:window, index], tails[-window:, index]
                is_integrable = late.max() <= max(0.7 * early.max(), noise)
            yield Singularity(role, place(point), bool(is_integrable))
