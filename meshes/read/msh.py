"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio keeps only one group of an element and one dimension of a name, and it fails on files in
which some elements have no group, and on gaps in binary numbering. So it only names the types.
"""

import re
from collections.abc import Iterator

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from meshes.read.raw import Block, Fault, RawMesh, by_tag, runs, shape_and_size
from meshes.read.text import decode

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+"?(.*?)"?[ \t]*$', re.MULTILINE)
# The elements of order 3 to 10 with nodes on their edges only, which meshio does not name.
_INCOMPLETE = {
    number: (shape, vertices + edges * (order - 1))
    for shape, vertices, edges, numbers in (
        ("triangle", 3, 3, (20, 22, 24, 52, 53, 54, 55, 56)),
        ("quad", 4, 4, (39, 40, 41, 57, 58, 59, 60, 61)),
        ("tetra", 4, 6, (137, 32, 33, 79, 80, 81, 82, 83)),
    )
    for order, number in enumerate(numbers, 3)
}


class _Numbers:
    """The numbers of one section, taken in turn."""

    def __init__(self, body: bytes, binary: bool, size_bytes: int) -> None:
        self.binary = binary
        self._size = f"i{size_bytes}"
        self._rest = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def take(self, dtype: str, count: int) -> np.ndarray:
        length = int(count) * (np.dtype(dtype).itemsize if self.binary else 1)
        if not 0 <= length <= len(self._rest):
            raise Fault("a section is shorter than it says: it is truncated. Export it again.")
        taken, self._rest = self._rest[:length], self._rest[length:]
        if self.binary:
            return taken.view(dtype)
        return taken if dtype == "f8" else taken.astype(np.int64)

    def sizes(self, count: int) -> np.ndarray:
        return self.take(self._size, count)

    def counted_ints(self) -> np.ndarray:
        return self.take("i4", self.sizes(1)[0])

    def remaining_ints(self) -> np.ndarray:
        return self.take("i4", len(self._rest) // (4 if self.binary else 1))

    def finish(self) -> None:
        if self._rest.tobytes().strip():
            raise Fault("a section is longer than it says: it is damaged. Export it again.")


def parse_msh(data: bytes) -> RawMesh | None:
    """The content of the file, or None if it is left to meshio."""
    notices: list[str] = []
    header = _HEADER.search(data)
    if header is None or header[2] == b"0":
        text, notices = decode(data, "The mesh file")
        data = text.encode() + b"\n"
        header = _HEADER.search(data)
    if header is None or header[1] == b"4.0":
        return None
    if not re.fullmatch(rb"2(\.\d)?|4\.1", header[1]):
        version = header[1].decode(errors="replace")[:10]
        raise Fault(f"it has Gmsh's format {version}. Save it with -format msh41.")
    binary = header[2] == b"1"
    sections = dict(_sections(data))
    if "ParametricNodes" in sections:
        raise Fault("it has parametric nodes in format 2. Save it with -format msh41.")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise Fault(f"it has no section ${name}: it is truncated, or was saved before meshing.")

    types: set[int] = set()
    if header[1] == b"4.1":
        read: dict[str, _Numbers] = {
            name: _Numbers(sections[name], binary, int(header[3]))
            for name in ("Entities", "PartitionedEntities", "Nodes", "Elements")
            if name in sections
        }
        labels, points, dims = _nodes_4(read["Nodes"])
        blocks = list(_elements_4(read["Elements"], _entity_groups(read), types))
    else:
        labels, points = _nodes_2(*_counted(sections["Nodes"], binary))
        dims = np.empty(0, int)
        blocks = _elements_2(*_counted(sections["Elements"], binary), types)

    listed, name_notices = decode(sections.get("PhysicalNames", b""), "The mesh file")
    names = {(int(dim), int(tag)): name.strip() for dim, tag, name in _NAME.findall(listed)}
    if "Periodic" in sections:
        notices.append("The mesh has periodic boundaries. They are treated as ordinary ones.")
    return RawMesh(
        points,
        _renumbered(blocks, labels),
        names,
        notices=notices + name_notices,
        is_incomplete=not types.isdisjoint(_INCOMPLETE),
        # A converted mesh has no points of a geometry, and one curve runs round its corners.
        on_curves=np.flatnonzero((dims == 1) & (0 in dims)),
    )


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(data, position):
        closing = b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise Fault(f"it is truncated: {closing.decode()} is missing. Copy or export it again.")
        yield start[1].decode(), data[start.end() : end]
        position = end + len(closing)


def _element_type(number: int) -> tuple[str, int]:
    if number in _INCOMPLETE:
        return _INCOMPLETE[number]
    return shape_and_size(gmsh_to_meshio_type.get(number, f"no. {number} of Gmsh"))


def _renumbered(blocks: list[Block], labels: np.ndarray) -> list[Block]:
    """Replace the file's node numbers, which may have gaps, by positions."""
    order = np.argsort(labels)
    known = labels[order]
    if len(repeated := known[1:][np.diff(known) == 0]):
        raise Fault(f"it defines node {repeated[0]} twice. Export it again.")
    result = []
    for block in blocks:
        positions = np.searchsorted(known, block.nodes).clip(max=len(known) - 1)
        if len(missing := block.nodes[known[positions] != block.nodes]):
            raise Fault(f"an element uses node {missing[0]}, which is missing. Export it again.")
        result.append(block._replace(nodes=order[positions], group=block.group or None))
    return result


