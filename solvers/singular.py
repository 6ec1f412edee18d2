"""Whether the values at a place grow without bound as its cells shrink.

At a singularity they follow a + b h^−α with 0 < α < 1, or a − b log h. A smooth peak has α < 0.
An unresolved layer or source has α ≥ 1 until it is resolved, and then α falls quickly.
"""

import numpy as np

from meshes.location import facet_depths, resolution
from meshes.parallel import anywhere, first_point
from meshes.tagged import TaggedMesh
from solvers.output.history import Record

# Four values are compared, with at least this ratio from each cell size to the next.
_STEP = 3.9
# The two exponents that they give lie in this range, and this close together.
_SLOWEST, _FASTEST, _SCATTER = -0.05, 0.85, 0.2
# Growth by less than this share of the value, or of the field's size, may be noise.
_SIGNIFICANT = 0.01
# Once the cells have shrunk this much, a place off the corners counts; then any fast growth too.
_OFF_CORNERS, _BEYOND_LAYERS = 1e-5, 1e-7
# An extremum lies within this many cell sizes of its singularity.
_REACH = 4


def singular_entry(mesh: TaggedMesh, series: list[Record], *, is_extremum: bool) -> Record:
    """What a quantity's last entry gains if its field is singular; once so, always. Collective.

    Args:
        mesh: That of level 0. Its vertices, and in 3D its edges, hold the corners of the domain
            and of its materials. Beside a corner, values grow for a while as they do on it.
        series: The quantity's entries.
        is_extremum: Whether the place is that of an extremum, rather than a given point.
    """
    series = [entry for entry in series if "cell_size" in entry]
    was_singular = any(entry.get("singular") for entry in series)
    if not series or not (was_singular or keeps_growing(series)):
        return {}
    place, size = np.array(series[-1]["place"]), series[-1]["cell_size"]
    reach = resolution(mesh) + is_extremum * _REACH * size
    depths = facet_depths(mesh, np.arange(mesh.num_owned), place)  # (cell, facet)
    on_corner = (depths >= -reach).all(axis=1) & ((depths <= reach).sum(axis=1) >= 2)
    is_deep = size <= _OFF_CORNERS * series[0]["cell_size"]
    if not (anywhere(mesh.comm, on_corner) or was_singular or is_deep):
        return {}

    vertices = mesh.vertices(np.arange(mesh.num_owned)).reshape(-1, mesh.dim)
    vertex = first_point(mesh.comm, vertices[np.linalg.norm(vertices - place, axis=1) <= reach])
    where = ", ".join(f"{x + 0.0:.6g}" for x in (place if vertex is None else vertex))
    caveat = f"the field is singular at ({where}), so the value grows with every refinement"
    return {"singular": True, "caveat": caveat}


def keeps_growing(series: list[Record]) -> bool:
    """Whether the last values grow as at a singularity, while the cells shrink about 64-fold."""
    last, chosen = series[-1], series[-1:]
    for entry in reversed(series):
        if len(chosen) < 4 and entry["cell_size"] >= _STEP * chosen[0]["cell_size"]:
            chosen.insert(0, entry)
    if len(chosen) < 4:
        return False

    slopes, depths = _slopes(chosen)
    growth = abs(last["value"] - chosen[-2]["value"])
    if slopes.min() <= 0 or growth < _SIGNIFICANT * max(abs(last["value"]), last["scale"]):
        return False
    coarser = next(entry for entry in series[::-1] if entry["cell_size"] > 1.5 * last["cell_size"])
    (latest,), _ = _slopes([coarser, last])
    exponents = np.diff(np.log(slopes)) / np.diff(depths)
    may_be_layer = last["cell_size"] > _BEYOND_LAYERS * series[0]["cell_size"]
    if may_be_layer and (exponents.max() > _FASTEST or np.ptp(exponents) > _SCATTER):
        return False
    return bool(exponents.min() >= _SLOWEST and latest >= (1 + _SLOWEST) * slopes[-1])


def _slopes(series: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    """The growth of the values over that of −log h, step by step, and −log h at mid-step."""
    values = np.sign(series[-1]["value"]) * np.array([entry["value"] for entry in series])
    depths = -np.log([entry["cell_size"] for entry in series])
    return np.diff(values) / np.diff(depths), (depths[1:] + depths[:-1]) / 2
