"""The harness's own map of curved cells, and quadrature on them.

A curved cell is the image of the straight one through its vertices. Discrete functions are
polynomials on the straight cells, so pieces are cut there, and formulas see their images.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from falsify import rules
from falsify.polynomials import Polynomials

# By resolution: the factor by which det F may vary on a piece.
_SQUEEZE = {2: (3, 2.2, 1.7), 3: (8, 5, 3.5)}


class Sample(NamedTuple):
    """A batch of quadrature points.

    Attributes:
        cells: The cell or facet that holds each piece.
        straight: The points on the straight cells, as (dim, pieces, n).
        x: Where they really lie.
        weights: (pieces, n), for the real volume or area.
        F: ∂x_i/∂straight_j as (pieces, n, i, j), or None if the two are the same.
    """

    cells: np.ndarray
    straight: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    F: np.ndarray | None = None

    def covariant(self, v):
        """F⁻ᵀv, for vectors (dim, pieces, n) like gradients."""
        if self.F is None:
            return v
        return np.einsum("pnij,jpn->ipn", _cofactors(self.F), v) / _det(self.F)

    def contravariant(self, v):
        """F v/det F, for those like fluxes and curls."""
        if self.F is None:
            return v
        return np.einsum("pnij,jpn->ipn", self.F, v) / _det(self.F)


@dataclass(frozen=True)
class Warp:
    """x = z + w(z) for the points z of some straight simplices, with a polynomial w on each."""

    w: Polynomials

    def holders(self, z):
        """A simplex that holds each of the points (n, dim), and its barycentric coordinates."""
        xi = (z - self.w.corners[:, :1]) @ self.w.inverses
        shares = np.concatenate([1 - xi.sum(axis=2, keepdims=True), xi], axis=2)
        cells = shares.min(axis=2).argmax(axis=0)
        return cells, shares[cells, range(len(z))]

    def on(self, corners):
        """The same map, with a row for each of some cells or facets within the simplices."""
        w, rows = self.w, self.holders(corners.mean(axis=1))[0]
        return Warp(replace(w, corners=w.corners[rows], coefficients=w.coefficients[rows]))

    def positions(self, cells, z):
        """x for points (dim, pieces, n)."""
        return z + self.w.at(cells, z)

    def of_reference(self, corners, points):
        """x as (cell, point, axis), for reference points in some cells within the simplices."""
        z = np.moveaxis(corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1]), 2, 0)
        return np.moveaxis(self.on(corners).positions(np.arange(len(corners)), z), 0, 2)

    def jacobians(self, cells, z):
        """F for such points, as (pieces, n, i, j)."""
        return np.eye(len(z)) + self.w.gradients_at(cells, z)

    def samples(self, corners, places, resolution):
        """Yield the `Sample`s of cells or facets, as `rules.quadrature` does for straight ones."""
        own, edges = self.on(corners), corners[:, 1:] - corners[:, :1]
        places = (_Squeeze(own), *places)
        for cells, z, weights in rules.quadrature(corners, places, resolution, own.positions):
            F = own.jacobians(cells, z)
            if edges.shape[1] == len(z):
                gain = _det(F)
            else:
                gain = rules.spanned(edges[cells, None] @ F.mT) / rules.spanned(edges[cells, None])
            yield Sample(cells, z, own.positions(cells, z), weights * gain, F)


@dataclass(frozen=True)
class _Squeeze:
    """The places at which det F is small, so that 1/det F is rough."""

    warp: Warp

    def split(self, pieces, resolution, _):
        allowed = _SQUEEZE[pieces[0].shape[2]][resolution]

        def excess(vertices, cells):
            ends, middles = (
                _det(self.warp.jacobians(cells, np.moveaxis(z, 2, 0)))
                for z in (vertices, rules.ends_of_edges(vertices).mean(axis=0))
            )
            values = np.array([*rules.ends_of_edges(ends), middles])
            assert values.min() > 0, "a cell is inverted"
            return values.max(axis=0) / values.min(axis=0) / allowed

        return rules.bisect(pieces, excess, patience=12)


def _cofactors(F):
    """det F · F⁻ᵀ. On many small matrices, LAPACK takes several times as long."""
    if F.shape[-1] == 2:
        return F[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.stack([np.cross(F[..., i - 2, :], F[..., i - 1, :]) for i in range(3)], axis=-2)


def _det(F):
    if F.shape[-1] == 2:
        return F[..., 0, 0] * F[..., 1, 1] - F[..., 0, 1] * F[..., 1, 0]
    return np.einsum("...i,...i", F[..., 0, :], np.cross(F[..., 1, :], F[..., 2, :]))
