"""The elastic constants of a problem file: E with ν, or λ with μ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from problems.expression import Scalar, combine
from problems.fields import Field, refuse_where, require, require_positive, sample
from problems.keys import Key, RegionEntries, per_region

ELASTIC_KEYS = (
    Key("young", example=1000, note="or give lambda with mu"),
    Key("poisson", example=0.3, note="plane strain in 2D"),
    Key("lambda"),
    Key("mu"),
)
_PAIRS = (("young", "poisson"), ("lambda", "mu"))


def lame_fields(given: RegionEntries, *, is_plane_stress: bool) -> dict[str, Any]:
    """The fields `lam` and `mu` of the law that holds on the mesh. Collective."""
    materials = {tag: _material(given, tag) for tag in given.regions}
    _check_constants(given.mesh, materials, is_plane_stress)
    pairs = {tag: _lame(material, is_plane_stress) for tag, material in materials.items()}
    return {
        "lam": per_region({tag: lam for tag, (lam, _) in pairs.items()}),
        "mu": per_region({tag: mu for tag, (_, mu) in pairs.items()}),
    }


def require_definite(lam: Field, mu: Field, mesh: TaggedMesh, dim: int) -> None:
    """Refuse λ and μ unless C is positive definite in a dimension. Collective."""
    require_positive("mu", mu, mesh)
    require("lambda", lam, mesh, np.isfinite, "finite")
    bulk = sample(lam, mesh) + 2 * sample(mu, mesh) / dim
    rule = f"The bulk modulus 'lambda' + 2 'mu'/{dim} must be positive"
    refuse_where((bulk <= 0).any(axis=1), mesh, rule)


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


def _check_constants(
    mesh: TaggedMesh, materials: Mapping[int, dict], is_plane_stress: bool
) -> None:
    """Refuse the constants as they are given, before any is divided by."""

    def field(key: str, valid: float) -> Field:
        return per_region({tag: material.get(key, valid) for tag, material in materials.items()})

    require_elastic(field("young", 1.0), field("poisson", 0.0), mesh, is_plane_stress)
    if is_plane_stress:
        require_definite(field("lambda", 1.0), field("mu", 1.0), mesh, 3)


def require_elastic(young: Field, poisson: Field, mesh: TaggedMesh, is_plane_stress: bool) -> None:
    """Refuse E and ν unless they are those of a stable material. Collective."""
    require_positive("young", young, mesh)
    if is_plane_stress:
        rule = "above −1 and at most 0.5"
        require("poisson", poisson, mesh, lambda nu: (nu > -1) & (nu <= 0.5), rule)
    else:
        rule = "strictly between −1 and 0.5 (0.49999 is nearly incompressible)"
        require("poisson", poisson, mesh, lambda nu: (nu > -1) & (nu < 0.5), rule)


def _lame(material: dict[str, Scalar], is_plane_stress: bool) -> tuple[Scalar, Scalar]:
    """λ and μ. In plane stress, σ_zz = 0 eliminates ε_zz and leaves 2λμ/(λ + 2μ) in place of λ."""
    if "mu" in material:
        lam, mu = material["lambda"], material["mu"]
        if is_plane_stress:
            lam = combine("2 * lam * mu / (lam + 2 * mu)", "lambda", lam=lam, mu=mu)
        return lam, mu
    # Straight from E and ν, since the material's own λ is infinite at ν = 0.5.
    divisor = "(1 - poisson)" if is_plane_stress else "(1 - 2 * poisson)"
    return (
        combine(f"young * poisson / ((1 + poisson) * {divisor})", "lambda", **material),
        combine("young / (2 * (1 + poisson))", "mu", **material),
    )
