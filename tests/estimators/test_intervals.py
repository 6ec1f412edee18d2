"""Intervals for the quantities of diffusion problems, against values in closed form."""

import itertools
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from scipy.integrate import nquad
from support import WORLD, box_sides, estimate, halves, on_ranks, rate, slow_except, solve, unit_box

from estimators.bounds.diffusion.quantities.cones import cones, with_room
from estimators.bounds.diffusion.quantities.intervals import intervals
from meshes import domains, marking
from meshes.refine import refine
from numerics.spaces import cellwise
from problems.equations.poisson import Diffusion
from problems.fields import EXACT, PerRegion
from problems.quantities import Quantity
from solvers.table import EQUATIONS

WEST, EAST = 1.0, 7.0  # K, on either side of x = 1/2


def solution(x, ops=np):
    """Its flux is continuous, since ∂u/∂x vanishes on the interface."""
    return ops.cos(2 * x[0] - 1) * ops.exp(x[1] - x[len(x) - 1] ** 2 / 2)


def slope(x):
    """∂u/∂x."""
    return -2 * np.tan(2 * x[0] - 1) * solution(x)


def asked(dim):
    """Quantities and their values. Sides 1 and 2 are Γ_D, 3 is Γ_N, and 4 is Γ_R."""

    def over(density, first=(0, 1)):
        return nquad(lambda *x: density(np.array(x)), [first, *[(0, 1)] * (dim - 1)])[0]

    def on(axis, end, density):
        return nquad(lambda *x: density(np.insert(x, axis, end)), [(0, 1)] * (dim - 1))[0]

    def integral(name, field, **where):
        return Quantity(name=name, reduction="integral", field=field, **where)

    def point(name, *x):
        x = (*x, 0.4)[:dim]
        return Quantity(name=name, reduction="value", field="u", point=x), solution(x)

    mean = Quantity(name="mean", reduction="mean", field="u", regions=(2,))
    return [
        (mean, 2 * over(solution, (0.5, 1))),
        (integral("flux", "flux_x", regions=(2,)), -EAST * over(slope, (0.5, 1))),
        (integral("trace", "u", boundary=(4,)), on(1, 1, solution)),
        (
            integral("outflow", "outflow", boundary=(1,), weight=lambda x: ufl.exp(x[1])),
            on(0, 0, lambda x: WEST * slope(x) * np.exp(x[1])),
        ),
        point("inside", 0.27, 0.61),
        point("junction", 0.5, 0),
        point("held", 1, 0.3),
        *[point("cooled", 0.7, 1)] * (dim == 2),
    ]


def plate(mesh, quantities, **fields):
    return Diffusion(
        mesh=mesh,
        exact=lambda x: solution(x, ufl),
        source=EXACT,
        dirichlet={1: EXACT, 2: EXACT},
        neumann=dict.fromkeys(set(mesh.boundary_tags) - {1, 2}, EXACT),
        robin={4: 3.0},
        quantities=tuple(quantities),
        **{"diffusion": PerRegion({1: WEST, 2: EAST})} | fields,
    )


def answers(problem, method="poisson_lagrange", degree=1, mesh=None, estimator="equilibrated"):
    approximation = solve(method, problem, degree, mesh or with_room(problem))
    return intervals(problem, approximation, estimate(estimator, problem, approximation))


CASES = [
    *itertools.product(EQUATIONS["poisson"].methods, [2], [1], [0.0]),
    ("poisson_lagrange", 2, 2, 40.0),
    ("poisson_lagrange", 3, 1, 0.0),
    ("poisson_rt", 3, 1, 40.0),
]


@pytest.mark.parametrize(("method", "dim", "degree", "reaction"), slow_except(CASES, CASES[0]))
def test_intervals_hold_the_exact_values(method, dim, degree, reaction):
    quantities, values = zip(*asked(dim), strict=True)
    mesh = unit_box(dim, 10 if dim == 2 else 4, regions=halves)
    found = answers(plate(mesh, quantities, reaction=reaction), method, degree)
    for quantity, value in zip(quantities, values, strict=True):
        interval = found[quantity.name]
        assert interval.lower <= value <= interval.upper, quantity.name
        assert interval.upper - interval.lower < (0.1 if dim == 2 else 0.5) * abs(value)


