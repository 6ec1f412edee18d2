"""Where a quantity is taken: the part of the mesh that `over` names, and the point of `at`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meshes.errors import InputError, unknown
from meshes.location import is_on_crack, locate, nearest_on_boundary, resolution, snapped
from meshes.parallel import anywhere
from meshes.points import place
from meshes.tagged import TaggedMesh
from problems.expression import shown
from problems.files.document import folded, named_sections
from problems.files.entries import boundary_group, region_group, spelling

type Tags = tuple[int, ...]


def outer_groups(mesh: TaggedMesh) -> list[str]:
    """The names of the groups that lie wholly on the boundary, and "default"."""
    names, outer = mesh.features.boundary_names, set(mesh.boundary_tags)
    groups = [name for name, tags in names.items() if tags and outer.issuperset(tags)]
    return list(dict.fromkeys([*groups, "default"]))


def qualified(mesh: TaggedMesh, kind: str, name: str) -> str:
    """How `over` names a region or a boundary beyond doubt."""
    others = mesh.features.boundary_names if kind == "region" else mesh.features.region_names
    return f"{kind}.{name}" if folded(name) in map(folded, others) else name


def part(
    mesh: TaggedMesh, raw: Any, document: Mapping[str, Any], prefers_boundary: bool
) -> tuple[Tags, Tags]:
    """The region tags and the boundary tags of a name or number; one of the two is empty.

    As in the headings of sections, "region.NAME" and "boundary.NAME" say which is meant.
    """
    if type(raw) not in (str, int):
        raise InputError(f"'over' needs the name or number of one group, not {shown(str(raw))}.")
    name, regions, boundaries = str(raw), mesh.features.region_names, mesh.features.boundary_names
    # A region with the name of a point is not in doubt.
    boundaries = {n: tags for n, tags in boundaries.items() if tags or n not in regions}
    region, boundary = spelling(name, regions), spelling(name, boundaries)
    if region is not None and boundary is not None:
        if not prefers_boundary:
            raise InputError(
                f"'{name}' is both a region and a boundary. "
                f'Write over = "region.{name}" or over = "boundary.{name}".'
            )
        kind = "boundary"
    elif region is not None:
        kind = "region"
    elif boundary is not None or folded(name) == "default":
        kind = "boundary"
    else:
        kind, _, name = map(str.strip, name.partition("."))
    if folded(kind) == "region" and name:
        return region_group(mesh, name), ()
    if folded(kind) == "boundary" and name:
        return (), _boundary(mesh, name, document)
    raise unknown("group", str(raw)[:60], dict.fromkeys([*regions, *outer_groups(mesh)]))


def named_point(mesh: TaggedMesh, name: str) -> np.ndarray:
    """The coordinates of the group that is one point."""
    points = mesh.features.point_names
    if (known := spelling(name, points)) is None:
        raise InputError(
            f"{unknown('point', name[:60], points)} 'at' takes a group that is one point, or "
            f"coordinates, as in {[0] * mesh.dim}."
        )
    return np.array(points[known])


def checked_point(mesh: TaggedMesh, typed: np.ndarray) -> tuple[tuple[float, ...], list[str]]:
    """The point of the mesh that is meant, and a notice if it is not the typed one. Collective."""
    with np.errstate(over="ignore", invalid="ignore"):  # for points very far away
        point = snapped(mesh, typed)
        location = locate(mesh, point)
        if not anywhere(mesh.comm, len(location.cells) > 0):
            nearest = ", ".join(f"{x + 0.0:.15g}" for x in nearest_on_boundary(mesh, typed))
            raise InputError(
                f"The point {place(typed)} lies outside the mesh. "
                f"The nearest one in it is [{nearest}]."
            )
    if is_on_crack(mesh, location):
        raise InputError(
            f"The point {place(typed)} lies on a crack, where a field has a value on each side. "
            "Move it to one of them."
        )
    distance = np.linalg.norm(point - typed)
    notice = (
        f"The point {place(typed)} was moved by {distance:.2g}, onto the vertex, edge or face of "
        "the mesh beside it."
    )
    return tuple(point.tolist()), [notice] if distance > resolution(mesh) else []


def _boundary(mesh: TaggedMesh, name: str, document: Mapping[str, Any]) -> Tags:
    valid = f"Choose from: {', '.join(outer_groups(mesh))}."
    if folded(name) == "default":
        sections = [n for n, _, _ in named_sections(document, "boundary") if folded(n) != "default"]
        covered = {tag for section in sections for tag in boundary_group(mesh, section)}
        if tags := tuple(tag for tag in mesh.boundary_tags if tag not in covered):
            return tags
        raise InputError(
            "Other sections cover the whole boundary, so 'default' is empty. Name one."
        )
    if (known := spelling(name, mesh.features.boundary_names)) is None:
        raise unknown("boundary", name[:60], outer_groups(mesh))
    tags = mesh.features.boundary_names[known]
    if not tags:
        raise InputError(f"The group '{name}' holds no part of the boundary. {valid}")
    if not set(tags) <= set(mesh.boundary_tags):
        raise InputError(
            f"The group '{name}' reaches inside the domain, so it is no boundary. {valid}"
        )
    return tags
