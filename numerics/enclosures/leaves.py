"""The simplices into which pieces are subdivided."""

from typing import NamedTuple

import numpy as np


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
