"""Users' mesh files. Rank 0 reads and checks the file; then the mesh is distributed."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from meshes.build import from_arrays
from meshes.curving import Curving
from meshes.errors import InputError
from meshes.parallel import on_root
from meshes.read.cells import check_shapes, domain_cells, flattened
from meshes.read.curved import check_curving, curving_of_pieces, has_curved_cells, read_curving
from meshes.read.formats import parse
from meshes.read.groups import boundary_tags, region_tags, single_points
from meshes.read.polygons import polygon_notices
from meshes.read.raw import Fault, RawMesh
from meshes.read.topology import check_neighbours, crack_notices, facet_numbers, separate_pinches
from meshes.straighten import after_straightening
from meshes.tagged import Features, TaggedMesh
from meshes.user_meshes import curved_domain


def read_mesh(
    comm: MPI.Comm, path: Path | str, facets: Path | str | None = None, *, curved: bool = False
) -> TaggedMesh:
    """Read a mesh with its groups. Collective.

    A cell or facet in one numbered group has that number as its tag; each combination of groups
    gets a new tag. `features` maps names, and numbers as text, to all their tags. Facets of a
    group that are not on the boundary get a tag that is not among `boundary_tags`.

    Args:
        comm: The ranks.
        path: The mesh file.
        facets: A second file with the same nodes, if the tagged facets are kept apart.
        curved: Whether `domain` keeps the order of curved cells, which are else straightened.
    """

    def as_given(path: Path) -> RawMesh:
        return replace(parse(path), keeps_nodes=True)

    mesh = read_tagged(comm, path, facets, curved=curved, reader=as_given)
    return replace(mesh, domain=curved_domain(mesh), curving=None)


def read_tagged(
    comm: MPI.Comm,
    path: Path | str,
    facets: Path | str | None = None,
    *,
    curved: bool = False,
    reader: Callable[[Path], RawMesh] = parse,
) -> TaggedMesh:
    """As `read_mesh`, but curved cells come as `TaggedMesh.curving`, which the solvers need."""
    on_this_rank: list[tuple[list[np.ndarray], Curving | None]] = []

    def read() -> tuple[tuple[list[np.ndarray], Curving | None], Features]:
        with _blaming(path):
            raw = reader(Path(path))
        if facets is not None:
            with _blaming(facets):
                _add_facets(raw, parse(Path(facets)))
        with _blaming(path):
            arrays, curving, features = _prepared(raw, curved)
        on_this_rank.append((arrays, curving))
        return ([array[:0] for array in arrays], curving and curving.of(np.arange(0))), features

    empty, features = on_root(comm, read)
    (points, cells, regions, sides), curving = on_this_rank[0] if on_this_rank else empty
    return from_arrays(comm, points, cells, regions, sides, features, curving)


@contextlib.contextmanager
def _blaming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise InputError(f"Cannot use the mesh '{path}': {fault}") from None


def _add_facets(raw: RawMesh, other: RawMesh) -> None:
    width = min(raw.points.shape[-1], other.points.shape[-1])  # one may have dropped z = 0
    if not np.array_equal(raw.points[..., :width], other.points[..., :width]):
        raise Fault("its nodes are not those of the mesh. Write both files with all the nodes.")
    dim = max((block.dim for block in raw.blocks), default=0)
    raw.blocks += [block for block in other.blocks if block.dim < dim]
    raw.names |= other.names


def _prepared(raw: RawMesh, curved: bool) -> tuple[list[np.ndarray], Curving | None, Features]:
    """The arguments of `from_arrays`."""
    dim, cells = domain_cells(raw)
    points, notices = flattened(raw.points, cells, dim)
    facets = facet_numbers(cells, dim)
    regions, region_names = region_tags(raw, cells, dim)
    curving, is_straightened = _curving(raw, cells, facets, regions, dim, curved)
    if curving:
        check_curving(points, cells, facets, curving)
    check_shapes(points, cells)
    check_neighbours(points, cells, facets)
    sides, boundary_names = boundary_tags(raw, cells, facets, dim)
    notices += crack_notices(points, cells, facets)
    is_straight = not (curving or is_straightened)
    polygon = polygon_notices(points, cells, facets, regions, raw.on_curves) if is_straight else []

    nodes, pieces, parents, pinch_notices = separate_pinches(points, cells, facets)
    curving = curving and curving_of_pieces(curving, points[cells], nodes[pieces], parents)
    features = Features(
        region_names,
        boundary_names,
        notices=(*raw.notices, *notices, *pinch_notices, *polygon),
        point_names=single_points(raw, dim),
        is_approximate=bool(curving or polygon or raw.is_approximate),
    )
    arrays = [nodes, pieces, regions[parents], sides[parents]]
    return arrays, curving, after_straightening(features) if is_straightened else features


def _curving(
    raw: RawMesh, cells: np.ndarray, facets: np.ndarray, regions: np.ndarray, dim: int, keep: bool
) -> tuple[Curving | None, bool]:
    """The curving, if there is one to keep, and whether one was dropped."""
    if not has_curved_cells(raw, dim):
        return None, False
    curving = read_curving(raw, cells, facets, regions, dim) if keep else None
    if curving is None:
        return None, True
    return curving if curving.is_curved.any() else None, False
