"""−div(K∇u) + d u = f, with u = u_D on Γ_D and K∇u·n = g on Γ_N."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError
from meshes.tagged import TaggedMesh, components_without
from numerics.forms import Expr, integrate
from numerics.measures import data_ds, data_dx
from numerics.spaces import cellwise
from problems.fields import Field, anchored, is_zero, on_mesh, refuse_where, require, sample
from problems.keys import Key
from problems.problem import Problem

# Pure Neumann data may miss their balance by this share, which quadrature can explain.
_IMBALANCE = 1e-6


class Broken(NamedTuple):
    """A function that may jump between cells, with the field that stands for its gradient."""

    value: Expr
    gradient: Expr

    @classmethod
    def of(cls, function: "Expr | Broken") -> "Broken":
        """A function with its own gradient, cell by cell."""
        return function if isinstance(function, Broken) else cls(function, ufl.grad(function))

    def minus(self, other: "Expr | Broken") -> "Broken":
        other = Broken.of(other)
        return Broken(self.value - other.value, self.gradient - other.gradient)


@dataclass(frozen=True)
class Energy:
    """The form a(u, v) = (K∇u, ∇v) + (d u, v) on one mesh."""

    K: Expr
    d: Expr
    dx: ufl.Measure

    def __call__(self, u: Expr | Broken, v: Expr | Broken, weight: Expr | float = 1) -> ufl.Form:
        """a(u, v). With the DG0 test function as `weight`, each cell gets its part."""
        u, v = Broken.of(u), Broken.of(v)
        density = ufl.dot(self.K * u.gradient, v.gradient) + self.d * u.value * v.value
        return density * weight * self.dx


@dataclass(frozen=True, kw_only=True)
class Diffusion(Problem):
    """A diffusion problem. Where only Neumann data hold and d = 0, u has mean zero.

    Attributes:
        diffusion: K, a positive scalar or a symmetric positive definite matrix.
        reaction: d ≥ 0.
    """

    equation = "poisson"
    keys = (
        Key("diffusion", 1.0, 1, "a number, a formula or a matrix", may_be_matrix=True),
        Key("reaction", 0.0, 0),
    )

    diffusion: Field = 1.0
    reaction: Field = 0.0

    @cached_property
    def floating(self) -> list[int]:
        """The connected parts on which the data fix u only up to a constant. Collective."""
        reacting = np.flatnonzero(sample(self.reaction, self.mesh).max(axis=1) > 0)
        return components_without(
            self.mesh, np.append(self.mesh.facets(self.dirichlet)[:, 0], reacting)
        )

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        self.check_coefficients(self.mesh)
        super().check()
        for component in self.floating:
            self._check_balance(component)

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse K unless it is symmetric positive definite, and d unless d ≥ 0. Collective."""
        require("reaction", self.reaction, mesh, lambda d: d >= 0, "zero or positive")
        K = sample(self.diffusion, mesh)
        if K.ndim == 2:
            require("diffusion", self.diffusion, mesh, lambda k: k > 0, "positive")
            return
        if K.shape[2:] != (mesh.dim, mesh.dim):
            raise InputError(f"'diffusion' must be a scalar or a {mesh.dim} × {mesh.dim} matrix.")
        skew = np.abs(K - K.swapaxes(2, 3)).max(axis=(1, 2, 3))
        symmetric = skew <= 1e-12 * np.abs(K).max(axis=(1, 2, 3))
        refuse_where(~symmetric, mesh, "'diffusion' must be finite and symmetric")
        definite = (np.linalg.eigvalsh(K) > 0).all(axis=(1, 2))
        refuse_where(~definite, mesh, "'diffusion' must be positive definite")

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """−div(K∇u) + d u."""
        source = -ufl.div(self._exact_flux(mesh))
        if not is_zero(self.reaction):
            source += on_mesh(self.reaction, mesh) * self.solution(mesh)
        return anchored(source, mesh)

    def exact_traction(self, mesh: TaggedMesh, normal: Expr) -> Expr:
        """K∇u·n."""
        return anchored(ufl.dot(self._exact_flux(mesh), normal), mesh)

    def _exact_flux(self, mesh: TaggedMesh) -> Expr:
        flux = on_mesh(self.diffusion, mesh) * ufl.grad(self.solution(mesh))
        return flux + fem.Constant(mesh.domain, np.zeros(mesh.dim))  # keeps UFL from folding it

    def _check_balance(self, component: int) -> None:
        # ∫ f + ∫ g = 0
        mesh = self.mesh
        inside = cellwise(mesh, mesh.components == component)
        terms = [(self.load(mesh), data_dx(mesh, 16))]
        terms += [(g.value, data_ds(mesh, g.tags, 16)) for g in self.neumann_data(mesh)]
        net = sum(integrate(inside * datum * measure) for datum, measure in terms)
        gross = sum(integrate(inside * abs(datum) * measure) for datum, measure in terms)
        if abs(net) > _IMBALANCE * gross:
            raise InputError(
                "The problem has no solution: a part of the domain has no Dirichlet boundary and "
                f"no reaction, and its source and Neumann data are incompatible (their integrals "
                f"sum to {net:.3g}, not 0). Balance them, or add a 'dirichlet' condition."
            )
