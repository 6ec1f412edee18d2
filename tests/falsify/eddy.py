"""Eddy current problems: a fixed vector times a scalar term, a gradient, or a layered field."""

import numpy as np

from falsify import materials, terms
from falsify.boxes import draw_box
from falsify.curved_boxes import bent
from falsify.formulas import Formula, call, grouped, power, slope, where
from falsify.problem import Problem
from falsify.rules import Planes

FAMILIES = (*terms.SMOOTH_FLUX, "gradient", *materials.INTERFACES)

_PERMEABILITIES = {"number": 4, "smooth": 1}
_CONDUCTIVITIES = {"number": 8, "regions": 2, "smooth": 1, "jump": 1, "glue": 1}


def draw(chance, family, labels, *, is_curved=False):
    """A problem of a family."""
    box = draw_box(chance, 3, labels)
    box = bent(chance, box, labels) if is_curved else box
    size, unit = (chance.scale(1e-6, 1e6) if "units" in labels else 1.0 for _ in range(2))
    held = chance.choices([range(6), [0], [0, 1, 2, 3], []], [4, 1, 1, 1])[0]
    kind = family if family in materials.INTERFACES else chance.weighted(_PERMEABILITIES)
    conducts = chance.weighted(_CONDUCTIVITIES)
    # ν is 1/μ.
    nu, sigma = (materials.material(chance, box, name) for name in (kind, conducts))
    direction, is_hidden, places = size * chance.direction(3), False, ()
    if nu.xi:
        # u = U(ξ) a has the continuous H = U′(ξ) ∇t × a, up to a factor.
        if not is_curved:
            normal = slope(nu.t, 3)
            direction = np.cross(direction, normal / np.linalg.norm(normal))
        u = [a * (nu.xi + nu.xi * nu.xi) for a in direction]
    elif family == "gradient":
        # u = ∇φ for a φ with a kink. Its normal part jumps, and it has no curl.
        t, is_hidden = terms.across(chance, box, chance.between(0.5, 1)), True
        phi = size * box.length * terms.cutoff(box, held) * call("abs", t)
        u, places = [phi.diff(axis) for axis in range(3)], (Planes(t),)
    else:
        term = terms.SMOOTH_FLUX[family](chance, box)
        is_hidden, places = term.is_local or chance.happens(0.5), term.places
        cutoff = terms.cutoff(box, held) if is_hidden and not term.is_local else 1
        u = [a * cutoff * term.value for a in direction]

    # H = μ⁻¹curl u,   f = curl H + σ u,   g = H × n
    d = chance.scale(1e-4, 1e4) / (unit * box.length**2) * sigma.value
    H = [nu.value / unit * part for part in curl(u)]
    source = [part + d * own for part, own in zip(curl(H), u, strict=True)]
    H = list(map(grouped, H)) if is_curved else H
    labels += [f"mu_{kind}", f"sigma_{conducts}"]
    return Problem(
        equation="eddy",
        box=box,
        u=u,
        k=unit * _inverse(nu.value),
        d=d,
        source=source,
        dirichlet=dict.fromkeys(held, [Formula()] * 3 if is_hidden else u),
        neumann={side: _cross(H, box.normal(side)) for side in range(6) if side not in held},
        places=(*places, *nu.places, *sigma.places),
        by_region="regions" in (kind, conducts),
    )


def curl(v):
    return [v[i - 1].diff((i + 1) % 3) - v[i - 2].diff((i + 2) % 3) for i in range(3)]


def _cross(v, n):
    return [v[i - 2] * n[i - 1] - v[i - 1] * n[i - 2] for i in range(3)]


def _inverse(k):
    """1/k. That of a step is a step, so that it can be decided on each region."""
    if k.is_number:
        return Formula.of(1 / k(()))
    ((atom,),) = k.terms
    if atom.name != "where":
        return power(k, -1)
    return where(*atom.arguments[:2], *map(_inverse, atom.arguments[2:]))
