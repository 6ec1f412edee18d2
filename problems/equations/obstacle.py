"""−Δu ≥ f and u ≥ χ, with equality in one of them at every point."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl

from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from problems.fields import Field, require
from problems.keys import Key
from problems.minimisation import Minimisation


@dataclass(frozen=True, kw_only=True)
class Obstacle(Minimisation):
    """W = |∇v|²/2, minimised over v ≥ χ. The contact force is m = −Δu − f ≥ 0.

    Attributes:
        obstacle: χ.
    """

    equation = "obstacle"
    keys = (Key("obstacle", 0.0, -1, "u stays above it"),)
    outputs: ClassVar = {"u": 0, "contact": 0, "contact_force": 0}

    obstacle: Field = 0.0

    def stored_energy(self, mesh: TaggedMesh, gradient: Expr, smoothing: Expr | float) -> Expr:
        return ufl.inner(gradient, gradient) / 2

    def check(self) -> None:
        """Refuse bad data. The method compares χ with u_D, on every level. Collective."""
        super().check()
        self._require_dirichlet()

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        require("obstacle", self.obstacle, mesh, np.isfinite, "finite")
