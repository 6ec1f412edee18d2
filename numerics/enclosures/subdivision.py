"""Simplices within pieces, small enough to resolve some formulas and cut along their switches."""

from typing import NamedTuple

import basix
import numpy as np

from meshes.parallel import anywhere, largest, total
from numerics.enclosures import simplices
from numerics.enclosures.accuracy import Accuracy, least_magnitudes
from numerics.enclosures.bounding import bound

# The bisections that one level may spend, by the pieces' dimension, and how many more per piece.
_BUDGET, _PER_PIECE = {1: 6000, 2: 12_000, 3: 24_000}, 2
# A curved switch is cut out once its strip is this share of a leaf's width.
_THIN = {1: 1e-4, 2: 0.05, 3: 0.2}
# A round bisects the leaves whose error is within this factor of the worst.
_SPREAD = 32
# No edge is bisected below these shares of its piece and of its coordinates.
_SHORTEST, _RESOLUTION = 1e-10, 1e-13


class Leaves(NamedTuple):
    """Simplices, each with the entries of `Bounds`.

    Attributes:
        pieces: The piece of each.
        corners: Its vertices ξ.
        signs: The signs that cuts have given to the switches.
        is_strip: Whether it is the thin rest of a cut along a curved switch.
    """

    pieces: np.ndarray
    corners: np.ndarray
    signs: np.ndarray
    is_strip: np.ndarray
    ranges: np.ndarray
    errors: np.ndarray
    crossing: np.ndarray
    at_vertices: np.ndarray
    curvature: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Leaves":
        return Leaves(*(array[chosen] for array in self))

    @staticmethod
    def joined(parts: "list[Leaves]") -> "Leaves":
        return Leaves(*map(np.concatenate, zip(*parts, strict=True)))

    def on_switch(self) -> np.ndarray:
        """A point ξ of each leaf that its switch crosses, or nearly."""
        rows, s = np.arange(len(self.pieces)), self.at_vertices
        low, high = s.argmin(axis=1), s.argmax(axis=1)
        with np.errstate(all="ignore"):
            along = np.clip(np.nan_to_num(s[rows, low] / (s[rows, low] - s[rows, high])), 0, 1)
        start = self.corners[rows, low]
        return start + along[:, None] * (self.corners[rows, high] - start)

    @property
    def is_unbounded(self) -> np.ndarray:
        """(leaf, formula): whether interval arithmetic has found no finite range."""
        return ~np.isfinite(self.ranges).all(axis=2)


