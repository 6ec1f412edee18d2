"""A user's own DOLFINx mesh: its tags as groups, and its refinement."""

from dataclasses import replace

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from meshes.build import CELL_TYPES, from_tags, tags_by_cell
from meshes.errors import InputError
from meshes.parallel import anywhere, distinct
from meshes.refine import refine
from meshes.tagged import INTERIOR, UNTAGGED, Features, TaggedMesh


def refine_with_tags(
    domain: Mesh,
    marked: np.ndarray,
    *,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
) -> tuple[Mesh, MeshTags | None, MeshTags | None]:
    """Refine the marked cells, rebalance if the load has drifted, and keep the tags. Collective.

    Args:
        domain: A mesh of triangles or tetrahedra.
        marked: The owned cells to split, as `doerfler` and `maximum` return them.
        cell_tags: Non-negative tags of cells.
        facet_tags: Non-negative tags of facets, on the boundary or inside.

    Returns:
        The refined mesh, its cell tags and its facet tags.
    """
    dim = domain.topology.dim
    regions = tags_by_cell(domain, dim, cell_tags)[:, 0]
    sides = tags_by_cell(domain, dim - 1, facet_tags)
    fine = refine(TaggedMesh(domain, regions, sides, np.zeros_like(regions)), marked)

    def tags(of_dim: int, values: np.ndarray) -> MeshTags:
        entities, first = np.unique(fine.entities(of_dim)[values >= 0], return_index=True)
        return meshtags(fine.domain, of_dim, entities, values[values >= 0][first])

    return (
        fine.domain,
        None if cell_tags is None else tags(dim, fine.regions[:, None]),
        None if facet_tags is None else tags(dim - 1, fine.sides),
    )


def with_numbered_groups(
    domain: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None
) -> TaggedMesh:
    """The mesh with a group for each tag, named by its number, as a file gives it. Collective."""
    _check_cells(domain)
    dim = domain.topology.dim
    regions, region_names = _numbered(domain, tags_by_cell(domain, dim, cell_tags)[:, 0])
    sides, boundary_names = _numbered(domain, tags_by_cell(domain, dim - 1, facet_tags))
    mesh = from_tags(domain, regions, sides, Features())

    # As in a file, facets inside the domain get a tag that is not among `boundary_tags`.
    inside = distinct(domain.comm, sides[mesh.sides == INTERIOR])
    unused = max(distinct(domain.comm, sides)) + 1
    for name, (tag,) in boundary_names.items():
        if tag in inside:
            boundary_names[name] = (tag, unused) if tag in mesh.boundary_tags else (unused,)

    if not mesh.is_simplex:
        twist = np.linalg.norm(np.array([1, -1, -1, 1]) @ mesh.corners(), axis=1)
        if anywhere(mesh.comm, twist > 1e-10 * mesh.geometry.diameters):
            raise InputError("Quadrilaterals that are not parallelograms are not supported.")
    return replace(mesh, features=Features(region_names, boundary_names))


def _check_cells(domain: Mesh) -> None:
    if domain.basix_cell() not in CELL_TYPES.values() or domain.geometry.dim != domain.topology.dim:
        raise InputError(
            f"Cells of type {domain.basix_cell().name} in {domain.geometry.dim}D are not "
            "supported: use triangles or parallelograms in 2D, or tetrahedra."
        )
    if domain.ufl_domain().ufl_coordinate_element().degree > 1:
        raise InputError("Curved cells are not supported: use a mesh of geometric degree 1.")
    if domain.geometry.x.dtype != np.float64:
        raise InputError("Single-precision meshes are not supported.")


def _numbered(domain: Mesh, given: np.ndarray) -> tuple[np.ndarray, dict[str, tuple[int, ...]]]:
    """Our tags and their names, for a user's tags with −1 for none. Our 0 is taken: UNTAGGED."""
    numbers = [number for number in distinct(domain.comm, given) if number >= 0]
    for_zero = max(numbers, default=0) + 1
    tags = np.select([given < 0, given == 0], [UNTAGGED, for_zero], given).astype(np.int32)
    return tags, {str(number): (number or for_zero,) for number in numbers}
