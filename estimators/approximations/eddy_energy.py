"""The inner products of the eddy current problem and of its dual, on the straight cells."""

from typing import NamedTuple

import numpy as np
import ufl

from meshes.tagged import TaggedMesh
from numerics import pullback
from numerics.forms import Expr


class Energy(NamedTuple):
    """The inner product (α curl v, curl w) + (β v, w), with curls taken cell by cell.

    Fields are pulled back as Fᵀv∘Φ. So on curved cells the scalar α stands for the matrix
    α FᵀF/det F, and β for β det F · F⁻¹F⁻ᵀ.

    Attributes:
        mesh: The mesh, seen pulled back.
        alpha: α∘Φ.
        beta: β∘Φ.
        maxima: Upper bounds of the true α and β, or of their eigenvalues, with shape (cell, 2).
        dx: The measure for forms with them.
        extra_quadrature: The degrees that a rule should add for them.
    """

    mesh: TaggedMesh
    alpha: Expr
    beta: Expr
    maxima: np.ndarray
    dx: ufl.Measure
    extra_quadrature: int = 0

    def product(self, v: Expr, w: Expr) -> Expr:
        """The integrand."""
        return self.of_curls(ufl.curl(v), ufl.curl(w)) + self.of_values(v, w)

    def of_curls(self, a: Expr, b: Expr) -> Expr:
        """α a·b."""
        return self.alpha * ufl.dot(as_field(self.mesh, a), b)

    def of_values(self, v: Expr, w: Expr) -> Expr:
        """β v·w."""
        return self.beta * ufl.dot(as_flux(self.mesh, v), w)


def as_field(mesh: TaggedMesh, flux: Expr) -> Expr:
    """The vector that is pulled back like curl u, pulled back like u instead."""
    if mesh.curving is None:
        return flux
    return pullback.resistivity(mesh, ufl.as_ufl(1)) * flux


def as_flux(mesh: TaggedMesh, field: Expr) -> Expr:
    """The inverse of `as_field`."""
    if mesh.curving is None:
        return field
    return pullback.conductivity(mesh, ufl.as_ufl(1)) * field
