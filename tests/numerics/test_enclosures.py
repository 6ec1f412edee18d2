"""Enclosures hold what they claim, for random formulas and for narrow features."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special
from support import WORLD, on_ranks, unit_box

from meshes.domains import coarse_mesh, grid
from meshes.errors import InputError
from meshes.parallel import total
from numerics.enclosures import simplices
from numerics.enclosures.definite import Definite
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.operations import Op, apply, multiply
from numerics.enclosures.pieces import Pieces
from numerics.forms import evaluate
from numerics.projection import project_polynomial
from numerics.spaces import element, interpolate, polynomials, space
from problems.expression import parse
from problems.fields import on_mesh

FUNCTIONS = {
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.ATAN: np.atan,
    Op.TANH: np.tanh,
    Op.ERF: special.erf,
}


def random_box(rng):
    """A box, and complex points in it that include its corners."""
    low, width, height = rng.normal() * 3, *10 ** rng.uniform(-2, 0.7, 2)
    height *= rng.random() < 0.8
    x, y = np.meshgrid(np.linspace(low, low + width, 21), np.linspace(-height, height, 21))
    return (low, low + width, height), (x + 1j * y).ravel()


def assert_inside(values, box):
    slack = 1e-12 * np.abs(values).max()
    assert box[0] - slack <= values.real.min() and values.real.max() <= box[1] + slack
    assert np.abs(values.imag).max() <= box[2] + slack


@pytest.mark.parametrize(
    ("op", "exponent"),
    [
        *((op, 0) for op in FUNCTIONS),
        *((Op.POWER, n) for n in (2, 3, 6, -1, -2, -3, 0.5, 1.5, -0.3)),
    ],
)
def test_a_box_holds_the_image_of_a_box(op, exponent):
    rng, finite = np.random.default_rng(0), 0
    for box, z in (random_box(rng) for _ in range(400)):
        if box[0] > 0 or (op != Op.LOG and exponent % 1 == 0):
            image = apply(int(op), float(exponent), box)
            assert_inside(z**exponent if op == Op.POWER else FUNCTIONS[op](z), image)
            finite += np.isfinite(image).all()
    assert finite > 100


def test_a_box_holds_the_products_of_two_boxes():
    rng = np.random.default_rng(1)
    for (a, z), (b, w) in ((random_box(rng), random_box(rng)) for _ in range(100)):
        assert_inside(np.outer(z[::4], w[::4]), multiply(a, b))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_cut_fills_the_simplex_and_keeps_the_sign(dim):
    rng = np.random.default_rng(dim)
    corners, slope = rng.normal(size=(50, dim + 1, dim)), rng.normal(size=dim)
    sizes = np.zeros(50)
    for side in (slope, -slope):
        parts, parents = simplices.positive_part(corners, corners @ side)
        assert (parts @ side).min() > -1e-14
        np.add.at(sizes, parents, simplices.shares(parts))
    assert sizes == pytest.approx(simplices.shares(corners))


def enclosed(mesh, datum, degree=8):
    if isinstance(datum, str):
        datum = on_mesh(parse(datum, "source", "xyz"[: mesh.dim]), mesh)
    formulas = Formulas(Pieces.of_cells(mesh))
    formulas.add(datum, Role("f"))
    return Enclosure(formulas, degree)


def integral(enclosure):
    found, pieces = moments(enclosure, [[Term(0)]], 0), enclosure.pieces
    value = found.coefficients[:, 0, 0] * np.sqrt(pieces.sizes * pieces.scales)
    return total(WORLD, value), total(WORLD, found.integral_error)


def random_formula(rng, depth):
    if depth == 0:
        a, b, c = rng.normal(size=3).round(2)
        return rng.choice([f"({a} * x + {b} * y + {c})", "x", "y", f"(x - {abs(a) % 1})"])
    shapes = """A+B A*B A/(2+sin(B)) sin(3*A) cos(A) exp(-A^2) tanh(5*A) atan(A) erf(A) abs(A) A^3
        sqrt(abs(A)) log(1+A^2) min(A,B) max(A,B) where(A<B,A,1) sign(A) hypot(A,B) atan2(A,B)
        asin(sin(A)/2) cosh(sin(A)) (2+cos(A))^sin(B) (A>0)*(B>0)"""
    first, second = (f"({random_formula(rng, depth - 1)})" for _ in range(2))
    return rng.choice(shapes.split()).replace("A", first).replace("B", second)


def test_random_formulas_keep_to_their_ranges_and_are_as_near_to_polynomials_as_claimed():
    rng, mesh, analytic = np.random.default_rng(2), unit_box(2, 2), 0
    pieces = Pieces.of_cells(mesh)
    for _ in range(150):
        formula = parse(random_formula(rng, rng.integers(1, 4)), "f", "xy")
        formulas = Formulas(pieces)
        formulas.add(on_mesh(formula, mesh), Role("f"))
        which = rng.integers(len(pieces), size=6)
        centres = rng.dirichlet([1, 1, 1], (6, 1))[..., 1:]
        corners = centres + 10 ** rng.uniform(-1.5, 0, (6, 1, 1)) * (np.eye(3, 2) - centres)
        found = formulas.bounds(which, corners, 4)

        # On a segment, no polynomial of degree n is nearer than the alternating mean of the values
        # at the extrema of the next Chebyshev polynomial (de la Vallée Poussin).
        start, end = rng.dirichlet([0.3] * 3, (2, 6, 1)) @ corners
        for n in range(5):
            t = (1 + np.cos(np.pi * np.arange(n + 2) / (n + 1)))[:, None] / 2
            points = start + t * (end - start)
            x = pieces.place(which, points)
            values = formula.at(x, pieces.corners[which].mean(axis=1)[:, None], 0 * x)
            assert formulas.values(which, points)[0] == pytest.approx(values, rel=1e-7, abs=1e-7)
            assert (found.ranges[:, 0, :1] - 1e-9 <= values).all()
            assert (values <= found.ranges[:, 0, 1:] + 1e-9).all()
            weights = (-1.0) ** np.arange(n + 2) * np.r_[0.5, np.ones(n), 0.5] / (n + 1)
            assert (np.abs(values @ weights) <= found.errors[:, 0, n] + 1e-11).all()
        analytic += (found.errors[:, 0, 4] < 0.1 * found.errors[:, 0, 0]).sum()
    assert analytic > 300


GAUSSIAN = "exp(-(hypot(x - 0.37, y - 0.61) / 0.002)^2) / 0.002^2"


@pytest.mark.parametrize(
    ("dim", "text", "exact", "within"),
    [
        (2, "where(x + 2 * y < 0.3, 1, 0)", 0.0225, 0),
        (2, "(abs(x - 0.4) < 1e-6 and abs(y - 0.3) < 1e-3) / 4e-9", 1, 0),
        (2, GAUSSIAN, math.pi, 1e-4),
        (2, "where(hypot(x - 0.37, y - 0.61) < 0.01, 1e4, 0)", math.pi, 1e-2),
        (2, "1e4 * (1 + y) / cosh((x - 0.3) / 1e-4)^2", 3, 3e-4),
        (2, "1e3 * exp(-((x + y - 0.7) / 1e-3)^2)", 0.7 * math.pi**0.5, 1e-4),
        (2, "sqrt(x)", 2 / 3, 1e-5),
        (3, "where(x + y + z < 0.3, 1, 0)", 0.0045, 0),
        (3, "1e4 * exp(-((x - 0.3) / 1e-4)^2)", math.pi**0.5, 1e-3),
        (3, "where(hypot(x - 0.37, y - 0.61, z - 0.4) < 0.1, 1e3, 0)", 4 * math.pi / 3, 0.2),
    ],
)
def test_narrow_features_are_found_and_integrated(dim, text, exact, within):
    value, uncertainty = integral(enclosed(unit_box(dim, 2), text))
    assert abs(value - exact) <= uncertainty + 1e-9
    assert uncertainty <= within * exact


def test_parallelograms_are_subdivided_too():
    points, cells = grid((0, 0), (1, 1), 1 / 2, rectangles=True)
    mesh = coarse_mesh(WORLD, points @ [[1, 0], [0.2, 1]], cells)
    value, uncertainty = integral(enclosed(mesh, GAUSSIAN, 16))
    assert abs(value - math.pi) <= uncertainty < 1e-3


@pytest.mark.parametrize("n", [24, 61])
def test_boxes_claim_no_less_than_the_distance_from_the_projection(n):
    enclosure = enclosed(unit_box(2, n), "exp(x * y) / (2 + sin(3 * x))")
    whole = [block for block in enclosure.blocks() if block.is_whole]
    assert len(np.unique(whole[0].errors, axis=0)) < 0.8 * len(whole[0].pieces)  # boxes are in use
    for degree in range(4):
        remainder = moments(enclosure, [[Term(0)]], degree).remainder
        distances = remainder / np.sqrt(enclosure.pieces.sizes)
        assert all((distances[b.pieces] <= b.error(0, degree)).all() for b in whole)


def test_small_cells_share_boxes_and_still_see_a_spot():
    enclosure = enclosed(unit_box(2, 61), f"exp(x) + {GAUSSIAN}")
    value, uncertainty = integral(enclosure)
    assert abs(value - (math.e - 1 + math.pi)) <= uncertainty < 1e-3
    assert 0 < enclosure.subdivided.sum() < 200


@pytest.mark.parametrize(
    ("text", "is_integrable"),
    [("hypot(x, y)^-0.9", True), ("1 / hypot(x, y)", False), ("x^-0.25", True), ("x^-0.5", False)],
)
def test_a_singularity_is_placed_and_judged(text, is_integrable):
    (found,) = enclosed(unit_box(2, 2), text).singularities
    assert found.place.startswith("(0, ") and found.is_integrable == is_integrable


def test_any_ufl_has_the_values_that_ffcx_gives_it():
    mesh = unit_box(2, 3)
    x = ufl.SpatialCoordinate(mesh.domain)
    u, q, c = (
        interpolate(fem.Function(space(mesh, used)), value)
        for used, value in [
            (element("P", mesh.cell, 3), ufl.sin(x[0] + 2 * x[1])),
            (element("RT", mesh.cell, 2), ufl.as_vector([x[1] ** 2, ufl.exp(x[0])])),
            (polynomials(mesh.cell, 0), 1 + x[0]),
        ]
    )
    K = ufl.Identity(2) + c * ufl.outer(q, q)
    test = ufl.And(ufl.gt(u, 0.4), ufl.Not(ufl.le(x[0], 0.3)))
    datum = ufl.conditional(test, ufl.div(ufl.inv(K) * ufl.grad(u)), ufl.bessel_J(1, 9 * x[0]))
    formulas, points = Formulas(Pieces.of_cells(mesh)), np.array([[0.2, 0.3], [0.7, 0.1]])
    formulas.add(datum, Role("f"))
    expected = evaluate(mesh.domain, datum, points)
    assert formulas.values(np.arange(mesh.num_owned), points)[0] == pytest.approx(expected)
    with pytest.raises(InputError, match="BesselK"):
        formulas.add(ufl.bessel_K(0, 1 + x[0]), Role("f"))


@pytest.mark.parametrize(
    ("text", "of_K", "of_inverse"),
    [
        ("exp(5 * x)", (math.e**5 - 1) / 5, (1 - math.e**-5) / 5),
        ("where(abs(x - 0.4) < 0.001, 1e-4, 1)", 0.998 + 2e-7, 20.998),
        ("where(hypot(x - 0.4, y - 0.5) < 0.2, 9, 1)", 1 + 0.32 * math.pi, 1 - 0.32 * math.pi / 9),
    ],
)
def test_a_weighted_norm_is_bounded_closely_from_above(text, of_K, of_inverse):
    mesh = unit_box(2, 3)
    formulas, K = Formulas(Pieces.of_cells(mesh)), on_mesh(parse(text, "K", "xy"), mesh)
    places = [formulas.add(value, Role("K", 1, 1)) for value in (K, 1 / K)]
    a, b = (project_polynomial(mesh, on_mesh(v, mesh), 0, 0) for v in ((1, 2), (-3, 0)))
    upper = np.linalg.norm(Definite(Enclosure(formulas, 8), *places).norms(a, b).upper)
    assert 1 - 1e-14 <= upper / math.sqrt(5 * of_K - 6 + 9 * of_inverse) < 1.03


def integrals():
    return [integral(enclosed(unit_box(2, n), GAUSSIAN)) for n in (1, 31)]


@pytest.mark.slow
def test_three_ranks_enclose_what_one_does():
    assert np.array(on_ranks(3, integrals)) == pytest.approx(np.array(integrals()), rel=1e-6)
