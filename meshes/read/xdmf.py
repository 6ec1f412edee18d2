"""XDMF, with the tags in grids of their own as DOLFINx writes them, which meshio cannot read."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from meshes.read.hdf5 import import_h5py
from meshes.read.node_order import from_vtk
from meshes.read.raw import Block, Fault, RawMesh, runs, shape_and_size
from meshes.read.tag_arrays import qualified, tagged_blocks

_TYPES = {name.lower(): cell_type for name, cell_type in xdmf_to_meshio_type.items()}
# DOLFINx writes these too, in VTK's order.
_TYPES |= {"triangle_10": "triangle10", "tetrahedron_20": "tetra20"}


def parse_xdmf(path: Path) -> RawMesh:
    """The one mesh in the file, with the elements and the tags of all its grids."""
    root = ElementTree.parse(path).getroot()
    geometries = [_array(item, path) for item in root.iterfind(".//Grid/Geometry/DataItem")]
    if not geometries:
        raise Fault("it has no <Geometry>, so it holds only tags or results. Name the mesh's file.")
    if not all(np.array_equal(points, geometries[0]) for points in geometries):
        raise Fault("it holds several meshes. Write the one that you want to a file of its own.")
    raw = RawMesh(geometries[0], [])
    grids = [(grid, list(_blocks(grid, path))) for grid in root.iterfind(".//Grid[Topology]")]
    groups = [{(b.dim, b.group) for b in blocks if b.group is not None} for _, blocks in grids]
    uses = Counter(group for own in groups for group in own)
    for (grid, blocks), own in zip(grids, groups, strict=True):
        # Two sets of tags may use one number for different things.
        clashes = any(uses[group] > 1 for group in own)
        raw.blocks += qualified(grid.get("Name", "Grid"), blocks) if clashes else blocks
    # meshio keeps Gmsh's names as an XML document inside this element.
    for information in root.iterfind(".//Grid/Information"):
        if (text := (information.text or "").strip()).startswith("<main"):
            for entry in ElementTree.fromstring(text):
                raw.names[int(entry.attrib["dim"]), int(entry.text or 0)] = entry.attrib["key"]
    return raw


def _blocks(grid: Element, path: Path) -> Iterator[Block]:
    arrays = {
        attribute.attrib["Name"]: _array(attribute.findall("DataItem")[0], path)
        for attribute in grid.iterfind("Attribute[@Center='Cell']")
    }
    start = 0
    for shape, nodes in _elements(grid.findall("Topology")[0], path):
        own = {name: values[start : start + len(nodes)] for name, values in arrays.items()}
        yield from tagged_blocks(shape, from_vtk(shape, nodes), own)
        start += len(nodes)


def _elements(topology: Element, path: Path) -> Iterator[tuple[str, np.ndarray]]:
    name = topology.get("TopologyType") or topology.attrib["Type"]
    numbers = _array(topology.findall("DataItem")[0], path).astype(np.int64)
    if name.lower() != "mixed":
        shape, size = shape_and_size(_TYPES.get(name.lower(), name))
        yield shape, numbers.reshape(-1, int(topology.get("NodesPerElement", size)))
        return

    # A record is the type, for points and lines the number of nodes, and then the nodes.
    def layout(record: np.ndarray) -> tuple[int, slice]:
        if record[0] in (1, 2):
            return 2 + int(record[1]), slice(0, 2)
        return 1 + shape_and_size(xdmf_idx_to_meshio_type[record[0]])[1], slice(0, 1)

    for table in runs(numbers.ravel(), layout):
        shape, _ = shape_and_size(xdmf_idx_to_meshio_type[table[0, 0]])
        yield shape, table[:, layout(table[0])[1].stop :]


def _array(item: Element, path: Path) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if storage == "XML":
        return np.array(text.split(), float).reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    file = path.parent / name.replace("\\", "/")
    if not file.is_file():
        raise Fault(f"its data file '{file}' is missing. Keep the two files together.")
    if storage == "HDF":
        with import_h5py().File(file, "r") as content:
            return content[dataset][()]
    kind = (item.get("DataType") or item.get("NumberType", "Float"))[0].lower()
    return np.fromfile(file, kind + item.get("Precision", "4")).reshape(shape)