class Subdivision:
    """Subdivides some pieces. Collective.

    Attributes:
        leaves: They fill those pieces.
        crossed: The leaves that were cut, or that a switch may still cross.
        tails: After each bisection of the unbounded leaves, ∫|f|^power over them by formula.
        sizes: A lower estimate of each formula's root mean square.
    """

    def __init__(
        self, accuracy: Accuracy, pieces: np.ndarray, squares: np.ndarray, degree: int
    ) -> None:
        self._accuracy, self._formulas, self._degree = accuracy, accuracy.formulas, degree
        self._pieces = self._formulas.pieces
        self._comm, self._sizes = self._pieces.mesh.comm, self._pieces.sizes
        self._measure, self._squares = total(self._comm, self._sizes) or 1.0, squares
        self._budget = _BUDGET[self._pieces.dim] + _PER_PIECE * self._comm.allreduce(len(pieces))
        self._budget_if_unbounded = self._budget // 2
        self._retired_tail = np.zeros(len(squares))
        self.tails: list[np.ndarray] = []
        self.sizes = np.zeros(len(squares))

        active = self._first_leaves(pieces)
        done, crossed = [active.take(slice(0))], [active.take(slice(0))]
        while anywhere(self._comm, len(active.pieces) > 0):
            to_cut, to_bisect, is_done, ends = self._plan(active)
            done.append(active.take(is_done))
            crossed.append(active.take(to_cut | (is_done & (active.crossing >= 0))))
            self._squares = self._squares + self._least_squares(done[-1])
            self._retired_tail += self._tail(done[-1])

            parts = [active.take(~(to_cut | to_bisect | is_done))]
            if to_cut.any():
                parts.append(self._cut(active.take(to_cut)))
            if to_bisect.any():
                parts.append(self._bisected(active.take(to_bisect), ends))
            active = Leaves.joined(parts)
        self.leaves, self.crossed = Leaves.joined(done), Leaves.joined(crossed)

    def _first_leaves(self, pieces: np.ndarray) -> Leaves:
        """A simplex whole, and a parallelogram as two triangles."""
        vertices = basix.geometry(self._pieces.shape)
        parts = (
            vertices[[[0, 1, 2], [3, 2, 1]]] if len(vertices) > self._pieces.dim + 1 else [vertices]
        )
        pieces, corners = pieces.repeat(len(parts)), np.tile(parts, (len(pieces), 1, 1))
        signs = self._formulas.undecided(len(pieces))
        return self._bounded(pieces, corners, signs, np.zeros(len(pieces), bool))

    def _bounded(
        self, pieces: np.ndarray, corners: np.ndarray, signs: np.ndarray, is_strip: np.ndarray
    ) -> Leaves:
        variables = self._formulas.variables(pieces, corners)
        found = bound(self._formulas.code, variables, signs, self._degree)
        return Leaves(pieces, corners, signs, is_strip, *found)

    def _plan(self, leaves: Leaves) -> tuple[np.ndarray, ...]:
        """The masks of the leaves to cut, to bisect and to keep; and where to bisect."""
        squares = self._comm.allreduce(self._squares + self._least_squares(leaves))
        self.sizes = np.sqrt(squares / self._measure)
        unresolved = self._accuracy.unresolved(leaves.errors, self._degree)
        unresolved *= np.sqrt(np.maximum(simplices.shares(leaves.corners), 1e-300))[:, None]
        widths = self._pieces.mesh.geometry.diameters[self._pieces.cells[leaves.pieces]]
        by_formula = self._accuracy.excess(unresolved, widths, self.sizes)
        is_unbounded = leaves.is_unbounded.any(axis=1)
        excess = np.where(is_unbounded, np.inf, np.minimum(by_formula.max(axis=1), 1e300))

        low, high = leaves.at_vertices.min(axis=1), leaves.at_vertices.max(axis=1)
        can_cut = (leaves.crossing >= 0) & ~leaves.is_strip
        can_cut &= np.isfinite(leaves.curvature) & np.isfinite(low) & np.isfinite(high)
        with np.errstate(invalid="ignore"):
            is_thin = 2 * leaves.curvature <= _THIN[self._pieces.dim] * (high - low)
        is_beside = (low > leaves.curvature) | (high < -leaves.curvature)
        to_cut = can_cut & (is_thin | is_beside)

        wanted = ~to_cut & ~leaves.is_strip & (excess > 1)
        to_bisect, is_spent = self._afford(leaves, wanted, excess, is_unbounded)
        ends, is_long = self._edges(leaves.take(to_bisect), by_formula[to_bisect].argmax(axis=1))
        is_spent[np.flatnonzero(to_bisect)[~is_long]] = True
        to_bisect &= ~is_spent
        to_cut |= can_cut & is_spent
        return to_cut, to_bisect, ~to_cut & (is_spent | ~wanted), ends[is_long]

    def _afford(
        self, leaves: Leaves, wanted: np.ndarray, excess: np.ndarray, is_unbounded: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The leaves to bisect now, and those for which the budget is spent."""
        bounded, unbounded = wanted & ~is_unbounded, wanted & is_unbounded
        worst = bounded & (_SPREAD * excess >= largest(self._comm, excess[bounded]))
        counts = self._comm.allreduce(np.array([worst.sum(), unbounded.sum()]))
        self._budget -= counts[0]
        self._budget_if_unbounded -= counts[1]
        if counts[1]:
            self.tails.append(self._comm.allreduce(self._retired_tail + self._tail(leaves)))
        is_spent = (bounded & (self._budget < 0)) | (unbounded & (self._budget_if_unbounded < 0))
        return (worst | unbounded) & ~is_spent, is_spent

    def _edges(self, leaves: Leaves, worst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each leaf's longest edge along the axes that matter, and whether it can be halved."""
        dim, edges = self._pieces.mesh.dim, simplices.edges(leaves.corners)
        variables, rows = (
            self._formulas.variables(leaves.pieces, leaves.corners),
            np.arange(len(worst)),
        )
        x = variables[..., :dim]
        vectors = x[:, edges[:, 1]] - x[:, edges[:, 0]]  # (leaf, edge, axis)

        # An axis matters if the error falls once the leaf is flattened along it.
        remaining = np.ones((len(worst), dim))
        error = self._accuracy.errors(leaves.errors, self._degree)[rows, worst]
        for axis in range(dim if len(edges) > 1 and len(worst) else 0):
            flat = variables.copy()
            flat[..., axis] = flat[..., axis].mean(axis=1, keepdims=True)
            errors = bound(self._formulas.code, flat, leaves.signs, self._degree).errors
            left = self._accuracy.errors(errors, self._degree)[rows, worst]
            np.divide(left, error, out=remaining[:, axis], where=left < error)
        matters = (remaining < 0.5) | (remaining.min(axis=1, keepdims=True) > 0.1)

        # The slight tilt breaks ties the same way for any order of the vertices.
        tilted = vectors + 1e-4 * np.roll(vectors, 1, axis=2) * np.arange(1, dim + 1)
        lengths = (matters[:, None] * vectors**2 + 1e-12 * tilted**2).sum(axis=2)
        lengths *= 1 + 1e-6 * np.abs(tilted[..., 0]) / np.linalg.norm(tilted + 1e-300, axis=2)
        ends = edges[lengths.argmax(axis=1)]
        own = np.abs(leaves.corners[rows, ends[:, 0]] - leaves.corners[rows, ends[:, 1]]).max(
            axis=1
        )
        length = np.abs(vectors[rows, lengths.argmax(axis=1)]).max(axis=1)
        return ends, (own > _SHORTEST) & (length > _RESOLUTION * np.abs(x).max(axis=(1, 2)))

    def _bisected(self, leaves: Leaves, ends: np.ndarray) -> Leaves:
        twice = np.tile(np.arange(len(ends)), 2)
        corners = simplices.bisect(leaves.corners, ends)
        return self._bounded(
            leaves.pieces[twice], corners, leaves.signs[twice], leaves.is_strip[twice]
        )

    def _cut(self, leaves: Leaves) -> Leaves:
        """With ℓ the switch's interpolant and c its curvature: ℓ > c, ℓ < −c, and the strip."""
        ell, c = leaves.at_vertices, leaves.curvature[:, None]
        above = simplices.positive_part(leaves.corners, ell - c)
        below = simplices.positive_part(leaves.corners, -ell - c)
        (curved,) = np.nonzero(leaves.curvature > 0)
        carried = np.concatenate([leaves.corners, (ell + c)[..., None]], axis=2)[curved]
        under, first = simplices.positive_part(carried, (c - ell)[curved])
        strip, second = simplices.positive_part(under[..., :-1], under[..., -1])

        parents = np.concatenate([above[1], below[1], curved[first[second]]])
        corners = np.concatenate([above[0], below[0], strip])
        sides = np.repeat([1, -1, 0], [len(above[1]), len(below[1]), len(second)])
        # A cut through a vertex leaves some children without any size.
        kept = simplices.shares(corners) > 1e-15 * simplices.shares(leaves.corners)[parents]
        parents, corners, sides = parents[kept], corners[kept], sides[kept]

        signs = leaves.signs[parents]
        (decided,) = np.nonzero(sides)
        signs[decided, leaves.crossing[parents[decided]]] = sides[decided]
        return self._bounded(leaves.pieces[parents], corners, signs, sides == 0)

    def _measures(self, leaves: Leaves) -> np.ndarray:
        halved = len(basix.geometry(self._pieces.shape)) > self._pieces.dim + 1
        return simplices.shares(leaves.corners) * self._sizes[leaves.pieces] / (1 + halved)

    def _least_squares(self, leaves: Leaves) -> np.ndarray:
        return self._measures(leaves) @ least_magnitudes(leaves.ranges) ** 2

    def _tail(self, leaves: Leaves) -> np.ndarray:
        """∫|f|^power where f is unbounded, by the midpoint rule."""
        leaves = leaves.take(leaves.is_unbounded.any(axis=1))
        if not len(leaves.pieces):
            return np.zeros(len(self._formulas.outputs))
        centres = leaves.corners.mean(axis=1, keepdims=True)
        values = np.abs(self._formulas.values(leaves.pieces, centres)[..., 0].T)
        values = np.where(leaves.is_unbounded & np.isfinite(values), np.minimum(values, 1e150), 0)
        return self._measures(leaves) @ values ** [role.power for role in self._formulas.roles]
