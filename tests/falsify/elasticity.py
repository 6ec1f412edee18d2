"""Elasticity problems: fixed vectors times scalar terms, a curl, or a layered field."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from falsify import materials, terms
from falsify.boxes import LEDGE, SIDES, WALL, draw_box
from falsify.curved_boxes import bent
from falsify.formulas import Formula, call, linear, slope, where
from falsify.problem import Problem, each
from falsify.quantities import Quantity, reduction
from falsify.rules import Planes

FAMILIES = (
    *terms.TRIVIAL,
    *terms.SMOOTH_FLUX,
    "solenoidal",
    "two_materials",
    *materials.INTERFACES,
)
AXES = "xyz"

_MODULI = {"number": 8, "smooth": 1, "seam": 0.5}
_RATIOS = {0.3: 4, 0.0: 1, -0.4: 1, -0.95: 0.5, 0.45: 1, 0.49: 1.5, 0.499: 1, 0.49999: 0.5}
_SUPPORTS = {"clamped": 2, "cantilever": 3, "rollers": 2, "mixed": 3, "enclosed": 0.7}
_PLACES = {"cells": 3, "stress": 3, "sides": 3, "force": 5, "plain": 0.4}


@dataclass(frozen=True, kw_only=True, eq=False)
class ElasticProblem(Problem):
    """−div σ = f with σ = λ tr ε I + 2k ε. A Dirichlet datum has "free" for a free component.

    Attributes:
        poisson: ν, which is a number on each region.
        lam: λ of the law on the mesh.
        young: E.
        model: The key of that name, if the file has it.
        pressure: By side. `neumann` has the rest of the traction.
        gives_young: Whether the file has E and ν, instead of λ and μ.
    """

    poisson: Formula
    lam: Formula
    young: Formula
    model: str | None = None
    pressure: dict
    gives_young: bool = True

    @property
    def stress(self):
        return stress(self.u, self.lam, self.k)

    @property
    def head(self):
        return {"model": self.model} if self.model else {}

    def coefficients(self, region=None):
        keys = {"young": self.young, "poisson": self.poisson}
        keys = keys if self.gives_young else {"lambda": self.lam, "mu": self.k}
        keys["source"] = self.source
        if region is None:
            return keys
        return each(lambda formula: formula.on_side(self.box.interface, region == 0), keys)

    def boundary(self):
        sections = {}
        for key in ("dirichlet", "neumann", "pressure"):
            for side, datum in getattr(self, key).items():
                sections.setdefault(SIDES[side], {})[key] = datum
        return sections

    def holds(self, side, axis):
        return side in self.dirichlet and self.dirichlet[side][axis] != "free"


def stress(u, lam, mu):
    axes = range(len(u))
    volume = lam * sum(u[i].diff(i) for i in axes)
    return [[mu * (u[i].diff(j) + u[j].diff(i)) + (i == j) * volume for j in axes] for i in axes]


def draw(chance, family, labels, *, dim, is_curved=False):
    """A problem of a family."""
    box = _draw_box(chance, dim, labels, may_be_stretched=dim == 2 or not is_curved)
    # Cells that are bent much are refined first, which takes time.
    box = bent(chance, box, labels, mild=12) if is_curved else box
    size, unit = (chance.scale(1e-6, 1e11) if "units" in labels else 1.0 for _ in range(2))
    model = chance.choice((None, "plane_strain", "plane_stress")) if dim == 2 else None
    kind = family if family in materials.INTERFACES else chance.weighted(_MODULI)
    kind = "regions" if family == "two_materials" else kind
    material = materials.material(chance, box, kind)

    ratios = [chance.weighted(_RATIOS) for _ in range(2 if family == "two_materials" else 1)]
    if model == "plane_stress" and ratios[0] > 0.499:
        ratios[0] = 0.5
    mu = unit * material.value
    across = 1 if model == "plane_stress" else 2
    lam, young = (
        _by_region(box, mu, [of(nu) for nu in ratios])
        for of in (lambda nu: 2 * nu / (1 - across * nu), lambda nu: 2 * (1 + nu))
    )
    supports = chance.weighted(_SUPPORTS)
    held = _held(chance, dim, supports)
    visible, hidden, places = _displacement(chance, family, box, material, (lam, mu), list(held))
    if chance.happens(0.25):
        visible = [a + b for a, b in zip(visible, _rigid_motion(chance, box), strict=True)]
        labels.append("offset")
    visible = [size * part for part in visible]
    u = [a + size * b for a, b in zip(visible, hidden, strict=True)]

    sides = list(range(2 * dim))
    if len(box.lines[1]) > 2 and chance.happens(0.25):
        box, sides = replace(box, has_notch=True, is_notch_square=True), [*sides, WALL, LEDGE]
        labels.append("square_notch")
    sigma, neumann, pressure = stress(u, lam, mu), {}, {}
    for side in (side for side in sides if len(held.get(side, ())) < dim):
        rows = sigma
        if chance.happens(0.3):
            wave = call("cos", box.linear(2 * chance.direction(dim), 0.3))
            pressure[side] = P = size * unit / box.length * chance.choice((Formula.of(0.7), wave))
            rows = [
                [entry + (i == j) * P for j, entry in enumerate(r)] for i, r in enumerate(sigma)
            ]
        neumann[side] = [box.outward(side, row) for row in rows]
        if side >= WALL:
            neumann[side] = [g.on_side(box.interface, side == WALL) for g in neumann[side]]
        for axis in held.get(side, ()):
            neumann[side][axis] = Formula()

    labels += [f"mu_{kind}", f"nu={ratios[0]}", supports, *[model] * bool(model)]
    labels += ["pressure"] * bool(pressure)
    return ElasticProblem(
        equation="lame",
        box=box,
        u=u,
        k=mu,
        d=Formula(),
        source=[-sum(entry.diff(j) for j, entry in enumerate(row)) for row in sigma],
        dirichlet={
            side: [visible[i] if i in axes else "free" for i in range(dim)]
            for side, axes in held.items()
        },
        neumann=neumann,
        places=(*places, *material.places),
        by_region=kind == "regions",
        poisson=_by_region(box, Formula.of(1), ratios),
        lam=lam,
        young=young,
        model=model,
        pressure=pressure,
        gives_young=model == "plane_stress" or chance.happens(0.7),
    )


def draw_quantity(chance, problem, name):
    """A quantity of an elasticity problem."""
    box, place = problem.box, chance.weighted(_PLACES)
    axis, other = (chance.randrange(box.dim) for _ in range(2))
    keys = {"field": f"u_{AXES[axis]}"} | reduction(chance, box)
    if place == "plain":
        keys = {"kind": "plain", "field": "stress_xx", "reduction": "mean", "sides": (0,)}
    elif place in ("cells", "stress"):
        keys |= {"kind": "u over_cells", "regions": chance.choice([(0,), (1,), (0, 1)])}
        if place == "stress":
            pair = "zz" if chance.happens(0.2) else AXES[axis] + AXES[other]
            keys |= {"kind": "stress over_cells", "field": f"stress_{pair}"}
    else:
        sides = sorted(map(int, set(box.boundary.sides)))
        held = [side for side in sides if problem.holds(side, axis)]
        side = chance.choice(held if place == "force" and chance.happens(0.8) else sides)
        where = "over_support" if side in held else "over_free"
        keys |= {"kind": f"u {where}", "sides": (side,)}
        if place == "force":
            keys |= {"kind": f"force {where}", "field": f"force_{AXES[axis]}"}
        neighbours = [each for each in held if each // 2 != side // 2]
        if place == "force" and side in held and neighbours:
            weight = terms.cutoff(box, neighbours) * (keys.get("weight") or 1)
            faded = {"kind": "force over_faded_support", "reduction": "integral", "weight": weight}
            keys |= faded if chance.happens(0.6) else {"sides": tuple(held)}
    return Quantity(name=name, **keys)


def _draw_box(chance, dim, labels, may_be_stretched):
    """Stretched tetrahedra, once bent, would need more refinement than a case can afford."""
    while True:
        box = draw_box(chance, dim, own := [])
        if may_be_stretched or not {"thin", "graded"} & set(own):
            labels += own
            return box


def _by_region(box, formula, factors):
    if len(factors) == 1:
        return factors[0] * formula
    t = box.interface
    return where(
        t, 0, factors[0] * formula.on_side(t, True), factors[1] * formula.on_side(t, False)
    )


def _held(chance, dim, supports):
    """The components that each side prescribes."""
    axes = tuple(range(dim))
    match supports:
        case "clamped":
            return dict.fromkeys(range(2 * dim), axes)
        case "cantilever":
            return {0: axes}
        case "rollers":
            return {2 * axis: (axis,) for axis in axes}
        case "enclosed":
            return {side: (side // 2,) for side in range(2 * dim)}
    some = {side: tuple(a for a in axes if chance.happens(0.4)) for side in range(2 * dim)}
    return {side: own for side, own in some.items() if own} | {chance.randrange(2 * dim): axes}


def _displacement(chance, family, box, material, moduli, held):
    """The part of u that Dirichlet data show, a part that vanishes on their sides, and places."""
    dim, none = box.dim, [Formula()] * box.dim
    direction = chance.direction(dim)
    if family == "two_materials":
        return _bonded(chance, box, *moduli), none, (Planes(box.interface),)
    if material.xi:
        return [a * (material.xi + material.xi * material.xi) for a in direction], none, ()
    if family == "solenoidal":
        # The curl of a smooth term has no pressure, however stiff the material is.
        term = chance.choice((terms.polynomial, terms.wave, terms.spot))(chance, box)
        curl = [term.value.diff(1), -term.value.diff(0), Formula()][:dim]
        return [box.length * part for part in curl], none, term.places
    term = (terms.TRIVIAL | terms.SMOOTH_FLUX)[family](chance, box)
    if family in terms.SMOOTH_FLUX and (term.is_local or chance.happens(0.6)):
        cutoff = 1 if term.is_local else terms.cutoff(box, held)
        return none, [a * cutoff * term.value for a in direction], term.places
    return [a * term.value for a in direction], none, term.places


def _bonded(chance, box, lam, mu):
    """t a + t² b. On each side of a flat interface t = 0, a gives one traction there."""
    t, dim = box.interface, box.dim
    ripple = call("sin", box.linear(3 * chance.direction(dim), 0.3))
    bending = [b * t * t * ripple for b in chance.direction(dim)]
    if box.is_curved:
        return bending
    normal = slope(t, dim) / np.linalg.norm(slope(t, dim))
    traction, slopes = chance.direction(dim), []
    for is_below in (True, False):
        own_lam, own_mu = (own.on_side(t, is_below)(()) for own in (lam, mu))
        acoustic = own_mu * np.eye(dim) + (own_lam + own_mu) * np.outer(normal, normal)
        slopes.append(np.linalg.solve(acoustic, traction))
    slopes = np.array(slopes) / np.abs(slopes).max()
    return [where(t, 0, a * t, b * t) + rest for a, b, rest in zip(*slopes, bending, strict=True)]


def _rigid_motion(chance, box):
    dim, centre = box.dim, box.point(np.full(box.dim, 0.4))
    motion = [Formula.of(chance.between(200, 400)) for _ in range(dim)]
    x = [linear(unit / box.length, centre) for unit in np.eye(dim)]
    for i, j in itertools.combinations(range(dim), 2):
        angle = chance.between(-30, 30)
        motion[i], motion[j] = motion[i] - angle * x[j], motion[j] + angle * x[i]
    return motion
