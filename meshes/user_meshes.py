"""A user's own DOLFINx mesh: its tags as groups, its curved cells, and its refinement."""

from dataclasses import replace

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from meshes.build import CELL_TYPES, from_tags, tags_by_cell
from meshes.curving import HIGHEST_ORDER, Curving, nodal_element
from meshes.errors import InputError
from meshes.parallel import anywhere, distinct, first_point, local_size, shared_max, shared_sum
from meshes.points import place
from meshes.refine import refine
from meshes.tagged import INTERIOR, UNTAGGED, Features, TaggedMesh
from meshes.validity import ROUNDING, are_flat, curving_fault


def refine_with_tags(
    domain: Mesh,
    marked: np.ndarray,
    *,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
) -> tuple[Mesh, MeshTags | None, MeshTags | None]:
    """Refine the marked cells, rebalance if the load has drifted, and keep the tags. Collective.

    Args:
        domain: A mesh of triangles or tetrahedra. If they are curved, the domain stays the same.
        marked: The owned cells to split, as `doerfler` and `maximum` return them.
        cell_tags: Non-negative tags of cells.
        facet_tags: Non-negative tags of facets, on the boundary or inside.

    Returns:
        The refined mesh, of the same order, its cell tags and its facet tags.
    """
    dim, order = domain.topology.dim, _order(domain)
    regions = tags_by_cell(domain, dim, cell_tags)[:, 0]
    sides = tags_by_cell(domain, dim - 1, facet_tags)
    straight, curving = _straight_and_curving(domain)
    coarse = TaggedMesh(straight, regions, sides, np.zeros_like(regions), curving=curving)
    if curving:
        _check_not_flat(coarse)
    fine = refine(coarse, marked)
    refined = fine.domain if order == 1 else _displaced(fine.domain, order, fine.curving)

    def tags(of_dim: int, values: np.ndarray) -> MeshTags:
        entities, first = np.unique(fine.entities(of_dim)[values >= 0], return_index=True)
        return meshtags(refined, of_dim, entities, values[values >= 0][first])

    return (
        refined,
        None if cell_tags is None else tags(dim, fine.regions[:, None]),
        None if facet_tags is None else tags(dim - 1, fine.sides),
    )


def with_numbered_groups(
    domain: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None
) -> TaggedMesh:
    """The mesh with a group for each tag, named by its number, as a file gives it. Collective.

    Cells of higher order become a `curving` of a straight mesh with the same topology object.
    """
    _check_cells(domain)
    domain, curving = _straight_and_curving(domain)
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
    if curving:
        _check_curving(mesh, curving)
    features = Features(region_names, boundary_names, is_approximate=curving is not None)
    return replace(mesh, features=features, curving=curving)


def curved_domain(mesh: TaggedMesh) -> Mesh:
    """The cells as they really are, on the topology object of `mesh.domain`. Collective."""
    if mesh.curving is None:
        return mesh.domain
    return _displaced(mesh.domain, mesh.curving.order, mesh.curving)


def _order(domain: Mesh) -> int:
    return domain.geometry.cmaps[0].degree


def _with_order(domain: Mesh, order: int) -> Mesh:
    element = nodal_element(domain.basix_cell(), order)
    return fem.interpolate_geometry(domain, fem.coordinate_element(element))


def _displaced(straight: Mesh, order: int, curving: Curving | None) -> Mesh:
    domain = _with_order(straight, order)
    nodes = domain.geometry
    if curving:
        # A node that recurs in the index is still moved only once.
        nodes.x[nodes.dofmaps[0][curving.is_curved], : nodes.dim] += curving.displacements
    nodes.x[:] = shared_max(nodes.index_map(), nodes.x)  # ranks differ by rounding
    return domain


