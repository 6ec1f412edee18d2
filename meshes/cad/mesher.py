"""From a geometry to a coarse mesh of valid, curved triangles or tetrahedra."""

import contextlib

import gmsh
import numpy as np

from meshes.cad import MAX_ORDER, GeometryFault, Report, Request
from meshes.cad.inverted import corners, inverted, straighten
from meshes.cad.model import Shapes, add_groups, cells, describe, domain, gmsh_errors, load
from meshes.cad.sizes import Sizes, diagonal, keep_coarse, limit_size
from meshes.points import place

# How often to mesh again, with smaller cells in the place of inverted ones.
_RETRIES = 3
# After that, cells below this share of the diagonal are straightened, and so on with neighbours.
_TINY, _ROUNDS = 0.02, 8
_FAILURE = "Gmsh cannot mesh it", "Check the geometry, or set a smaller size in [meshing]."
_STRAIGHTENED = (
    "The geometry has curves, which were straightened, since it was meshed with order 1. "
    "The error bound holds for the straightened domain. To keep them, set order = 4 in [meshing]."
)

# Whatever a script says: complete simplices, the same on each run, in a file that we can read.
_OPTIONS = {
    "General.NumThreads": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Recombine3DAll": 0,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.ElementOrder": 1,
    "Mesh.SecondOrderIncomplete": 0,
    "Mesh.SecondOrderLinear": 0,
    "Mesh.HighOrderOptimize": 0,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.NbPartitions": 0,
    "Mesh.MshFileVersion": 4.1,
    "Mesh.Binary": 1,
    "Mesh.SaveAll": 0,
    "Mesh.SaveParametric": 0,
}

_get, _set = gmsh.option.getNumber, gmsh.option.setNumber


def mesh(request: Request) -> Report:
    """Mesh the geometry, and save the mesh."""
    _set("General.Terminal", 0)
    # A script may change these two. Gmsh's own precision takes long, for sizes that are a guess.
    _set("Mesh.ElementOrder", MAX_ORDER)
    _set("Mesh.LcIntegrationPrecision", 1e-5)
    notices = load(request.source)
    order = request.meshing.order or min(max(int(_get("Mesh.ElementOrder")), 1), MAX_ORDER)
    for name, value in _OPTIONS.items():
        _set(name, value)

    with gmsh_errors(*_FAILURE):
        parts, left_out = domain()
        numbered = add_groups(parts)
        sizes = Sizes(parts)
        gmsh.model.mesh.setSizeCallback(sizes)
        if request.source.suffix.lower() != ".geo":
            keep_coarse()
        if request.meshing.size is not None:
            limit_size(parts, request.meshing.size)
    _generate_straight(parts, sizes)
    straightenings = []
    if sizes.has_curves:
        straightenings = _curve(parts, sizes, order) if order > 1 else [_STRAIGHTENED]
    with gmsh_errors("its mesh cannot be saved", "Make room for temporary files."):
        gmsh.write(str(request.target))

    return Report(
        (*notices, *left_out, *straightenings),
        tuple(describe(*shape, parts[0][0]) for shape in numbered),
        is_straightened=bool(straightenings),
    )


def _generate_straight(parts: Shapes, sizes: Sizes) -> None:
    def generate() -> None:
        with gmsh_errors(*_FAILURE):
            # An exception would leave Gmsh locked. Its errors are in the log all the same.
            _set("General.AbortOnError", 1)
            gmsh.model.mesh.generate(parts[0][0])
        cells(parts)

    # The flat faces on the two sides of a thin, curved wall cross until they are small enough.
    for _ in range(2 if sizes.has_curves else 0):
        with contextlib.suppress(GeometryFault):
            return generate()
        sizes.per_turn *= 2
        gmsh.model.mesh.clear()
    return generate()


def _curve(parts: Shapes, sizes: Sizes, order: int) -> list[str]:
    """Raise the order and mend inverted cells. Returns a notice if some had to be straightened."""
    for attempt in range(1 + _RETRIES):
        if attempt:
            gmsh.model.mesh.clear()
            _generate_straight(parts, sizes)
        with gmsh_errors(*_FAILURE):
            gmsh.model.mesh.setOrder(order)
        if not len(bad := inverted(parts)):
            return []
        vertices = np.array([corners(cell) for cell in bad])
        sizes.shrink(vertices)

    where = place(_get("Mesh.ScalingFactor") * vertices[0].mean(axis=0)[: parts[0][0]])
    if np.ptp(vertices, axis=1).max() < _TINY * diagonal():
        # No size helps at a cusp or at the tip of a cone.
        for _ in range(_ROUNDS):
            for cell in bad:
                straighten(cell)
            if not len(bad := inverted(parts)):
                return [
                    f"A few small cells, such as that at {where}, cannot follow the geometry and "
                    "were straightened. The error bound holds for the domain as meshed."
                ]
    else:
        # Sizes have no say on transfinite curves. This is slow and moves nodes, so it comes last.
        _set("General.AbortOnError", 0)
        gmsh.model.mesh.optimize("HighOrder")
        if not len(inverted(parts)):
            return []
    raise GeometryFault(
        f"its curved cells stay inverted near {where}. Look there for a cusp, a sliver or too few "
        "transfinite nodes, or set order = 1 in [meshing]."
    )
