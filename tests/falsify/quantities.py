"""The quantities that a case asks for, and their text in the problem file."""

from dataclasses import dataclass

from falsify import materials, points, terms
from falsify.boxes import NOTCH, REGIONS, SIDES
from falsify.formulas import Formula

_PLACES = {"point": 8, "cells": 3, "flux": 2.5, "sides": 2.5, "outflow": 5, "plain": 0.4}
_WEIGHTS = {"": 5, "number": 1, "affine": 2, "term": 2, "step": 1}


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """One number. It has a point, or sides, or else regions.

    Attributes:
        name: Its name in the file.
        kind: Its row in the report. Each word is a label.
        reduction: integral, mean, maximum or value.
        field: u, flux_x, ..., or outflow.
        regions: Their numbers.
        sides: The same. Several make a group of the mesh file, with the quantity's name.
        point: Its coordinates.
        weight: The factor in an integral, if there is one.
        places: Where the weight is rough.
    """

    name: str
    kind: str
    reduction: str
    field: str = "u"
    regions: tuple = (0, 1)
    sides: tuple = ()
    point: tuple | None = None
    weight: Formula | None = None
    places: tuple = ()

    @property
    def keys(self):
        keys = {self.reduction: self.field}
        if self.point:
            keys["at"] = list(self.point)
        elif self.sides:
            keys["over"] = self.name if len(self.sides) > 1 else SIDES[self.sides[0]]
        elif len(self.regions) == 1:
            keys["over"] = REGIONS[self.regions[0]]
        return keys | ({"weight": self.weight} if self.weight else {})


def draw(chance, problem, name):
    """A quantity of a diffusion problem."""
    box, place = problem.box, chance.weighted(_PLACES)
    flux = f"flux_{chance.choice('xyz'[: box.dim])}"
    if place == "point":
        kind, point = points.draw(chance, problem)
        keys = {"kind": f"value at_{kind}", "reduction": "value", "point": tuple(point.tolist())}
    elif place == "plain":
        point = tuple(points.draw(chance, problem)[1].tolist())
        keys = {"kind": "plain", "field": flux} | chance.choice(
            [
                {"reduction": "maximum", "field": chance.choice(("u", flux))},
                {"reduction": "value", "point": point},
                {"reduction": "mean", "sides": (0,)},
            ]
        )
    elif place in ("cells", "flux"):
        regions = chance.choice([(0,), (1,), (0, 1)])
        kind = (
            f"{'u' if place == 'cells' else 'flux'} over_{('region', 'domain')[len(regions) - 1]}"
        )
        keys = {"kind": kind, "field": "u" if place == "cells" else flux, "regions": regions}
        keys |= reduction(chance, box)
    else:
        side = int(chance.choice(sorted(set(box.boundary.sides))))
        field = "u" if place == "sides" else "outflow"
        kind = f"{field} over_{points.condition(problem, side)}"
        keys = {"kind": kind, "field": field, "sides": (side,)} | reduction(chance, box)
        if field == "outflow" and side in problem.dirichlet:
            keys |= _part_of_dirichlet(chance, problem, side, keys.get("weight"))
        elif chance.happens(0.15):
            sides = chance.sample(sorted(map(int, set(box.boundary.sides))), 2)
            keys |= {"kind": f"{field} over_two_sides", "sides": tuple(sides)}
    return Quantity(name=name, **keys)


def reduction(chance, box):
    """A mean, or an integral with or without a weight."""
    if chance.happens(0.3):
        return {"reduction": "mean"}
    match chance.weighted(_WEIGHTS):
        case "":
            return {"reduction": "integral"}
        case "number":
            weight = terms.Term(Formula.of(chance.choice((-1, 1)) * chance.scale(1e-6, 1e6)))
        case "affine":
            weight = terms.affine(chance, box)
        case "term":
            weight = chance.choice(list(terms.SMOOTH_FLUX.values()))(chance, box)
        case "step":
            weight = materials.reaction(chance, box, chance.choice(("jump", "glue")))
    return {"reduction": "integral", "weight": weight.value, "places": weight.places}


def _part_of_dirichlet(chance, problem, side, weight):
    """All of Γ_D, or a side of it, mostly with a weight that vanishes where it meets the rest."""
    held = tuple(sorted(problem.dirichlet))
    if len(held) == 1 or side == NOTCH or chance.happens(0.35):
        return {"kind": "outflow over_all_dirichlet", "sides": held}
    neighbours = [other for other in held if other // 2 != side // 2]
    if not neighbours:
        return {"kind": "outflow over_separate_dirichlet"}
    if NOTCH in held or chance.happens(0.15):
        return {"kind": "outflow over_touching_dirichlet"}
    weight = terms.cutoff(problem.box, neighbours) * (weight or 1)
    return {"kind": "outflow over_faded_dirichlet", "reduction": "integral", "weight": weight}
