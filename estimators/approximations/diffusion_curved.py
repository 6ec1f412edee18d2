"""K and d on a curved mesh, where they are given as numbers. All is collective."""

import numpy as np
from dolfinx import fem

from estimators.approximations.diffusion_coefficients import ByRegion, Coefficients, Enclosed
from numerics import measures
from numerics.enclosures.norms import Norms
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.pullback import by_shape


class ByShape(Coefficients):
    """They stay numbers on the straight cells. Pulled back from curved cells, they are formulas."""

    def __init__(self, straight: ByRegion, curved: Enclosed) -> None:
        self._straight, self._curved, self.mesh = straight, curved, straight.mesh
        self._rule = curved.definite.enclosure.degree
        self.K, self.K_inverse, self.d = curved.K, curved.K_inverse, curved.d
        self.dx = measures.dx(self.mesh, curved=self._rule)

        self.K_cells = self._merged(curved.K_cells, straight.K_cells)
        self.K_below = self._merged(curved.K_below, straight.K_below)
        self.K_above = self._merged(curved.K_above, straight.K_above)
        least, greatest = map(self._merged, curved.k_range, straight.k_range)
        self.k_range = least, greatest
        least, greatest = map(self._merged, curved.d_range, straight.d_range)
        self.d_range = least, greatest
        self.d_integrals = self._merged(curved.d_integrals, straight.d_integrals)

    def flux_norms(self, a: Expr | None, b: Expr | None, degrees: tuple[int, int]) -> Norms:
        both = (own.flux_norms(a, b, degrees) for own in (self._curved, self._straight))
        return Norms(*map(self._merged, *both))

    def reaction_norms(self, v: Expr, degree: int) -> Norms:
        both = (own.reaction_norms(v, degree) for own in (self._curved, self._straight))
        return Norms(*map(self._merged, *both))

    def times(
        self, field: Expr, given_degree: int, degree: int, *, inverse: bool
    ) -> tuple[Expr, np.ndarray]:
        curved, errors = self._curved.times(field, given_degree, degree, inverse=inverse)
        straight, _ = self._straight.times(field, given_degree, degree, inverse=inverse)
        return by_shape(self.mesh, curved, straight), errors

    def project(self, expression: Expr, degree: int, given_degree: int) -> fem.Function:
        return project_polynomial(self.mesh, expression, degree, given_degree, self._rule)

    def _merged(self, curved: np.ndarray, straight: np.ndarray) -> np.ndarray:
        """Each cell's own row. Beside matrices, scalars become multiples of the identity."""
        if curved.ndim != straight.ndim:
            curved, straight = (
                np.multiply.outer(own, np.eye(self.mesh.dim)) if own.ndim == 1 else own
                for own in (curved, straight)
            )
        return np.where(self.mesh.is_curved[: len(curved)], curved.T, straight.T).T
