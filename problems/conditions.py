"""The kinds of boundary conditions. An instance is one datum on a given mesh."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from numerics.forms import Expr


@dataclass(frozen=True)
class Condition:
    """One boundary datum.

    Attributes:
        key: Its name in problem files, and the attribute of `Problem` that holds it by tag.
        further_keys: Those of data that have a meaning only beside it.
        attributes: The attributes of `Problem` that are not named like their keys.
        is_derivable: Whether it may be "exact".
        is_essential: Whether it prescribes the unknown itself. Such a datum must be continuous,
            and may leave components free. Any other must be in L², and may use the normal.
        tags: Where it holds.
        value: The datum.
        components: The components that it prescribes; (0,) for a scalar.
        is_zero: Whether it is known to vanish.
    """

    key: ClassVar[str]
    further_keys: ClassVar[tuple[str, ...]] = ()
    attributes: ClassVar[Mapping[str, str]] = {}
    is_derivable: ClassVar[bool] = True
    is_essential: ClassVar[bool] = False

    tags: tuple[int, ...]
    value: Expr
    components: tuple[int, ...]
    is_zero: bool


class Dirichlet(Condition):
    """u = value."""

    key = "dirichlet"
    is_essential = True


class Neumann(Condition):
    """The outward flux or the traction is the value."""

    key = "neumann"


class Pressure(Condition):
    """The traction −value·n. Methods and estimators get it as a part of the Neumann datum."""

    key = "pressure"
    attributes: ClassVar = {"pressure": "boundary_pressure"}
    is_derivable = False


@dataclass(frozen=True)
class Robin(Condition):
    """Convection: K∇u·n + h (u − ambient) = g, where the value is h ≥ 0.

    Attributes:
        load: q = g + h·ambient, with which K∇u·n + h u = q.
    """

    key = "robin"
    further_keys = ("ambient",)
    is_derivable = False

    load: Expr


def by_key(kinds: Iterable[type[Condition]]) -> dict[str, type[Condition]]:
    """The keys of a [boundary.…] section, each with its kind of condition."""
    return {key: kind for kind in kinds for key in (kind.key, *kind.further_keys)}


def of_kind[C: Condition](kind: type[C], conditions: Sequence[Condition]) -> list[C]:
    """The conditions of one kind."""
    return [condition for condition in conditions if isinstance(condition, kind)]


def tags_of(conditions: Sequence[Condition]) -> tuple[int, ...]:
    """All tags of some conditions."""
    return tuple(tag for condition in conditions for tag in condition.tags)
