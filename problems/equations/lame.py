"""−div σ = f with σ = Cε(u) = λ tr ε(u) I + 2μ ε(u), u = u_D on Γ_D and σn = g on Γ_N."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError, unknown
from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from problems.conditions import Dirichlet, Neumann, Pressure
from problems.fields import Field, on_mesh
from problems.keys import Key, RegionEntries
from problems.materials import ELASTIC_KEYS, lame_fields, require_definite
from problems.problem import Problem
from problems.quantities import ScalarField
from problems.supports import enclosed_parts, free_motion

MODELS = ("plane_strain", "plane_stress")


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


def von_mises(sigma: Expr) -> Expr:
    """(3/2 |dev σ|²)^½ of a stress in space."""
    return ufl.sqrt(1.5 * ufl.inner(ufl.dev(sigma), ufl.dev(sigma)))


@dataclass(frozen=True, kw_only=True)
class Elasticity(Problem):
    """A problem of linear elasticity.

    `lam` and `mu` are those of the law σ = Cε on the mesh, so no method or estimator needs `model`.

    Attributes:
        lam: λ > −2μ/n. In plane stress it is 2λμ/(λ + 2μ) = Eν/(1 − ν²) of the material.
        mu: μ > 0.
        model: In 2D, "plane_strain" (ε_zz = 0), as without one, or "plane_stress" (σ_zz = 0).
    """

    equation = "lame"
    is_vector = True
    keys: ClassVar[tuple[Key, ...]] = ELASTIC_KEYS
    choices: ClassVar[Mapping[str, tuple[str, ...]]] = {"model": MODELS}
    conditions = (Dirichlet, Neumann, Pressure)
    outputs: ClassVar = {"u": 1, "stress": 2, "von_mises": 0}
    boundary_outputs: ClassVar = {"force": 1}

    lam: Field = 1.0
    mu: Field = 1.0
    model: str | None = None

    @classmethod
    def coefficients(cls, given: RegionEntries, chosen: Mapping[str, str]) -> dict[str, Any]:
        """λ and μ, from either pair of constants, and any further keys as they are."""
        further = [key for key in cls.keys if key not in ELASTIC_KEYS]
        fields = {key.name: given.field(key.name, key.default) for key in further}
        return fields | lame_fields(given, is_plane_stress=chosen.get("model") == "plane_stress")

    @classmethod
    def scalar_fields(cls, dim: int) -> dict[str, ScalarField]:
        """The components on the mesh, and stress_zz in 2D too."""
        across = ScalarField("stress", (2, 2), is_boundary_only=False)
        return super().scalar_fields(dim) | {"stress_zz": across}

    @cached_property
    def enclosed(self) -> list[int]:
        """The connected parts whose change of volume the data prescribe. Collective."""
        return enclosed_parts(self)

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        self._check_model()
        self.check_coefficients(self.mesh)
        super().check()
        if cause := free_motion(self):
            raise InputError(
                f"The body can move rigidly: {cause}. "
                "Add a 'dirichlet' condition, or fix more components of one."
            )

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse λ and μ unless C is positive definite. Collective."""
        require_definite(self.lam, self.mu, mesh, mesh.dim)

    def stress_fields(self, mesh: TaggedMesh, sigma: Expr, lam: Expr, mu: Expr) -> dict[str, Expr]:
        """The outputs `stress`, which is 3 × 3 in 2D too, and `von_mises`.

        `lam` and `mu` are the moduli with which σ was computed.
        """
        if mesh.dim == 2:
            # In plane strain, σ_zz = λ tr ε = ν (σ_xx + σ_yy).
            across = lam / (2 * (lam + mu)) * ufl.tr(sigma)
            if self.model == "plane_stress":
                across = on_mesh(0.0, mesh)  # a bare zero could not be integrated
            sigma = ufl.as_matrix([[*sigma[0, :], 0], [*sigma[1, :], 0], [0, 0, across]])
        return {"stress": sigma, "von_mises": von_mises(sigma)}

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

    def _check_model(self) -> None:
        if self.model is None:
            return
        if "model" not in self.choices:
            raise InputError(f"'model' belongs to the equation lame, not {self.equation}.")
        if self.model not in MODELS:
            raise unknown("model", self.model, MODELS)
        if self.mesh.dim == 3:
            raise InputError(
                f"model = \"{self.model}\" is for 2D meshes, but this one is 3D. Remove 'model'."
            )
