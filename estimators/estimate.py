"""What methods hand to estimators, and what estimators hand back."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr, integrate
from problems.conditions import Condition

# A bound can equal the error in exact arithmetic. Its sum is rounded outward by this factor.
OUTWARD = 1 + 1e-12


@dataclass(frozen=True, kw_only=True)
class Stress:
    """A discrete flux or stress of any shape, as the averaging estimators see it.

    Attributes:
        value: The field, with the sign that makes value·n the Neumann datum: K∇u_h, not −K∇u_h.
        degree: Its polynomial degree on a cell.
        density: The integrand of the error norm, as a function of a difference of two stresses.
        exponent: The norm is (∫ density)^(1/exponent).
        tractions: What the boundary prescribes for value·n.
        tangential: What it prescribes for the gradient's tangential part, for a scalar u.
        gradient_of: The gradient that belongs to a stress; needed for `tangential`.
        extra: Further named parts of the estimate, as DG0 forms of their `exponent`th powers.
    """

    value: Expr
    degree: int
    density: Callable[[Expr], Expr]
    exponent: float = 2.0
    tractions: Sequence[Condition] = ()
    tangential: Sequence[Condition] = ()
    gradient_of: Callable[[Expr], Expr] | None = None
    extra: Mapping[str, ufl.Form] = field(default_factory=dict)


class BoundaryField(NamedTuple):
    """A field whose product with the outward normal has a name.

    Attributes:
        field: The field.
        notice: What the user should know of its definition.
        total: Takes boundary tags and the indices of a component, and returns its integral
            there, if there is a better way to that than the field's values.
    """

    field: Expr
    notice: str | None = None
    total: Callable[..., float] | None = None


@dataclass(frozen=True, kw_only=True)
class Approximation(abc.ABC):
    """A discrete solution. Each equation's subclass adds the fields that its estimators need.

    Attributes:
        mesh: Its mesh.
        dofs: The number of unknowns, those on the Dirichlet boundary included.
        degree: The polynomial degree that represents its output fields.
        details: Further figures for the history, such as `iterations`.
        restart: Vertex values (cells, vertices, n) from which the next level starts, if any.
    """

    mesh: TaggedMesh
    dofs: int
    degree: int
    details: Mapping[str, float] = field(default_factory=dict)
    restart: np.ndarray | None = None

    @abc.abstractmethod
    def fields(self) -> dict[str, Expr]:
        """The fields to write and draw, by name. The first is the solution."""

    def boundary_fields(self, estimate: "Estimate") -> dict[str, BoundaryField]:
        """What quantities may ask for on boundaries only, beside `fields`."""
        return {}

    @abc.abstractmethod
    def stress(self) -> Stress:
        """The flux or stress."""

    @abc.abstractmethod
    def true_error(self) -> float | None:
        """The error in the norm that the estimators measure, if the problem tells it."""

    def norm(self) -> float:
        """The size of the discrete solution, in the norm of the error. Collective."""
        return self._stress_norm()

    def rounding_level(self) -> float:
        """The size below which an estimate is rounding noise. Collective."""
        return 1e-11 * self._stress_norm()

    def _stress_norm(self) -> float:
        stress = self.stress()
        power = integrate(stress.density(stress.value) * measures.dx(self.mesh, 2 * stress.degree))
        return abs(power) ** (1 / stress.exponent)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimate of the error. No norm is squared.

    Attributes:
        value: The estimate.
        indicators: η_T as a DG0 function. Their squares are each cell's share.
        guaranteed: Whether a theorem with computed constants proves error ≤ value.
        parts: The norms of its named contributions.
        caveat: Why a bound is not guaranteed here, if it usually is.
        notices: What the user should know, such as the little that a proof leaves out.
        split: The indicators of the owned cells and of the owned facets, if they are separate.
        fields: The admissible fields from which a bound was computed, by name.
        proof: What else the bound keeps, for the intervals of quantities.
    """

    value: float
    indicators: fem.Function
    guaranteed: bool
    parts: Mapping[str, float] = field(default_factory=dict)
    caveat: str | None = None
    notices: tuple[str, ...] = ()
    split: tuple[np.ndarray, np.ndarray] | None = None
    fields: Mapping[str, fem.Function] = field(default_factory=dict)
    proof: object = None


@dataclass(frozen=True)
class LowerBound:
    """A guaranteed lower bound of the error, with DG0 fields for the output."""

    value: float
    fields: Mapping[str, fem.Function]
