"""Medit's elements of higher order, which meshio refuses in text and skips in binary files."""

import math
import re

import numpy as np
from meshio.medit._medit_internal import medit_codes

from meshes.read.node_order import from_lattice, from_vtk
from meshes.read.raw import SHAPES, Block, Fault, by_tag

_SHAPES = {"Edges": "line", "Triangles": "triangle", "Tetrahedra": "tetra"}
_KEYWORD = r"(Edges|Triangles|Tetrahedra)P([234])(Ordering)?"
_SECTION = re.compile(rf"(?m)^[ \t]*({_KEYWORD})\b([-\d\s]*\n)".encode())


def split_medit(data: bytes, is_text: bool) -> tuple[bytes, list[Block]]:
    """What is left to meshio, and the elements of higher order."""
    if is_text:
        found = _SECTION.findall(data)
        sections = {name.decode(): np.array(body.split(), np.int64) for name, *_, body in found}
        data = _SECTION.sub(b"", data)
    else:
        sections = _binary_sections(data)
    blocks = []
    for name in sections:
        if kind := re.fullmatch(r"(\w+)P(\d)", name):
            blocks += _blocks(
                _SHAPES[kind[1]], int(kind[2]), sections[name], sections.get(name + "Ordering")
            )
    return data, blocks


def _binary_sections(data: bytes) -> dict[str, np.ndarray]:
    """A section is its code, where the next one starts, and its numbers."""
    endian = "<" if data[0] == 1 else ">"
    version = np.frombuffer(data, endian + "i4", 1, 4)[0]
    head = np.dtype([("code", endian + "i4"), ("next", endian + ("i8" if version > 2 else "i4"))])
    sections, start = {}, 8
    while start + head.itemsize <= len(data):
        code, end = np.frombuffer(data, head, 1, start)[0].item()
        if end <= start:
            break
        name = medit_codes.get(code, [""])[0].removeprefix("Gmf")
        if re.fullmatch(_KEYWORD, name):
            body = data[start + head.itemsize : end]
            sections[name] = np.frombuffer(body, endian + ("i8" if version > 3 else "i4"))
        start = end
    return sections


def _blocks(
    shape: str, order: int, numbers: np.ndarray, ordering: np.ndarray | None
) -> list[Block]:
    size = math.comb(order + SHAPES[shape][0], order)
    if len(numbers) != 1 + int(numbers[0]) * (size + 1):
        raise Fault("its list of elements is truncated or damaged. Export it again.")
    rows = numbers[1:].reshape(-1, size + 1).astype(np.int64)
    nodes = rows[:, :-1] - 1
    if ordering is None:
        # From order 3 on there is no default. Gmsh writes its own order, without saying so.
        nodes = from_vtk(shape, nodes) if order == 2 else nodes
    elif shape == "line":
        nodes = nodes[:, np.argsort(ordering[1:])[[0, -1]]]
    else:
        nodes = from_lattice(shape, nodes, ordering[1:].reshape(size, -1)[:, 1:])
    return by_tag(shape, nodes, rows[:, -1])
