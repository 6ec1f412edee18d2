"""Quantities of a discrete solution, where that is exact and they can be worked out on paper."""

import pytest
import support
from support import WORLD, on_ranks, slow_except, unit_box

from estimators.quantities.plain import plain_value
from estimators.quantities.scalars import scalar
from meshes.domains import coarse_mesh, grid
from problems.equations.lame import Elasticity
from problems.equations.poisson import Diffusion
from problems.equations.stokes import Stokes
from problems.fields import EXACT, PerRegion
from problems.quantities import Quantity
from solvers.table import EQUATIONS, METHODS


def evaluator(method, problem, degree, estimator=None):
    approximation = support.solve(method, problem, degree)
    estimate = support.estimate(estimator or METHODS[method].estimators[0], problem, approximation)

    def value(reduction, field, **where):
        if not where.keys() & {"regions", "boundary", "point"}:
            where["regions"] = problem.mesh.region_tags
        quantity = Quantity(name="q", reduction=reduction, field=field, **where)
        wanted = problem.scalar_fields(problem.mesh.dim)[field]
        return plain_value(approximation, scalar(approximation, estimate, wanted), quantity)

    return value


def dome(mesh):
    """u = 1 − (x − 0.3)² − 2 (y − 0.6)², with K = 3."""
    return Diffusion(
        mesh=mesh,
        diffusion=3.0,
        exact=lambda x: 1 - (x[0] - 0.3) ** 2 - 2 * (x[1] - 0.6) ** 2,
        source=18.0,
        dirichlet=dict.fromkeys(mesh.boundary_tags, EXACT),
    )


def dome_errors(dim=2, rectangles=False):
    mesh, method = unit_box(dim, 2 * (4 - dim), regions=support.halves), "poisson_lagrange"
    if rectangles:
        arrays = grid((0, 0), (1, 1), 1 / 2, rectangles=True)
        mesh = coarse_mesh(WORLD, *arrays, regions=support.halves, boundary=support.box_sides)
    value = evaluator(method, dome(mesh), 2)
    peak, on_side = value("maximum", "u"), value("maximum", "u", boundary=(2,))
    found = [
        (peak.value, 1),
        (on_side.value, 0.51),
        (value("minimum", "u", regions=(1,)).value, 1 - 0.09 - 0.72),
        (value("value", "flux_y", point=(0.5, 0.5, 0.5)[:dim]).value, -1.2),
        (value("value", "u", point=(0.31, 0.77, 0.2)[:dim]).value, 1 - 1e-4 - 2 * 0.17**2),
        (value("mean", "flux_x", regions=(2,)).value, 6 * 0.45),
        (value("integral", "outflow", boundary=(1, 4)).value, 1.8 + 4.8),
        (value("maximum", "outflow", boundary=mesh.boundary_tags).value, 7.2),
        (value("integral", "outflow", boundary=(2,), weight=lambda x: x[1]).value, 2.1),
    ]
    places = [*(peak.place[:2] - (0.3, 0.6)), *(on_side.place[:2] - (1, 0.6))]
    return max(abs(a - b) for a, b in found), max(map(abs, places))


@pytest.mark.parametrize(
    ("dim", "rectangles"), slow_except([(2, False), (2, True), (3, False)], (2, False))
)
def test_a_quadratic_has_its_values_also_between_the_nodes(dim, rectangles):
    error, misplacement = dome_errors(dim, rectangles)
    assert error < 1e-9 and misplacement < 1e-4


def two_cells():
    mesh = coarse_mesh(WORLD, *grid((0, 0), (1, 1), 1), boundary=support.box_sides)
    value = evaluator("poisson_lagrange", dome(mesh), 2)
    return [
        value("maximum", "u").value,
        value("value", "u", point=(1.0, 0.0)).value,
        value("mean", "outflow", boundary=(2,)).value,
        value("minimum", "outflow", boundary=(2,)).value,
    ]


@pytest.mark.slow
def test_ranks_without_cells_take_part():
    assert on_ranks(3, two_cells) == pytest.approx([1, -0.21, 4.2, 4.2])


@pytest.mark.slow
def test_cells_at_a_point_count_by_their_angles():
    """u = y in two materials: the flux jumps from 1 to 5, and each fills half of the circle."""
    mesh = unit_box(2, 4, regions=support.halves)
    K = PerRegion({1: 1.0, 2: 5.0})
    problem = Diffusion(mesh=mesh, diffusion=K, dirichlet={3: 0.0, 4: 1.0})
    value = evaluator("poisson_lagrange", problem, 1)
    for y in (0.0, 0.5, 0.61):
        assert value("value", "flux_y", point=(0.5, y)).value == pytest.approx(-3)


@pytest.mark.slow
def test_outflows_balance_the_source_on_a_coarse_mesh():
    problem = Diffusion(mesh=unit_box(2, 2), source=1.0, dirichlet={1: 0.0}, neumann={4: 2.0})
    value = evaluator("poisson_lagrange", problem, 1, "equilibrated")
    outflows = [value("integral", "outflow", boundary=(tag,)).value for tag in (1, 2, 3, 4)]
    assert outflows == pytest.approx([3, 0, 0, -2], abs=1e-12)


@pytest.mark.slow
def test_a_clamp_carries_the_loads_on_a_coarse_mesh():
    problem = Elasticity(
        mesh=unit_box(2, 2), source=(0.5, 0.0), dirichlet={1: (0.0, 0.0)}, neumann={2: (0.0, 3.0)}
    )
    value = evaluator("lame_lagrange", problem, 1)
    forces = [value("integral", f"force_{i}", boundary=(t,)).value for t in (1, 2, 3) for i in "xy"]
    assert forces == pytest.approx([-0.5, -3, 0, 3, 0, 0], abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "across"), [("gradient", 0.0), ("symmetric", 2.0)])
def test_a_shear_flow_has_the_force_of_its_form(form, across):
    mesh = unit_box(2, 2)
    shear = dict.fromkeys(mesh.boundary_tags, lambda x: (x[1], 0.0))
    value = evaluator(
        "stokes_taylor_hood", Stokes(mesh=mesh, viscosity=2.0, form=form, dirichlet=shear), 1
    )
    assert value("integral", "force_x", boundary=(4,)).value == pytest.approx(2)
    assert value("integral", "force_y", boundary=(2,)).value == pytest.approx(across, abs=1e-9)
    assert value("maximum", "force_y", boundary=(2,)).value == pytest.approx(across, abs=1e-9)
    assert value("integral", "outflow", boundary=(1,)).value == pytest.approx(-0.5)


@pytest.mark.slow
@pytest.mark.parametrize("equation", EQUATIONS)
def test_every_field_that_a_file_may_name_exists(equation):
    row = EQUATIONS[equation]
    problem, method = support.benchmark(next(iter(row.benchmarks))), next(iter(row.methods))
    approximation = support.solve(method, problem)
    estimate = support.estimate(row.methods[method].estimators[0], problem, approximation)
    for wanted in problem.scalar_fields(problem.mesh.dim).values():
        assert scalar(approximation, estimate, wanted).for_forms(problem.mesh).ufl_shape == ()
