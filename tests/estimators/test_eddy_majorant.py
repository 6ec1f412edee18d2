"""The majorant for eddy currents: its identity, its guarantee, and the guarantee's limits."""

from dataclasses import replace

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem

from estimators.approximations.eddy_data import EddyData
from estimators.bounds.eddy.fit import Misfit, fit
from estimators.reconstruct.reference_face import nedelec
from estimators.reconstruct.tangential_lifting import extension_energy
from meshes.domains import coarse_mesh
from numerics.forms import integrate
from numerics.linalg.solve import solve_forms
from numerics.measures import data_dx, normal_at
from numerics.spaces import boundary_dofs, space
from problems.equations.eddy import Eddy
from problems.fields import EXACT, PerRegion, on_mesh
from problems.files.reader import read_problem

METHODS = ["eddy_nedelec", "eddy_dg"]


def constants(x, values):
    """Numbers that do not enter the compiled code."""
    return fem.Constant(ufl.domain.extract_unique_domain(x), np.asarray(values, float))


def random_problem(seed):
    """u = μ A + ∇w/σ, where A and w vanish on the interface x = 1/2 and nowhere else."""
    rng = np.random.default_rng(seed)
    mesh = support.unit_box(3, 4 if seed % 3 == 0 else 2, seed, regions=support.halves)
    mu, sigma = (PerRegion(dict(enumerate(10 ** rng.uniform(-2, 2, 2), 1))) for _ in range(2))
    waves, phases = rng.uniform(-3, 3, (4, 3)), rng.uniform(0, 6, 4)

    def u(x):
        angles = constants(x, waves) * x + constants(x, phases)
        *A, w = ((x[0] - 0.5) * ufl.sin(angles[i]) for i in range(4))
        return on_mesh(mu, mesh) * ufl.as_vector(A) + ufl.grad(w) / on_mesh(sigma, mesh)

    fixed, free = np.split(rng.permutation(6) + 1, [rng.integers(1, 6)])
    return Eddy(
        mesh=mesh,
        permeability=mu,
        conductivity=sigma,
        source=EXACT,
        dirichlet=dict.fromkeys(fixed.tolist(), EXACT),
        neumann=dict.fromkeys(free.tolist(), EXACT),
        exact=u,
    )


@pytest.mark.slow
def test_the_majorant_is_the_sum_of_the_primal_and_the_dual_error():
    points, cells = support.unstructured(3, 4, seed=5)
    points[:, 0] = 2 * points[:, 0] - 1
    mesh = coarse_mesh(support.WORLD, points, cells, regions=lambda x: 1 + (x[0] > 0))
    problem = replace(support.benchmark("eddy_jumps"), mesh=mesh)
    approximation = support.solve("eddy_nedelec", problem)
    data, dx = approximation.data, data_dx(mesh, 8)
    rest = problem.load(mesh) - data.sigma * approximation.u
    misfit = Misfit(mesh, data.dual, rest, approximation.magnetic_field)
    H_h = fit(misfit, data.neumann_trace(2))
    difference = ufl.curl(problem.solution(mesh)) / data.mu - H_h
    for _ in range(2):
        dual = integrate(data.dual.product(difference, difference) * dx)
        both = support.error(problem, approximation) ** 2 + dual
        assert misfit.straight_squares(H_h, dx).sum() == pytest.approx(both, rel=1e-8)
        H_h.x.array[:] += np.random.default_rng(0).normal(0, 0.01, len(H_h.x.array))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", support.slow_except(range(12), 0, 1))
def test_the_bound_holds_for_random_problems_and_inexact_solves(method, seed):
    problem = random_problem(seed)
    approximation = support.solve(method, problem)
    dofs = approximation.u.x.array
    for _ in range(2):
        bound = support.estimate("majorant", problem, approximation, extra_degree=1)
        assert bound.guaranteed and bound.value >= support.error(problem, approximation)
        assert np.linalg.norm(bound.indicators.x.array) == pytest.approx(bound.value)
        dofs *= np.random.default_rng(seed).normal(1, 0.3, len(dofs))


