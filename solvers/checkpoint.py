"""The mesh of a level on disk. Each rank writes its part, and any number of ranks can read it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from meshes.build import from_arrays
from meshes.curving import Curving
from meshes.errors import InputError
from meshes.parallel import fetcher, offset, on_root
from meshes.tagged import Features, TaggedMesh
from solvers.output.files import on_all, replacing

# Format 2 adds curved cells. A straight mesh keeps format 1, which the first release reads too.
STRAIGHT_FORMAT, CURVED_FORMAT = 1, 2


def save(folder: Path, number: int, mesh: TaggedMesh, start: np.ndarray | None) -> None:
    """Write the checkpoint of a level. It counts once the history lists that level. Collective."""
    comm, geometry, owned = mesh.comm, mesh.domain.geometry, slice(mesh.num_owned)
    arrays = {
        "points": geometry.x[: geometry.index_map().size_local, : mesh.dim],
        "cells": mesh.nodes()[owned],
        "regions": mesh.regions[owned],
        "sides": mesh.sides[owned],
        "components": mesh.components[owned],
        **({} if start is None else {"start": start[owned]}),
    }
    index: dict[str, object] = {"format": STRAIGHT_FORMAT, "ranks": comm.size}
    if mesh.curving:
        own = mesh.curving.of(np.arange(mesh.num_owned))
        arrays |= {"is_curved": own.is_curved, "displacements": own.displacements}
        index |= {"format": CURVED_FORMAT, "order": own.order}
    target, index["arrays"] = _path(folder, number), list(arrays)

    def write() -> None:
        target.mkdir(parents=True, exist_ok=True)
        for name, array in arrays.items():
            with replacing(target / f"{name}-{comm.rank}.npy") as file:
                np.save(file, np.ascontiguousarray(array))
        if comm.rank == 0:
            with replacing(target / "index.json") as file:
                file.write(json.dumps(index).encode())

    try:
        on_all(comm, write)
    except OSError:
        on_root(comm, lambda: shutil.rmtree(target, ignore_errors=True))  # frees a full disk
        raise


def keep_only(folder: Path, number: int) -> None:
    """Delete the checkpoints of all other levels."""
    for path in folder.glob("level-[0-9][0-9][0-9]*"):
        if path != _path(folder, number):
            shutil.rmtree(path)


def restore(
    comm: MPI.Comm, folder: Path, number: int, features: Features
) -> tuple[TaggedMesh, np.ndarray | None]:
    """The mesh of a level and the values from which its solve starts. Collective."""
    source = _path(folder, number)

    def read() -> tuple[dict[str, np.ndarray], int]:
        try:
            index = json.loads((source / "index.json").read_bytes())
            if index["format"] not in (STRAIGHT_FORMAT, CURVED_FORMAT):
                raise ValueError(f"it has format {index['format']}, not 1 or 2")
            arrays = {
                name: _own_rows(comm, [source / f"{name}-{i}.npy" for i in range(index["ranks"])])
                for name in index["arrays"]
            }
            return arrays, index["order"] if index["format"] == CURVED_FORMAT else 1
        except (OSError, ValueError, EOFError, KeyError, TypeError) as fault:
            raise InputError(
                f"Cannot read the checkpoint '{source}': {fault}. Start again, with --overwrite."
            ) from fault

    arrays, order = on_all(comm, read)
    points, cells, regions, sides = (arrays[key] for key in ("points", "cells", "regions", "sides"))
    curving = _curving(comm, order, arrays) if order > 1 else None
    mesh = from_arrays(comm, points, cells, regions, sides, features, curving)
    fetch = fetcher(comm, len(cells), mesh.domain.topology.original_cell_index)
    mesh = replace(mesh, components=fetch(arrays["components"]))
    return mesh, fetch(arrays["start"]) if "start" in arrays else None


def _curving(comm: MPI.Comm, order: int, arrays: dict[str, np.ndarray]) -> Curving:
    """The rows of the displacements were dealt out apart from those of their cells."""
    is_curved, dealt = arrays["is_curved"], arrays["displacements"]
    count = int(is_curved.sum())
    numbers = offset(comm, count) + np.arange(count)
    return Curving(order, is_curved, fetcher(comm, len(dealt), numbers)(dealt))


def _path(folder: Path, number: int) -> Path:
    return folder / f"level-{number:03d}"


def _own_rows(comm: MPI.Comm, paths: list[Path]) -> np.ndarray:
    """This rank's rows, if those of several files are dealt out evenly."""
    pieces = [np.load(path, mmap_mode="r") for path in paths]
    starts = np.cumsum([0, *map(len, pieces)])
    low, high = (starts[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return np.concatenate(
        [
            piece[max(low - start, 0) : max(high - start, 0)]
            for piece, start in zip(pieces, starts[:-1], strict=True)
        ]
    )
