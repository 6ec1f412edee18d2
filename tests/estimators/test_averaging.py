"""The averaging estimators, on discrete solutions and on stresses made up for the purpose."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    WORLD,
    benchmark,
    error,
    halves,
    levels,
    on_ranks,
    rate,
    slow_except,
    solve,
    unit_box,
)

from estimators.cell_integrals import cell_test
from estimators.estimate import Approximation, Stress
from estimators.indicators.averaging.boundary import with_boundary_data
from estimators.indicators.averaging.distances import averaging, averaging_min, flux_jump, zz
from estimators.indicators.averaging.recovery import Recovery
from meshes.domains import coarse_mesh, fan, grid
from numerics.spaces import cellwise, element, from_rows
from problems.conditions import Condition
from problems.equations.poisson import Diffusion
from problems.fields import PerRegion

ALL = (averaging_min, zz, averaging, flux_jump)


@dataclass(frozen=True, kw_only=True)
class Given(Approximation):
    given: Stress

    def fields(self):
        return {}

    def stress(self):
        return self.given

    def true_error(self):
        return None


def given(mesh, value, degree=1, density=lambda tau: ufl.inner(tau, tau), **more):
    stress = Stress(value=value, degree=degree, density=density, **more)
    return Given(mesh=mesh, dofs=0, degree=degree, given=stress)


def values(approximation, estimators=ALL):
    return np.array([estimator(None, approximation).value for estimator in estimators])


def noise(mesh, degree, shape, seed):
    """A random broken polynomial that does not depend on the partition."""
    broken = element("DG", mesh.cell, degree, shape=shape)
    table = np.random.default_rng(seed).normal(size=(mesh.num_global, broken.dim))
    return from_rows(mesh, broken, table[mesh.domain.topology.original_cell_index])


def test_two_triangles_on_paper():
    # σ_h = (1, 0) and 0. Z is 1/2 on the diagonal; the projection is 1/2 there, and 3/2, −1/2.
    mesh = coarse_mesh(WORLD, *grid((0, 0), (1, 1), 1))
    sigma = cellwise(mesh, np.outer(mesh.domain.topology.original_cell_index, [1.0, 0.0]))
    assert values(given(mesh, sigma)) ** 2 == pytest.approx([1 / 12, 1 / 8, 1 / 8, 2])


@pytest.mark.parametrize("degree", [0, 1])
def test_zz_is_within_root_ten_of_the_minimum(degree):
    for seed in range(12):
        mesh = unit_box(2, 1 + seed % 6, seed)
        mesh.domain.geometry.x[:, 0] *= 10.0 ** (seed % 3)  # no shape regularity is needed
        sigma = noise(mesh, degree, (2,), seed)
        minimum, averaged = values(given(mesh, sigma, degree), (averaging_min, zz))
        assert 0 < minimum < averaged <= np.sqrt(10) * minimum


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_continuous_stress_with_its_own_boundary_data_is_kept(dim, degree):
    mesh = unit_box(dim, 2, regions=halves)
    x, k = ufl.SpatialCoordinate(mesh.domain), cellwise(mesh, 100.0**mesh.regions)
    u = (1 + x[0] - 2 * x[1] + x[dim - 1] / 3) ** (degree + 1)
    sigma = k * ufl.grad(u)
    approximation = given(
        mesh,
        sigma,
        degree,
        tractions=[Condition((1, 3), ufl.dot(sigma, ufl.FacetNormal(mesh.domain)), (0,), False)],
        tangential=[Condition((2, 4, 5), u, (0,), False)],
        gradient_of=lambda tau: tau / k,
    )
    assert values(approximation).max() < approximation.rounding_level()


@pytest.mark.slow
def test_rectangles_converge_like_the_error():
    problem = benchmark("sine_rectangles")
    *_, last = levels("poisson_lagrange", problem, estimator="zz", marking="uniform", dofs=1000)
    ratios = values(last.approximation)[:3] / error(problem, last.approximation)
    assert ratios == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("symmetric", [False, True])
def test_only_the_listed_traction_components_are_imposed(symmetric):
    mesh = unit_box(2, 3)
    constant = np.array([[1.0, 2.0], [2.0 if symmetric else 3.0, 4.0]])
    traction = Condition((2,), fem.Constant(mesh.domain, [7.0, 9.0]), (1,), False)
    sigma = cellwise(mesh, np.tile(constant, (mesh.num_owned, 1, 1)))
    recovery = Recovery(mesh, given(mesh, sigma, tractions=[traction]).stress())
    tau = with_boundary_data(recovery)[recovery.nodes.of_cells]
    right = mesh.corners()[..., 0] == 1
    assert np.allclose(tau[~right], constant.ravel())
    assert np.allclose(tau[right], [1, 9 if symmetric else 2, 9, 4])


def test_a_wrong_pressure_costs_little_in_a_nearly_incompressible_norm():
    mesh = unit_box(2, 3)
    free = Condition((2,), fem.Constant(mesh.domain, [0.0, 0.0]), (0, 1), True)
    pressure = cellwise(mesh, np.tile(np.eye(2), (mesh.num_owned, 1, 1)))

    def compliance(tau):
        return ufl.inner(ufl.dev(tau), ufl.dev(tau)) + 1e-4 * ufl.tr(tau) ** 2

    estimate = averaging(None, given(mesh, pressure, density=compliance, tractions=[free]))
    assert 0 < estimate.value < 0.02  # the norm of the pressure itself


def test_a_polygon_for_a_circle_does_not_force_the_flux_to_zero():
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = coarse_mesh(WORLD, *fan((0, 0), rim, closed=True))
    x = ufl.SpatialCoordinate(mesh.domain)
    insulated = Condition((1,), fem.Constant(mesh.domain, 0.0), (0,), True)
    assert averaging(None, given(mesh, ufl.perp(x), tractions=[insulated])).value < 1e-12


def test_other_exponents_and_extra_parts():
    mesh = unit_box(2, 5)
    cubic = given(
        mesh, noise(mesh, 0, (2,), 0), density=lambda tau: ufl.dot(tau, tau) ** 1.5, exponent=3.0
    )
    plain = values(cubic)
    assert plain[0] < plain[1]
    extra = {"contact": 8 * cell_test(mesh) * ufl.dx}
    extended = replace(cubic, given=replace(cubic.given, extra=extra))
    assert values(extended) ** 3 == pytest.approx(plain**3 + 8)
    assert zz(None, extended).parts["contact"] == pytest.approx(2)


def mixed_problem(dim=2, n=4, length=1.0, k=1.0, regions=halves):
    mesh = unit_box(dim, n, regions=regions)
    mesh.domain.geometry.x[:] *= length
    size = fem.Constant(mesh.domain, length)
    return Diffusion(
        mesh=mesh,
        diffusion=PerRegion({tag: k * (1.0 + 30 * (tag % 3)) for tag in mesh.region_tags}),
        source=k / length**2,
        dirichlet={1: lambda x: ufl.sin(3 * x[1] / size.value.item()), 3: 0.0},
        neumann={2: k / length},
    )


def test_units_only_scale_the_estimates():
    plain, scaled = (
        values(solve("poisson_lagrange", mixed_problem(length=length, k=k)))
        for length, k in [(1.0, 1.0), (1e-7, 1e-12)]
    )
    assert scaled == pytest.approx(1e-6 * plain, rel=1e-8, abs=0)


def on_every_rank_count():
    def many(x):
        return 1 + (7 * x[0]).astype(int) + 1000 * (5 * x[1]).astype(int)

    problems = [mixed_problem(n=1), mixed_problem(n=9, regions=many), mixed_problem(3, 2)]
    return [values(solve("poisson_lagrange", problem, 2)) for problem in problems]


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    assert np.allclose(on_ranks(3, on_every_rank_count), on_every_rank_count(), 1e-8, 1e-12)


@pytest.mark.parametrize(
    "name", slow_except(["averaging", "averaging_min", "zz", "flux_jump"], "averaging")
)
def test_each_drives_the_loop_at_the_optimal_rate(name):
    problem = benchmark("lshape")
    run = list(levels("poisson_lagrange", problem, estimator=name, dofs=3000))[-6:]
    errors = [error(problem, level.approximation) for level in run]
    assert rate([level.approximation.dofs for level in run], errors) == pytest.approx(0.5, abs=0.06)
    if name != "flux_jump":
        assert run[-1].estimate.value == pytest.approx(errors[-1], rel=0.1)
