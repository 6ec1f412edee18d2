"""ℓ(v) ≤ a_T |||v|||_T, for forces that balance on a cell and are known only by their norms.

With the map from the regular simplex, and its derivative J, the field w = Jᵀv has the strain
Jᵀε(v)J + Γw, where Γ = J⁻¹DJ vanishes on a straight cell. Take the rigid motion off v that makes
w orthogonal to all of them. Then ‖w‖ ≤ C ‖ε(w)‖ gives

    ‖ε(w)‖ ≤ ‖Jᵀε(v)J‖/(1 − C |Γ|),      and (ρ, v) = (J⁻¹ρ, w).
"""

from functools import cached_property

import numpy as np

from estimators.reconstruct.stress.constants import SimplexConstants, simplex_constants
from estimators.reconstruct.stress.moduli import Moduli
from meshes.bending import MILD_CHRISTOFFEL, bending, regular_simplex
from meshes.tagged import TaggedMesh


class CellInequalities:
    """For stresses of a degree k, and moduli that are at most the true ones.

    Norms are over the reference cell and its facets, as (owned cell) and (owned cell, facet).
    """

    def __init__(self, mesh: TaggedMesh, degree: int, moduli: Moduli) -> None:
        self._mesh, self._degree, self._moduli = mesh, degree, moduli

    def general(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """a_T for any such forces."""
        return self._bound(cells, facets, np.ones(len(cells), bool))

    def remainders(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The same, if on straight cells they are orthogonal to P_(k−1), and on facets to P_k."""
        return self._bound(cells, facets, self._mesh.is_curved[: len(cells)])

    def _bound(self, cells: np.ndarray, facets: np.ndarray, is_general: np.ndarray) -> np.ndarray:
        if not (cells.any() or facets.any()):
            return np.zeros(len(cells))
        constants = np.where(
            is_general[:, None], self._constants.general, self._constants.remainders
        )
        # The sizes of the regular simplex and of its facets, over those of their references
        dim = self._mesh.dim
        scales = np.sqrt([np.linalg.det(regular_simplex(n)) for n in (dim, dim - 1)])
        norms = np.column_stack([cells, facets.sum(axis=1)]) / scales
        return self._factors * (constants * norms).sum(axis=1)

    @cached_property
    def _constants(self) -> SimplexConstants:
        return simplex_constants(self._mesh.cell, self._degree)

    @cached_property
    def _factors(self) -> np.ndarray:
        mesh, bounds, C = self._mesh, bending(self._mesh), self._constants.general.cell
        assert C * MILD_CHRISTOFFEL < 1
        least_determinant = bounds.dilations[:, 0] * mesh.geometry.scales[: mesh.num_owned]
        least_determinant /= np.linalg.det(regular_simplex(mesh.dim))
        stiffness = np.minimum(*self._moduli) * least_determinant
        return (
            bounds.longest**2 * bounds.inverse / (np.sqrt(stiffness) * (1 - C * bounds.christoffel))
        )
