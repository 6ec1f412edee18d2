"""What the reconstructions take. Fields are polynomials on each cell."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.spaces import rows


class Flux(NamedTuple):
    """A vector field τ of some degree; on rectangles, per variable.

    If it `is_conforming`, it lies in H(div) and balances the load's mean on each cell already.
    """

    field: Expr
    degree: int
    is_conforming: bool = False

    def pulled_back(self, mesh: TaggedMesh) -> np.ndarray:
        """The coefficients of (det J) J⁻¹τ on each owned cell, in the basis of `polynomials`."""
        on_reference = ufl.cofac(measures.jacobian(mesh)).T * self.field
        projected = project_polynomial(mesh, on_reference, self.degree, self.degree)
        return rows(projected)[: mesh.num_owned]


class Load(NamedTuple):
    """The functional (f, v) + (F, ∇v).

    Attributes:
        source: f, in the basis of `polynomials`. Its degree is that of the reconstruction.
        divergence_form: F, if there is one.
    """

    source: fem.Function
    divergence_form: Flux | None = None


class FacetWeight(NamedTuple):
    """The term ‖h^½v‖² on the boundary. Arrays are (owned cell, facet), and zero off it.

    Attributes:
        masses: A typical h times dS/dξ.
        resistances: The inverse of the least h dS/dξ where h dominates, and 0 elsewhere. There
            the normal flux is not prescribed, but penalised.
        integrals: A lower bound of ∫_F h.
    """

    masses: np.ndarray
    resistances: np.ndarray
    integrals: np.ndarray

    @property
    def dominant_bits(self) -> np.ndarray:
        """For each owned cell, the bits of the facets on which h dominates."""
        return np.packbits(self.resistances > 0, axis=1, bitorder="little")[:, 0]


class Weight(NamedTuple):
    """The norm ‖K^½∇v‖² + ‖d^½v‖² + ‖h^½v‖²_Γ, with K and d constant on each local cell.

    Attributes:
        K: Scalars or matrices.
        d: None if it vanishes everywhere.
        d_dominates: The mask of the cells on which ‖d^½v‖ controls v better than its gradient.
        d_integrals: A lower bound of ∫_T d, if that is more than d |T|.
        h: None if the norm has no term on the boundary.
    """

    K: np.ndarray
    d: np.ndarray | None = None
    d_dominates: np.ndarray | None = None
    d_integrals: np.ndarray | None = None
    h: FacetWeight | None = None

    def penalty(self, mesh: TaggedMesh) -> np.ndarray:
        """d on the owned cells where it dominates, and 0 on the others."""
        if self.d is None or self.d_dominates is None:
            return np.zeros(mesh.num_owned)
        return np.where(self.d_dominates, self.d, 0)[: mesh.num_owned]
