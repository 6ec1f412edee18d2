"""Which directions make a formula rough on a leaf, and slices for those with only one.

Bisection needs (h/ε)^(n−1) leaves for a plane layer of width ε. Slices along it need log(h/ε).
"""

import numpy as np

from numerics.enclosures.accuracy import Accuracy
from numerics.enclosures.bounding import bound
from numerics.enclosures.formulas import Formulas
from numerics.enclosures.leaves import Leaves
from numerics.enclosures.operations import Op

_MOST_DIRECTIONS = 8
_MOST_SLICES = 64
_MOST_HALVINGS = 32


def ridges(formulas: Formulas) -> np.ndarray:
    """The unit vectors n such that a part of the formulas is a nonpolynomial function of n·x."""
    program, dim = formulas.program, formulas.program.dim
    gradients: dict[int, np.ndarray] = {}  # of an affine node; for any other ridge, its direction
    found: list[np.ndarray] = []
    for position in program.needed(formulas.outputs):
        op, arguments, parameter, _ = program.nodes[position]
        varying = [argument for argument in arguments if program.degrees[argument] > 0]
        if op is Op.VARIABLE and parameter < dim:
            gradients[position] = np.eye(dim)[int(parameter)]
        elif varying and all(argument in gradients for argument in varying):
            own = np.array([gradients[argument] for argument in varying])
            if program.degrees[position] == 1 and op is Op.ADD:
                gradients[position] = own.sum(axis=0)
            elif program.degrees[position] == 1 and op is Op.MULTIPLY:
                (factor,) = (program.nodes[a] for a in arguments if a not in varying)
                gradients[position] = own[0] * (factor.parameter if factor.op is Op.NUMBER else 1)
            elif _are_parallel(own[0], own).all():
                gradients[position] = own[0]
                is_new = not (found and _are_parallel(own[0], np.array(found)).any())
                if is_new and program.degrees[position] == np.inf:
                    found.append(own[0] / np.linalg.norm(own[0]))
    return np.reshape(found[:_MOST_DIRECTIONS], (-1, dim))


def _are_parallel(first: np.ndarray, others: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(first) * np.linalg.norm(others, axis=1)
    return np.abs(others @ first) > (1 - 1e-12) * lengths


@np.errstate(invalid="ignore")
def remaining(
    accuracy: Accuracy,
    leaves: Leaves,
    variables: np.ndarray,
    worst: np.ndarray,
    normals: np.ndarray,
) -> np.ndarray:
    """(leaf, normal): the share of a leaf's worst error that is left on flattening it.

    Of two levels the better counts, since one of them misses a narrow feature.
    """
    rows, degree = np.arange(len(worst)), leaves.errors.shape[2] - 1
    error, shares = (
        accuracy.errors(leaves.errors, degree)[rows, worst],
        np.ones((len(normals), len(worst))),
    )
    for share, normal in zip(shares, normals, strict=True):
        heights = variables[..., : len(normal)] @ normal
        for along in (0.3, 0.7):
            levels = heights.min(axis=1) + along * np.ptp(heights, axis=1)
            flat = flattened(variables, np.tile(normal, (len(worst), 1)), levels)
            errors = bound(accuracy.formulas.code, flat, leaves.signs, degree).errors
            left = accuracy.errors(errors, degree)[rows, worst]
            np.divide(left, error, out=share, where=left < share * error)
    return shares.T


def flattened(variables: np.ndarray, normals: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Vertices (set, vertex, variable), each set's moved along its normal to normal·x = level."""
    x, moved = variables[..., : normals.shape[1]], variables.copy()
    moved[..., : normals.shape[1]] -= (x @ normals[..., None] - levels[:, None, None]) * normals[
        :, None
    ]
    return moved


def slice_levels(
    accuracy: Accuracy,
    degree: int,
    variables: np.ndarray,
    signs: np.ndarray,
    normals: np.ndarray,
    negligible: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Slices that resolve the formulas on some leaves.

    Args:
        accuracy: The test.
        degree: That of the rule.
        variables: Those of the leaves' vertices.
        signs: Their switches.
        normals: Each leaf's direction.
        negligible: The errors (leaf, formula) that do not count.

    Returns:
        The leaf of each slice, and the least and greatest normal·x in it.
    """
    heights = (variables[..., : normals.shape[1]] @ normals[..., None])[..., 0]
    leaves, levels = np.arange(len(normals)), np.column_stack([heights.min(1), heights.max(1)])

    def is_rough(leaves: np.ndarray, levels: np.ndarray) -> np.ndarray:
        ends = [flattened(variables[leaves], normals[leaves], level) for level in levels.T]
        prisms = bound(accuracy.formulas.code, np.hstack(ends), signs[leaves], degree)
        return (accuracy.unresolved(prisms.errors, degree) > negligible[leaves]).any(axis=1)

    active = np.ones(len(leaves), bool)
    for _ in range(_MOST_HALVINGS):
        active &= np.bincount(leaves, 1 + active)[leaves] <= _MOST_SLICES
        if not active.any():
            break
        # Each active slice becomes two neighbours.
        leaves, levels, active = (
            array.repeat(1 + active, axis=0) for array in (leaves, levels, active)
        )
        lower, upper = np.flatnonzero(active).reshape(-1, 2).T
        levels[lower, 1] = levels[upper, 0] = levels[lower].mean(axis=1)
        active[active] = is_rough(leaves[active], levels[active])

    # Halving has graded the slices far from the layer too, where one would do.
    for parity in (0, 1, 0, 1, 0, 1):
        first = np.flatnonzero(
            (np.arange(len(leaves)) - np.searchsorted(leaves, leaves)) % 2 == parity
        )
        first = first[first + 1 < len(leaves)]
        first = first[leaves[first] == leaves[first + 1]]
        joined = np.column_stack([levels[first, 0], levels[first + 1, 1]])
        fine = ~is_rough(leaves[first], joined)
        levels[first[fine]] = joined[fine]
        leaves, levels = (np.delete(array, first[fine] + 1, axis=0) for array in (leaves, levels))
    return leaves, levels
