"""The bounds for elasticity enclose the error, and are sharp."""

from dataclasses import replace

import numpy as np
import pytest
import support
import ufl
from bent import bent, bulge, ring
from falsify.product import petsc_options
from layered import solid
from support import WORLD, benchmark, estimate, levels, slow_except, solve, unit_box

from estimators.bounds.elasticity.lower import lower_bound
from estimators.reconstruct.stress import patches
from meshes.bending import with_mild_cells
from meshes.domains import coarse_mesh, grid
from numerics.patches import budget
from problems.equations.lame import Elasticity, lame_parameters
from problems.fields import EXACT

OTHERS = ["lame_ks", "lame_dg", "lame_peers", "lame_aw"]


def bounds(method, problem, degree=1, name="equilibrated"):
    """The lower bound, the error and the upper bound."""
    problem.check()
    approximation = solve(method, problem, degree)
    found = estimate(name, problem, approximation)
    assert found.guaranteed, found.caveat
    return lower_bound(problem, approximation).value, approximation.true_error(), found.value


def assert_within(factors, lower, error, upper):
    assert factors[0] * error < lower < error < upper < factors[1] * error


def smooth(mesh, **material):
    """Held at side 1, on rollers at side 3, and loaded elsewhere."""
    dim = mesh.dim

    def u(x):
        return [ufl.sin(x[0] + 2 * x[dim - 1]), ufl.exp(x[0] - x[1]), x[0] ** 2 * x[1]][:dim]

    dirichlet = {1: EXACT, 3: (None, lambda x: u(x)[1], None)[:dim]}
    neumann = dict.fromkeys(set(mesh.boundary_tags) - {1}, EXACT)
    data = {"source": EXACT, "dirichlet": dirichlet, "neumann": neumann, "exact": u}
    return Elasticity(mesh=mesh, **data, **({"lam": 2.0} | material))


SHARP = [*(("lame_lagrange", 2, p) for p in (1, 2, 3, 4)), *((m, 2, 1) for m in OTHERS)]
SHARP += [("lame_dg", 2, 2), ("lame_lagrange", 3, 1), ("lame_lagrange", 3, 2), ("lame_dg", 3, 1)]


@pytest.mark.parametrize(("method", "dim", "degree"), slow_except(SHARP, SHARP[1], SHARP[4]))
def test_two_materials_with_every_kind_of_boundary(method, dim, degree):
    found = bounds(method, solid(dim, 8 if dim == 2 else 4), degree)
    assert_within((0.7, 1.35), *found)


@pytest.mark.parametrize("method", slow_except(["lame_lagrange", *OTHERS], "lame_ks"))
def test_a_solution_in_the_space_has_a_bound_at_the_rounding_level(method):
    problem = solid(bump=0)
    approximation = solve(method, problem)
    found = estimate("equilibrated", problem, approximation)
    assert approximation.true_error() < found.value == approximation.rounding_level() < 1e-9
    assert lower_bound(problem, approximation).value == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "degree", "poisson", "factors"),
    [
        *(("lame_lagrange", p, nu, (0.8, 1.3)) for p in (1, 2, 3) for nu in (0.3, 0.49, -0.6)),
        *((method, 1, 0.499, (0.5, 1.3)) for method in OTHERS),
    ],
)
def test_effectivity_at_a_reentrant_corner(method, degree, poisson, factors):
    problem = benchmark("lame_lshape", poisson=poisson)
    for level in levels(method, problem, degree, estimator="equilibrated", dofs=2000):
        found, error = level.approximation, level.approximation.true_error()
        assert level.estimate.guaranteed
        assert error < level.estimate.value
        if found.dofs > 1000:
            assert_within(factors, lower_bound(problem, found).value, error, level.estimate.value)


def test_units_change_nothing():
    plain = np.array(bounds("lame_lagrange", solid(), 2))
    for length, modulus in [(1e3, 2e11), (1e-3, 1e-9)]:
        scaled = bounds("lame_lagrange", solid(length=length, modulus=modulus), 2)
        assert scaled == pytest.approx(plain * modulus**0.5, rel=1e-4)


@pytest.mark.parametrize("steps", [3, 10])
def test_an_unfinished_solve(steps):
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_convergence_test": "skip"}
    problem = solid()
    with petsc_options(loose | {"ksp_max_it": steps}):
        approximation = solve("lame_lagrange", problem, 2)
        all_loose = estimate("equilibrated", problem, approximation)
    error = approximation.true_error()
    assert error > 2 * solve("lame_lagrange", problem, 2).true_error()
    assert all_loose.value > error
    assert all_loose.parts["algebraic"] > 0
    upper = estimate("equilibrated", problem, approximation).value
    assert_within((0.95, 1.1), lower_bound(problem, approximation).value, error, upper)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "degree"), [("lame_lagrange", 2), ("lame_dg", 1)])
def test_a_material_given_by_formulas(method, degree):
    problem = smooth(unit_box(2, 8), lam=lambda x: 3 * x[1] - 0.5, mu=lambda x: ufl.exp(x[0]))
    assert_within((0.6, 1.6), *bounds(method, problem, degree))


