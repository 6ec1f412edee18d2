"""Rigid motions."""

import itertools

import numpy as np


def rigid_motions(points: np.ndarray) -> np.ndarray:
    """The translations, then the rotations, at points (…, dim); with shape (…, dim, motions)."""
    dim = points.shape[-1]
    planes = list(itertools.combinations(range(dim), 2))
    motions = np.zeros((*points.shape, dim + len(planes)))
    motions[..., :dim] = np.eye(dim)
    for column, (i, j) in enumerate(planes, dim):
        motions[..., i, column], motions[..., j, column] = -points[..., j], points[..., i]
    return motions
