"""Convex minimisation problems: J(v) = ∫ W(∇v) + Z(v, f) − ∫_Γ_N g·v, with v = u_D on Γ_D.

A problem states its stored energy W. UFL derives the stress σ = DW(∇u) and the tangent,
so one solver and one residual estimator serve them all.
"""

import abc
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError
from meshes.tagged import TaggedMesh, components_without
from numerics.forms import Expr
from problems.fields import anchored
from problems.problem import Problem

# Keeps powers of a vanishing length finite, and is far below any length that matters.
TINY = 1e-40


def length(tensor: Expr, floor: Expr | float = TINY) -> Expr:
    """(floor² + |tensor|²)^½."""
    return ufl.sqrt(floor**2 + ufl.inner(tensor, tensor))


def positive_part(value: Expr) -> Expr:
    """(value)₊. Where it is zero, so are its derivatives, whatever those of `value` are."""
    return ufl.conditional(ufl.gt(value, 0), value, 0)


@dataclass(frozen=True, kw_only=True)
class Minimisation(Problem, abc.ABC):
    """The base of the nonlinear problems. `energy` is J(u)."""

    @abc.abstractmethod
    def stored_energy(self, mesh: TaggedMesh, gradient: Expr, smoothing: Expr | float) -> Expr:
        """W. If it is not twice differentiable at zero, it is rounded off below `smoothing`."""

    def load_energy(self, v: Expr, f: Expr) -> Expr:
        """Z."""
        return -ufl.inner(f, v)

    def stress_at(self, mesh: TaggedMesh, gradient: Expr, smoothing: Expr | float = TINY) -> Expr:
        """DW."""
        gradient = ufl.variable(gradient)
        return ufl.diff(self.stored_energy(mesh, gradient, smoothing), gradient)

    def exact_gradient(self, mesh: TaggedMesh) -> Expr:
        """∇u. The constant keeps UFL from folding it to a bare number."""
        zero = fem.Constant(mesh.domain, np.zeros((*self.shape, mesh.dim)))
        return ufl.grad(self.solution(mesh)) + zero

    def exact_stress(self, mesh: TaggedMesh) -> Expr:
        """DW(∇u)."""
        return self.stress_at(mesh, self.exact_gradient(mesh))

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """−div σ."""
        return anchored(-ufl.div(self.exact_stress(mesh)), mesh)

    def exact_traction(self, mesh: TaggedMesh, normal: Expr) -> Expr:
        """σ·n."""
        return anchored(ufl.dot(self.exact_stress(mesh), normal), mesh)

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse coefficients that are out of range on a mesh. Collective."""

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        self.check_coefficients(self.mesh)
        super().check()

    def _require_dirichlet(self) -> None:
        if components_without(self.mesh, self.mesh.facets(self.dirichlet)[:, 0]):
            raise InputError(
                f"A part of the domain has no Dirichlet boundary, which {self.equation} needs to "
                "fix its solution. Add a 'dirichlet' condition."
            )
