"""A program as the arrays that compiled loops read and write."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numerics.enclosures import expansions
from numerics.enclosures.operations import Op
from numerics.enclosures.program import Program

# Enough for the degree 12 on a tetrahedron.
_MOST_COEFFICIENTS = 455


class Code(NamedTuple):
    """The nodes that some formulas need, as arrays.

    Attributes:
        ops: The operation of each node.
        arguments: Their positions, with shape (nodes, 4).
        parameters: As in `Node`. For a switch, the column of `signs` that belongs to its s.
        outputs: The positions of the formulas.
        switches: For each column of `signs`, the position of s in the program.
        coefficients: Those of all polynomials, side by side, as (piece, column).
        starts: The first column of each polynomial, and then their number.
        exponents: Those of the monomials, as (monomial, 3).
        divided: For each, its quotient by the variable with the highest exponent.
        centre: The point X₀ of their expansion.
    """

    ops: np.ndarray
    arguments: np.ndarray
    parameters: np.ndarray
    outputs: np.ndarray
    switches: np.ndarray
    coefficients: np.ndarray
    starts: np.ndarray
    exponents: np.ndarray
    divided: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(cls, program: Program, formulas: Sequence[int], centre: np.ndarray) -> "Code":
        positions = {old: new for new, old in enumerate(program.needed(formulas))}
        nodes = [program.nodes[old] for old in positions]
        switches = sorted({node.arguments[0] for node in nodes if node.op >= Op.SWITCH})
        arguments = [([positions[a] for a in node.arguments] + [0] * 4)[:4] for node in nodes]
        parameters = [
            switches.index(node.arguments[0]) if node.op >= Op.SWITCH else node.parameter
            for node in nodes
        ]
        degrees = [expansions.degree_of(program.dim, own) for own in program.polynomials]
        highest = max(degrees, default=1)
        return cls(
            np.array([node.op for node in nodes], np.int64),
            np.array(arguments, np.int64),
            np.array(parameters, float),
            np.array([positions[formula] for formula in formulas], np.int64),
            np.array(switches, np.int64),
            np.ascontiguousarray(np.hstack(program.polynomials or [np.empty((0, 0))])),
            np.cumsum([0, *(own.shape[1] for own in program.polynomials)]),
            np.pad(expansions.exponents(program.dim, highest), ((0, 0), (0, 3 - program.dim))),
            expansions.divided(program.dim, highest),
            centre,
        )


class Room(NamedTuple):
    """What `majorants` needs to expand polynomials on the current set."""

    terms: np.ndarray  # one polynomial's coefficients, by their exponents
    vertices: np.ndarray  # X as (axis, vertex)
    centre: np.ndarray  # their mean
    images: np.ndarray  # the Bernstein coefficients of each monomial in X − c
    sums: np.ndarray  # those of the terms of one degree
    sizes: np.ndarray  # their number, by the degree
    shares: np.ndarray  # β_v/k, as (k, β, vertex)
    lowered: np.ndarray  # the number of β − e_v among those of degree k − 1

    @classmethod
    def empty(cls, code: Code, vertices: int) -> "Room":
        degree, dim = int(code.exponents.max()), len(code.centre)
        sizes, shares, lowered = _multi_indices(vertices, degree)
        return cls(
            terms=np.empty((degree + 1,) * 3),
            vertices=np.full((dim, vertices), np.nan),
            centre=np.empty(dim),
            images=np.zeros((len(code.exponents), sizes.max())),
            sums=np.empty(sizes.max()),
            sizes=sizes,
            shares=shares,
            lowered=lowered,
        )


@functools.cache
def _multi_indices(vertices: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tables of `Room`. Degrees with too many coefficients get two, ± a cruder bound."""
    sizes = np.array([math.comb(k + vertices - 1, k) for k in range(degree + 1)])
    shape = np.count_nonzero(sizes <= _MOST_COEFFICIENTS), sizes[sizes <= _MOST_COEFFICIENTS].max()
    shares, lowered = np.zeros((*shape, vertices)), np.zeros((*shape, vertices), np.int64)
    before: dict[tuple[int, ...], int] = {(): 0}
    for k in range(1, shape[0]):
        choices = list(itertools.combinations_with_replacement(range(vertices), k))
        for b, chosen in enumerate(choices):
            for place, v in enumerate(chosen):
                shares[k, b, v] += 1 / k
                lowered[k, b, v] = before[chosen[:place] + chosen[place + 1 :]]
        before = {chosen: b for b, chosen in enumerate(choices)}
    return np.where(sizes <= _MOST_COEFFICIENTS, sizes, 2), shares, lowered


class State(NamedTuple):
    """Of each node on the current set."""

    real: np.ndarray  # its range, as a box
    complex: np.ndarray
    degrees: np.ndarray
    at_vertices: np.ndarray  # only if its degree is at most 1
    crossing: np.ndarray  # the switch that keeps it from being analytic, or −1
    copies: np.ndarray  # the node that it equals, if it is an alias or a decided switch, or −1
    centres: np.ndarray  # if it is a sum of squares of affine nodes, its value at c; else NaN
    offsets: np.ndarray  # then its quadratic part at each vertex − c
    majorants: np.ndarray  # if it is a polynomial in X, its value at c and then the τ_k
    room: Room

    @classmethod
    def empty(cls, code: Code, vertices: int) -> "State":
        nodes, size = len(code.ops), 1 + code.exponents.max()
        return cls(
            real=np.empty((nodes, 3)),
            complex=np.empty((nodes, 3)),
            degrees=np.empty(nodes),
            at_vertices=np.empty((nodes, vertices)),
            crossing=np.empty(nodes, np.int64),
            copies=np.empty(nodes, np.int64),
            centres=np.empty(nodes),
            offsets=np.empty((nodes, vertices)),
            majorants=np.empty((nodes, size)),
            room=Room.empty(code, vertices),
        )
