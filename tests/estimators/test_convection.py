"""Convection: K∇u·n + h (u − ambient) = g, in the methods, the bounds and `certify`."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import (
    WORLD,
    box_sides,
    error,
    estimate,
    on_ranks,
    slow_except,
    solve,
    unit_box,
)

from estimators import certify
from estimators.bounds.diffusion.lower import lower_value
from estimators.reconstruct.lifting_trace import lifting_trace_norms
from meshes.domains import coarse_mesh, grid
from meshes.errors import InputError
from numerics import measures
from numerics.forms import integrate
from numerics.spaces import interpolate
from problems.equations.poisson import Diffusion
from problems.fields import EXACT
from problems.files.reader import read_document
from solvers.table import EQUATIONS, METHODS

DIFFUSION = list(EQUATIONS["poisson"].methods)


def wave(x):
    return ufl.sin(2 * x[0] + 3 * x[1]) + x[0] * x[len(x) - 1]


def cooled(tagged, h, u=wave, *, held=(1,), **fields):
    """Γ_D on some sides, and convection on all others."""
    rest = [tag for tag in tagged.boundary_tags if tag not in held]
    problem = Diffusion(
        mesh=tagged,
        exact=u,
        source=EXACT,
        dirichlet=dict.fromkeys(held, EXACT),
        neumann=dict.fromkeys(rest, EXACT),
        robin=dict.fromkeys(rest, h),
        **fields,
    )
    problem.check()
    return problem


def bounds(method, problem, degree=1, name="equilibrated", **parameters):
    """lower, error, upper."""
    approximation = solve(method, problem, degree)
    upper = estimate(name, problem, approximation, **parameters)
    found = lower_value(approximation), error(problem, approximation), upper.value
    assert upper.guaranteed
    assert found[0] <= found[1] <= found[2]
    return found


@pytest.mark.parametrize("method", slow_except(DIFFUSION, "poisson_lagrange", "poisson_rt"))
def test_affine_solution_is_reproduced(method):
    for h in (1e-3, 1e6, lambda x: 1 + x[0] ** 2):
        problem = cooled(unit_box(2, 2), h, lambda x: 3 + x[0] - 2 * x[1], held=())
        approximation = solve(method, problem, 2)
        assert error(problem, approximation) < 1e-9
        assert estimate("equilibrated", problem, approximation).value < 1e-9
        assert estimate("residual", problem, approximation).value < 1e-9


@pytest.mark.parametrize(
    ("method", "dim"),
    slow_except(
        [(method, dim) for method in DIFFUSION for dim in (2, 3)],
        *[(f"poisson_{name}", 2) for name in ("lagrange", "rt", "sipg")],
    ),
)
def test_bounds_enclose_the_error_sharply_for_any_h(method, dim):
    for h, held in ((1e-8, ()), (1, (1,)), (1e4, ()), (1e8, (1,))):
        problem = cooled(unit_box(dim, 10 - 2 * dim), h, held=held)
        lower, true, upper = bounds(method, problem)
        assert 0.4 * true < lower
        assert upper < (1.4 if dim == 2 else 2) * true


@pytest.mark.slow
@pytest.mark.parametrize("method", ["poisson_lagrange", "poisson_rt", "poisson_sipg"])
def test_bounds_hold_on_parallelograms_and_with_reaction(method):
    rectangles = coarse_mesh(
        WORLD, *grid((0, 0), (1, 1), 0.25, rectangles=True), boundary=box_sides
    )
    for tagged in (rectangles, unit_box(2, 4)):
        for h, d in ((0.1, 1), (1e6, 1e4), (lambda x: 1e3 * x[0] ** 2, 1)):
            problem = cooled(tagged, h, reaction=d)
            for options in ({}, {"flux": "bdm"}, {"name": "equilibrated_sharp"}):
                _, true, upper = bounds(method, problem, 2, **options)
                assert upper < 2 * true


@pytest.mark.parametrize("h", [1e-3, 1e3])
def test_flux_of_an_inexact_solution_is_in_equilibrium(h):
    problem = cooled(unit_box(2, 4), h, held=())
    exact = solve("poisson_lagrange", problem)
    exact.u.x.array[:] += 0.1 + 0.1 * np.cos(np.arange(len(exact.u.x.array)))
    found = estimate("equilibrated", problem, exact)
    imbalance = (ufl.div(found.fields["flux"]) - exact.data.f) ** 2 * measures.dx(problem.mesh)
    assert integrate(imbalance) < 1e-18
    assert found.parts["algebraic"] > 0
    assert error(problem, exact) <= found.value < 3 * error(problem, exact)


def test_zero_h_is_a_neumann_condition():
    problem = cooled(unit_box(2, 4), 0.0, held=())
    plain = bounds("poisson_lagrange", replace(problem, robin={}))
    assert bounds("poisson_lagrange", problem) == plain
    vanishing = cooled(problem.mesh, lambda x: ufl.max_value(x[0] - 2, 0), held=())
    assert vanishing.floating == [0]
    assert bounds("poisson_lagrange", vanishing) == pytest.approx(plain, rel=1e-3)


def test_narrow_film_is_found():
    def h(x):
        return ufl.conditional(ufl.lt(abs(x[0] - 0.4137), 1e-4), 1e4, 0)

    problem = cooled(unit_box(2, 4), h, held=())
    assert not problem.floating
    _, true, upper = bounds("poisson_lagrange", problem)
    assert upper < 2 * true


def test_trace_of_the_lifting_beside_one_edge():
    # δ = z² − z on the edge x = y = 0 has the mean square 1/30, and its face has the area 1/2.
    tagged = coarse_mesh(WORLD, *grid((0, 0, 0), (1, 1, 1), 1), boundary=box_sides)
    problem = Diffusion(mesh=tagged, dirichlet={1: lambda x: x[2] ** 2}, robin={3: 1.0})
    approximation = solve("poisson_lagrange", problem)
    data = approximation.data
    facets = data.convection.facets
    norms = lifting_trace_norms(facets, data.dirichlet, approximation.u, 2, data.enclose)
    assert np.sum(norms.upper**2) == pytest.approx(1 / 2 / (1 + 2) / 30)


def on_few_cells(comm=WORLD):
    """With two cells, one of three ranks is empty."""
    square = coarse_mesh(comm, *grid((0, 0), (1, 1), 1), boundary=box_sides)
    return [
        bounds(method, cooled(tagged, h, held=held))
        for method in ("poisson_lagrange", "poisson_rt", "poisson_sipg")
        for tagged in (square, unit_box(2, 4, comm=comm))
        for h, held in ((1e-2, ()), (lambda x: 1e3 * (1 + x[1]), (1,)))
    ]


@pytest.mark.slow
def test_results_do_not_depend_on_the_ranks():
    assert np.array(on_ranks(3, on_few_cells)) == pytest.approx(
        np.array(on_few_cells(MPI.COMM_SELF)), rel=1e-7
    )


@pytest.mark.parametrize("h", [1e-4, 1e4])
def test_certify_encloses_the_error(h):
    domain = mesh.create_unit_square(WORLD, 6, 6)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    u, film = wave(x), fem.Constant(domain, h)
    u_h = interpolate(fem.Function(fem.functionspace(domain, ("Lagrange", 1))), u + 0.3)
    data = {"source": -ufl.div(ufl.grad(u)), "neumann": ufl.dot(ufl.grad(u), n)}
    result = certify(u_h, robin=h, ambient=u, **data)
    e = u - u_h
    square = ufl.grad(e) ** 2 * ufl.dx(degree=12) + film * e**2 * ufl.ds(degree=12)
    assert result.lower <= np.sqrt(integrate(square)) <= result.upper < 1.2 * result.lower
    with pytest.raises(ValueError, match="'ambient' without 'robin'"):
        certify(u_h, ambient=1, reaction=1)
    with pytest.raises(ValueError, match="'dirichlet' or 'robin' by tag"):
        certify(u_h, robin=1, dirichlet=0)


def test_estimators_without_a_theory_are_refused():
    problem = cooled(unit_box(2, 2), 1.0)
    approximation = solve("poisson_cr", problem)
    for name in METHODS["poisson_cr"].estimators:
        if name not in ("equilibrated", "equilibrated_sharp", "residual", "edge"):
            with pytest.raises(InputError, match="no theory for convection"):
                estimate(name, problem, approximation)


def read(keys, equation="poisson"):
    domain = mesh.create_unit_square(WORLD, 2, 2)
    document = {"equation": equation, "mesh": domain, "boundary": {"default": keys}}
    problem = read_document(WORLD, document, Path()).problem
    problem.check()
    return problem


@pytest.mark.slow
def test_a_large_load_that_cancels_leaves_no_lower_bound():
    """u = 1/2 is found exactly. Modes that are orthogonal to 14 digits only would see an error."""
    box = unit_box(3, 2)
    data = {"neumann": {2: 2e7}, "robin": {2: 4e7}, "ambient": {2: 0.0}}
    problem = Diffusion(mesh=box, dirichlet={1: 0.5}, **data)
    assert lower_value(solve("poisson_lagrange", problem)) == 0


def test_file_gives_h_the_ambient_value_and_the_flux():
    # u = 20 + 3/4 has h (u − ambient) = neumann.
    u_h = solve("poisson_lagrange", read({"robin": 4, "ambient": 20, "neumann": 3})).u
    assert u_h.x.array == pytest.approx(20.75)


@pytest.mark.parametrize(
    ("keys", "equation", "message"),
    [
        ({"ambient": 1}, "poisson", "'ambient' without 'robin'"),
        ({"robin": -1}, "poisson", "'robin' must be zero or positive"),
        ({"robin": "x - 0.01"}, "poisson", "'robin' must be zero or positive"),
        ({"robin": 1, "dirichlet": 0}, "poisson", "both 'dirichlet' and 'robin'"),
        ({"robin": "exact"}, "poisson", 'cannot be "exact"'),
        ({"robin": [1, 2]}, "poisson", "needs a number or a formula"),
        ({"robin": 1}, "obstacle", "a condition of poisson, not of obstacle"),
    ],
)
def test_bad_conditions_are_refused(keys, equation, message):
    with pytest.raises(InputError, match=message):
        read(keys, equation)
