"""The harness's own side is right: the closed forms solve their problems, and the error is true."""

import math
import tomllib
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import WORLD

from falsify import cases, eddy, terms
from falsify.bending import Bending, Push
from falsify.boxes import SIDES, TOP, Box
from falsify.certified import mesh_of
from falsify.curved_boxes import CurvedBox
from falsify.formulas import NUMPY, Formula, call, dot, linear, where
from falsify.polynomials import Polynomials
from falsify.problem import Problem, each
from falsify.rules import Planes, Spot, quadrature
from falsify.truth import true_errors
from numerics.forms import integrate

SEEDS = [*range(50), *range(cases.FIRST_WITH_QUANTITIES, cases.FIRST_WITH_QUANTITIES + 10)]
SEEDS += [pytest.param(cases.FIRST_CURVED + i, marks=pytest.mark.slow) for i in range(20)]


def unit_box(dim):
    return Box(np.zeros(dim), np.eye(dim), (np.array([0, 0.45, 1]),) * dim)


def integral(formula, box, places, resolution=1):
    with np.errstate(all="ignore"):
        return sum(
            (formula(x) * w).sum() for _, x, w in quadrature(box.corners, places, resolution)
        )


def ball(dim, radius):
    return tuple(linear(unit / radius, [0.43] * dim) for unit in np.eye(dim))


@pytest.mark.parametrize("dim", [2, 3])
def test_rules_integrate_steps_layers_and_spots(dim):
    box = unit_box(dim)
    slanted = linear([1] * dim, [0.7 / dim] * dim)
    corner = integral(where(slanted, 0, 1, 0), box, [Planes(slanted)])
    assert corner == pytest.approx(0.7**dim / math.factorial(dim), rel=1e-13)
    t = box.along(0, 0.4137, 1e4)
    layer = integral(call("tanh", t).diff(0), box, [Planes(t, terms.LAYER)])
    assert layer == pytest.approx(2, rel=1e-5)
    t = ball(dim, 1e-3)
    spot = integral(call("exp", -dot(t, t)), box, [Spot(t)])
    assert spot == pytest.approx((math.pi * 1e-6) ** (dim / 2), rel=1e-6)


def problem_on(box, u, places=(), *, k=1, d=0, **further):
    equation = "eddy" if isinstance(u, list) else "poisson"
    k, d, data = Formula.of(k), Formula.of(d), {"source": 0, "dirichlet": {0: 0}, "neumann": {}}
    return Problem(equation=equation, box=box, u=u, k=k, d=d, places=places, **data, **further)


def error_of(function, u, places=(), *, flux=None, **further):
    problem = problem_on(unit_box(function.function_space.mesh.topology.dim), u, places, **further)
    return list(true_errors(problem, Polynomials.of(function), flux and Polynomials.of(flux)))


def interpolant(dim, element, values, cell=None):
    if dim == 2:
        domain = mesh.create_unit_square(WORLD, 3, 2, cell or mesh.CellType.triangle)
    else:
        domain = mesh.create_unit_cube(WORLD, 1, 2, 1)
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(values)
    return function


def assert_enclosed(truths, expected, share):
    assert all(abs(truth.value - expected) <= truth.slack for truth in truths)
    assert truths[-1].slack < share * expected


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("radius", [0.004, 0.4])
def test_error_of_a_ball(dim, radius):
    # ∫ |∇ max(1 − r²/R², 0)²|² = 4π/3 in 2D, and 512πR/315 in 3D
    t = ball(dim, radius)
    cap = call("max", 1 - dot(t, t), 0)
    u_h = interpolant(dim, ("Lagrange", 1), lambda x: 20 + 0 * x[0])
    square = 4 * math.pi / 3 if dim == 2 else 512 * math.pi * radius / 315
    assert_enclosed(error_of(u_h, 20 + cap * cap, [Spot(t, has_rim=True)]), square**0.5, 1e-3)


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_small_error_beside_an_offset(cell):
    x, y = ball(2, 1)
    u_h = interpolant(2, ("Lagrange", 3), lambda p: 300 + (x * x * y)(p[:2]), cell)
    truths = error_of(u_h, 300 + x * x * y + 1e-7 * (x + 0.43), k=2, d=3)
    assert_enclosed(truths, 1e-7 * math.sqrt(2 + 3 / 3), 1e-2)


