"""From the keys of [coefficients] and [region.…] to the fields of an equation's dataclass."""

from collections.abc import Mapping
from typing import Any

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from problems.expression import Scalar, combine
from problems.fields import refuse_where, sample
from problems.files.entries import Entry, per_region

_ELASTIC = {"young": None, "poisson": None, "lambda": None, "mu": None}

# Each equation's keys besides `source`, with their defaults. None means that there is none.
KEYS: dict[str, dict[str, float | None]] = {
    "poisson": {"diffusion": 1.0, "reaction": 0.0},
    "stokes": {"viscosity": 1.0},
    "lame": {**_ELASTIC},
    "eddy": {"permeability": 1.0, "conductivity": 1.0},
    "obstacle": {"obstacle": 0.0},
    "plaplace": {"p": None},
    "plasticity": {**_ELASTIC, "yield_stress": None, "hardening": None},
    "two_well": {},
}

type Entries = Mapping[str, Entry]


def coefficient_fields(
    equation: str, mesh: TaggedMesh, common: Entries, regions: Mapping[int, Entries]
) -> dict[str, Any]:
    """The coefficients, by the dataclass's names. Collective.

    Args:
        equation: A key of KEYS.
        mesh: The mesh.
        common: The entries of [coefficients].
        regions: The entries that override them, for every region tag.
    """
    fields = {}
    for key, default in KEYS[equation].items():
        if key not in _ELASTIC:
            fields[key] = field_of(key, default, mesh, common, regions)
    if "young" in KEYS[equation]:
        materials = {tag: _material(mesh, tag, common, own) for tag, own in regions.items()}
        _check_engineering_constants(mesh, materials)
        pairs = {tag: _lame(material) for tag, material in materials.items()}
        fields["lam"] = per_region({tag: lam for tag, (lam, _) in pairs.items()})
        fields["mu"] = per_region({tag: mu for tag, (_, mu) in pairs.items()})
    return fields


def field_of(
    key: str, default: Any, mesh: TaggedMesh, common: Entries, regions: Mapping[int, Entries]
) -> Any:
    """One key's field."""
    values = {}
    for tag, own in regions.items():
        entry = own.get(key) or common.get(key)
        if entry is None and default is None:
            raise _missing(f"'{key}'", mesh, tag)
        values[tag] = entry.value if entry else default
    return per_region(values)


def _missing(what: str, mesh: TaggedMesh, tag: int) -> InputError:
    names = [name for name, tags in mesh.features.region_names.items() if tag in tags]
    where = f" in region '{names[0]}'" if names and len(mesh.region_tags) > 1 else ""
    return InputError(f"There is no {what}{where}. Give it under [coefficients].")


def _material(mesh: TaggedMesh, tag: int, common: Entries, own: Entries) -> dict[str, Scalar]:
    """One of the two pairs of elastic constants. A region may switch to the other pair."""
    for entries in (own, common):
        pairs = [p for p in (("young", "poisson"), ("lambda", "mu")) if set(p) & set(entries)]
        given = [entries[key].label for key in _ELASTIC if key in entries]
        if len(pairs) > 1:
            raise InputError(
                f"Give 'young' with 'poisson', or 'lambda' with 'mu', not {' and '.join(given)}."
            )
        if pairs:
            both = {**common, **own}
            for key in pairs[0]:
                if key not in both:
                    raise InputError(f"{given[0]} needs '{key}' beside it.")
            return {key: both[key].value for key in pairs[0]}
    raise _missing("material ('young' with 'poisson', or 'lambda' with 'mu')", mesh, tag)


def _check_engineering_constants(mesh: TaggedMesh, materials: Mapping[int, dict]) -> None:
    for key, valid, low, high, rule in (
        ("young", 1.0, 0, float("inf"), "positive"),
        ("poisson", 0.0, -1, 0.5, "strictly between −1 and 0.5 (0.49999 is nearly incompressible)"),
    ):
        field = per_region({tag: material.get(key, valid) for tag, material in materials.items()})
        values = sample(field, mesh)
        refuse_where(
            ~((low < values) & (values < high)).all(axis=1), mesh, f"'{key}' must be {rule}"
        )


def _lame(material: dict[str, Scalar]) -> tuple[Scalar, Scalar]:
    if "mu" in material:
        return material["lambda"], material["mu"]
    return (
        combine("young * poisson / ((1 + poisson) * (1 - 2 * poisson))", "lambda", **material),
        combine("young / (2 * (1 + poisson))", "mu", **material),
    )
