"""The numbers that a user asks of a solution."""

from dataclasses import dataclass
from typing import Literal

from problems.fields import Field

type Reduction = Literal["integral", "mean", "maximum", "minimum", "value"]


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """One number. Exactly one of `regions`, `boundary` and `point` says where it is taken.

    Attributes:
        name: Any text.
        reduction: How the field becomes a number.
        field: A scalar, by one of the names in the equation's `Problem.scalar_fields`.
        regions: Region tags.
        boundary: Boundary tags.
        point: For a `value`; it lies in the mesh.
        weight: The factor in an `integral`.
        tol: An absolute tolerance, in place of the run's relative one.
    """

    name: str
    reduction: Reduction
    field: str
    regions: tuple[int, ...] = ()
    boundary: tuple[int, ...] = ()
    point: tuple[float, ...] | None = None
    weight: Field = 1.0
    tol: float | None = None