def test_error_of_a_flux_across_a_glue_line():
    # σ_h = (−x, 0) and u = 0:  error² = ∫ x²/k
    t = linear([2000, 0], [0.4137, 0])
    flux = interpolant(2, ("RT", 2), lambda x: np.array([-x[0], 0 * x[0]]))
    u_h, k = interpolant(2, ("DG", 1), lambda x: x[0]), where(call("abs", t), 1, 1e-3, 1)
    truths = error_of(u_h, Formula(), [Planes(t, (-1, 1))], k=k, flux=flux)
    assert_enclosed(truths, math.sqrt((1 + 999 * (0.4142**3 - 0.4132**3)) / 3), 1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_error_on_a_side_with_convection(dim):
    # u − u_h = y, and h = 5 on the part y < 0.3 of the side x = 1
    y, t = (linear(np.eye(dim)[1], [root] * dim) for root in (0, 0.3))
    u_h = interpolant(dim, ("Lagrange", 1), lambda x: 20 + 0 * x[0])
    truths = error_of(u_h, 20 + y, [Planes(t)], robin={1: (where(t, 0, 5, 0), Formula())})
    assert_enclosed(truths, math.sqrt(1 + 5 * 0.3**3 / 3), 1e-8)


def test_error_of_an_eddy_field():
    # u − u_h = (0, 0, 2x), whose curl is (0, −2, 0)
    u_h = interpolant(3, ("N1curl", 2), lambda x: np.array([x[1], -x[0], x[2] - x[0]]))
    x, y, z = (linear(unit, [0] * 3) for unit in np.eye(3))
    truths = error_of(u_h, [y, -x, z + x], k=4, d=6)
    assert_enclosed(truths, math.sqrt(4 / 4 + 6 * 4 / 3), 1e-8)


def arch(dim, order, **further):
    """The unit box with y raised by 0.8 (x − ½)²."""
    box, bending = unit_box(dim), Bending((Push(1, 0.8, (0, 0)),))
    return CurvedBox(box.origin, box.matrix, box.lines, order=order, bending=bending, **further)


@pytest.mark.parametrize(("dim", "order", "share"), [(2, 2, 1e-4), (2, 4, 1e-4), (3, 2, 2e-2)])
@pytest.mark.slow
def test_error_beyond_a_plane_through_curved_cells(dim, order, share):
    # |∇(u − u_h)| = 1 for y < 0.3, and 0 above:  error² = 0.3 − ∫ 0.8 (x − ½)² dx
    box = arch(dim, order, bends_inside=False, wobble=0.01)
    t = linear(np.eye(dim)[1], [0.3] * dim)
    zero = Polynomials(box.corners, np.zeros((1, dim), int), np.zeros((len(box.corners), 1, 1)))
    truths = true_errors(problem_on(box, call("min", t, 0), [Planes(t)]), zero)
    assert_enclosed([next(truths)], math.sqrt(0.3 - 0.8 / 12), share)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "order", "family"),
    [(2, 4, "Lagrange"), (3, 2, "Lagrange"), (2, 3, "RT"), (3, 2, "RT"), (3, 3, "N1curl")],
)
def test_error_on_curved_cells_is_that_of_dolfinx(dim, order, family):
    # The same coefficients on DOLFINx's own mesh of higher order, and on the straight one
    box = arch(dim, order, wobble=0.02)
    (curved, tags), (straight, _) = (
        mesh_of(MPI.COMM_SELF, own) for own in (box, replace(box, order=1, wobble=0))
    )
    v, own = (fem.Function(fem.functionspace(domain, (family, 2))) for domain in (curved, straight))
    v.x.array[:] = own.x.array[:] = np.random.default_rng(0).random(len(v.x.array))
    x, y, *_ = ufl.SpatialCoordinate(curved)
    X, Y, *_ = (linear(unit, [0] * dim) for unit in np.eye(dim))
    dx = ufl.dx(curved, degree=15)
    ds = ufl.ds(domain=curved, subdomain_id=TOP + 1, subdomain_data=tags, degree=15)
    if family == "N1curl":
        gap = ufl.as_vector([x * y, y, x]) - v
        square = (ufl.curl(gap) ** 2 / 2 + 3 * gap**2) * dx
        truths = true_errors(problem_on(box, [X * Y, Y, X], k=2, d=3), Polynomials.of(own))
    elif family == "RT":
        square = 2 * (ufl.grad(x * y) + v / 2) ** 2 * dx
        u_h = Polynomials.of(fem.Function(fem.functionspace(straight, ("DG", 0))))
        truths = true_errors(problem_on(box, X * Y, k=2), u_h, Polynomials.of(own))
    else:
        gap = x * y - v
        square = (2 * ufl.grad(gap) ** 2 + 3 * gap**2) * dx + 5 * gap**2 * ds
        problem = problem_on(box, X * Y, k=2, d=3, robin={TOP: (Formula.of(5), Formula())})
        truths = true_errors(problem, Polynomials.of(own))
    assert_enclosed(list(truths), math.sqrt(integrate(square)), 1e-5)