@pytest.mark.slow
def test_a_load_between_all_quadrature_points_is_found():
    # u = (0, max(1 − r²/R², 0)³), which no cell of the first mesh resolves
    def u(x):
        return [
            0 * x[0],
            ufl.max_value(1 - ((x[0] - 0.37) ** 2 + (x[1] - 0.61) ** 2) / 4e-6, 0) ** 3,
        ]

    problem = Elasticity(mesh=unit_box(2, 2), source=EXACT, dirichlet={1: 0.0}, exact=u)
    found = estimate("equilibrated", problem, solve("lame_lagrange", problem, 2))
    # (μ + (λ + μ)/2) ∫ |∇u_y|² = 2 × 6π/5, of which u_h has next to nothing
    assert found.guaranteed
    assert found.value > np.sqrt(12 * np.pi / 5)


@pytest.mark.parametrize(
    ("aspect", "poisson"), slow_except([(100, 0.4999), (1000, 0.3)], (1000, 0.3))
)
def test_stretched_cells_cost_no_sharpness(aspect, poisson):
    points, cells = grid((0, 0), (2, 1), 0.25)
    turn = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    mesh = coarse_mesh(
        WORLD,
        points * [1, 1 / aspect] @ turn.T,
        cells,
        boundary=lambda x: np.digitize(turn[:, 0] @ x, [1e-4, 2 - 1e-4]) + 1,
    )
    lam, mu = lame_parameters(1000, poisson)
    problem = Elasticity(mesh=mesh, lam=lam, mu=mu, dirichlet={1: 0.0}, neumann={3: (0, -1.0)})
    for name in ("equilibrated", "equilibrated_sharp"):
        lower, _, upper = bounds("lame_lagrange", problem, 2, name)
        assert lower < upper < 1.25 * lower


CURVED = [("lame_lagrange", 2, 2, 2), ("lame_lagrange", 2, 1, 3), ("lame_lagrange", 2, 3, 4)]
CURVED += [("lame_dg", 2, 2, 4), ("lame_lagrange", 3, 2, 2)]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "dim", "degree", "order"), CURVED)
def test_curved_cells_are_as_sharp_as_straight_ones(method, dim, degree, order):
    mesh = with_mild_cells(bent(bulge, dim, 12 if dim == 2 else 4, order))
    lower, error, upper = bounds(method, smooth(mesh), degree)
    _, straight_error, straight_upper = bounds(method, smooth(replace(mesh, curving=None)), degree)
    assert_within((0.7, 1.35 * straight_upper / straight_error), lower, error, upper)


@pytest.mark.slow
def test_cells_that_are_bent_too_much_are_named_and_refined():
    problem = smooth(bent(ring, 2, 1, 2))
    first, *_, last = levels("lame_lagrange", problem, 2, estimator="equilibrated", count=7)
    assert "bent too much" in first.estimate.caveat
    assert lower_bound(problem, first.approximation).value == 0
    assert last.estimate.guaranteed
    assert last.approximation.true_error() < last.estimate.value


def test_patches_in_many_batches_give_the_same(monkeypatch):
    problem = solid()
    approximation = solve("lame_lagrange", problem, 2)
    whole = estimate("equilibrated", problem, approximation).value
    monkeypatch.setattr(patches, "_INCIDENCES", 10)
    assert estimate("equilibrated", problem, approximation).value == pytest.approx(whole, rel=1e-9)
    monkeypatch.setattr(budget, "KEPT", 0)
    assert whole < estimate("equilibrated", problem, approximation).value < 1.3 * whole


def test_bodies_that_touch_at_a_vertex():
    squares = grid((0, 0), (2, 2), 0.5, keep=lambda x: (x[0] < 1) == (x[1] < 1))
    mesh = coarse_mesh(WORLD, *squares, boundary=lambda x: np.where(abs(x[0] - 1) > 0.999, 1, 2))
    problem = replace(smooth(unit_box(2, 1)), mesh=mesh, dirichlet={1: EXACT}, neumann={2: EXACT})
    assert_within((0.5, 1.5), *bounds("lame_lagrange", problem, 2))


def figures():
    """Every method, both estimators, rollers alone, 3D, curved cells, and a rank without cells."""
    held = solid()
    on_rollers = replace(held, dirichlet=held.dirichlet | {1: (lambda x: held.exact(x)[0], None)})
    cases = [
        *((method, solid()) for method in ("lame_lagrange", *OTHERS)),
        ("lame_lagrange", solid(), 2, "equilibrated_sharp"),
        ("lame_lagrange", on_rollers, 2),
        ("lame_lagrange", solid(3, 2), 2),
        ("lame_lagrange", smooth(bent(bulge, 2, 4, 2)), 2),
        *(
            ("lame_dg", smooth(unit_box(2, 1)), 1, name)
            for name in ("equilibrated", "equilibrated_sharp")
        ),
        ("lame_lagrange", smooth(bent(lambda x: x + 0.05 * x[..., ::-1] ** 2, 2, 1, 2)), 2),
    ]
    found = np.array([bounds(*case) for case in cases])
    assert (np.diff(found) > 0).all()
    return found.ravel().tolist()


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    assert support.on_ranks(3, figures) == pytest.approx(figures(), rel=1e-4)
