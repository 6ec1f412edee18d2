"""Polynomial maps of the unit square or cube under which each grid plane has a closed formula.

The map is s + w(s), where w_i is affine in s_i. Once one coordinate is fixed, the others depend on
each other without a cycle, and so can be solved for in turn. The map itself needs no inverse.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from falsify.formulas import Formula, grouped, power

# For each axis that moves, the axes on which its displacement depends.
_PATTERNS = {
    2: ({0: [1]}, {0: [1], 1: [0]}),
    3: ({0: [1]}, {0: [1, 2]}, {0: [1, 2], 1: [2]}, {0: [1], 1: [2], 2: [0]}),
}


class Push(NamedTuple):
    """A term of w_axis: size Π (s_j − ½) over the factors j, times s_axis − pivot, if any."""

    axis: int
    size: float
    factors: tuple
    pivot: float | None = None

    def across(self, s):
        return math.prod((s[j] for j in self.factors), start=self.size)


@dataclass(frozen=True)
class Bending:
    """The sum of some pushes."""

    pushes: tuple = ()

    def scaled(self, factor):
        sizes = (float(f"{factor * push.size:.5g}") for push in self.pushes)
        pushes = (push._replace(size=size) for push, size in zip(self.pushes, sizes, strict=True))
        return replace(self, pushes=tuple(pushes))

    def moves(self, axis):
        return any(push.axis == axis for push in self.pushes)

    def __call__(self, s):
        """The images of points (..., dim)."""
        moved, centred = np.array(s, float), np.moveaxis(s, -1, 0) - 0.5
        for push in self.pushes:
            lever = 1 if push.pivot is None else s[..., push.axis] - push.pivot
            moved[..., push.axis] += push.across(centred) * lever
        return moved

    def level(self, image, axis, root):
        """A formula that vanishes where s_axis = root, given those of the image's coordinates."""
        centred = {axis: Formula.of(root - 0.5)}

        def affine(i):
            """a and b in image_i = a + b s_i, on that plane."""
            a, b = Formula(), Formula.of(1)
            for push in (push for push in self.pushes if push.axis == i):
                for j in set(push.factors) - centred.keys():
                    a_j, b_j = affine(j)
                    inverse = 1 / b_j(()) if b_j.is_number else power(b_j, -1)
                    centred[j] = grouped(grouped(image[j] - a_j - b_j / 2) * inverse)
                term = push.across(centred)
                a, b = (a + term, b) if push.pivot is None else (a - push.pivot * term, b + term)
            return a, b

        a, b = affine(axis)
        return grouped(image[axis] - a - root * b)


def draw_bending(chance, widths, order):
    """A map of at most a degree, for a box with these widths. It may be too strong to be valid."""
    dim, pushes = len(widths), []
    axes = chance.sample(range(dim), dim)
    for i, others in chance.choice(_PATTERNS[dim]).items():
        axis, others = axes[i], [axes[j] for j in others]
        # With one pivot for all terms, that side stays flat.
        kept = chance.choice((None, None, 0, 1)) if order > 2 else None
        # A thin box is not bent into spikes along its length.
        room = min(1, 3 * min(widths[others]) / widths[axis])
        for term in range(chance.randint(1, 2)):
            pivot = chance.choice((0, 1)) if term and kept is None and chance.happens(0.6) else kept
            degree = chance.randint(1 if term else 2, order - (pivot is not None))
            size = chance.choice((-1, 1)) * chance.between(0.3, 1) * room * 2**degree
            pushes.append(Push(axis, size, tuple(chance.choices(others, k=degree)), pivot))
    return Bending(tuple(pushes))