def flux_of(problem, x):
    """K∇u, or H."""
    if problem.equation == "eddy":
        return values(eddy.curl(problem.u), x) / problem.k(x)
    gradient = values([problem.u.diff(axis) for axis in range(len(x))], x)
    return problem.k(x) * np.tensordot(problem.matrix, gradient, 1)


def values(formulas, x):
    return np.array(each(lambda formula: formula(x) + 0 * x[0], formulas))


def typed(text, x):
    """The value of a problem file's entry, by Python's own reading of the text."""
    if isinstance(text, list):
        return np.array([typed(part, x) for part in text])
    names = NUMPY | {"where": np.where} | dict(zip("xyz", x, strict=False))
    return eval(str(text).replace("^", "**"), names) + 0 * x[0]


@pytest.mark.parametrize("seed", SEEDS)
@np.errstate(all="ignore")
def test_solution_meets_the_typed_equation(seed):
    # (K∇u, ∇v) + (d u − f, v) = 0, or (H, curl v) + (σ u − f, v) = 0, for a bubble v
    problem = cases.draw(seed).problem
    box, file = (
        replace(problem.box, has_notch=False, is_notch_square=False),
        tomllib.loads(problem.toml("")),
    )
    sections = list(file["region"].values()) if problem.by_region else [file["coefficients"]] * 2
    v = math.prod(box.level(axis, end) for axis in range(box.dim) for end in (0, 1))
    derivative = [v.diff(axis) for axis in range(box.dim)]
    if problem.equation == "eddy":
        v = [v, 2 * v, -3 * v]
        derivative = eddy.curl(v)
    net = gross = 0
    for _, _, x, weights, _ in box.samples(box.corners, problem.places, 4 - box.dim):
        f = np.where(box.interface(x) < 0, *(typed(keys["source"], x) for keys in sections))
        parts = [problem.d(x) * values(problem.u, x) * values(v, x), -f * values(v, x)]
        for part in (*parts, flux_of(problem, x) * values(derivative, x)):
            net, gross = net + (part * weights).sum(), gross + np.abs(part * weights).sum()
    has_rim = any(getattr(place, "has_rim", False) for place in problem.places)
    assert abs(net) <= (1e-2 if has_rim else 1e-4) * gross


