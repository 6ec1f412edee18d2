"""The numbers that a user asks of a solution."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from problems.fields import Field
from problems.formula import COORDINATES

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


class ScalarField(NamedTuple):
    """One component of an output field: stress_xy is ("stress", (0, 1), False)."""

    output: str
    component: tuple[int, ...]
    is_boundary_only: bool


def scalar_components(
    ranks: Mapping[str, int], dim: int, *, is_boundary_only: bool
) -> dict[str, ScalarField]:
    """The components of fields with these tensor ranks, by name."""
    found = {}
    for output, rank in ranks.items():
        for index in itertools.product(range(dim), repeat=rank):
            axes = "".join(COORDINATES[i] for i in index)
            name = f"{output}_{axes}" if axes else output
            found[name] = ScalarField(output, index, is_boundary_only)
    return found
