"""The explicit residual estimators for diffusion, and all methods on several ranks."""

import numpy as np
import pytest
from diffusion_layers import SMOOTH, kinked, layered, mesh_of
from support import WORLD, benchmark, error, estimate, halves, levels, on_ranks, rate, solve

from meshes.domains import coarse_mesh, unit_square
from meshes.parallel import norm
from problems.equations.poisson import Diffusion

CONSISTENCY = ["tangential_jump", "jump", "consistency_averaging"]
ONE_OF_EACH_KIND = [
    ("poisson_lagrange", 1),
    ("poisson_cr", 1),
    ("poisson_sipg", 2),
    ("poisson_rt", 1),
    ("poisson_rt_hybrid", 1),
]


def effectivities(name, method, problem, degree, count=3):
    """On uniformly refined meshes."""
    run = levels(method, problem, degree, estimator=name, marking="uniform", count=count)
    return np.array([level.estimate.value / error(problem, level.approximation) for level in run])


def test_the_conforming_estimator_on_four_triangles():
    # With k = 2 and f = 1, u_h is 1/24 at the centre. Its flux has length 1/6, and jumps by
    # √2/6 across four edges of length 1/√2. The cells have diameter 1 and area 1/4.
    mesh = coarse_mesh(WORLD, *unit_square())
    problem = Diffusion(mesh=mesh, diffusion=2.0, source=1.0, dirichlet={1: 0.0})
    approximation = solve("poisson_lagrange", problem)
    result = estimate("residual", problem, approximation)
    cells, jumps = 1 / 2, 4 * (1 / 2) * (2 / 36) / 2
    assert not result.guaranteed
    assert result.parts["cells"] ** 2 == pytest.approx(cells)
    assert result.parts["normal_jumps"] ** 2 == pytest.approx(jumps)
    assert result.indicators.x.array**2 == pytest.approx(np.full(4, (cells + jumps) / 4))
    # A constant load does not oscillate round the centre.
    assert estimate("edge", problem, approximation).value ** 2 == pytest.approx(jumps)


def test_the_consistency_measures_on_two_triangles():
    # With f = 1, u_h is c = 1/24 on the diagonal and −c at the other two corners. On each side of
    # the square it runs from c to −c, and its nodal average is zero.
    mesh = coarse_mesh(WORLD, [(0, 0), (1, 0), (0, 1), (1, 1)], [(0, 1, 3), (0, 2, 3)])
    problem = Diffusion(mesh=mesh, source=1.0, dirichlet={1: 0.0})
    approximation = solve("poisson_cr", problem)
    squares = [(24 * estimate(name, problem, approximation).value) ** 2 for name in CONSISTENCY]
    assert squares == pytest.approx([4 * 2**2, 4 / 3, 1 / 3 / 2])
    # No vertex is free, so both cells keep their residual h² ‖f‖².
    assert estimate("edge", problem, approximation).parts["oscillation"] ** 2 == pytest.approx(2)


@pytest.mark.parametrize(
    ("shape", "method", "degree"),
    [("triangles", *case) for case in ONE_OF_EACH_KIND]
    + [("tetrahedra", "poisson_rt_hybrid", 2), ("tetrahedra", "poisson_cr", 1)],
)
def test_the_residuals_of_an_exact_solution_vanish(shape, method, degree):
    # A mixed u_h is exact only below the degree of its flux.
    problem = layered(mesh_of(shape), power=degree - ("_rt" in method))
    assert estimate("residual", problem, solve(method, problem, degree)).value < 1e-9


@pytest.mark.parametrize(
    ("name", "method", "degree"),
    [("residual", *case) for case in ONE_OF_EACH_KIND]
    + [("residual", "poisson_rt_hybrid", 2), ("edge", "poisson_lagrange", 1)]
    + [(name, "poisson_cr", 1) for name in ("edge", *CONSISTENCY)],
)
def test_estimates_fall_like_the_error(name, method, degree):
    found = effectivities(name, method, layered(mesh_of("triangles", 8), SMOOTH), degree)
    assert found[2] == pytest.approx(found[1], rel=0.1)


@pytest.mark.parametrize(("method", "degree"), ONE_OF_EACH_KIND)
def test_effectivities_do_not_depend_on_the_contrast_or_the_reaction(method, degree):
    mesh = mesh_of("triangles", 8)
    found = [
        effectivities("residual", method, layered(mesh, SMOOTH, **data), degree, count=1)[0]
        for data in ({}, {"contrast": 1e6}, {"reaction": 1e8})
    ]
    assert min(found) > 0.9 and max(found) < 20


def test_a_formula_for_K_that_jumps_adds_no_false_residual():
    found = effectivities("residual", "poisson_lagrange", kinked(mesh_of("triangles", 8)), 1)
    assert found[2] == pytest.approx(found[1], rel=0.1)


@pytest.mark.parametrize(("name", "dofs"), [("lshape", 10_000), ("hexagon_slit", 10_000)])
def test_the_hybrid_papers_examples_reach_the_optimal_rate(name, dofs):
    problem = benchmark(name)
    run = levels(
        "poisson_rt_hybrid", problem, estimator="residual", marking="cells_and_facets", dofs=dofs
    )
    unknowns, errors, estimates = np.transpose(
        [
            (level.approximation.dofs, error(problem, level.approximation), level.estimate.value)
            for level in run
            if level.approximation.dofs > 1000
        ]
    )
    assert rate(unknowns, errors) > 0.45
    assert rate(unknowns, estimates) == pytest.approx(rate(unknowns, errors), abs=0.05)


def figures():
    """Errors and estimates of all methods, from a mesh that leaves a rank without cells."""
    corners, cells = [(0.5, 0), (0.5, 1), (0, 0.4), (1, 0.7)], [(0, 1, 2), (1, 0, 3)]

    def sides(x):
        return 1 + 2 * (x[0] > 0.5) + (x[1] > 0.55)

    pair = coarse_mesh(WORLD, corners, cells, regions=halves, boundary=sides)
    found = []
    for mesh in (pair, mesh_of("triangles", 4)):
        problem, floating = layered(mesh, SMOOTH), layered(mesh, SMOOTH, floating=True)
        for method, degree in ONE_OF_EACH_KIND:
            result = estimate("residual", problem, solve(method, problem, degree))
            found += [result.value, norm(WORLD, result.indicators.x.array[: mesh.num_owned] ** 2)]
        found += [norm(WORLD, part**2) for part in result.split]
        approximation = solve("poisson_cr", problem)
        found += [estimate(name, problem, approximation).value for name in ("edge", *CONSISTENCY)]
        for method, degree in [("cr", 2), ("sipg", 2), ("ldg", 2), ("rt", 1), ("rt_hybrid", 1)]:
            found += [error(p, solve(f"poisson_{method}", p, degree)) for p in (problem, floating)]
    solid = layered(mesh_of("tetrahedra"), SMOOTH)
    return [*found, estimate("residual", solid, solve("poisson_rt_hybrid", solid, 2)).value]


@pytest.mark.slow
def test_one_and_three_ranks_agree():
    assert figures() == pytest.approx(on_ranks(3, figures), rel=1e-8)


def test_cell_and_facet_indicators_make_up_the_hybrid_estimate():
    problem = layered(mesh_of("triangles", 4), SMOOTH)
    result = estimate("residual", problem, solve("poisson_rt_hybrid", problem))
    cells, facets = result.split
    assert (len(cells), len(facets)) == (32, 56)
    assert np.hypot(np.linalg.norm(cells), np.linalg.norm(facets)) == pytest.approx(result.value)
