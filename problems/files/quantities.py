"""The [quantity.NAME] sections of a problem file."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from problems.expression import Parameters
from problems.fields import Field
from problems.files.document import choice, named_sections, table
from problems.files.entries import read_number, read_scalar, require_length
from problems.files.finiteness import cells_of, facets_of, require_finite
from problems.files.places import Tags, checked_point, named_point, outer_groups, part
from problems.formula import COORDINATES, NORMAL
from problems.keys import Entry
from problems.problem import Problem
from problems.quantities import Quantity, Reduction

_REDUCTIONS: tuple[Reduction, ...] = get_args(Reduction.__value__)
# The further keys, each with the reductions that take it.
_TAKERS = {
    "over": ("integral", "mean", "maximum", "minimum"),
    "at": ("value",),
    "weight": ("integral",),
    "tol": _REDUCTIONS,
}


def read_quantities(
    kind: type[Problem], mesh: TaggedMesh, document: Mapping[str, Any], parameters: Parameters
) -> tuple[tuple[Quantity, ...], list[str]]:
    """The quantities in the order of the file, and notices. Collective."""
    quantities, notices = [], []
    for name, section, content in named_sections(document, "quantity"):
        keys = table(content, section, (*_REDUCTIONS, *_TAKERS))
        try:
            quantity, moves = _quantity(name, keys, kind, mesh, document, parameters)
        except InputError as error:
            raise InputError(f"In {section}: {error}") from None
        quantities.append(quantity)
        notices += [f"In {section}: {move}" for move in moves]
    return tuple(quantities), notices


def _quantity(
    name: str,
    keys: Mapping[str, Any],
    kind: type[Problem],
    mesh: TaggedMesh,
    document: Mapping[str, Any],
    parameters: Parameters,
) -> tuple[Quantity, list[str]]:
    if not name.strip():
        raise InputError("The quantity needs a name, as in [quantity.peak].")
    reduction = _reduction(keys)
    fields = kind.scalar_fields(mesh.dim)
    field = choice(keys[reduction], "field", fields)
    is_boundary_only = fields[field].is_boundary_only

    found: dict[str, Any] = {"regions": (), "boundary": ()}
    notices: list[str] = []
    if reduction == "value":
        found["point"], notices = checked_point(mesh, _point(keys["at"], mesh, parameters))
    elif "over" in keys:
        found["regions"], found["boundary"] = part(mesh, keys["over"], document, is_boundary_only)
    else:
        found["regions"] = mesh.region_tags
    if is_boundary_only and not found["boundary"]:
        where = "at a point" if reduction == "value" else "in a region"
        anywhere = [known for known in fields if not fields[known].is_boundary_only]
        raise InputError(
            f"'{field}' exists only on boundaries, not {where}. "
            f"Take it 'over' one of: {', '.join(outer_groups(mesh))}. "
            f"Or choose a field from: {', '.join(anywhere)}."
        )
    if "weight" in keys:
        found["weight"] = _weight(
            keys["weight"], mesh, found["regions"], found["boundary"], parameters
        )
    if "tol" in keys:
        found["tol"] = read_number(keys["tol"], "tol", parameters)
        if found["tol"] <= 0:
            raise InputError(f"'tol' must be positive, not {found['tol']:g}.")
    return Quantity(name=name, reduction=reduction, field=field, **found), notices


def _reduction(keys: Mapping[str, Any]) -> Reduction:
    """The reduction that a section names, if its other keys go with it."""
    given = [key for key in _REDUCTIONS if key in keys]
    if len(given) != 1:
        raise InputError(
            f'Give exactly one of {", ".join(_REDUCTIONS)}, as in mean = "u". '
            f"It has {' and '.join(given) or 'none'}."
        )
    (reduction,) = given
    for key, takers in _TAKERS.items():
        if key in keys and reduction not in takers:
            raise InputError(
                f"'{key}' does not go with '{reduction}', only with: {', '.join(takers)}."
            )
    if reduction == "value" and "at" not in keys:
        raise InputError("'value' needs 'at': coordinates, or the name of a point.")
    return reduction


def _point(raw: Any, mesh: TaggedMesh, parameters: Parameters) -> np.ndarray:
    if type(raw) in (str, int):
        return named_point(mesh, str(raw))
    rule = f"'at' must be {mesh.dim} coordinates, as in {[0] * mesh.dim}, or the name of a point."
    require_length(raw, mesh.dim, rule)
    return np.array([read_number(item, "at", parameters) for item in raw])


def _weight(
    raw: Any, mesh: TaggedMesh, regions: Tags, boundary: Tags, parameters: Parameters
) -> Field:
    variables = COORDINATES[: mesh.dim] + (NORMAL[: mesh.dim] if boundary else ())
    entry = Entry("'weight'", read_scalar(raw, "weight", variables, parameters))
    pieces = facets_of(mesh, mesh.facets(boundary)) if boundary else cells_of(mesh, regions)
    require_finite(entry, mesh, pieces, at_vertices=False)
    return entry.value
