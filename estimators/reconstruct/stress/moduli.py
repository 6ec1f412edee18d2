"""The norm in which stresses are small."""

from typing import NamedTuple

import numpy as np
import ufl

from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from numerics.spaces import cellwise

# Beyond this ratio of the moduli, the patches' systems would lose too many digits.
_STIFFEST = 1e8


class Moduli(NamedTuple):
    """|σ|² = |dev σ|²/shear + |σ − dev σ|²/bulk. Arrays have a row per owned cell.

    Attributes:
        shear: 2μ.
        bulk: nλ + 2μ, in n dimensions.
    """

    shear: np.ndarray
    bulk: np.ndarray

    def scaled(self, factors: np.ndarray) -> "Moduli":
        return Moduli(factors * self.shear, factors * self.bulk)

    def softened(self) -> "Moduli":
        """Moduli that are at most these, and not too far apart."""
        return Moduli(self.shear, np.minimum(self.bulk, _STIFFEST * self.shear))

    def compliance(self, components: np.ndarray) -> np.ndarray:
        """The root of the norm's matrix on each cell, in an orthonormal basis of matrices."""
        traces = np.einsum("cii->c", components)
        spherical = np.outer(traces, traces) / components.shape[1]
        parts = np.array([np.eye(len(traces)) - spherical, spherical])
        return np.tensordot(np.column_stack(self) ** -0.5, parts, 1)

    def density(self, mesh: TaggedMesh, sigma: Expr) -> Expr:
        """|σ|² for forms."""
        shear, bulk = (cellwise(mesh, 1 / modulus) for modulus in self)
        deviator = ufl.dev(sigma)
        return shear * ufl.inner(deviator, deviator) + bulk * ufl.tr(sigma) ** 2 / mesh.dim

    def stress(self, mesh: TaggedMesh, strain: Expr) -> Expr:
        """Cε for forms."""
        shear, bulk = (cellwise(mesh, modulus) for modulus in self)
        return shear * ufl.dev(strain) + bulk * ufl.tr(strain) / mesh.dim * ufl.Identity(mesh.dim)
