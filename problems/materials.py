"""The elastic constants of a problem file: E with ν, or λ with μ."""

from collections.abc import Mapping
from typing import Any

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from problems.expression import Scalar, combine
from problems.fields import refuse_where, sample
from problems.keys import Key, RegionEntries, per_region

ELASTIC_KEYS = (
    Key("young", example=1000, note="or give lambda with mu"),
    Key("poisson", example=0.3, note="plane strain in 2D"),
    Key("lambda"),
    Key("mu"),
)
_PAIRS = (("young", "poisson"), ("lambda", "mu"))


def lame_fields(given: RegionEntries) -> dict[str, Any]:
    """The fields `lam` and `mu`. Collective."""
    materials = {tag: _material(given, tag) for tag in given.regions}
    _check_engineering_constants(given.mesh, materials)
    pairs = {tag: _lame(material) for tag, material in materials.items()}
    return {
        "lam": per_region({tag: lam for tag, (lam, _) in pairs.items()}),
        "mu": per_region({tag: mu for tag, (_, mu) in pairs.items()}),
    }


def _material(given: RegionEntries, tag: int) -> dict[str, Scalar]:
    """One of the two pairs of elastic constants. A region may switch to the other pair."""
    for entries in (given.regions[tag], given.common):
        pairs = [pair for pair in _PAIRS if set(pair) & set(entries)]
        labels = [entries[key.name].label for key in ELASTIC_KEYS if key.name in entries]
        if len(pairs) > 1:
            raise InputError(
                f"Give 'young' with 'poisson', or 'lambda' with 'mu', not {' and '.join(labels)}."
            )
        if pairs:
            effective = given.effective()[tag]
            for key in pairs[0]:
                if key not in effective:
                    raise InputError(f"{labels[0]} needs '{key}' beside it.")
            return {key: effective[key].value for key in pairs[0]}
    raise given.missing("material ('young' with 'poisson', or 'lambda' with 'mu')", tag)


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
