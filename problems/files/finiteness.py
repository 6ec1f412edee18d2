"""Whether a problem file's formulas are finite where they hold, found without compiling them."""

from collections.abc import Collection

import basix
import numpy as np
import ufl

from meshes.errors import InputError
from meshes.parallel import first_point
from meshes.points import place
from meshes.tagged import TaggedMesh
from numerics.enclosures.pieces import Pieces
from problems.files.entries import formulas
from problems.formula import Formula
from problems.keys import Entry


def cells_of(mesh: TaggedMesh, tags: Collection[int]) -> Pieces:
    """The owned cells with one of the tags."""
    return Pieces.of_cells(mesh, np.flatnonzero(np.isin(mesh.regions[: mesh.num_owned], [*tags])))


def facets_of(mesh: TaggedMesh, rows: np.ndarray) -> Pieces:
    """The boundary facets in rows (cell, local facet)."""
    return Pieces.of_entities(mesh, mesh.dim - 1, rows)


def require_finite(entry: Entry, mesh: TaggedMesh, pieces: Pieces, at_vertices: bool) -> None:
    """Refuse an entry that is infinite or undefined inside the pieces. Collective."""
    reference = basix.make_quadrature(pieces.shape, 3)[0]
    if at_vertices:
        reference = np.vstack([basix.geometry(pieces.shape), reference])
    for formula in formulas(entry.value):
        points, values = _sampled(pieces, formula, reference)
        if (point := first_point(mesh.comm, points[~np.isfinite(values)])) is not None:
            raise InputError(
                f"{entry.label} is not finite at {place(point)}. Correct the formula, or guard it "
                "as in where(x > 0, x*log(x), 0)."
            )
        try:
            formula(ufl.SpatialCoordinate(mesh.domain))
        except FloatingPointError:
            raise InputError(f"A part of {entry.label} is nowhere finite. Correct it.") from None


def _sampled(
    pieces: Pieces, formula: Formula, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The images of reference points on each piece, and the formula's values there."""
    mesh, cells, corners = pieces.mesh, pieces.cells, pieces.corners
    element = basix.create_element(basix.ElementFamily.P, pieces.shape, 1)
    weights = element.tabulate(0, reference)[0, :, :, 0].round(14)
    # Start from the nearest vertex, so that vertices and constant coordinates stay exact.
    nearest = corners[:, weights.argmax(axis=1)]
    points = nearest + np.einsum("pv,cpvd->cpd", weights, corners[:, None] - nearest[:, :, None])

    on_cells = pieces.place(np.arange(len(pieces)), reference, reference=True)
    if mesh.curving:
        shifts = mesh.curving.at(cells, on_cells)[0]
        is_rounding = np.abs(shifts) < 1e-14 * mesh.geometry.diameters[cells, None, None]
        points += np.where(is_rounding, 0, shifts)
    normals = np.zeros_like(points)
    if pieces.dim < mesh.dim:
        normals = mesh.normals_at(cells, on_cells)[np.arange(len(cells)), :, pieces.local]
    return points, formula.at(points, mesh.vertices(cells).mean(axis=1, keepdims=True), normals)
