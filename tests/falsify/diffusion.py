"""Diffusion problems: u = size (offset + a family's term + a further term), and data to match."""

from dataclasses import replace

import numpy as np

from falsify import materials, terms
from falsify.boxes import BOTTOM, LEDGE, NOTCH, WALL, draw_box
from falsify.convection import with_convection
from falsify.curved_boxes import bent
from falsify.formulas import Formula, call, dot, linear, slope, where
from falsify.problem import Problem
from falsify.rules import Planes

FAMILIES = (*terms.TRIVIAL, *terms.SMOOTH_FLUX, *terms.POTENTIALS, *materials.INTERFACES)
# The Crouzeix–Raviart survey takes a K that is constant on each region.
PLAIN_FAMILIES = tuple(name for name in FAMILIES if name not in ("jump", "glue"))
CURVED_FAMILIES = tuple(name for name in FAMILIES if name not in terms.PLANAR_ONLY)

_DIFFUSIONS = {"number": 8, "smooth": 1, "seam": 1}
_REACTIONS = {"": 12, "number": 5, "regions": 1, "smooth": 1, "jump": 1, "glue": 0.5}


def draw(chance, family, labels, *, dim, has_quads=False, is_plain=False, is_curved=False):
    """A problem of a family. A plain one has scalar K, no reaction and only Dirichlet data."""
    is_potential = family in terms.POTENTIALS
    box = draw_box(chance, dim, labels, has_quads=has_quads, may_be_thin=not is_potential)
    box = bent(chance, box, labels) if is_curved else box
    size, unit = (chance.scale(1e-6, 1e6) if "units" in labels else 1.0 for _ in range(2))
    size *= chance.between(0.5, 2)
    tensor = None
    if not (is_plain or is_potential) and chance.happens(0.2):
        tensor = materials.tensor(chance, dim)
        labels.append("tensor")
    matrix = np.eye(dim) if tensor is None else tensor

    kind = "number" if is_plain or is_potential else chance.weighted(_DIFFUSIONS)
    kind = family if family in materials.INTERFACES else kind
    material = materials.material(chance, box, kind)
    if material.xi:
        term = _layered(chance, box, material, matrix)
    else:
        term = (terms.TRIVIAL | terms.SMOOTH_FLUX | terms.POTENTIALS)[family](chance, box)
    held = list(range(2 * dim)) if is_plain else _held_sides(chance, dim, term)

    # What is hidden vanishes on Γ_D, and so adds no shape of Dirichlet formula to compile.
    hidden = []
    if family in terms.SMOOTH_FLUX and (term.is_local or chance.happens(0.35)):
        term, hidden = terms.Term(Formula()), [term]
    if dim == 2 and not material.xi and family not in terms.TRIVIAL and chance.happens(0.25):
        name = chance.choice(list(terms.SMOOTH_FLUX))
        hidden.append(terms.SMOOTH_FLUX[name](chance, box))
        labels.append(f"with_{name}")
    rest = Formula()
    for part in hidden:
        cutoff = 1 if part.is_local else terms.cutoff(box, held)
        rest += size * chance.scale(0.03, 3) * cutoff * part.value

    offset = chance.between(-1, 1) if term.value or not hidden else 0
    if chance.happens(0.2 if term.value or hidden else 0.7):
        offset = chance.between(200, 400)
        labels.append("offset")
    visible = size * (offset + term.value)
    u, k = visible + rest, unit * material.value

    reacts = "" if is_plain else chance.weighted(_REACTIONS | ({} if held else {"number": 15}))
    reaction = materials.reaction(chance, box, reacts) if reacts else materials.Material(Formula())
    d = unit / box.length**2 * chance.scale(1e-8, 1e6) * reaction.value

    # f = −div(K∇u) + d u,   g = K∇u·n
    def flux(v):
        return [k * dot(row, [v.diff(axis) for axis in range(dim)]) for row in matrix]

    whole, of_rest = flux(u), flux(rest)
    source = d * u - sum(part.diff(i) for i, part in enumerate(of_rest if is_potential else whole))
    if is_potential:
        source += size * k * term.load
    neumann = {side: box.outward(side, whole) for side in range(2 * dim) if side not in held}
    if term.outflow and BOTTOM in neumann:
        neumann[BOTTOM] = size * k * term.outflow + box.outward(BOTTOM, of_rest)
    dirichlet = dict.fromkeys(held, visible)
    is_upright = not (box.matrix[0, 1] or is_curved)
    may_be_notched = not (hidden or is_curved) and len(held) == 2 * dim and len(box.lines[1]) > 2
    if set(held) <= {0, 1} and is_upright and not any(map(visible.diff, range(1, dim))):
        dirichlet = {side: Formula.of(visible(box.point([side] * dim))) for side in held}
    elif may_be_notched and chance.happens(0.3):
        box, dirichlet[NOTCH] = replace(box, has_notch=True), visible
        labels.append("notch")
    if term.trace:
        dirichlet[BOTTOM] = size * (offset + term.trace)

    labels += [f"k_{kind}", *[f"d_{reacts}"] * bool(reacts), *["pure_neumann"] * (not held)]
    problem = Problem(
        equation="poisson",
        box=box,
        u=u,
        k=k,
        tensor=tensor,
        d=d,
        source=source,
        dirichlet=dirichlet,
        neumann=neumann,
        places=sum((part.places for part in (term, *hidden, material, reaction)), ()),
        by_region="regions" in (kind, reacts),
    )
    return with_convection(problem, labels, k=unit, size=size, spares_bottom=bool(term.outflow))