def on_few_cells(comm=WORLD):
    """With two cells, a third rank is empty."""
    quantities = [q for q, _ in asked(2) if q.name in ("mean", "outflow", "inside", "held")]
    two = domains.grid((0, 0), (1, 1), 1)
    meshes = [domains.coarse_mesh(comm, *two, regions=halves, boundary=box_sides)]
    meshes.append(unit_box(2, 8, regions=halves, comm=comm))
    found = [answers(plate(mesh, quantities, diffusion=2.0), mesh=mesh) for mesh in meshes]
    return [(x.lower, x.upper) for level in found for x in level.values() if hasattr(x, "lower")]


@pytest.mark.slow
def test_intervals_do_not_depend_on_the_ranks():
    serial = np.array(on_few_cells(MPI.COMM_SELF))
    assert len(serial) == 7  # two cells leave no room for the point inside
    assert np.array(on_ranks(3, on_few_cells)) == pytest.approx(serial, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_the_interval_beats_the_product_of_the_bounds_and_falls_at_twice_their_rate(degree):
    mesh = domains.coarse_mesh(WORLD, *domains.lshape(), regions=lambda x: 1 + (x[0] > 0))
    mean = Quantity(name="mean", reduction="mean", field="u", regions=(2,))
    problem = Diffusion(mesh=mesh, source=1.0, dirichlet={1: 0.0}, quantities=(mean,))
    adjoint = replace(problem, source=PerRegion({1: 0.0, 2: 1.0}))
    dofs, radii = [0], []
    while dofs[-1] < 8000:
        u, z = (solve("poisson_lagrange", each, degree, mesh) for each in (problem, adjoint))
        bound = estimate("equilibrated", problem, u)
        found = intervals(problem, u, bound)["mean"]
        dofs.append(u.dofs)
        radii.append((found.upper - found.lower) / 2)
        if u.dofs > 100:
            assert radii[-1] < bound.value * estimate("equilibrated", adjoint, z).value / 2 / 5
        mesh = refine(mesh, marking.doerfler(cellwise(mesh, np.sqrt(found.shares))))
    assert rate(dofs[-5:], radii[-5:]) > 0.9 * degree


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "fields", "reason"),
    [
        ({"reduction": "maximum", "regions": (1,)}, {}, "not linear"),
        ({"field": "flux_x", "point": (0.2, 0.3)}, {}, "flux at a point"),
        ({"reduction": "mean", "field": "flux_x", "boundary": (3,)}, {}, "along a boundary"),
        ({"point": (0.2, 0.3)}, {"diffusion": lambda x: 1 + x[0]}, "Green's function is unknown"),
        (
            {"reduction": "mean", "field": "outflow", "boundary": (1,)},
            {"dirichlet": {1: 0.0, 3: 0.0}},
            "infinite energy",
        ),
    ],
)
def test_a_quantity_without_an_interval_gets_the_reason(keys, fields, reason):
    quantity = Quantity(**{"name": "q", "reduction": "value", "field": "u"} | keys)
    fields = {"source": 1.0, "dirichlet": {1: 0.0}} | fields
    problem = Diffusion(mesh=unit_box(2, 4), quantities=(quantity,), **fields)
    assert reason in answers(problem)["q"].reason


def test_the_cut_off_of_a_point_ends_before_any_vertex_of_another_material():
    """The third vertex lies behind the interface, and yet nearer than its ends."""
    points = np.array([(0.5, -1), (0.5, 1), (0.6, 0), (-3, 0), (3, 0)])
    cells = np.array([(0, 1, 3), (0, 1, 2), (0, 2, 4), (1, 2, 4)])
    mesh = domains.coarse_mesh(WORLD, points, cells, regions=lambda x: 1 + (x[0] > 0.5))
    problem = Diffusion(mesh=mesh, diffusion=PerRegion({1: 1.0, 2: lambda x: 1 + x[0]}))
    assert cones(problem, mesh, np.zeros(2)).radius == pytest.approx(0.6)
