"""Errors on whole pieces. Small ones share the work: each takes them from a box that holds it."""

import functools
import itertools
from typing import NamedTuple

import basix
import numpy as np

from meshes.parallel import largest, total
from meshes.points import row_hashes
from numerics.enclosures.accuracy import Accuracy, least_magnitudes
from numerics.enclosures.bounding import bound
from numerics.enclosures.formulas import Formulas
from numerics.enclosures.operations import Op

# A box has this many times the width of its largest piece: large ones first, then for the rest.
_RATIOS = (7, 2)
# With fewer pieces than this, or more kinds of them, boxes save nothing.
_FEWEST_PIECES, _MOST_KINDS = 1000, 64
CHUNK = 20_000


class Whole(NamedTuple):
    """The pieces that need no subdivision.

    Attributes:
        pieces: Their numbers.
        rows: For each, a row of `errors`.
        errors: E_n as (row, formula, n).
        squares: A lower estimate of ∫f² over them, for each formula.
    """

    pieces: np.ndarray
    rows: np.ndarray
    errors: np.ndarray
    squares: np.ndarray


def whole_pieces(accuracy: Accuracy) -> Whole:
    """The pieces on which the rule resolves all formulas as it is. Collective."""
    formulas, degree = accuracy.formulas, accuracy.degree
    pieces, count = formulas.pieces, len(formulas.outputs)
    rows, sizes = np.full(len(pieces), -1), pieces.sizes
    tables, squares = [np.empty((0, count, degree + 1))], np.zeros(count)
    measure = total(pieces.mesh.comm, sizes) or 1.0
    diameters = pieces.mesh.geometry.diameters[pieces.cells]
    widths = np.ldexp(1.0, np.frexp(diameters * (1 - 1e-9))[1])  # the next power of 2

    def accept(which: np.ndarray, row: np.ndarray, found: list, widths: np.ndarray) -> None:
        nonlocal squares
        ranges, errors, crossing = found
        weights = np.bincount(row, sizes[which], len(errors))
        own = weights @ least_magnitudes(ranges) ** 2
        typical = np.sqrt(pieces.mesh.comm.allreduce(squares + own) / measure)
        is_small = accuracy.unresolved(errors, degree) <= accuracy.negligible(widths, typical)
        is_fine = is_small.all(axis=1) & (crossing < 0)
        rows[which] = np.where(is_fine[row], sum(map(len, tables)) + row, -1)
        squares = squares + (weights * is_fine) @ least_magnitudes(ranges) ** 2
        tables.append(errors)

    kinds = _kinds(formulas)
    for ratio in _RATIOS:
        if kinds is None:
            break
        # A box half as wide as the domain inflates every E_n alike, which passes for resolved.
        (boxed,) = np.nonzero((rows < 0) & (2 * ratio * widths <= pieces.mesh.extent))
        first, box, variables = _boxes(formulas, boxed, kinds, widths, ratio)
        found = bound(formulas.code, variables, formulas.undecided(len(first)), degree, ratio)
        accept(boxed, box, list(found[:3]), widths[first])

    rest, corners = np.flatnonzero(rows < 0), basix.geometry(pieces.shape)
    chunks = np.array_split(rest, 1 + len(rest) // CHUNK)
    results = [formulas.bounds(chunk, corners, degree)[:3] for chunk in chunks]
    joined = [np.concatenate(arrays) for arrays in zip(*results, strict=True)]
    accept(rest, np.arange(len(rest)), joined, diameters[rest])

    (accepted,) = np.nonzero(rows >= 0)
    return Whole(accepted, rows[accepted], np.concatenate(tables), squares)


def _kinds(formulas: Formulas) -> np.ndarray | None:
    """A number for each piece that tells its constants, such as its region; None without boxes."""
    pieces, code, dim = formulas.pieces, formulas.code, formulas.program.dim
    comm, used = pieces.mesh.comm, code.parameters[code.ops == Op.VARIABLE].astype(int)
    if comm.allreduce(len(pieces)) < _FEWEST_PIECES or ((dim <= used) & (used < 2 * dim)).any():
        return None
    kinds = np.zeros(len(pieces), np.int64)
    for column in used[used >= 2 * dim] - 2 * dim:
        values, number = np.unique(formulas.program.constants[column], return_inverse=True)
        distinct, kinds = np.unique(kinds * len(values) + number, return_inverse=True)
        if largest(comm, np.array(len(distinct))) > _MOST_KINDS:
            return None
    return kinds


def _boxes(
    formulas: Formulas, which: np.ndarray, kinds: np.ndarray, widths: np.ndarray, ratio: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some pieces: one piece in each box, each piece's box, and the variables at its corners.

    The boxes are those of fixed lattices, so they do not depend on the ranks.
    """
    pieces, dim = formulas.pieces, formulas.program.dim
    # A piece reaches at most one width beyond its lowest corner.
    steps = (ratio - 1) * widths[which]
    lowest = functools.reduce(np.minimum, pieces.corners[which].swapaxes(0, 1)).T
    lowest = np.floor(lowest / steps) * steps + 0.0
    members, box = _groups([kinds[which], widths[which], *lowest])
    first = which[members]

    unit = np.array(list(itertools.product((0.0, 1.0), repeat=dim)))
    variables = formulas.variables(first, np.zeros((len(unit), pieces.dim)))
    variables[..., :dim] = lowest.T[members, None] + ratio * widths[first, None, None] * unit
    return first, box, variables


def _groups(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One member of each group of equal rows, and the group of each row."""
    hashes = row_hashes(columns)
    order = np.argsort(hashes)
    # Rows are compared themselves, so equal hashes can at worst split a group.
    is_first = np.zeros(len(order), bool)
    is_first[:1] = True
    for column in columns:
        ordered = column[order]
        is_first[1:] |= ordered[1:] != ordered[:-1]
    groups = np.empty_like(order)
    groups[order] = np.cumsum(is_first) - 1
    return order[is_first], groups
