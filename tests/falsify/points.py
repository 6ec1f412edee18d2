"""The points at which a value is asked for, by what is special about them."""

import numpy as np
from scipy.optimize import least_squares

from falsify.boxes import NOTCH
from falsify.formulas import slope
from falsify.rules import Spot

_KINDS = {
    **{"inside": 3, "vertex": 2, "facet": 1.5, "feature": 2, "side": 5, "corner": 2},
    **{"reentrant": 6, "interface": 2, "near_side": 3, "near_interface": 1.5, "near_vertex": 1},
}


def draw(chance, problem):
    """A kind of point, and such a point of the closed domain."""
    kind, point = _on_flat_box(chance, problem)
    return kind, problem.box.moved(point)


def _on_flat_box(chance, problem):
    kind, box = chance.weighted(_KINDS), problem.box
    points, cells, _ = box.mesh
    cell = points[chance.choice(cells)]
    match kind.removeprefix("near_"):
        case "inside":
            return kind, _among(chance, cell)
        case "feature":
            point = _at_feature(chance, problem)
            return _on_flat_box(chance, problem) if point is None else (kind, point)
        case "vertex":
            point = chance.choice(cell)
        case "facet":
            point = _among(chance, cell[: chance.randint(2, box.dim)])
        case "side":
            facet = chance.randrange(len(box.boundary.sides))
            corners = points[box.boundary.vertices[facet]]
            point = _among(chance, corners[: chance.choice((1, box.dim, box.dim))])
            cell = points[cells[box.boundary.cells[facet]]]
            kind = kind.replace("side", condition(problem, box.boundary.sides[facet]))
        case "corner":
            point = box.point([0, *(chance.randint(0, 1) for _ in range(box.dim - 1))])
        case "reentrant" if box.has_notch:
            on_edge = [box.boundary.vertices[box.boundary.sides >= NOTCH].ravel()]
            corners = _on_interface(box, points[np.unique(on_edge)])
            heights = box.preimage(corners)[:, 1]
            corners = corners[heights < 1 - 1e-8]
            point = _among(chance, corners[: chance.randint(1, 1 + box.is_notch_square)])
        case "interface" if len(corners := _on_interface(box, cell)):
            point = _among(chance, corners[: chance.randint(1, len(corners))])
        case _:
            return _on_flat_box(chance, problem)
    if kind.startswith("near_"):
        point = point + chance.scale(1e-13, 0.1) * (_among(chance, cell) - point)
    return kind, point


def condition(problem, side):
    if side in problem.dirichlet:
        return "dirichlet"
    return "robin" if side in problem.robin else "neumann"


def _among(chance, corners):
    """A convex combination, with the coordinates that all corners share kept exactly."""
    shares = chance.vector(len(corners), 0.05, 1)
    return corners[0] + shares / shares.sum() @ (corners - corners[0])


def _on_interface(box, points):
    return points[np.abs(box.along(0, box.middle)(points.T)) < 1e-8]


def _at_feature(chance, problem):
    """A point within about a width of a rough place, if that is in the domain."""
    if not problem.places:
        return None
    box, place = problem.box, chance.choice(problem.places)
    formulas = place.t if isinstance(place, Spot) else [place.t]
    start = box.point(chance.vector(box.dim, 0.1, 0.9))
    aims = [chance.choice((0, chance.between(-1.5, 1.5))) for _ in formulas]

    def gaps(x):
        return [aim - t(x) for aim, t in zip(aims, formulas, strict=True)]

    if box.is_curved:
        found = least_squares(lambda s: gaps(box.moved(box.point(s))), box.preimage(start))
        point = box.point(found.x)
    else:
        point = start + np.linalg.pinv([slope(t, box.dim) for t in formulas]) @ gaps(start)
    s = box.preimage(point)
    is_clear = not box.has_notch or s[0] < box.middle
    return point if is_clear and s.min() > 1e-8 and s.max() < 1 - 1e-8 else None
