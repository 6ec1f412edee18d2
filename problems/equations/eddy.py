"""curl(μ⁻¹curl u) + σ u = f, with u × n = u_D × n on Γ_D and μ⁻¹curl u × n = g on Γ_N."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import ufl

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from numerics.facets import curl
from numerics.forms import Expr
from problems.fields import Field, anchored, is_constant, on_mesh, require_positive
from problems.keys import Key
from problems.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Eddy(Problem):
    """One implicit time step of the eddy current equations. Of u_D and g, only the parts
    tangential to the boundary count.

    Attributes:
        permeability: μ > 0.
        conductivity: σ > 0.
    """

    equation = "eddy"
    is_vector = True
    keys = (Key("permeability", 1.0, 1), Key("conductivity", 1.0, 1))
    outputs: ClassVar = {"u": 1, "curl_u": 1}
    has_continuous_trace = False

    permeability: Field = 1.0
    conductivity: Field = 1.0

    @property
    def has_numbers(self) -> bool:
        """Whether μ and σ are constant on each region."""
        return is_constant(self.permeability) and is_constant(self.conductivity)

    @classmethod
    def check_mesh(cls, mesh: TaggedMesh) -> None:
        if mesh.dim != 3:
            raise InputError("Eddy currents need a mesh of tetrahedra, but this mesh is 2D.")

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        self.check_mesh(self.mesh)
        self.check_coefficients(self.mesh)
        for datum in self.dirichlet.values():
            if isinstance(datum, Sequence) and any(entry is None for entry in datum):
                raise InputError(
                    "'dirichlet' fixes the whole tangential trace of an eddy current problem, so "
                    'no component can be "free": give three values. The normal one is ignored.'
                )
        super().check()

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse μ and σ unless they are positive. Collective."""
        require_positive("permeability", self.permeability, mesh)
        try:
            require_positive("conductivity", self.conductivity, mesh)
        except InputError as error:
            raise InputError(
                f"{error} Where σ ≤ 0, gradients have no positive energy and u is not unique: "
                "give an insulator a small positive conductivity."
            ) from None

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """curl(μ⁻¹curl u) + σ u."""
        current = on_mesh(self.conductivity, mesh) * self.solution(mesh)
        return anchored(curl(self._exact_field(mesh)) + current, mesh)

    def exact_traction(self, mesh: TaggedMesh, normal: Expr) -> Expr:
        """μ⁻¹curl u × n."""
        return ufl.cross(self._exact_field(mesh), normal)

    def _exact_field(self, mesh: TaggedMesh) -> Expr:
        field = curl(self.solution(mesh)) / on_mesh(self.permeability, mesh)
        return field + on_mesh(0.0, mesh, self.shape)  # keeps UFL from folding it
