"""Convection on some sides of a diffusion problem, and the boundary term of its true error."""

import itertools
from dataclasses import replace

import numpy as np

from falsify import materials
from falsify.boxes import BOTTOM
from falsify.chance import Chance
from falsify.formulas import Formula

_KINDS = {"number": 6, "smooth": 1.5, "jump": 1.5, "glue": 0.5}


def with_convection(problem, labels, *, k, size, spares_bottom):
    """The problem, a third of the time with K∇u·n + h (u − ambient) = g on some Neumann sides.

    Args:
        problem: The problem.
        labels: Those of its case.
        k: The size of K.
        size: That of u.
        spares_bottom: Whether u has no formula on the bottom side.
    """
    box, u, chance = problem.box, problem.u, Chance(problem.box.seed)
    free = [side for side in problem.neumann if not (spares_bottom and side == BOTTOM)]
    if not free or not chance.happens(0.35):
        return problem
    neumann, robin, places = dict(problem.neumann), {}, problem.places
    kind = chance.weighted(_KINDS)
    film = materials.reaction(chance, box, kind)
    biot = chance.scale(1e-8, 1e8)
    for side in chance.sample(free, chance.randint(1, len(free))):
        biot = chance.scale(1e-8, 1e8) if chance.happens(0.3) else biot
        h, flux = k / box.length * biot * film.value, neumann[side]
        given = chance.weighted({"number": 2, "u": 1, "all": h.is_number})
        if given == "number":
            ambient = Formula.of(chance.choice((0, size * chance.between(-1, 1))))
            neumann[side] = flux + h * (u - ambient)
        elif given == "u":
            ambient = u
        else:
            ambient, neumann[side] = u + flux / h(()), Formula()
        robin[side] = h, ambient
    labels += ["convection", f"h_{kind}"]
    if "pure_neumann" in labels:
        labels[labels.index("pure_neumann")] = "no_dirichlet"
    return replace(problem, neumann=neumann, robin=robin, places=places + film.places)


def boundary_samples(problem, values, resolution):
    """Yield the cells or facets of `values`, the points, the weights times h, and u_Γ there."""
    box, corners = problem.box, values.corners
    local = list(itertools.combinations(range(corners.shape[1]), box.dim))
    facets = corners[:, local].reshape(-1, box.dim, box.dim)
    flat = box.flattened(facets) if problem.robin else facets
    for side, (h, _) in problem.robin.items():
        chosen = np.flatnonzero(box.holds(side, flat).all(axis=1))
        assert len(chosen), "u_Γ must cover every side with convection"
        for pieces, z, x, weights, _ in box.samples(facets[chosen], problem.places, resolution):
            holders = chosen[pieces] // len(local)
            yield holders, x, weights * h(x), values.at(holders, z)[0]
