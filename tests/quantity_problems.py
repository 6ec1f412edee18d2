"""Problems with quantities, as the dictionaries that `hypercircle.solve` takes."""

import numpy as np
from mesh_files import Model, facets_where, msh
from support import WORLD, unstructured

from meshes.domains import lshape

SIDES = ["left", "right", "bottom", "top", "back", "front"]


def box(folder, dim=2, n=4):
    """The path of an unstructured unit box with the groups of SIDES, "west" and "east"."""
    points, cells = unstructured(dim, n)
    is_west = points[cells, 0].mean(axis=1) < 0.5
    model = Model(points, []).plus(dim, cells[is_west], [1], "west")
    model = model.plus(dim, cells[~is_west], [2], "east")
    for tag, name in enumerate(SIDES[: 2 * dim]):
        axis, end = divmod(tag, 2)
        facets = facets_where(points, cells, lambda x, i=axis, at=end: np.isclose(x[i], at))
        model = model.plus(dim - 1, facets, [tag + 1], name)
    return _written(folder / f"box{dim}.msh", model)


def l_shape(folder):
    """The path of the L-shape, with the re-entrant corner at the origin and the boundary "rim"."""
    points, cells = lshape()
    edges = np.sort(cells[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), axis=1)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    model = Model(points, []).plus(2, cells, [1], "all").plus(1, edges[counts == 1], [1], "rim")
    return _written(folder / "l.msh", model)


def poisson(mesh, quantities, held=SIDES[:4], value=0, **coefficients):
    """Diffusion with one Dirichlet datum on some groups."""
    return {
        "equation": "poisson",
        "mesh": mesh,
        "coefficients": coefficients,
        "boundary": {name: {"dirichlet": value} for name in held},
        "quantity": quantities,
    }


def _written(path, model):
    if WORLD.rank == 0:
        path.write_bytes(msh(model))
    WORLD.barrier()
    return str(path)
