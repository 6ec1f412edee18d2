"""The choice of a parser by the file's ending, and the formats that meshio reads."""

import contextlib
import io
import re
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np
from meshio._helpers import reader_map

from meshes.cad import is_geometry
from meshes.read.abaqus import parse_abaqus
from meshes.read.cad import parse_geometry
from meshes.read.hdf5 import import_h5py
from meshes.read.legacy_vtk import as_version_5
from meshes.read.medit import split_medit
from meshes.read.msh import parse_msh
from meshes.read.node_order import from_meshio
from meshes.read.raw import Block, Fault, RawMesh, shape_and_size
from meshes.read.tag_arrays import tagged_blocks
from meshes.read.text import decode, has_byte_order_mark
from meshes.read.xdmf import parse_xdmf

_LAGRANGE = {
    "VTK_LAGRANGE_CURVE": "line",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_QUADRILATERAL": "quad",
    "VTK_LAGRANGE_TETRAHEDRON": "tetra",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
}
# Where files say how many cells they have, which meshio does not check.
_ANNOUNCED = {"vtk": rb"CELL_TYPES +(\d+)", "su2": rb"NELEM= *(\d+)", "ply": rb"element face (\d+)"}


def parse(path: Path) -> RawMesh:
    """The content of a mesh file, without empty blocks."""
    if is_geometry(path):
        return parse_geometry(path)
    try:
        # meshio prints what it dislikes, and its parsers fail on damaged files in every way.
        with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            raw = _parse(path)
            raw.points = np.asarray(raw.points, float)
    except Fault:
        raise
    except FileNotFoundError as error:
        raise Fault(f"there is no file '{error.filename}'. Check the path.") from None
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise Fault(f"{str(error.strerror).lower()}. Name a file that you can read.") from None
    except ImportError as error:
        raise Fault(f"its format needs the Python package {error.name}. Install it.") from None
    except Exception as error:
        detail = f" ({str(error).splitlines()[0][:120]})" if str(error).strip() else ""
        raise Fault(
            f"it is truncated or damaged, or an unknown variant of its format{detail}. "
            "Export it again, preferably in Gmsh's format 4.1."
        ) from None
    raw.blocks = [block for block in raw.blocks if len(block.nodes)]
    return raw


def _parse(path: Path) -> RawMesh:
    with path.open("rb") as file:
        if not file.read(1):
            raise Fault("the file is empty. Export it again.")
    endings = meshio.extension_to_filetypes
    formats = endings.get("".join(path.suffixes[-2:]).lower()) or endings.get(path.suffix.lower())
    if path.suffix.lower() in (".msh", ".msh2", ".msh4"):
        data = path.read_bytes()
        if raw := parse_msh(data):
            return raw
        formats = ["ansys" if data.lstrip().startswith(b"(") else "gmsh"]
    if not formats or formats[0] not in reader_map:
        raise Fault(
            f"the ending '{path.suffix}' is not that of a mesh format. "
            "Use .msh, .xdmf, .inp, .mesh, .vtu or another format that meshio reads."
        )
    if formats[0] == "xdmf":
        return parse_xdmf(path)
    if formats[0] == "abaqus":
        return parse_abaqus(path)
    return _read_with_meshio(path, formats[0])


def _read_with_meshio(path: Path, name: str) -> RawMesh:
    data = saved = path.read_bytes()
    if saved.startswith(b"\x89HDF"):
        import_h5py()
    is_medit_text = path.suffix.lower() == ".mesh"
    if is_medit_text or has_byte_order_mark(saved):
        data = decode(saved, "")[0].encode()
    if is_medit_text and not re.search(rb"(?im)^[ \t]*End\b", data):
        raise Fault("it is truncated: the closing 'End' is missing. Copy or export it again.")
    if name == "vtk":
        data = as_version_5(data)
    data, further = split_medit(data, is_medit_text) if name == "medit" else (data, [])
    with tempfile.TemporaryDirectory() as folder, _cpu_limit(3 + len(data) / 1e5):
        if data != saved:
            path = Path(folder, path.name)
            path.write_bytes(data)
        # meshio.read would end the process if the file is damaged.
        mesh = reader_map[name](str(path))
    announced = re.search(_ANNOUNCED[name], data) if name in _ANNOUNCED else None
    if announced and sum(map(len, mesh.cells)) < int(announced[1]):
        raise Fault("it is truncated: it has fewer cells than it says. Copy or export it again.")
    # From order 3 on, Gmsh keeps its own order of the nodes even in VTK's format.
    is_by_gmsh = name == "vtk" and b"Created by Gmsh" in data[:300]
    raw = _from_meshio(mesh, "gmsh" if is_by_gmsh else name)
    raw.blocks += further
    return raw


@contextlib.contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """Several of meshio's parsers loop for ever at the end of a truncated file."""

    def give_up(*_: object) -> None:
        raise TimeoutError("its parser does not finish")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def _from_meshio(mesh: meshio.Mesh, file_format: str) -> RawMesh:
    raw = RawMesh(mesh.points, [], node_sets=dict(mesh.point_sets))
    for i, cells in enumerate(mesh.cells):
        shape, _ = shape_and_size(_LAGRANGE.get(cells.type, cells.type))
        if shape == "polyhedron":
            raise Fault("it has cells of type polyhedron. Mesh with tetrahedra.")
        nodes = from_meshio(file_format, shape, np.asarray(cells.data, np.int64))
        raw.blocks += tagged_blocks(shape, nodes, {k: v[i] for k, v in mesh.cell_data.items()})
        for name, members in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and members[i] is not None:
                raw.blocks.append(Block(shape, nodes[np.asarray(members[i], np.int64)], name))
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,):
            raw.names[int(value[1]), int(value[0])] = name
    # MED numbers families, each of which lists its groups.
    families = getattr(mesh, "cell_tags", {})
    raw.blocks += [
        block._replace(group=name) for block in raw.blocks for name in families.get(block.group, ())
    ]
    return raw
