"""Hencky plasticity with hardening: −div σ(u) = f, with u = u_D on Γ_D and σn = g on Γ_N."""

from dataclasses import dataclass
from typing import ClassVar

import ufl

from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from problems.equations.lame import Elasticity, hooke
from problems.fields import Field, on_mesh, require_positive
from problems.keys import Key
from problems.minimisation import Minimisation, length, positive_part


@dataclass(frozen=True, kw_only=True)
class Plasticity(Minimisation, Elasticity):
    """Hencky plasticity with linear kinematic hardening: one load step from the unstrained state.

    The deviator is that of the mesh's dimension, and |·| is the Frobenius norm. So in 2D the
    plastic strain P is plane and free of trace, and σ_zz = λ tr(ε − P) is that of elasticity.

    Attributes:
        yield_stress: The largest |dev σ| of an elastic state.
        hardening: The modulus k in the yield condition |dev σ − k P| ≤ yield_stress.
    """

    equation = "plasticity"
    keys = (*Elasticity.keys, Key("yield_stress", example=1), Key("hardening", example=100))
    choices: ClassVar = {}
    outputs: ClassVar = {"displacement": 1, "stress": 2, "von_mises": 0, "plastic_zone": 0}
    boundary_outputs: ClassVar = {}

    yield_stress: Field
    hardening: Field

    def excess(self, mesh: TaggedMesh, gradient: Expr) -> Expr:
        """(2μ |dev ε| − yield_stress)₊, which is (2μ + k) times the plastic strain |P|."""
        trial = 2 * on_mesh(self.mu, mesh) * length(ufl.dev(ufl.sym(gradient)))
        return positive_part(trial - on_mesh(self.yield_stress, mesh))

    def stored_energy(self, mesh: TaggedMesh, gradient: Expr, smoothing: Expr | float) -> Expr:
        lam, mu, k = (on_mesh(field, mesh) for field in (self.lam, self.mu, self.hardening))
        elastic = ufl.inner(hooke(ufl.sym(gradient), lam, mu), ufl.sym(gradient)) / 2
        return elastic - self.excess(mesh, gradient) ** 2 / (2 * (2 * mu + k))

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        Elasticity.check_coefficients(self, mesh)
        require_positive("yield_stress", self.yield_stress, mesh)
        # Without hardening, large loads have no solution and the estimators are not reliable.
        require_positive("hardening", self.hardening, mesh)
