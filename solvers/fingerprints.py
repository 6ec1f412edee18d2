"""What identifies a problem, so that a stored run is known to be of the same one."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from meshes.points import row_hashes
from meshes.tagged import TaggedMesh
from problems.files import document
from problems.files.reader import ProblemFile


def identifying(content: Mapping[str, Any]) -> dict[str, Any]:
    """The mesh counts by its cells, so that moving its file does not make another problem.

    Nor do other quantities.
    """
    return {key: value for key, value in content.items() if key.lower() not in ("mesh", "quantity")}


def of_quantities(file: ProblemFile) -> dict[str, Any]:
    # The mesh's fingerprint does not cover where a named point lies.
    points = {q.name: {"at": q.point} for q in file.problem.quantities if q.point}
    return {
        name: {document.folded(key): value for key, value in section.items()} | points.get(name, {})
        for name, section in file.document.get("quantity", {}).items()
    }


def of_problem(mesh: TaggedMesh, data: object) -> str:
    """Of the straight mesh and the data. Collective."""
    owned = slice(mesh.num_owned)
    corners = mesh.corners(owned).reshape(mesh.num_owned, mesh.sides.shape[1] * mesh.dim)
    cells = _of_cells(mesh, np.column_stack([corners, mesh.regions[owned], mesh.sides[owned]]))
    names = [dict(mesh.features.region_names), dict(mesh.features.boundary_names)]
    summary = json.dumps([cells, names, data], sort_keys=True, default=str)
    return hashlib.sha256(summary.encode()).hexdigest()[:32]


def of_curves(mesh: TaggedMesh) -> str | None:
    """Of the shapes of the curved cells, if there are any. Collective."""
    if mesh.curving is None:
        return None
    own = mesh.curving.of(np.arange(mesh.num_owned)).displacements
    return f"{_of_cells(mesh, own.reshape(len(own), own.shape[1] * mesh.dim)):016x}"


def _of_cells(mesh: TaggedMesh, rows: np.ndarray) -> int:
    """The cells' hashes are summed, so neither their order nor their ranks matter."""
    hashes = row_hashes(list(rows.T + 0.0))  # turns −0.0 into 0.0, whose bits differ
    return mesh.comm.allreduce(int(hashes.sum())) % 2**64
