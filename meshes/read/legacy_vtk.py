"""Lagrange cells in VTK's legacy format, which meshio reads only from version 5.1 on."""

import re

import numpy as np

from meshes.read.raw import runs

_VERSION = re.compile(rb"# vtk DataFile Version [1-4]\.\d")
_CELLS = re.compile(rb"CELLS +\d+ +(\d+)\s*?\n(.*?)(CELL_TYPES +(\d+)\s*?\n)", re.DOTALL)
_FIRST_LAGRANGE_TYPE = 68


def as_version_5(data: bytes) -> bytes:
    """An older file with Lagrange cells, with offsets in place of the length before each cell."""
    if not (_VERSION.match(data) and (section := _CELLS.search(data))):
        return data
    is_binary = data.split(b"\n", 3)[2].strip().upper() == b"BINARY"

    def numbers(body: bytes, count: int) -> np.ndarray:
        if is_binary:
            return np.frombuffer(body, ">i4", count)
        return np.array(body.split(maxsplit=count)[:count], np.int64)

    def array(name: bytes, values: np.ndarray) -> bytes:
        text = values.astype(">i8").tobytes() if is_binary else b" ".join(values.astype(bytes))
        return b"%s vtktypeint64\n%s\n" % (name, text)

    if not np.any(numbers(data[section.end() :], int(section[4])) >= _FIRST_LAGRANGE_TYPE):
        return data
    records = numbers(section[2], int(section[1]))
    tables = list(runs(records, lambda record: (1 + int(record[0]), slice(0, 1))))
    offsets = np.cumsum(np.concatenate([[0], *(table[:, 0] for table in tables)]))
    nodes = np.concatenate([table[:, 1:].ravel() for table in tables])
    return (
        _VERSION.sub(b"# vtk DataFile Version 5.1", data[: section.start()], count=1)
        + b"CELLS %d %d\n" % (len(offsets), len(nodes))
        + array(b"OFFSETS", offsets)
        + array(b"CONNECTIVITY", nodes)
        + data[section.start(3) :]
    )
