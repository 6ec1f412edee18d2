"""−div(K∇u) + d u = f, with u = u_D on Γ_D and K∇u·n = g on Γ_N."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError
from meshes.tagged import TaggedMesh, components_without
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from problems.fields import (
    Field,
    anchored,
    is_constant,
    is_zero,
    on_mesh,
    refuse_where,
    require,
    sample,
)
from problems.keys import Key
from problems.problem import Problem

# Pure Neumann data may miss their balance by this share, as when their numbers are rounded.
_IMBALANCE = 1e-6


@dataclass(frozen=True)
class Energy:
    """The form a(u, v) = (K∇u, ∇v) + (d u, v) on one mesh."""

    K: Expr
    d: Expr
    dx: ufl.Measure

    def __call__(self, u: Expr, v: Expr, weight: Expr | float = 1) -> ufl.Form:
        """a(u, v). With the DG0 test function as `weight`, each cell gets its part."""
        return self.of_flux(self.K * ufl.grad(u), u, v, weight)

    def of_flux(self, flux: Expr, u: Expr, v: Expr, weight: Expr | float = 1) -> ufl.Form:
        """The same with a field that stands for K∇u."""
        return (ufl.dot(flux, ufl.grad(v)) + self.d * u * v) * weight * self.dx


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
        mesh, held = self.mesh, self.mesh.facets(self.dirichlet)[:, 0]
        if is_constant(self.reaction) or not components_without(mesh, held):
            reacts = sample(self.reaction, mesh).max(axis=1) > 0
        else:
            reacts = _integrals(Pieces.of_cells(mesh), on_mesh(self.reaction, mesh))[0] > 0
        return components_without(mesh, np.append(held, np.flatnonzero(reacts)))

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
        data = [(Pieces.of_cells(mesh), self.load(mesh))]
        for g in self.neumann_data(mesh):
            data.append((Pieces.of_entities(mesh, mesh.dim - 1, mesh.facets(g.tags)), g.value))
        sums = sum(
            _integrals(*datum) @ (mesh.components[datum[0].cells] == component) for datum in data
        )
        net, uncertainty, gross = mesh.comm.allreduce(sums)
        if abs(net) > uncertainty + _IMBALANCE * gross:
            raise InputError(
                "The problem has no solution: a part of the domain has no Dirichlet boundary and "
                f"no reaction, and its source and Neumann data are incompatible (their integrals "
                f"sum to {net:.3g}, not 0). Balance them, or add a 'dirichlet' condition."
            )


def _integrals(pieces: Pieces, datum: Expr) -> np.ndarray:
    """On each piece: the integral, its uncertainty, and about that of the absolute value."""
    formulas, sums = Formulas(pieces), np.zeros((len(pieces), 3))
    formulas.add(datum, Role("the data"))
    for block in Enclosure(formulas, 12).blocks():
        values, error = block.values[0], block.error(0, block.degree)
        found = block.integrate(np.array([values, 2 * error[:, None] + 0 * values, abs(values)]))
        np.add.at(sums, block.pieces, found.T)
    return sums.T * pieces.scales
