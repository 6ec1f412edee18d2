"""−div σ = f and div u = 0, with u = u_D on Γ_D and σn = g on Γ_N."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError, unknown
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr, integrate
from numerics.measures import data_ds
from numerics.spaces import cellwise
from problems.conditions import Dirichlet, Neumann, Pressure
from problems.fields import Field, on_mesh, require_positive
from problems.keys import Key
from problems.problem import Problem
from problems.supports import enclosed_parts, free_motion

FORMS = ("gradient", "symmetric")

# Inflow and outflow may differ by this share, which quadrature of a kinked profile can explain.
_IMBALANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Stokes(Problem):
    """A Stokes problem. Where u·n is given all round, p has mean zero.

    Attributes:
        viscosity: μ > 0.
        form: "gradient" for σ = μ∇u − pI, or "symmetric" for σ = 2μ ε(u) − pI.
        exact_pressure: The pressure p of the exact solution, if it is known.
    """

    equation = "stokes"
    is_vector = True
    keys = (Key("viscosity", 1.0, 1),)
    choices: ClassVar = {"form": FORMS}
    conditions = (Dirichlet, Neumann, Pressure)
    unknowns: ClassVar = {"u": "exact", "p": "exact_pressure"}
    outputs: ClassVar = {"u": 1, "pressure": 0}
    boundary_outputs: ClassVar = {"outflow": 0, "force": 1}
    # A constant load would only make the pressure of an enclosed fluid, so this one stirs.
    example_source = '"y"'

    viscosity: Field = 1.0
    form: str = "gradient"
    exact_pressure: Field | None = None

    @cached_property
    def enclosed(self) -> list[int]:
        """The connected parts on which the data fix p only up to a constant. Collective."""
        return enclosed_parts(self)

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        if self.form not in FORMS:
            raise unknown("form", self.form, FORMS)
        self.check_coefficients(self.mesh)
        super().check()
        if cause := free_motion(self, rotations=self.form == "symmetric"):
            raise InputError(
                f"The fluid can move rigidly: {cause}. "
                "Add a 'dirichlet' condition, or fix more components of one."
            )
        for component in self.enclosed:
            self._check_balance(component)

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse μ unless it is positive. Collective."""
        require_positive("viscosity", self.viscosity, mesh)

    def shear(self, u: Expr) -> Expr:
        """The viscous stress per unit of viscosity: ∇u, or 2ε(u)."""
        return ufl.grad(u) + ufl.grad(u).T if self.form == "symmetric" else ufl.grad(u)

    def pressure(self, mesh: TaggedMesh) -> Expr:
        """The exact pressure p."""
        if self.exact_pressure is None:
            raise InputError('Data given as "exact" need the pressure: add p under [exact].')
        return on_mesh(self.exact_pressure, mesh)

    def exact_stress(self, mesh: TaggedMesh) -> Expr:
        """σ(u, p)."""
        viscous = on_mesh(self.viscosity, mesh) * self.shear(self.solution(mesh))
        return viscous - self.pressure(mesh) * ufl.Identity(mesh.dim)

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """−div σ(u, p). The constant keeps UFL from folding it to a bare zero."""
        return fem.Constant(mesh.domain, np.zeros(mesh.dim)) - ufl.div(self.exact_stress(mesh))

    def exact_traction(self, mesh: TaggedMesh, normal: Expr) -> Expr:
        """σ(u, p) n."""
        return self.exact_stress(mesh) * normal

    def _check_balance(self, component: int) -> None:
        # ∫ u_D·n = 0
        mesh = self.mesh
        inside, n = cellwise(mesh, mesh.components == component), measures.normal(mesh)
        net = gross = 0.0
        for condition in self.dirichlet_data(mesh):
            if not condition.is_zero:
                u, ds = condition.value, data_ds(mesh, condition.tags, 16)
                net += integrate(inside * ufl.dot(u, n) * ds)
                # The second term covers the rounding in u·n where a wall only slides.
                gross += integrate(inside * (abs(ufl.dot(u, n)) + 1e-6 * ufl.sqrt(u**2)) * ds)
        if abs(net) > _IMBALANCE * gross:
            cause = "an inflow cannot leave" if net < 0 else "an outflow is not fed"
            raise InputError(
                f"The problem has no solution: {cause}. The velocity is given all round, and its "
                f"net outward flux is {net:.3g}, not 0. Balance inflow and outflow, or leave an "
                "outlet without a 'dirichlet' condition."
            )