@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
@pytest.mark.parametrize("conductivity", [0.01, 100.0])
def test_the_bound_sees_boundary_data_that_the_mesh_cannot(kind, conductivity):
    # An evanescent wave with several periods on each face. As f = 0, the data are all there is.
    def u(x):
        k, decay = constants(x, [26, np.sqrt(26**2 + conductivity)])
        wave = [k * ufl.cos(k * x[1]), decay * ufl.sin(k * x[1]), k * ufl.cos(k * x[1])]
        return ufl.exp(-decay * x[0]) * ufl.as_vector(wave)

    mesh = support.unit_box(3, 2)
    data = {kind: dict.fromkeys(mesh.boundary_tags, EXACT)}
    problem = Eddy(mesh=mesh, conductivity=conductivity, exact=u, **data)
    approximation = support.solve("eddy_nedelec", problem)
    bound = support.estimate("majorant", problem, approximation)
    error = support.error(problem, approximation)
    assert bound.guaranteed and error <= bound.value
    assert bound.parts["boundary"] > 0.5 * bound.value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_field_with_the_missing_trace_has_less_energy_than_the_extension(seed):
    # (curl w, H) − (w, curl H) depends on the trace of w alone, so each H bounds |||w||| below.
    rng = np.random.default_rng(seed)
    corners = np.vstack([np.eye(3), np.ones(3)]) + rng.normal(0, 0.15, (4, 3))
    mesh = coarse_mesh(support.WORLD, corners, [[0, 1, 2, 3]], boundary=lambda x: [1, 2, 2, 2])
    waves, rotation = rng.normal(size=(4, 3)), seed % 2

    def d(x):
        *field, potential = (ufl.sin(angle) for angle in constants(x, waves) * x)
        return constants(x, rotation) * ufl.as_vector(field) + ufl.grad(potential)

    problem = Eddy(mesh=mesh, conductivity=10 ** rng.uniform(-3, 3), dirichlet={1: d})
    data = EddyData(problem, mesh, 1)
    trace, V = data.dirichlet_trace(2), space(mesh, nedelec(4))
    w, q = data.dirichlet[0].value - trace.function, ufl.TestFunction(V)
    pairing = (ufl.dot(ufl.curl(w), q) - ufl.dot(w, ufl.curl(q))) * ufl.dx(degree=14)
    elsewhere = fem.dirichletbc(fem.Function(V), boundary_dofs(mesh, V, [2])[0])
    H = solve_forms(data.dual.product(ufl.TrialFunction(V), q) * ufl.dx, pairing, [elsewhere])
    lower = np.sqrt(integrate(data.dual.product(H, H) * ufl.dx))
    assert 0 < lower <= extension_energy(mesh, trace, data.primal.maxima).upper[0]


def test_the_extension_covers_moments_that_are_wrong():
    # If the interpolant misses a Whitney function, that function is all of δ.
    corners = np.vstack([np.eye(3), np.ones(3)])
    mesh = coarse_mesh(support.WORLD, corners, [[0, 1, 2, 3]])
    data = EddyData(Eddy(mesh=mesh, conductivity=7.0, dirichlet={1: 0.0}), mesh, 1)
    trace = data.dirichlet_trace(1)
    trace.upper.on_edges[0, 2, 2] = 1
    whitney = fem.Function(trace.function.function_space)
    whitney.x.array[whitney.function_space.dofmap.list[0, 2]] = 1
    energy = np.sqrt(integrate(data.primal.product(whitney, whitney) * ufl.dx))
    assert energy <= extension_energy(mesh, trace, data.primal.maxima).uncertainty[0]


def smooth(x):
    return ufl.as_vector([0, ufl.sin(3 * x[2]), x[1] ** 3])


def test_boundary_formulas_count_on_the_boundary_only():
    def broken_inside(x):
        return smooth(x) * ufl.conditional(x[0] < 1e-3, 1, 50 * x[1])

    values = []
    for datum in (smooth, broken_inside):
        problem = Eddy(mesh=support.unit_box(3, 2), dirichlet={1: datum})
        bound = support.estimate("majorant", problem, support.solve("eddy_nedelec", problem))
        assert bound.guaranteed
        values.append(bound.value)
    assert values[0] == pytest.approx(values[1], rel=1e-10)


def step(x):
    return ufl.as_vector([0, 0, ufl.conditional(x[1] < 0.3, 1, 0)])


def strip(x):
    return ufl.as_vector([0, 0, ufl.conditional(abs(x[1] - 0.3) < 1e-7, 1, 0)])


def dot(x):
    return ufl.as_vector(
        [0, 0, ufl.conditional((x[1] - 0.3) ** 2 + (x[2] - 0.6) ** 2 < 1e-6, 1, 0)]
    )