def with_formula_region(chance, problem, labels):
    """The problem, now and then with a K that is a number in region a and a formula in b."""
    is_possible = {"k_number", "k_regions"} & set(labels) and labels[0] not in terms.POTENTIALS
    if not is_possible or not chance.happens(0.15):
        return problem
    box, t = problem.box, problem.box.interface
    gain = where(t, 0, 0, chance.scale(1, 1e3) * t * t)
    more = [gain * part for part in problem.flux]
    labels.append("k_half_smooth")
    return replace(
        problem,
        k=problem.k * (1 + gain),
        source=problem.source + sum(part.diff(axis) for axis, part in enumerate(more)),
        neumann={side: g - box.outward(side, more) for side, g in problem.neumann.items()},
        places=(*problem.places, Planes(t)),
        by_region=True,
    )


def with_square_notch(chance, problem, labels):
    """The problem, now and then with a re-entrant corner that has Neumann data or convection."""
    if problem.box.has_notch or len(problem.box.lines[1]) < 3 or not chance.happens(0.3):
        return problem
    box = replace(problem.box, has_notch=True, is_notch_square=True)
    neumann, robin = dict(problem.neumann), dict(problem.robin)
    for side in (WALL, LEDGE):
        neumann[side] = -box.outward(side, problem.flux).on_side(box.interface, side == WALL)
        if problem.robin and chance.happens(0.6):
            h, _ = chance.choice(list(problem.robin.values()))
            robin[side], neumann[side] = (h, Formula()), neumann[side] + h * problem.u
    labels.append("square_notch")
    return replace(problem, box=box, neumann=neumann, robin=robin)


def _held_sides(chance, dim, term):
    """The sides with Dirichlet data."""
    some = [side for side in range(2 * dim) if chance.happens(0.5)]
    held = set(chance.choices([range(2 * dim), [0], [0, 1], some, []], [3, 1.5, 1.5, 3, 1])[0])
    if term.trace:
        held.add(BOTTOM)
    if term.outflow:
        held.discard(BOTTOM)
    return sorted(held)


def _layered(chance, box, material, matrix):
    """ξ, or ξ + (ξ² + c) sin τ for a linear τ with ∇τ · A∇t = 0. Its normal flux is continuous."""
    if chance.happens(0.5):
        return terms.Term(material.xi)
    if box.is_curved and material.t is box.interface:
        # There is no such τ for a curved interface, but with c = 0 any will do.
        ripple = call("sin", box.linear(3 * chance.direction(box.dim), 0.3))
        return terms.Term(material.xi + material.xi * material.xi * ripple)
    normal, inverse = slope(material.t, box.dim), np.linalg.inv(box.matrix)
    tangent, conormal = chance.direction(box.dim) @ inverse, matrix @ normal
    tangent -= tangent @ conormal / (normal @ conormal) * normal
    tangent *= chance.between(1, 4) / np.linalg.norm(tangent @ box.matrix)
    ripple = call("sin", linear(tangent, box.point(chance.vector(box.dim, 0, 1))))
    return terms.Term(material.xi + (material.xi * material.xi + chance.scale(1e-3, 1)) * ripple)
