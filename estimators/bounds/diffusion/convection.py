"""What Γ_R adds to the upper bound, beyond the cells' terms. See docs/convection.md."""

import numpy as np
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.bounds.diffusion.facets import RobinResidual
from estimators.estimate import OUTWARD
from estimators.reconstruct.boundary_data import with_degree
from estimators.reconstruct.lifting_trace import lifting_trace_norms
from meshes.parallel import total
from numerics.enclosures.norms import Norms


class RobinTerms:
    """b_F² + (‖h^½(s_h − u_Γ)‖_F + ‖h^½w_D‖_F)² on each facet of Γ_R. Collective.

    Args:
        approximation: It has convection.
        residual: The bound of the residual there.
        s: s_h.
        decay: The α of w_D.
    """

    def __init__(
        self,
        approximation: DiffusionApproximation,
        residual: RobinResidual,
        s: fem.Function,
        decay: int,
    ) -> None:
        data = approximation.data
        assert data.convection is not None
        self._robin = robin = data.convection
        self._residual = residual
        self._gap = with_degree(robin.facets, robin.trace(s), robin.degree)  # s_h − u_Γ
        self._gap -= approximation.robin_values(robin.degree).polynomials
        self._consistency = robin.norms(self._gap)
        lifting = lifting_trace_norms(robin.facets, data.dirichlet, s, decay, data.enclose)
        self._lifting = Norms(*(np.sqrt(robin.greatest) * np.array(lifting)))
        self._squares = residual.b.upper**2 + (self._consistency.upper + self._lifting.upper) ** 2

    def added_to(self, indicators: np.ndarray) -> np.ndarray:
        """The η_T of the whole bound, from those without these terms.

        Let R and S be the fields behind the residual and the consistency term. The sum of all
        squares is n ≥ ‖R‖² + ‖S‖². On the hypercircle, for any 0 ≤ c ≤ (R, S),

            error ≤ (‖R + S‖ + ‖R − S‖)/2 ≤ ((n + 2c)^½ + (n − 2c)^½)/2 ≤ n^½.

        That gains up to √2 where h is large and u_Γ jumps, since then R and S are alike.
        """
        comm = self._robin.facets.mesh.comm
        squares = indicators**2 + self._robin.facets.by_cell(self._squares)
        n = total(comm, squares)
        # Elsewhere than on these facets, (R, S) is at least minus half of the squares.
        chosen = self._residual.is_by_value
        c = total(comm, (self._products() + self._squares / 2)[chosen]) - n / 2
        if not c > 0:
            return np.sqrt(squares)
        ratio = min(2 * c / n, 1) / OUTWARD
        return np.sqrt(squares) * (np.sqrt(1 + ratio) + np.sqrt(1 - ratio)) / 2

    def parts(self) -> dict[str, np.ndarray]:
        """The sizes of the terms on each owned cell, under the names of the bound's parts."""
        b, consistency, lifting = self._residual.b, self._consistency, self._lifting
        by_facet = {
            "consistency": consistency.value,
            "boundary": np.hypot(b.value, lifting.value),
            "data": np.hypot(b.uncertainty, consistency.uncertainty + lifting.uncertainty),
            "solver": self._residual.solver,
        }
        return {
            name: np.sqrt(self._robin.facets.by_cell(sizes**2)) for name, sizes in by_facet.items()
        }

    def _products(self) -> np.ndarray:
        """A lower bound of (R, S)_F = (ρ_F, s_h + w_D − u_Γ)_F, where b_F takes all of ρ_F."""
        residual, (facets, _, found) = self._residual, self._residual.rho
        products = facets.scales * np.sum(residual.rho.polynomials * self._gap, axis=1)
        products -= found.moment_error * np.sqrt(facets.scales) * np.linalg.norm(self._gap, axis=1)
        products -= residual.of_means * self._consistency.upper
        return products - residual.b.upper * self._lifting.upper
