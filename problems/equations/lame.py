"""−div σ = f with σ = Cε(u) = λ tr ε(u) I + 2μ ε(u), u = u_D on Γ_D and σn = g on Γ_N."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from problems.fields import Field, on_mesh, refuse_where, require, require_positive, sample
from problems.keys import Key, RegionEntries
from problems.materials import ELASTIC_KEYS, lame_fields
from problems.problem import Problem
from problems.supports import enclosed_parts, free_motion


def lame_parameters(young: float, poisson: float) -> tuple[float, float]:
    """λ and μ, in three dimensions or in plane strain."""
    if not 0 < young < np.inf:
        raise InputError(f"'young' must be positive, not {young}.")
    if not -1 < poisson < 0.5:
        raise InputError(
            f"'poisson' must lie strictly between −1 and 0.5, not {poisson}. "
            "For an incompressible material take 0.49999 and a method that does not lock."
        )
    return young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 * (1 + poisson))


def strain(u: Expr) -> Expr:
    """ε(u), cell by cell."""
    return ufl.sym(ufl.grad(u))


def hooke(epsilon: Expr, lam: Expr, mu: Expr) -> Expr:
    """Cε = λ tr ε I + 2μ ε."""
    return lam * ufl.tr(epsilon) * ufl.Identity(epsilon.ufl_shape[0]) + 2 * mu * epsilon


def compliance(tau: Expr, lam: Expr, mu: Expr) -> Expr:
    """C⁻¹τ = dev τ/(2μ) + tr τ I/(n(nλ + 2μ)), in which nothing cancels as λ grows."""
    n = tau.ufl_shape[0]
    return ufl.dev(tau) / (2 * mu) + ufl.tr(tau) / (n * (n * lam + 2 * mu)) * ufl.Identity(n)


def von_mises(sigma: Expr, lam: Expr, mu: Expr) -> Expr:
    """(3/2 |dev σ|²)^½ in space. In plane strain, σ_zz = ν (σ_xx + σ_yy)."""
    if sigma.ufl_shape == (2, 2):
        across = lam / (2 * (lam + mu)) * ufl.tr(sigma)
        sigma = ufl.as_matrix([[*sigma[0, :], 0], [*sigma[1, :], 0], [0, 0, across]])
    return ufl.sqrt(1.5 * ufl.inner(ufl.dev(sigma), ufl.dev(sigma)))


@dataclass(frozen=True, kw_only=True)
class Elasticity(Problem):
    """A problem of linear elasticity; plane strain in 2D.

    Attributes:
        lam: λ > −2μ/n.
        mu: μ > 0.
    """

    equation = "lame"
    is_vector = True
    keys: ClassVar[tuple[Key, ...]] = ELASTIC_KEYS
    outputs: ClassVar = {"u": 1, "stress": 2, "von_mises": 0}
    boundary_outputs: ClassVar = {"force": 1}

    lam: Field = 1.0
    mu: Field = 1.0

    @classmethod
    def coefficients(cls, given: RegionEntries) -> dict[str, Any]:
        """λ and μ, from either pair of constants, and any further keys as they are."""
        further = [key for key in cls.keys if key not in ELASTIC_KEYS]
        fields = {key.name: given.field(key.name, key.default) for key in further}
        return fields | lame_fields(given)

    @cached_property
    def enclosed(self) -> list[int]:
        """The connected parts whose change of volume the data prescribe. Collective."""
        return enclosed_parts(self)

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        self.check_coefficients(self.mesh)
        super().check()
        if cause := free_motion(self):
            raise InputError(
                f"The body can move rigidly: {cause}. "
                "Add a 'dirichlet' condition, or fix more components of one."
            )

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse λ and μ unless C is positive definite. Collective."""
        require_positive("mu", self.mu, mesh)
        require("lambda", self.lam, mesh, np.isfinite, "finite")
        bulk = sample(self.lam, mesh) + 2 * sample(self.mu, mesh) / mesh.dim
        rule = f"The bulk modulus 'lambda' + 2 'mu'/{mesh.dim} must be positive"
        refuse_where((bulk <= 0).any(axis=1), mesh, rule)

    def exact_stress(self, mesh: TaggedMesh) -> Expr:
        """Cε(u)."""
        # The constant keeps UFL from folding the strain of a translation to a bare zero.
        epsilon = strain(self.solution(mesh)) + fem.Constant(mesh.domain, np.zeros(2 * self.shape))
        return hooke(epsilon, on_mesh(self.lam, mesh), on_mesh(self.mu, mesh))

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """−div Cε(u)."""
        return fem.Constant(mesh.domain, np.zeros(mesh.dim)) - ufl.div(self.exact_stress(mesh))

    def exact_traction(self, mesh: TaggedMesh, normal: Expr) -> Expr:
        """Cε(u) n."""
        return self.exact_stress(mesh) * normal
