"""Users' mesh files. Rank 0 reads and checks the file; then the mesh is distributed."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from meshes.build import from_arrays
from meshes.errors import InputError
from meshes.parallel import on_root
from meshes.read.cells import check_shapes, domain_cells, flattened, straightening_notices
from meshes.read.formats import parse
from meshes.read.groups import boundary_tags, region_tags, single_points
from meshes.read.raw import Fault, RawMesh
from meshes.read.topology import check_neighbours, crack_notices, facet_numbers, separate_pinches
from meshes.tagged import Features, TaggedMesh


def read_mesh(comm: MPI.Comm, path: Path | str, facets: Path | str | None = None) -> TaggedMesh:
    """Read a mesh with its groups. Collective.

    A cell or facet in one numbered group has that number as its tag; each combination of groups
    gets a new tag. `features` maps names, and numbers as text, to all their tags. Facets of a
    group that are not on the boundary get a tag that is not among `boundary_tags`.

    Args:
        comm: The ranks.
        path: The mesh file.
        facets: A second file with the same nodes, if the tagged facets are kept apart.
    """
    return read_tagged(comm, path, facets)


def read_tagged(
    comm: MPI.Comm,
    path: Path | str,
    facets: Path | str | None = None,
    *,
    curved: bool = False,
    reader: Callable[[Path], RawMesh] = parse,
) -> TaggedMesh:
    """As `read_mesh`, but curved cells come as `TaggedMesh.curving`, which the solvers need."""
    arrays: list[np.ndarray] = []

    def read() -> tuple[list[np.ndarray], Features]:
        with _blaming(path):
            raw = reader(Path(path))
        if facets is not None:
            with _blaming(facets):
                _add_facets(raw, parse(Path(facets)))
        with _blaming(path):
            found, features = _prepared(raw)
        arrays.extend(found)
        return [array[:0] for array in found], features

    empty, features = on_root(comm, read)
    points, cells, regions, sides = arrays or empty
    return from_arrays(comm, points, cells, regions, sides, features)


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


def _prepared(raw: RawMesh) -> tuple[list[np.ndarray], Features]:
    """The arguments of `from_arrays`."""
    dim, cells = domain_cells(raw)
    points, height_notices = flattened(raw.points, cells, dim)
    check_shapes(points, cells)
    facets = facet_numbers(cells, dim)
    check_neighbours(points, cells, facets)
    regions, region_names = region_tags(raw, cells, dim)
    sides, boundary_names = boundary_tags(raw, cells, facets, dim)
    notices = [
        *raw.notices,
        *height_notices,
        *straightening_notices(raw, dim),
        *crack_notices(points, cells, facets),
    ]
    points, cells, parents, pinch_notices = separate_pinches(points, cells, facets)
    features = Features(
        region_names,
        boundary_names,
        notices=(*notices, *pinch_notices),
        point_names=single_points(raw, dim),
    )
    return [points, cells, regions[parents], sides[parents]], features
