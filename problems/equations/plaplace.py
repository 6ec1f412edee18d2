"""−div(|∇u|^(p−2) ∇u) = f, with u = u_D on Γ_D and |∇u|^(p−2) ∇u·n = g on Γ_N."""

from dataclasses import dataclass
from typing import ClassVar

import ufl

from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from problems.fields import Field, on_mesh, require
from problems.keys import Key
from problems.minimisation import Minimisation, length


@dataclass(frozen=True, kw_only=True)
class PLaplace(Minimisation):
    """W = |∇v|^p / p.

    Attributes:
        p: The exponent, 1 < p < ∞. It may vary in space.
    """

    equation = "plaplace"
    keys = (Key("p", example=3, note="greater than 1"),)
    outputs: ClassVar = {"u": 0, "flux": 1}

    p: Field

    def stored_energy(self, mesh: TaggedMesh, gradient: Expr, smoothing: Expr | float) -> Expr:
        p = on_mesh(self.p, mesh)
        return (smoothing**2 + ufl.inner(gradient, gradient)) ** (p / 2) / p

    def natural(self, mesh: TaggedMesh, gradient: Expr) -> Expr:
        """F(G) = |G|^((p−2)/2) G. The error is the L² distance of two such fields."""
        return length(gradient) ** (on_mesh(self.p, mesh) / 2 - 1) * gradient

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        super().check()
        self._require_dirichlet()

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        require("p", self.p, mesh, lambda p: p > 1, "finite and greater than 1")
