"""Points and rows of point numbers, as plain arrays."""

from collections.abc import Sequence

import numpy as np


def row_numbers(vertices: np.ndarray) -> np.ndarray:
    """Number rows from 0, so that rows with the same entries in any order share their number."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def place(point: np.ndarray) -> str:
    """A point as messages show it."""
    return "(" + ", ".join(f"{x + 0.0:.7g}" for x in point) + ")"


def row_hashes(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A hash of each row of some columns with 64-bit entries. Stored fingerprints rest on it."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        bits = column.view(np.uint64)
        hashes = (hashes ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes
