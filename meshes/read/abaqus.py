"""Abaqus input files. meshio reads the nodes and elements; the sets and surfaces are read here.

meshio knows few element names, and gives a set to the wrong elements if some have none.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from meshes.read.node_order import from_vtk
from meshes.read.raw import Block, Fault, RawMesh, shape_and_size
from meshes.read.text import decode

# For each family of element names, one of the same shape that meshio knows.
_PLANE = r"(CPS|CPE|CPEG|DC2D|AC2D|M3D|DS|S)"
_ALIASES = {
    _PLANE + r"3\D*": "CPS3",
    _PLANE + r"4\D*": "CPS4",
    _PLANE + r"6\D*": "CPE6",
    _PLANE + r"8\D*": "S8R",
    _PLANE + r"9\D*": "S9R5",
    r"[DA]?C3D4\D*": "C3D4",
    r"[DA]?C3D10\D*": "C3D10",
}
# The shape and the vertices of the faces S1, S2, ….
_FACES = {
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
}
_OF_PART = " (part)"


class _Card(NamedTuple):
    """A keyword with its options and its lines of data."""

    keyword: str
    options: dict[str, str]
    data: str

    @property
    def entries(self) -> list[str]:
        return [e.strip(' \t"') for e in re.split(r"[,\n]", self.data) if e.strip()]


def parse_abaqus(path: Path) -> RawMesh:
    """A single part. Element sets and surfaces become groups, and node sets boundaries."""
    notices: list[str] = []
    cards = _scoped(list(_cards(path, notices)))
    nodes, elements, instances = (
        [card for card in cards if card.keyword == keyword]
        for keyword in ("NODE", "ELEMENT", "INSTANCE")
    )
    if len(instances) > 1 or any(card.entries for card in instances):
        raise Fault("it moves or combines parts. Export it without parts and assemblies.")
    node_data = "\n".join(card.data for card in nodes)
    labels = np.array(re.findall(r"^\s*(\d+)\s*,", node_data, re.MULTILINE), np.int64)
    if len(np.unique(labels)) < len(labels):
        raise Fault("it repeats node numbers. Export it without parts and assemblies.")
    plain = "".join(f"*ELEMENT, TYPE={_known_type(card)}\n{card.data}\n" for card in elements)
    mesh = meshio.abaqus.read(io.StringIO(f"*NODE\n{node_data}\n{plain}"))
    blocks = [_block(cells, mesh.points) for cells in mesh.cells]
    for card, block in zip(elements, blocks, strict=True):
        # Gmsh writes cells of order 3 and more so, and meshio would cut them into several.
        if (
            len(re.findall(r"\d+", card.data.lstrip().partition("\n")[0]))
            > 1 + block.nodes.shape[1]
        ):
            raise Fault(
                f"its elements have more nodes than the type {card.options['TYPE']}. "
                "Mesh with order 1 or 2, or save it in Gmsh's format 4.1."
            )
    if cards[-1].keyword in ("ELEMENT", "ELSET", "NSET") and not cards[-1].data.endswith("\n"):
        # The format has no counts and no closing line.
        used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        if cards[-1].keyword == "ELEMENT" and len(used) < len(labels):
            raise Fault("it is truncated within its elements. Copy or export it again.")
        notices.append("The mesh file ends without a line end. Check that it is not truncated.")
    numbers = [
        np.array(card.entries[:: 1 + block.nodes.shape[1]], np.int64)
        for card, block in zip(elements, blocks, strict=True)
    ]

    element_sets, node_sets = _Sets(), _Sets()
    for card, own in zip(elements, numbers, strict=True):
        element_sets.add(card.options.get("ELSET"), own)
    for card in cards:
        if card.keyword in ("ELSET", "NSET"):
            sets = element_sets if card.keyword == "ELSET" else node_sets
            sets.add(card.options[card.keyword], sets.listed(card))

    def select(members: np.ndarray, name: str) -> Iterator[Block]:
        for block, own in zip(blocks, numbers, strict=True):
            yield Block(block.shape, block.nodes[np.isin(own, members)], name)

    raw = RawMesh(mesh.points, list(blocks), notices=notices)
    for name, members in element_sets.public():
        raw.blocks += select(members, name)
    for name, members in node_sets.public():
        raw.node_sets[name] = np.flatnonzero(np.isin(labels, members))
    for card in cards:
        if card.keyword == "SURFACE":
            for entry, side in re.findall(r'(?im)^\s*"?([^,"\n]+)"?\s*,\s*S([1-4])\b', card.data):
                for block in select(element_sets.members(entry.strip()), card.options["NAME"]):
                    if len(block.nodes) and block.shape in _FACES:
                        shape, faces = _FACES[block.shape]
                        raw.blocks.append(
                            Block(shape, block.nodes[:, faces[int(side) - 1]], block.group)
                        )
    return raw


def _block(cells: meshio.CellBlock, points: np.ndarray) -> Block:
    nodes = cells.data
    if cells.type == "line3":
        # Abaqus lists the middle node second, and meshio writes it last.
        reach = np.linalg.norm(points[nodes] - points[nodes[:, :1]], axis=2)
        nodes = np.where(reach[:, [1]] < reach[:, [2]], nodes[:, [0, 2, 1]], nodes)
    shape, _ = shape_and_size(cells.type)
    return Block(shape, from_vtk(shape, nodes))


def _scoped(cards: list[_Card]) -> list[_Card]:
    """A part and the assembly may each have a Set-1. The part's becomes "Set-1 (part)"."""
    start = next((i for i, card in enumerate(cards) if card.keyword == "ASSEMBLY"), len(cards))
    naming = {"ELEMENT": "ELSET", "ELSET": "ELSET", "NSET": "NSET", "SURFACE": "NAME"}
    outer = {
        c.options.get(naming[c.keyword], "").upper() for c in cards[start:] if c.keyword in naming
    }

    def renamed(name: str) -> str:
        plain = name.strip(' \t"')
        return plain + _OF_PART if plain and plain.upper() in outer else name

    for i, card in enumerate(cards[:start]):
        if option := naming.get(card.keyword):
            card.options[option] = renamed(card.options.get(option, ""))
        if option and card.keyword != "ELEMENT":
            cards[i] = card._replace(data=re.sub(r"[^,\n]+", lambda m: renamed(m[0]), card.data))
    return cards