@pytest.mark.parametrize("seed", [cases.FIRST_ELASTIC + i for i in (1, 6, 15, 16, 23, 26)])
@np.errstate(all="ignore")
def test_displacement_meets_the_typed_problem(seed):
    # (Cε(u), ε(v)) = (f, v) for a bubble v, and σn = g − P n in the free components
    problem, rng = cases.draw(seed).problem, np.random.default_rng(seed)
    box = replace(problem.box, has_notch=False, is_notch_square=False)
    file, axes = tomllib.loads(problem.toml("")), range(problem.box.dim)
    sections = list(file["region"].values()) if problem.by_region else [file["coefficients"]] * 2

    def given(key, x):
        return np.where(box.interface(x) < 0, *(typed(keys[key], x) for keys in sections))

    def stress(x):
        if "mu" in sections[0]:
            lam, mu = given("lambda", x), given("mu", x)
        else:
            E, nu, across = (
                given("young", x),
                given("poisson", x),
                file.get("model") == "plane_stress",
            )
            lam, mu = E * nu / (1 + nu) / (1 - (2 - across) * nu), E / (2 + 2 * nu)
        gradient = np.array([values([u.diff(j) for j in axes], x) for u in problem.u])
        volume = np.multiply.outer(np.eye(box.dim), lam * np.trace(gradient))
        return mu * (gradient + gradient.swapaxes(0, 1)) + volume

    v, net, gross = math.prod(box.level(axis, end) for axis in axes for end in (0, 1)), 0, 0
    for _, _, x, weights, _ in box.samples(box.corners, problem.places, 4 - box.dim):
        internal = (stress(x) * values([v.diff(j) for j in axes], x)).sum(axis=1)
        for part in (internal * weights, -given("source", x) * v(x) * weights):
            net, gross = net + part.sum(axis=(1, 2)), gross + np.abs(part).sum()
    assert np.abs(net).max() <= 1e-4 * gross

    for side in (side for side in problem.neumann if side < 2 * box.dim):
        s, keys = rng.random((200, box.dim)), file["boundary"][SIDES[side]]
        s[:, side // 2] = side % 2
        x, normal = box.image(s).T, normals(box, side, s).T
        traction = typed(keys["neumann"], x) - typed(keys.get("pressure", 0), x) * normal
        gaps = ((stress(x) * normal).sum(axis=1) - traction)[
            [not problem.holds(side, i) for i in axes]
        ]
        assert np.abs(gaps).max() <= 1e-8 * np.abs(stress(box.image(rng.random(s.shape)).T)).max()


def normals(box, side, s):
    """(point, axis), from differences of the map that are exact up to degree 4."""
    if not box.is_curved:
        return np.broadcast_to(box.normal(side), s.shape)
    steps = {-2: 1, -1: -8, 1: 8, 2: -1}
    columns = [
        sum(factor * box.bending(s + step * unit) for step, factor in steps.items())
        for unit in np.eye(box.dim) / 4
    ]
    gradients = np.linalg.inv(box.matrix @ np.stack(columns, axis=2))[:, side // 2]
    return (1 if side % 2 else -1) * gradients / np.linalg.norm(gradients, axis=1, keepdims=True)


@pytest.mark.parametrize("seed", SEEDS)
@np.errstate(all="ignore")
def test_solution_meets_the_typed_boundary_data(seed):
    problem, rng = cases.draw(seed).problem, np.random.default_rng(seed)
    box, sections = problem.box, tomllib.loads(problem.toml("")).get("boundary", {})
    inside = box.image(rng.random((2000, box.dim))).T
    for side, name in zip(range(2 * box.dim), SIDES, strict=False):
        s = rng.random((2000, box.dim))
        s[:, side // 2] = side % 2
        x, normal = box.image(s).T, normals(box, side, s)
        keys = sections.get(name, sections.get("default", {"neumann": 0}))
        key = "dirichlet" if "dirichlet" in keys else "neumann"
        field = flux_of if key == "neumann" else lambda problem, x: values(problem.u, x)
        own, given = field(problem, x), typed(keys.get(key, 0), x)
        size = max(np.abs(own).max(), np.abs(field(problem, inside)).max())
        if "robin" in keys:
            h, ambient, u = typed(keys["robin"], x), typed(keys["ambient"], x), problem.u(x)
            given -= h * (u - ambient)
            size += 1e-4 * (h * (np.abs(problem.u(inside)).max() + np.abs(ambient))).max()
        if problem.equation == "poisson":
            gap = ((normal.T * own).sum(axis=0) if key == "neumann" else own) - given
        elif key == "neumann":
            gap = np.cross(own.T, normal).T - given
        else:
            gap = np.cross((own - given).T, normal)
        assert np.abs(gap).max() <= 1e-8 * size + 1e-100, name
