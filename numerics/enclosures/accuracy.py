"""When a set is small enough. These choices trade time for sharpness; the bounds hold for any."""

from dataclasses import dataclass

import numpy as np

from numerics.enclosures.formulas import Formulas

# A formula is resolved once its error is this share of its own variation on the set. Cauchy's
# estimate overrates that the more, the higher the method's degree: 1, 2, 3, and beyond.
_RESOLVED = (1e-2, 1e-2, 1e-5, 1e-6)
# It is negligible below this share of its size on the domain, times a power of h/(domain's width).
_NEGLIGIBLE, _POWERS = 1e-4, (1, 1, 2, 3)
# Both shrink by this factor on segments, where one more bisection costs little and gains much.
_ON_SEGMENTS = 1e-4
# And by this one on the faces of a curved mesh, where intervals overrate the variation.
_ON_CURVED_FACES = 1e-3


@dataclass(frozen=True)
class Accuracy:
    """The test of some formulas for a rule of some degree."""

    formulas: Formulas
    degree: int

    def errors(self, errors: np.ndarray, degree: int) -> np.ndarray:
        """Of the E_n (set, formula, n), those that a rule of this degree leaves in a norm."""
        orders = [degree // 2 - role.factor_degree for role in self.formulas.roles]
        return errors[:, np.arange(len(orders)), np.maximum(orders, 0)]

    def unresolved(self, errors: np.ndarray, degree: int) -> np.ndarray:
        """`errors`, but zero where they are small beside the oscillation, which a bound has too."""
        left = self.errors(errors, degree)
        oscillation = np.minimum(errors[..., 0], 10 * self.errors(errors, self.degree - 6))
        share = self._strictness * self._by_method(_RESOLVED)
        share *= [role.strictness for role in self.formulas.roles]
        is_resolved = np.isfinite(left) & (left <= share * oscillation)
        tolerances = np.array([role.tolerance for role in self.formulas.roles])
        left = np.where(tolerances > 0, errors[..., 2], left)
        return np.where(np.where(tolerances > 0, left <= tolerances, is_resolved), 0, left)

    def negligible(self, widths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The errors (set, formula) that do not count, given the pieces' widths and the sizes."""
        sizes = np.maximum(sizes, [role.size for role in self.formulas.roles])
        relative = widths[:, None] / self.formulas.pieces.mesh.extent
        share = self._strictness * _NEGLIGIBLE * relative ** self._by_method(_POWERS)
        return np.maximum(share * sizes, 1e-250)

    def _by_method(self, values: tuple[float, ...]) -> np.ndarray:
        return np.take(
            values, [role.method_degree - 1 for role in self.formulas.roles], mode="clip"
        )

    @property
    def _strictness(self) -> float:
        pieces = self.formulas.pieces
        if pieces.dim == 1:
            return _ON_SEGMENTS
        return _ON_CURVED_FACES if pieces.dim < pieces.mesh.dim and pieces.may_be_curved else 1.0


def least_magnitudes(ranges: np.ndarray) -> np.ndarray:
    """min |f|, from ranges (…, 2)."""
    least = np.maximum(np.maximum(ranges[..., 0], -ranges[..., 1]), 0)
    return np.where(least < 1e150, least, 0)
