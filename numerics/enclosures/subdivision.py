"""Simplices within pieces, small enough to resolve some formulas and cut along their switches."""

import basix
import numpy as np

from meshes.parallel import anywhere, largest, total
from numerics.enclosures import layers, simplices
from numerics.enclosures.accuracy import Accuracy, least_magnitudes
from numerics.enclosures.bounding import bound
from numerics.enclosures.leaves import Leaves
from numerics.enclosures.vicinity import near_to

# The leaves that one level may make, by the pieces' dimension; and more for many pieces.
_BUDGET, _PER_PIECE, _MOST_EXTRA = {1: 6000, 2: 12_000, 3: 24_000}, 40, 100_000
# About this many leaves come of slicing one.
_PER_LAYER = {1: 10, 2: 20, 3: 50}
# A curved switch is cut out once its strip is this share of a leaf's width.
_THIN = {1: 1e-6, 2: 0.02, 3: 0.1}
# Where only the integral matters, a leaf may be off by this share of it.
_NEGLIGIBLE_IN_SUMS = 1e-11
# A round bisects the leaves whose error is within this factor of the worst.
_SPREAD = 32
# No edge is bisected below these shares of its piece and of its coordinates.
_SHORTEST, _RESOLUTION = 1e-10, 1e-13

_STRIP = 2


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
        count = self._comm.allreduce(len(pieces))
        self._budget = _BUDGET[self._pieces.dim] + min(_PER_PIECE * count, _MOST_EXTRA) + 2 * count
        self._budget_if_unbounded = _BUDGET[self._pieces.dim] // 2 + count
        self._budget_if_near = _BUDGET[self._pieces.dim] // 16
        self._reach = max(role.reach for role in self._formulas.roles)
        self._thin = _THIN[self._pieces.dim] * min(role.thinness for role in self._formulas.roles)
        self._ridges, self._slices, self._may_slice = layers.ridges(self._formulas), 0, True
        self._retired_tail = np.zeros(len(squares))
        self.tails: list[np.ndarray] = []
        self.sizes = np.zeros(len(squares))

        active = self._first_leaves(pieces)
        done, crossed = [active.take(slice(0))], [active.take(slice(0))]
        self._singular = done[0]
        while anywhere(self._comm, len(active.pieces) > 0):
            to_cut, to_split, is_done, worst = self._plan(active)
            children, is_stuck = self._split(active.take(to_split), worst[to_split])
            is_done[np.flatnonzero(to_split)[is_stuck]] = True
            done.append(active.take(is_done))
            crossed.append(active.take(to_cut | (is_done & (active.crossing >= 0))))
            self._squares = self._squares + self._least_squares(done[-1])
            self._retired_tail += self._tail(done[-1])
            singular = done[-1].take(done[-1].is_unbounded.any(axis=1))
            self._singular = Leaves.joined([self._singular, singular])

            parts = [active.take(~(to_cut | to_split | is_done)), children]
            if to_cut.any():
                parts.append(self._cut(active.take(to_cut)))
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
        """The masks of the leaves to cut, to split and to keep; and their worst formulas."""
        squares = self._comm.allreduce(self._squares + self._least_squares(leaves))
        self.sizes = np.sqrt(squares / self._measure)
        with np.errstate(over="ignore"):
            by_formula = self._accuracy.unresolved(leaves.errors, self._degree) / self._negligible(
                leaves
            )
        is_unbounded = leaves.is_unbounded.any(axis=1)
        excess = np.where(is_unbounded, np.inf, np.minimum(by_formula.max(axis=1), 1e300))

        low, high = leaves.at_vertices.min(axis=1), leaves.at_vertices.max(axis=1)
        can_cut = (leaves.crossing >= 0) & ~leaves.is_strip
        can_cut &= np.isfinite(leaves.curvature) & np.isfinite(low) & np.isfinite(high)
        with np.errstate(invalid="ignore"):
            is_thin = 2 * leaves.curvature <= self._thin * (high - low)
        is_beside = (low > leaves.curvature) | (high < -leaves.curvature)
        to_cut = can_cut & (is_thin | is_beside)

        wanted = ~to_cut & ~leaves.is_strip & (excess > 1)
        to_split, is_spent = self._afford(leaves, wanted, excess, is_unbounded)
        to_cut |= can_cut & is_spent
        return to_cut, to_split, ~to_cut & (is_spent | ~wanted), by_formula.argmax(axis=1)

    def _afford(
        self, leaves: Leaves, wanted: np.ndarray, excess: np.ndarray, is_unbounded: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The leaves to bisect now, and those for which the budget is spent."""
        bounded, unbounded = wanted & ~is_unbounded, wanted & is_unbounded
        near = np.zeros_like(bounded)
        if self._reach:
            # The leaves near a singularity would starve the others, so they have a budget of
            # their own. All wait until the singularities are known.
            bounded &= not anywhere(self._comm, unbounded)
            near[bounded] = near_to(
                self._formulas, leaves.take(bounded), self._singular, self._reach
            )
            bounded &= ~near
        worst_near = near & (_SPREAD * excess >= largest(self._comm, excess[near]))
        self._budget_if_near -= self._comm.allreduce(worst_near.sum())
        worst = bounded & (_SPREAD * excess >= largest(self._comm, excess[bounded]))
        counts = self._comm.allreduce(np.array([worst.sum(), unbounded.sum()]))
        self._budget -= counts[0] + self._comm.allreduce(self._slices)
        self._budget_if_unbounded -= counts[1]
        self._slices = 0
        self._may_slice = counts[0] * _PER_LAYER[self._pieces.dim] < self._budget
        if counts[1]:
            self.tails.append(self._comm.allreduce(self._retired_tail + self._tail(leaves)))
        is_spent = (bounded & (self._budget < 0)) | (unbounded & (self._budget_if_unbounded < 0))
        is_spent |= near & (self._budget_if_near < 0)
        return (worst | worst_near | unbounded) & ~is_spent, is_spent

    def _split(self, leaves: Leaves, worst: np.ndarray) -> tuple[Leaves, np.ndarray]:
        """Slice or bisect leaves. Returns the children, and the mask of those too small for it."""
        if not len(worst):
            return leaves, np.zeros(0, bool)
        variables = self._formulas.variables(leaves.pieces, leaves.corners)
        x = variables[..., : self._pieces.mesh.dim]
        # On curved cells, the directions of x tell nothing about a formula.
        has_directions = self._pieces.dim > 1 and not self._pieces.may_be_curved
        axes = np.eye(x.shape[2])[: None if has_directions else 0]
        along_axes = layers.remaining(self._accuracy, leaves, variables, worst, axes)
        # Along a curved switch, leaves must stay round. Only an axis that it ignores may stretch.
        along_axes[leaves.crossing >= 0] = self._formulas.ignores()[: len(axes)]
        ends, is_stuck = _longest_edges(leaves.corners, x, along_axes)

        errors = leaves.errors[np.arange(len(worst)), worst]
        is_layer = ~is_stuck & (leaves.crossing < 0) & ~leaves.is_unbounded.any(axis=1)
        is_layer &= self._may_slice and len(axes) > 0 and len(self._ridges) > 0
        is_layer &= errors[:, -1] > 1e-2 * errors[:, 0]  # else a few bisections will do
        along_ridges = layers.remaining(
            self._accuracy,
            leaves.take(is_layer),
            variables[is_layer],
            worst[is_layer],
            self._ridges,
        )
        has_one = (along_ridges < 0.1).sum(axis=1) == 1
        is_layer[is_layer] = has_one
        (halved,), (sliced,) = np.nonzero(~is_layer & ~is_stuck), np.nonzero(is_layer)
        corners, parents = (
            simplices.bisect(leaves.corners[halved], ends[halved]),
            np.tile(halved, 2),
        )
        if len(sliced):
            normals = self._ridges[along_ridges[has_one].argmin(axis=1)]
            negligible = self._negligible(leaves.take(sliced))
            owners, levels = layers.slice_levels(
                self._accuracy,
                self._degree,
                variables[sliced],
                leaves.signs[sliced],
                normals,
                negligible,
            )
            heights = (x[sliced] @ normals[..., None])[owners, :, 0]
            slices, which = simplices.part_between(leaves.corners[sliced[owners]], heights, levels)
            corners, parents = (
                np.concatenate([corners, slices]),
                np.append(parents, sliced[owners[which]]),
            )
            self._slices += len(slices)
        return self._children(leaves, parents, corners, np.zeros(len(parents), int)), is_stuck

    def _negligible(self, leaves: Leaves) -> np.ndarray:
        """(leaf, formula). A small leaf adds little to the norms over its piece."""
        widths = self._pieces.mesh.geometry.diameters[self._pieces.cells[leaves.pieces]]
        shares = np.maximum(simplices.shares(leaves.corners), 1e-60)
        in_norms = self._accuracy.negligible(widths, self.sizes) / np.sqrt(shares)[:, None]
        of_all = shares * self._sizes[leaves.pieces] / self._measure
        in_sums = np.maximum(_NEGLIGIBLE_IN_SUMS * self.sizes, 1e-250) / of_all[:, None]
        return np.where([role.is_summed for role in self._formulas.roles], in_sums, in_norms)

    def _cut(self, leaves: Leaves) -> Leaves:
        """With ℓ the switch's interpolant and c its curvature: ℓ > c, ℓ < −c, and the strip."""
        ell, c = leaves.at_vertices, leaves.curvature[:, None]
        above = simplices.positive_part(leaves.corners, ell - c)
        below = simplices.positive_part(leaves.corners, -ell - c)
        (curved,) = np.nonzero(leaves.curvature > 0)
        strip, which = simplices.part_between(
            leaves.corners[curved], ell[curved], c[curved] * [-1, 1]
        )
        parents = np.concatenate([above[1], below[1], curved[which]])
        corners = np.concatenate([above[0], below[0], strip])
        sides = np.repeat([1, -1, _STRIP], [len(above[1]), len(below[1]), len(which)])
        return self._children(leaves, parents, corners, sides)

    def _children(
        self, leaves: Leaves, parents: np.ndarray, corners: np.ndarray, sides: np.ndarray
    ) -> Leaves:
        """New leaves, each on a side ±1 of its parent's switch, in its strip, or with 0 neither."""
        # A cut through a vertex leaves some children without any size.
        kept = simplices.shares(corners) > 1e-16 * simplices.shares(leaves.corners)[parents]
        parents, corners, sides = parents[kept], corners[kept], sides[kept]
        signs = leaves.signs[parents]
        (decided,) = np.nonzero(np.abs(sides) == 1)
        signs[decided, leaves.crossing[parents[decided]]] = sides[decided]
        return self._bounded(leaves.pieces[parents], corners, signs, sides == _STRIP)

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


def _longest_edges(
    corners: np.ndarray, x: np.ndarray, remaining: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's longest edge along the axes that matter, and whether it is too short to halve."""
    edges, rows = simplices.edges(corners), np.arange(len(corners))
    vectors = x[:, edges[:, 1]] - x[:, edges[:, 0]]  # (leaf, edge, axis)
    if not remaining.shape[1]:
        remaining = np.ones(x.shape[::2])
    matters = (remaining < 0.5) | (remaining.min(axis=1, keepdims=True) > 0.1)
    # A slight strain breaks ties the same way for any order of the vertices.
    strained = vectors + 1e-2 * np.roll(vectors, 1, axis=2) * np.arange(1, x.shape[2] + 1)
    longest = (matters[:, None] * vectors**2 + 1e-8 * strained**2).sum(axis=2).argmax(axis=1)

    ends = edges[longest]
    within_piece = np.abs(corners[rows, ends[:, 0]] - corners[rows, ends[:, 1]]).max(axis=1)
    length = np.abs(vectors[rows, longest]).max(axis=1)
    return ends, (within_piece <= _SHORTEST) | (length <= _RESOLUTION * np.abs(x).max(axis=(1, 2)))
