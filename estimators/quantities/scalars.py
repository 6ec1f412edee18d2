"""The scalar fields of an approximation, by the names that quantities use."""

from collections.abc import Callable
from typing import NamedTuple

import ufl

from estimators.estimate import Approximation, Estimate
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr
from problems.quantities import ScalarField


class Scalar(NamedTuple):
    """One component of a field, or of a field's product with the outward normal.

    Attributes:
        field: The whole field.
        component: Its index.
        has_normal: Whether the field's last axis is multiplied by the normal.
        is_solution: Whether the field is u itself, rather than something derived from it.
        notice: As in `BoundaryField`.
        total: Likewise.
    """

    field: Expr
    component: tuple[int, ...]
    has_normal: bool
    is_solution: bool
    notice: str | None = None
    total: Callable[..., float] | None = None

    def for_forms(self, mesh: TaggedMesh) -> Expr:
        """The scalar as UFL."""
        field = ufl.dot(self.field, measures.normal(mesh)) if self.has_normal else self.field
        return field[self.component] if self.component else field


def scalar(approximation: Approximation, estimate: Estimate, wanted: ScalarField) -> Scalar:
    """One of `Problem.scalar_fields`. The solution is also called u, whatever its output is."""
    fields = approximation.fields()
    solution = next(iter(fields.values()))
    if wanted.is_boundary_only:
        field, notice, total = approximation.boundary_fields(estimate)[wanted.output]
        return Scalar(field, wanted.component, True, field is solution, notice, total)
    field = solution if wanted.output == "u" else fields[wanted.output]
    return Scalar(field, wanted.component, False, field is solution)
