"""−div DW**(∇u) + 2(u − f) = 0, the relaxation of an energy with two wells."""

from dataclasses import dataclass
from typing import ClassVar

import ufl

from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from problems.minimisation import TINY, Minimisation, positive_part


@dataclass(frozen=True, kw_only=True)
class TwoWell(Minimisation):
    """W is the convex envelope of |F − w|² |F + w|², w = (3, 2)/√13, and Z = (v − f)²."""

    equation = "two_well"
    outputs: ClassVar = {"u": 0, "volume_fraction": 0}

    def stored_energy(self, mesh: TaggedMesh, gradient: Expr, smoothing: Expr | float) -> Expr:
        # W** = ((|F|² − 1)₊)² + 4 (|F|² − (w·F)²)
        along, across_squared = _split_at_wells(gradient)
        return positive_part(along**2 + across_squared - 1) ** 2 + 4 * across_squared

    def load_energy(self, v: Expr, f: Expr) -> Expr:
        return (v - f) ** 2

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """u − div σ / 2."""
        return self.solution(mesh) + super().exact_source(mesh) / 2

    def volume_fraction(self, gradient: Expr) -> Expr:
        """The share of the phase near +w in the laminate with this mean gradient.

        For |F| < 1 the phases differ from F only along w, and have unit length.
        """
        along, across_squared = _split_at_wells(gradient)
        ratio = along / ufl.sqrt(ufl.max_value(1 - across_squared, TINY))
        return (1 + ufl.max_value(-1, ufl.min_value(1, ratio))) / 2


def _split_at_wells(gradient: Expr) -> tuple[Expr, Expr]:
    """w·F and |F|² − (w·F)², the latter without cancellation."""
    x, y, *rest = gradient
    along, across = (3 * x + 2 * y) / 13**0.5, (3 * y - 2 * x) / 13**0.5
    return along, sum(component**2 for component in (across, *rest))