def _counted(body: bytes, binary: bool) -> tuple[int, _Numbers]:
    """In format 2, a section starts with its length as a line of text."""
    count, _, rest = body.lstrip().partition(b"\n")
    return int(count), _Numbers(rest, binary, 8)


def _nodes_2(count: int, numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    if numbers.binary:
        records = numbers.take("u1", 28 * count).view([("label", "i4"), ("x", "f8", 3)])
        labels, points = records["label"], records["x"]
    else:
        table = numbers.take("f8", 4 * count).reshape(-1, 4)
        labels, points = table[:, 0].astype(np.int64), table[:, 1:]
    numbers.finish()
    return labels, points


def _elements_2(count: int, numbers: _Numbers, types: set[int]) -> list[Block]:
    """The elements. Their types are added to `types`."""

    # Text:   number, type, tag count, tags, nodes.
    # Binary: type, element count, tag count, and for each element its number, tags, nodes.
    def layout(record: np.ndarray) -> tuple[int, slice]:
        first, second, tags = record[:3].tolist()
        if numbers.binary:
            return 3 + second * (1 + tags + _element_type(first)[1]), slice(0, 3)
        return 3 + tags + _element_type(second)[1], slice(1, 3)

    blocks = []
    for table in runs(numbers.remaining_ints(), layout):
        types.add(element_type := int(table[0, 0 if numbers.binary else 1]))
        shape, size = _element_type(element_type)
        tags = table[0, 2]
        rows = table[:, 3:].reshape(-1, 1 + tags + size)[:, 1:] if numbers.binary else table[:, 3:]
        groups = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), int)
        blocks += by_tag(shape, rows[:, tags:], groups)
    if (found := sum(len(block.nodes) for block in blocks)) != count:
        raise Fault(f"it announces {count} elements but has {found}. Export it again.")
    return blocks


def _entity_groups(sections: dict[str, _Numbers]) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and tag."""
    groups = {}
    for name in ("Entities", "PartitionedEntities"):
        if (numbers := sections.get(name)) is None:
            continue
        if partitioned := name == "PartitionedEntities":
            numbers.take("i4", 2 * numbers.sizes(2)[1])  # ghost entities
        for dim, count in enumerate(numbers.sizes(4)):
            for _ in range(count):
                tag, parent_dim = int(numbers.take("i4", 1)[0]), dim
                if partitioned:
                    parent_dim = numbers.take("i4", 2)[0]
                    numbers.counted_ints()  # partitions
                numbers.take("f8", 6 if dim else 3)  # bounding box
                # A sign gives the orientation. A cut between partitions inherits groups in vain.
                physical = np.abs(numbers.counted_ints()).tolist()
                groups[dim, tag] = physical if parent_dim == dim else []
                if dim:
                    numbers.counted_ints()  # bounding entities
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number and the coordinates of each node, and the dimension of its entity."""
    labels, points, dims = [np.empty(0, np.int64)], [np.empty((0, 3))], [np.empty(0, int)]
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.take("i4", 3).tolist()
        count, width = int(numbers.sizes(1)[0]), 3 + dim * parametric
        labels.append(numbers.sizes(count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
        dims.append(np.full(count, dim))
    numbers.finish()
    return np.concatenate(labels), np.concatenate(points), np.concatenate(dims)


def _elements_4(
    numbers: _Numbers, groups: dict[tuple[int, int], list[int]], types: set[int]
) -> Iterator[Block]:
    """The elements. Their types are added to `types`."""
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, element_type = numbers.take("i4", 3).tolist()
        types.add(element_type)
        shape, size = _element_type(element_type)
        nodes = numbers.sizes(int(numbers.sizes(1)[0]) * (1 + size)).reshape(-1, 1 + size)[:, 1:]
        for group in groups.get((dim, entity)) or [0]:
            yield Block(shape, nodes, group)
    numbers.finish()