def spike(x):
    return ufl.as_vector([0, 0, 1 + ufl.exp(-(((x[2] - 0.3) / 1e-4) ** 2))])


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({"dirichlet": {1: (0.0, 0.0, 1.0), 3: 0.0}}, "'dirichlet' jumps across a boundary edge"),
        ({"neumann": {1: (0.0, 1.0, 0.0)}}, "'neumann' jumps across a boundary edge"),
        ({"dirichlet": {1: step}}, "jumps inside a boundary face"),
        ({"dirichlet": {1: strip}}, "jumps inside a boundary face"),
        ({"dirichlet": {1: dot}}, "jumps inside a boundary face"),
        ({"dirichlet": {1: spike, 3: (0.0, 0.0, 1.0)}}, "jumps across a boundary edge"),
        ({"source": (1.0, 0.0, 0.0), "caveat": "a reason"}, "a reason"),
    ],
)
def test_data_outside_the_proof_lose_the_guarantee(data, reason):
    problem = Eddy(mesh=support.unit_box(3, 2), **data)
    bound = support.estimate("majorant", problem, support.solve("eddy_nedelec", problem))
    assert not bound.guaranteed and reason in bound.caveat


@pytest.mark.slow
def test_varying_coefficients_keep_the_guarantee():
    problem = replace(
        support.benchmark("eddy_cube"),
        mesh=(mesh := support.unit_box(3, 4)),
        permeability=lambda x: 1 + x[0],
        conductivity=lambda x: 2 + 5 * x[1],
        dirichlet=dict.fromkeys(mesh.boundary_tags, 0.0),
    )
    approximation = support.solve("eddy_nedelec", problem)
    bound = support.estimate("majorant", problem, approximation)
    assert bound.guaranteed and 1 <= bound.value / support.error(problem, approximation) < 1.2
    tags = mesh.boundary_tags
    problem = replace(problem, exact=smooth, dirichlet=dict.fromkeys(tags, EXACT))
    approximation = support.solve("eddy_nedelec", problem)
    bound = support.estimate("majorant", problem, approximation)
    assert bound.guaranteed and bound.parts["boundary"] > 0
    assert 1 <= bound.value / support.error(problem, approximation) < 1.5


@pytest.mark.slow
def test_a_poor_conductor_raises_the_degree_of_the_dual_field():
    problem = support.benchmark("eddy_cube", conductivity=1e-2)
    *_, level = support.levels("eddy_nedelec", problem, marking="uniform", count=3)
    plain = support.estimate("majorant", problem, level.approximation, extra_degree=1)
    error = support.error(problem, level.approximation)
    assert error <= level.estimate.value < 1.1 * error < 0.5 * plain.value


def test_the_example_converges_with_a_guarantee():
    problem = read_problem(support.WORLD, support.ROOT / "examples" / "conductor.toml").problem
    estimates = [level.estimate for level in support.levels("eddy_nedelec", problem, count=3)]
    assert all(estimate.guaranteed for estimate in estimates)
    assert estimates[-1].value < 0.8 * estimates[0].value


def figures():
    found = []
    for level in support.levels("eddy_nedelec", support.benchmark("eddy_lprism"), count=3):
        found += [level.approximation.dofs, level.estimate.value, level.estimate.guaranteed]
    # One cell leaves two of three ranks empty.
    cell = coarse_mesh(support.WORLD, np.eye(4, 3), [[0, 1, 2, 3]], boundary=lambda x: [1, 1, 2, 2])
    for problem in (
        random_problem(3),
        Eddy(mesh=cell, source=(1.0, 2.0, 3.0), dirichlet={1: (0.0, 1.0, 2.0)}),
    ):
        for method in METHODS:
            approximation = support.solve(method, problem)
            bound = support.estimate("majorant", problem, approximation, extra_degree=1)
            found += [bound.guaranteed, *bound.parts.values()]
    rough = Eddy(
        mesh=cell,
        conductivity=lambda x: ufl.conditional(x[0] < 0.3, 1, 10),
        source=(1.0, 2.0, 3.0),
        dirichlet={1: smooth},
        neumann={2: lambda x: ufl.cross(step(x), normal_at(x))},
    )
    for method in METHODS:
        bound = support.estimate("majorant", rough, support.solve(method, rough), extra_degree=1)
        found += [bound.guaranteed, len(bound.notices), *bound.parts.values()]
    for method in METHODS:
        found.append(support.estimate("residual", problem, support.solve(method, problem)).value)
    return found


@pytest.mark.slow
def test_one_and_three_ranks_agree():
    serial = figures()
    assert support.on_ranks(3, figures) == pytest.approx(serial, rel=1e-6, abs=1e-9)
