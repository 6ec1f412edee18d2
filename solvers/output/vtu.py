"""The last level for ParaView. Each cell has nodes of its own, as many as its degree needs.

DOLFINx's own writer takes only text, and only functions of one space, all in memory at once.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from meshes.curving import nodal_element
from meshes.parallel import on_root
from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from numerics.pullback import values_at
from solvers.output.files import on_all, replacing, write_text

# VTK's numbers of the linear cell and of the Lagrange cell of any degree.
_CELL_TYPES = {"triangle": (5, 69), "quadrilateral": (9, 70), "tetrahedron": (10, 71)}
_NODES_AT_ONCE = 500_000
_HEAD = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)


class _Array(NamedTuple):
    """A data array, with `rows` rows per cell, that `values` computes for some cells."""

    section: str
    name: str
    type: str
    rows: int
    components: int
    values: Callable[[np.ndarray], np.ndarray]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.type.lower()).newbyteorder("<")

    @property
    def attributes(self) -> str:
        count = f' NumberOfComponents="{self.components}"' if self.components > 1 else ""
        return f'type="{self.type}" Name={quoteattr(self.name)}{count}'


def in_3d(values: np.ndarray, axes: int) -> np.ndarray:
    """Vectors or tensors, in the last `axes` axes, filled up with zeros."""
    lead = values.ndim - axes
    return np.pad(values, [(0, 0)] * lead + [(0, max(3 - n, 0)) for n in values.shape[lead:]])


def write_solution(
    folder: Path,
    mesh: TaggedMesh,
    degree: int,
    fields: Mapping[str, Expr],
    cell_fields: Mapping[str, np.ndarray],
) -> None:
    """Write `solution.vtu`, or on several ranks `solution.pvtu` and its pieces. Collective."""
    comm, count = mesh.comm, mesh.num_owned
    arrays = _arrays(mesh, degree, fields, {**cell_fields, "region": mesh.regions})
    if comm.size == 1:
        _write_piece(folder / "solution.vtu", arrays, count)
        return
    ranks = np.flatnonzero(comm.allgather(count)).tolist()
    pieces = {rank: f"solution-pieces/rank-{rank}.vtu" for rank in ranks}
    on_root(comm, lambda: (folder / "solution-pieces").mkdir(exist_ok=True))
    on_all(comm, lambda: _write_piece(folder / pieces[comm.rank], arrays, count) if count else None)
    on_root(comm, lambda: write_text(folder / "solution.pvtu", _index(arrays, [*pieces.values()])))


def owned_values(function: fem.Function) -> np.ndarray:
    """The values of a DG0 function, with a row for each owned cell."""
    dofmap, shape = function.function_space.dofmap, function.ufl_shape
    return function.x.array.reshape(-1, *shape)[dofmap.list[: dofmap.index_map.size_local, 0]]


def _arrays(
    mesh: TaggedMesh, degree: int, fields: Mapping[str, Expr], cell_fields: Mapping[str, np.ndarray]
) -> list[_Array]:
    degree = max(degree, mesh.curving.order) if mesh.curving else degree
    points = nodal_element(mesh.cell, degree).points
    n = len(points)
    order = np.argsort(cell_perm_vtk(CellType[mesh.cell.name], n))
    # Exchanging two reference axes turns a cell over: VTK wants positive volumes.
    swapped = points[order][:, [1, 0, 2][: mesh.dim]]
    mirrored = np.abs(swapped[:, None] - points).sum(axis=2).argmin(axis=1)
    is_inverted = mesh.geometry.determinants < 0
    cell_type = _CELL_TYPES[mesh.cell.name][degree > 1]

    def connectivity(cells: np.ndarray) -> np.ndarray:
        return n * cells[:, None] + np.where(is_inverted[cells, None], mirrored, order)

    def nodal(name: str, field: Expr) -> _Array:
        axes = len(field.ufl_shape)
        size = int(np.prod(np.maximum(field.ufl_shape, 3)))

        def values(cells: np.ndarray) -> np.ndarray:
            return in_3d(values_at(mesh, field, points, cells), axes)

        return _Array("PointData", name, "Float64", n, size, values)

    def cellwise(name: str, values: np.ndarray) -> _Array:
        kind = "Int32" if values.dtype.kind == "i" else "Float64"
        return _Array("CellData", name, kind, 1, int(np.prod(values.shape[1:])), values.__getitem__)

    return [
        _Array("Points", "Points", "Float64", n, 3, lambda c: in_3d(mesh.positions(c, points), 1)),
        _Array("Cells", "connectivity", "Int64", n, 1, connectivity),
        _Array("Cells", "offsets", "Int64", 1, 1, lambda cells: n * (cells + 1)),
        _Array("Cells", "types", "UInt8", 1, 1, lambda cells: np.full(len(cells), cell_type)),
        *(nodal(name, field) for name, field in fields.items()),
        *(cellwise(name, values) for name, values in cell_fields.items()),
    ]


def _write_piece(path: Path, arrays: list[_Array], count: int) -> None:
    sizes = [count * array.rows * array.components * array.dtype.itemsize for array in arrays]
    offsets = np.cumsum([0, *(8 + size for size in sizes)])
    tags = [
        f'<DataArray {array.attributes} format="appended" offset="{offset}"/>'
        for array, offset in zip(arrays, offsets[:-1], strict=True)
    ]
    nodes = arrays[0].rows
    with replacing(path) as file:
        file.write(
            f"{_HEAD.format('UnstructuredGrid')}<UnstructuredGrid>\n"
            f'<Piece NumberOfPoints="{count * nodes}" NumberOfCells="{count}">\n'
            f"{_sections(arrays, tags, '')}</Piece>\n</UnstructuredGrid>\n"
            '<AppendedData encoding="raw">\n_'.encode()
        )
        for array, size in zip(arrays, sizes, strict=True):
            file.write(size.to_bytes(8, "little"))
            for cells in np.array_split(np.arange(count), 1 + count * nodes // _NODES_AT_ONCE):
                file.write(np.ascontiguousarray(array.values(cells), array.dtype).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _index(arrays: list[_Array], pieces: list[str]) -> str:
    listed = [array for array in arrays if array.section != "Cells"]
    tags = [f"<PDataArray {array.attributes}/>" for array in listed]
    sources = "".join(f'<Piece Source="{piece}"/>\n' for piece in pieces)
    return (
        f'{_HEAD.format("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
        f"{_sections(listed, tags, 'P')}{sources}</PUnstructuredGrid>\n</VTKFile>\n"
    )


def _sections(arrays: list[_Array], tags: list[str], prefix: str) -> str:
    sections: dict[str, list[str]] = {}
    for array, tag in zip(arrays, tags, strict=True):
        sections.setdefault(prefix + array.section, []).append(f"  {tag}\n")
    return "".join(f"<{name}>\n{''.join(lines)}</{name}>\n" for name, lines in sections.items())
