"""Whether a problem file's formulas are finite where they hold, found without compiling them."""

from collections.abc import Collection
from typing import NamedTuple

import basix
import numpy as np
import ufl

from meshes.errors import InputError
from meshes.parallel import first_point
from meshes.points import place
from meshes.tagged import TaggedMesh
from numerics.quadrature import facet_type
from problems.files.entries import formulas
from problems.formula import Formula
from problems.keys import Entry


class Pieces(NamedTuple):
    """Cells or boundary facets, each with the centroid of its cell and its outer normal."""

    shape: basix.CellType
    corners: np.ndarray
    centroids: np.ndarray
    normals: np.ndarray

    def sample(self, formula: Formula, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images of reference points on each piece, and the formula's values there."""
        element = basix.create_element(basix.ElementFamily.P, self.shape, 1)
        weights = element.tabulate(0, reference)[0, :, :, 0].round(14)
        corners = self.corners
        # Start from the nearest vertex, so that vertices and constant coordinates stay exact.
        nearest = corners[:, weights.argmax(axis=1)]
        points = nearest + np.einsum(
            "pv,cpvd->cpd", weights, corners[:, None] - nearest[:, :, None]
        )
        return points, formula.at(points, self.centroids[:, None], self.normals[:, None])


def cells_of(mesh: TaggedMesh, tags: Collection[int]) -> Pieces:
    """The owned cells with one of the tags."""
    corners = mesh.corners(np.flatnonzero(np.isin(mesh.regions[: mesh.num_owned], list(tags))))
    return Pieces(mesh.cell, corners, corners.mean(axis=1), np.zeros_like(corners[:, 0]))


def facets_of(mesh: TaggedMesh, rows: np.ndarray) -> Pieces:
    """The boundary facets in rows (cell, local facet)."""
    cells, local = rows.T
    normals = mesh.geometry.normals(cells)[np.arange(len(cells)), local]
    centroids = mesh.corners(cells).mean(axis=1)
    return Pieces(facet_type(mesh.cell), mesh.facet_corners(rows), centroids, normals)


def require_finite(entry: Entry, mesh: TaggedMesh, pieces: Pieces, at_vertices: bool) -> None:
    """Refuse an entry that is infinite or undefined inside the pieces. Collective."""
    reference = basix.make_quadrature(pieces.shape, 3)[0]
    if at_vertices:
        reference = np.vstack([basix.geometry(pieces.shape), reference])
    for formula in formulas(entry.value):
        points, values = pieces.sample(formula, reference)
        if (point := first_point(mesh.comm, points[~np.isfinite(values)])) is not None:
            raise InputError(
                f"{entry.label} is not finite at {place(point)}. Correct the formula, or guard it "
                "as in where(x > 0, x*log(x), 0)."
            )
        try:
            formula(ufl.SpatialCoordinate(mesh.domain))
        except FloatingPointError:
            raise InputError(f"A part of {entry.label} is nowhere finite. Correct it.") from None
