"""Jumps of tangential data along a line. Such data are no trace of a field in H(curl)."""

from collections.abc import Sequence

import numpy as np

from estimators.reconstruct.tangential_data import TANGENTIAL, TangentialData
from meshes.parallel import anywhere, largest, local_size, shared_max
from meshes.tagged import TaggedMesh
from numerics.enclosures.formulas import Formulas, Role
from problems.continuity import NEGLIGIBLE

# The share of a norm that quadrature can explain, on an edge where the data are unbounded.
_QUADRATURE = 1e-3
# Points on a leaf's edges and inside it, which no symmetry of the data singles out.
_SEEDS = np.array([[0.59, 0.41, 0], [0, 0.59, 0.41], [0.41, 0, 0.59], [0.23, 0.31, 0.46]])
# Enough for Newton's method to find a triple root.
_STEPS = 100
# A jump keeps its height when the distance across it grows by this factor.
_ZOOM = 1000
_KINKS = " (curved faces meet at slight angles, so give it as H × n, with nx, ny and nz)"


def tangential_jump(mesh: TaggedMesh, data: Sequence[TangentialData], key: str) -> str | None:
    """A clause that says that the data jump, if they do. Collective."""
    if not data:
        return None
    sizes = np.concatenate([_sizes(datum) for datum in data])
    floor = max(NEGLIGIBLE * largest(mesh.comm, sizes), *(datum.rounding for datum in data))
    if anywhere(mesh.comm, _disagree_on_edges(mesh, data, floor)):
        remedy = _KINKS if mesh.curving and key == "neumann" else ""
        return f"'{key}' jumps across a boundary edge, so no solution has finite energy{remedy}"
    inside = [_jumps_at_a_switch(datum, floor) or _fails_stokes(datum, floor) for datum in data]
    if anywhere(mesh.comm, any(inside)):
        return f"'{key}' jumps inside a boundary face, so no solution has finite energy"
    return None


def _sizes(datum: TangentialData) -> np.ndarray:
    """The root mean square of the tangential part on each face."""
    projected = 2 * (datum.values.coefficients**2).sum(axis=(1, 2))
    return np.sqrt(projected + datum.values.remainder**2 / datum.faces.sizes)


def _edge_claims(datum: TangentialData) -> tuple[np.ndarray, np.ndarray]:
    """The moments and then the root mean square of d·t on each face's edges, and their margins."""
    found, root_lengths = datum.on_edges, np.linalg.norm(datum.sides, axis=2).ravel() ** 0.5
    coefficients = found.coefficients[..., 0]
    norms = np.hypot(np.linalg.norm(coefficients, axis=1), found.remainder / root_lengths)
    errors = [found.integral_error / root_lengths, found.moment_error, found.norm_error]
    margins = np.column_stack(errors).repeat([1, coefficients.shape[1] - 1, 1], axis=1)
    sampled = _QUADRATURE * norms * datum.is_singular.ravel()
    margins = margins / root_lengths[:, None] + sampled[:, None]
    return np.column_stack([coefficients, norms]), margins


def _disagree_on_edges(mesh: TaggedMesh, data: Sequence[TangentialData], floor: float) -> bool:
    """Whether the claims of some faces on an edge have no value in common. Collective."""
    values, margins = map(np.concatenate, zip(*map(_edge_claims, data), strict=True))
    edges = np.concatenate([datum.edges.ravel() for datum in data])

    def greatest(numbers: np.ndarray) -> np.ndarray:
        found = np.full((local_size(mesh.index_map(1)), values.shape[1]), -np.inf)
        np.maximum.at(found, edges, numbers)
        return shared_max(mesh.index_map(1), found)[edges]

    return bool((greatest(values - margins) + greatest(-values - margins) > 2 * floor).any())


def _fails_stokes(datum: TangentialData, floor: float) -> bool:
    """Whether ∮ d·t differs from ∫ n·curl d on a face, as it does if d jumps beside an edge."""
    lengths = np.linalg.norm(datum.sides, axis=2)  # (face, edge)
    means, margins = (claims[:, 0].reshape(-1, 3) for claims in _edge_claims(datum))
    circulation = datum.orientations * ((means * lengths) @ [1, -1, 1])
    flux = datum.curls.coefficients[:, 0, 0] * np.sqrt(2) * datum.faces.sizes
    allowed = ((margins + _ZOOM * floor) * lengths).sum(axis=1) + datum.curls.integral_error
    return bool((np.abs(circulation - flux) > allowed).any())


def _jumps_at_a_switch(datum: TangentialData, floor: float) -> bool:
    """Whether d's component along a switch differs on its two sides.

    The leaves resolve the formulas on both sides, so a point near each meets narrow features too.
    """
    leaves, crossed, formulas = (
        datum.enclosure.leaves,
        datum.enclosure.crossed,
        datum.enclosure.formulas,
    )
    if leaves is None or crossed is None or not len(crossed.pieces):
        return False
    leaves = leaves.take(np.isin(leaves.pieces, crossed.pieces))
    seeds = leaves.pieces.repeat(len(_SEEDS)), (_SEEDS @ leaves.corners).reshape(-1, 2)
    # dξ/dy, for the coordinates y along the frame
    inverses = np.linalg.inv(datum.faces.axes() @ datum.frames.mT)

    for switch in formulas.code.switches:
        faces, points, normals = _on_switch(datum, int(switch), inverses, *seeds)
        distances = datum.resolution * float(_ZOOM) ** np.arange(3)
        offsets = np.append(distances, -distances)[:, None] * (normals[:, None] @ inverses[faces])
        around = points[:, None] + offsets  # (point, side and distance, ξ)
        is_inside = _least_barycentric(around).min(axis=1) > 0
        d = formulas.values(faces[is_inside], around[is_inside])[TANGENTIAL]
        with np.errstate(invalid="ignore"):
            along = d[1] * normals[is_inside, :1] - d[0] * normals[is_inside, 1:]
            heights = np.abs(along[:, :3] - along[:, 3:])  # (point, distance)
        if (heights[:, :2] > np.maximum(2 * floor, heights[:, 1:] / 2)).any():
            return True
    return False


@np.errstate(all="ignore")
def _on_switch(
    datum: TangentialData, switch: int, inverses: np.ndarray, faces: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roots of s that Newton's method finds: faces, ξ, and unit normals in the frame."""
    s = Formulas(datum.faces)
    s.program, s.outputs = datum.enclosure.formulas.program, [switch]
    for tangents in datum.frames.swapaxes(0, 1):
        s.add_derivative(0, tangents, Role("the slope of a switch"))

    found = []
    for _ in range(_STEPS):
        values = s.values(faces, points[:, None])[..., 0].T  # (point, s and its two slopes)
        slopes = np.linalg.norm(values[:, 1:], axis=1, keepdims=True)
        normals, distances = values[:, 1:] / slopes, values[:, :1] / slopes
        points = points - distances * (normals[:, None] @ inverses[faces])[:, 0]
        is_root = np.abs(distances[:, 0]) <= _ZOOM * datum.resolution / 10
        found.append((faces[is_root], points[is_root], normals[is_root]))
        goes_on = ~is_root & (_least_barycentric(points) > -1)
        faces, points = faces[goes_on], points[goes_on]
        if not len(faces):
            break
    faces, points, normals = map(np.concatenate, zip(*found, strict=True))
    return faces, points, normals


def _least_barycentric(points: np.ndarray) -> np.ndarray:
    return np.minimum(points.min(axis=-1), 1 - points.sum(axis=-1))
