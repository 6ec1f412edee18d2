"""How an equation declares its coefficients, and how it gets them from a problem file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from problems.fields import PerRegion
from problems.formula import structure


class Key(NamedTuple):
    """A key of [coefficients] and [region.…].

    Attributes:
        name: The key, and by default the problem's attribute.
        default: None if the key is needed.
        example: What `hypercircle init` writes for it, if anything.
        note: The comment beside that.
        may_be_matrix: Whether it takes an array of rows.
    """

    name: str
    default: float | None = None
    example: float | None = None
    note: str = ""
    may_be_matrix: bool = False


class Entry(NamedTuple):
    """A key's value: a number, a Formula, EXACT, or nested tuples of these and None."""

    label: str
    value: Any


type Entries = Mapping[str, Entry]


@dataclass(frozen=True)
class RegionEntries:
    """The entries that hold everywhere, and for each region tag those that override them."""

    mesh: TaggedMesh
    common: Entries
    regions: Mapping[int, Entries]

    def effective(self) -> dict[int, Entries]:
        """The entries that hold on each region."""
        return {tag: {**self.common, **own} for tag, own in self.regions.items()}

    def field(self, key: str, default: Any = None) -> Any:
        """One key's field."""
        values = {}
        for tag, entries in self.effective().items():
            if key not in entries and default is None:
                raise self.missing(f"'{key}'", tag)
            values[tag] = entries[key].value if key in entries else default
        return per_region(values)

    def missing(self, what: str, tag: int) -> InputError:
        """The error for something that a region lacks."""
        names = [name for name, tags in self.mesh.features.region_names.items() if tag in tags]
        where = f" in region '{names[0]}'" if names and len(self.regions) > 1 else ""
        return InputError(f"There is no {what}{where}. Give it under [coefficients].")


def per_region(values: Mapping[int, Any]) -> Any:
    """The field with these values on the region tags."""
    first, *others = values.values()
    is_uniform = all(structure(value) == structure(first) for value in others)
    return first if is_uniform else PerRegion(values)
