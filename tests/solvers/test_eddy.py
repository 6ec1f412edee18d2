"""Eddy currents: the methods, the residual estimator, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest
import support
import ufl

from meshes.errors import InputError
from meshes.refine import refine
from problems.equations.eddy import Eddy
from problems.fields import EXACT, PerRegion

METHODS = ["eddy_nedelec", "eddy_dg"]


def polynomial_problem(degree):
    """u lies in the Nédélec space of the degree, with both kinds of boundary data."""

    def u(x):
        turn = ufl.cross(ufl.as_vector([1.0, -2.0, 0.5]), x)
        return (turn + ufl.as_vector([0.3, 1.0, -1.0])) * (1 + x[0] - 2 * x[2]) ** (degree - 1)

    return Eddy(
        mesh=support.unit_box(3, 3, seed=degree),
        permeability=3.0,
        conductivity=0.2,
        source=EXACT,
        dirichlet=dict.fromkeys((1, 4, 5), EXACT),
        neumann=dict.fromkeys((2, 3, 6), EXACT),
        exact=u,
    )


@pytest.mark.parametrize(
    ("method", "degree"),
    support.slow_except(
        [(METHODS[0], 1), (METHODS[0], 2), (METHODS[1], 1)], (METHODS[0], 1), (METHODS[1], 1)
    ),
)
def test_polynomials_are_reproduced_and_the_majorant_vanishes(method, degree):
    problem = polynomial_problem(degree)
    approximation = support.solve(method, problem, degree)
    bound = support.estimate("majorant", problem, approximation)
    assert support.error(problem, approximation) < approximation.rounding_level() < 1e-9
    assert bound.guaranteed and bound.value == approximation.rounding_level()


@pytest.mark.parametrize("method", METHODS)
def test_every_residual_vanishes_for_the_exact_solution(method):
    problem = polynomial_problem(1)
    assert support.estimate("residual", problem, support.solve(method, problem)).value < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("degree", [1, 2])
def test_smooth_fields_converge_at_the_rate_of_the_degree(method, degree):
    cube = support.benchmark("eddy_cube")
    meshes = [support.unit_box(3, n) for n in ((4, 8) if degree == 1 else (3, 6))]
    errors = []
    for mesh in meshes:
        problem = replace(cube, mesh=mesh, dirichlet=dict.fromkeys(mesh.boundary_tags, 0.0))
        errors.append(support.error(problem, support.solve(method, problem, degree)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "energy"),
    [("eddy_cube", 15.5544066016), ("eddy_lprism", 1.83622666188), ("eddy_jumps", 108.020936873)],
)
def test_benchmarks_have_their_energy_and_a_sharp_majorant(name, energy):
    problem = support.benchmark(name)
    *_, last = run = list(support.levels("eddy_nedelec", problem, dofs=5000))
    errors = [support.error(problem, level.approximation) for level in run]
    for level, error in zip(run, errors, strict=True):
        assert level.estimate.guaranteed and level.estimate.value >= error
    assert last.estimate.value < 1.2 * errors[-1]
    last.approximation.u.x.array[:] = 0
    assert support.error(problem, last.approximation) ** 2 == pytest.approx(energy, rel=1e-6)


@pytest.mark.slow
def test_adaptivity_beats_uniform_refinement_at_an_edge():
    problem = support.benchmark("eddy_lprism")
    *_, adaptive = support.levels("eddy_nedelec", problem, dofs=4000)
    mesh = problem.mesh
    for _ in range(3):
        mesh = refine(mesh, np.arange(mesh.num_owned))
    uniform = support.solve("eddy_nedelec", problem, mesh=mesh)
    assert adaptive.approximation.dofs < uniform.dofs
    assert support.error(problem, adaptive.approximation) < 0.9 * support.error(problem, uniform)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_residual_follows_the_error_and_scales_with_the_coefficients(method):
    # Dividing μ by s and multiplying σ by s keeps u, and multiplies its energy by s.
    ratios = []
    for n, s in ((3, 1.0), (3, 1e4), (6, 1.0)):
        mesh = support.unit_box(3, n)
        cube = support.benchmark("eddy_cube", permeability=0.5 / s, conductivity=3 * s)
        problem = replace(cube, mesh=mesh, dirichlet=dict.fromkeys(mesh.boundary_tags, 0.0))
        approximation = support.solve(method, problem)
        estimate = support.estimate("residual", problem, approximation)
        assert not estimate.guaranteed and estimate.parts["divergence"] > 0
        ratios.append(estimate.value / support.error(problem, approximation))
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-8)
    assert ratios[2] == pytest.approx(ratios[0], rel=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"conductivity": 0.0}, "'conductivity' must be positive.*not unique"),
        ({"conductivity": PerRegion({1: 1.0, 2: -1.0})}, "in region '2'"),
        ({"permeability": -1.0}, "'permeability' must be positive"),
        ({"dirichlet": {1: (0.0, None, 0.0)}}, "tangential trace"),
        ({"source": 1.0}, "vectors of length 3"),
    ],
)
def test_bad_data_are_refused_with_the_reason(change, message):
    with pytest.raises(InputError, match=message):
        Eddy(mesh=support.unit_box(3, 2, regions=support.halves), **change).check()


def test_plane_meshes_and_bad_parameters_are_refused():
    with pytest.raises(InputError, match="tetrahedra"):
        Eddy(mesh=support.unit_box(2, 2)).check()
    problem = support.benchmark("eddy_cube")
    with pytest.raises(InputError, match="'penalty' must be positive"):
        support.solve("eddy_dg", problem, penalty=0.0)
    with pytest.raises(InputError, match="'extra_degree'"):
        support.estimate("majorant", problem, support.solve(METHODS[0], problem), extra_degree=0)