def _straight_and_curving(domain: Mesh) -> tuple[Mesh, Curving | None]:
    """The mesh through the vertices, and all that is more than rounding of the rest. Collective."""
    if (order := _order(domain)) == 1:
        return domain, None
    _check_cells(domain)
    cell, dim, given = domain.basix_cell(), domain.topology.dim, domain.geometry
    coefficients = given.x[given.dofmaps[0]]  # (cell, node, axis)
    straight = _with_order(domain, 1)
    straight.geometry.x[straight.geometry.dofmaps[0]] = coefficients[:, : dim + 1]  # to the bit

    variant = basix.LagrangeVariant(given.cmaps[0].variant)
    points = nodal_element(cell, order).points
    table = basix.create_element(basix.ElementFamily.P, cell, order, variant).tabulate(0, points)
    offsets = coefficients[..., :dim] - coefficients[:, :1, :dim]
    w = table[0, :, :, 0] @ offsets - points @ offsets[:, 1 : dim + 1]
    rounding = 4 * ROUNDING * np.abs(coefficients).max(axis=(1, 2))
    w[np.abs(w).max(axis=2) <= rounding[:, None]] = 0

    # One value for each node, on all ranks, makes w continuous.
    numbered = _with_order(straight, order)
    nodes = numbered.geometry
    at_nodes = np.zeros((len(nodes.x), dim))
    at_nodes[nodes.dofmaps[0]] = w
    w = shared_max(nodes.index_map(), at_nodes)[nodes.dofmaps[0]]
    is_curved = w.any(axis=(1, 2))
    curving = Curving(order, is_curved, w[is_curved])
    return straight, curving if anywhere(domain.comm, is_curved) else None


def _check_curving(mesh: TaggedMesh, curving: Curving) -> None:
    owned = np.arange(mesh.num_owned)
    facets, facet_map = mesh.entities(mesh.dim - 1)[owned], mesh.index_map(mesh.dim - 1)

    def sum_by_facet(values: np.ndarray) -> np.ndarray:
        own = np.bincount(facets.ravel(), values.ravel(), local_size(facet_map))
        return shared_sum(facet_map, own)[facets]

    cells = mesh.corners(owned), mesh.nodes()[owned], curving.of(owned)
    if fault := curving_fault(mesh.comm, *cells, sum_by_facet, "use a mesh of order 1"):
        raise InputError(f"The mesh has {fault}")


def _check_not_flat(mesh: TaggedMesh) -> None:
    """Refinement may mend other faults, but it cannot tell the nodes of a flat cell apart."""
    corners = mesh.corners()
    if (first := first_point(mesh.comm, corners[are_flat(corners)].mean(axis=1))) is not None:
        raise InputError(
            f"The straight mesh through the vertices is flat at {place(first)}, so the curved "
            "one cannot be refined. Mesh again, more finely there."
        )


def _check_cells(domain: Mesh) -> None:
    if domain.basix_cell() not in CELL_TYPES.values() or domain.geometry.dim != domain.topology.dim:
        raise InputError(
            f"Cells of type {domain.basix_cell().name} in {domain.geometry.dim}D are not "
            "supported: use triangles or parallelograms in 2D, or tetrahedra."
        )
    if _order(domain) > (1 if domain.basix_cell().name == "quadrilateral" else HIGHEST_ORDER):
        raise InputError(
            f"Curved cells must be triangles or tetrahedra of order {HIGHEST_ORDER} at most."
        )
    if domain.geometry.x.dtype != np.float64:
        raise InputError("Single-precision meshes are not supported.")


def _numbered(domain: Mesh, given: np.ndarray) -> tuple[np.ndarray, dict[str, tuple[int, ...]]]:
    """Our tags and their names, for a user's tags with −1 for none. Our 0 is taken: UNTAGGED."""
    numbers = [number for number in distinct(domain.comm, given) if number >= 0]
    for_zero = max(numbers, default=0) + 1
    tags = np.select([given < 0, given == 0], [UNTAGGED, for_zero], given).astype(np.int32)
    return tags, {str(number): (number or for_zero,) for number in numbers}