class _Sets:
    """Sets of numbers. Their names ignore case, and a set grows if it is defined again."""

    def __init__(self) -> None:
        self._spelling: dict[str, str] = {}
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, name: str | None, members: np.ndarray) -> None:
        if name:
            self._spelling.setdefault(name.upper(), name)
            self._parts[name.upper()].append(members)

    def members(self, entry: str) -> np.ndarray:
        """What a number or a set's name stands for. An instance's name may precede either."""
        key = entry.upper()
        if key not in self._parts:
            key = key.rpartition(".")[2]
            key += _OF_PART.upper() * (key + _OF_PART.upper() in self._parts)
        if key.isdigit():
            return np.array([int(key)])
        if key not in self._parts:
            raise Fault(f"it uses the set '{entry}' before defining it. Export it again.")
        return np.concatenate(self._parts[key])

    def listed(self, card: _Card) -> np.ndarray:
        if "GENERATE" in card.options:
            lines = [[*map(int, re.findall(r"\d+", line)), 1] for line in card.data.splitlines()]
            parts = [np.arange(line[0], line[1] + 1, line[2]) for line in lines if len(line) > 1]
        else:
            parts = [self.members(entry) for entry in card.entries if not entry.isdigit()]
            parts.append(np.array([*filter(str.isdigit, card.entries)], np.int64))
        return np.concatenate(parts)

    def public(self) -> list[tuple[str, np.ndarray]]:
        """All but those that Abaqus/CAE makes for itself."""
        return [(n, self.members(n)) for n in self._spelling.values() if not n.startswith("_")]


def _cards(path: Path, notices: list[str]) -> Iterator[_Card]:
    text, guessed = decode(path.read_bytes(), f"'{path.name}'")
    notices += guessed
    for piece in re.split(r"(?m)^\*", re.sub(r"(?m)^\*\*.*\n?", "", text))[1:]:
        line, _, data = piece.partition("\n")
        keyword, *pairs = (option.partition("=") for option in line.split(","))
        options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        card = _Card(keyword[0].strip().upper(), options, data)
        if card.keyword == "INCLUDE":
            yield from _cards(path.parent / options["INPUT"].replace("\\", "/"), notices)
        else:
            yield card


def _known_type(card: _Card) -> str:
    name = card.options["TYPE"].upper()
    return next((known for family, known in _ALIASES.items() if re.fullmatch(family, name)), name)
