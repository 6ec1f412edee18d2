"""The content of a mesh file, in the same form for every format."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Fault(Exception):
    """What is wrong with a mesh file, and the remedy. The file's name is added later."""


# The dimension and the number of vertices of each shape, by meshio's names.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
    "polyhedron": (3, 0),
}


class Block(NamedTuple):
    """Elements of one shape in one group. An element recurs for each group that holds it.

    Attributes:
        shape: A key of SHAPES.
        nodes: Rows of point numbers: the vertices in cyclic order, then any further nodes. Those
            of triangles and tetrahedra up to order 4 are in Gmsh's order.
        group: The group's number, or its name if it has no number.
    """

    shape: str
    nodes: np.ndarray
    group: int | str | None = None

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass
class RawMesh:
    """Nothing here is checked yet.

    Attributes:
        points: Coordinates, possibly of unused nodes too.
        blocks: The elements of all dimensions.
        names: The names of numbered groups, by dimension and number.
        node_sets: Named sets of points; each stands for the boundary facets that it spans.
        notices: What the user should know.
        is_incomplete: Whether elements of order 3 or more have nodes on their edges only.
        on_curves: The points that lie within a curve of the geometry, if the file tells.
        is_approximate: Whether straight cells are known to stand in for curves.
        keeps_nodes: Whether the nodes inside the regions must stay where they are.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    is_incomplete: bool = False
    on_curves: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    is_approximate: bool = False
    keeps_nodes: bool = False


def shape_and_size(cell_type: str) -> tuple[str, int]:
    """The shape and the number of nodes that a name such as "triangle6" stands for."""
    shape = re.sub(r"\d+$", "", cell_type)
    if shape not in SHAPES:
        raise Fault(f"it has cells of type {cell_type}. Mesh with triangles or tetrahedra.")
    return shape, int(cell_type.removeprefix(shape) or SHAPES[shape][1])


def by_tag(shape: str, nodes: np.ndarray, tags: np.ndarray) -> list[Block]:
    """A block for each distinct tag."""
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    pieces = np.split(nodes[order], starts)[1:]
    return [Block(shape, piece, int(tag)) for tag, piece in zip(distinct, pieces, strict=True)]


def runs(
    numbers: np.ndarray, layout: Callable[[np.ndarray], tuple[int, slice]]
) -> Iterator[np.ndarray]:
    """Cut a stream of records of varying length into tables of like records.

    Args:
        numbers: The stream.
        layout: Given the stream from a record on: its length, and the entries that decide that.
    """
    while len(numbers):
        length, header = layout(numbers)
        if not 0 < length <= len(numbers):
            raise Fault("its list of elements is truncated or damaged. Export it again.")
        # Looking only so far ahead keeps the work linear where the kinds alternate.
        count = min(len(numbers) // length, 4096)
        table = numbers[: count * length].reshape(count, length)
        unlike = np.flatnonzero((table[:, header] != table[0, header]).any(axis=1))
        table = table[: unlike[0]] if len(unlike) else table
        yield table
        numbers = numbers[table.size :]
