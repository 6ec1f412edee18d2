"""The nonconforming, mixed and discontinuous methods for diffusion."""

import basix
import numpy as np
import pytest
import ufl
from diffusion_layers import SMOOTH, kinked, layered, mesh_of
from dolfinx import fem
from support import WORLD, benchmark, box_sides, error, halves, solve, unstructured

from estimators.approximations.diffusion_data import DiffusionData
from estimators.cell_integrals import per_volume
from examples.ern_vohralik_table import table
from meshes.domains import coarse_mesh
from meshes.errors import InputError
from meshes.refine import refine
from numerics.facets import moments
from numerics.forms import compile_form, evaluate
from numerics.projection import broken_raviart_thomas
from numerics.spaces import boundary_dofs, element, space
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion
from problems.fields import PerRegion
from solvers.methods.diffusion import mixed
from solvers.methods.diffusion.conforming import primal_forms
from solvers.methods.diffusion.skeleton import Skeleton

PENALISED = ["poisson_sipg", "poisson_iipg", "poisson_nipg"]
PRIMAL = [
    *[("triangles", "poisson_cr", degree) for degree in (1, 2, 3)],
    *[("triangles", method, 2) for method in (*PENALISED, "poisson_ldg")],
    *[("tetrahedra", method, 1) for method in ("poisson_cr", *PENALISED, "poisson_ldg")],
    *[("rectangles", method, 1) for method in PENALISED],
]
MIXED = [
    *[("triangles", method, 1) for method in ("poisson_rt", "poisson_bdm", "poisson_rt_hybrid")],
    *[("tetrahedra", method, 2) for method in ("poisson_rt", "poisson_rt_hybrid")],
    ("tetrahedra", "poisson_bdm", 1),
    ("rectangles", "poisson_rt", 2),
]


def order_of(method, degree):
    return degree + (method == "poisson_bdm")


def values(mesh, expression):
    """An expression at a lattice in each cell."""
    points = basix.create_lattice(mesh.cell, 3, basix.LatticeType.equispaced, True)
    return evaluate(mesh.domain, expression, points)


def gradient_error(problem, approximation):
    mesh = approximation.mesh
    return np.abs(values(mesh, approximation.gradient) - exact_gradient(problem, mesh)).max()


def exact_gradient(problem, mesh):
    return values(mesh, ufl.grad(problem.solution(mesh)))


def halved(mesh):
    return refine(mesh, np.arange(mesh.num_owned))


@pytest.mark.parametrize(("shape", "method", "degree"), PRIMAL + MIXED)
def test_piecewise_polynomials_are_solved_exactly(shape, method, degree):
    problem = layered(mesh_of(shape), power=order_of(method, degree))
    assert gradient_error(problem, solve(method, problem, degree)) < 1e-9


@pytest.mark.parametrize(
    ("shape", "method", "degree"), [case for case in PRIMAL + MIXED if case[0] != "tetrahedra"]
)
def test_gradients_converge_with_the_order_of_the_method(shape, method, degree):
    problem = layered(mesh_of(shape, 8), SMOOTH)
    errors = []
    for mesh in (coarse := halved(problem.mesh), halved(coarse)):
        approximation = solve(method, problem, degree, mesh)
        difference = values(mesh, approximation.gradient) - exact_gradient(problem, mesh)
        errors.append(np.sqrt(np.mean(difference**2)))
    assert approximation.degree == order_of(method, degree)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(approximation.degree, abs=0.15)


def hat_residuals(approximation):
    """(f − d u_h, ψ) + (g, ψ)_Γ_N + (σ_h, ∇ψ) for the hat functions ψ off Γ_D, and on it."""
    mesh, data = approximation.mesh, approximation.data
    V = space(mesh, element("P", mesh.cell, 1))
    hat = ufl.TestFunction(V)
    density = ufl.dot(approximation.flux, ufl.grad(hat)) - data.d * approximation.u * hat
    residuals = moments(density * data.dx + primal_forms(data, V)[1]).x.array
    fixed, _ = boundary_dofs(mesh, V, tags_of(data.dirichlet))
    return np.abs(np.delete(residuals, fixed)), np.abs(residuals[fixed])


@pytest.mark.parametrize(("shape", "method", "degree"), PRIMAL)
def test_fluxes_are_in_equilibrium_against_hat_functions(shape, method, degree):
    free, fixed = hat_residuals(solve(method, layered(mesh_of(shape), SMOOTH), degree))
    assert free.max() < 1e-11 * fixed.max()


@pytest.mark.parametrize("method", ["poisson_sipg", "poisson_ldg"])
def test_a_formula_for_K_may_vary_on_cells_and_jump_between_them(method):
    problem = kinked(halved(mesh_of("triangles", 8)))
    coarse, fine = (solve(method, problem, 1, m) for m in (problem.mesh, halved(problem.mesh)))
    free, fixed = hat_residuals(coarse)
    assert free.max() < 1e-11 * fixed.max()
    assert error(problem, coarse) / error(problem, fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_crouzeix_raviart_jumps_are_orthogonal_to_one_degree_less(degree):
    mesh = mesh_of("triangles", 4)
    u, normal = solve("poisson_cr", layered(mesh, SMOOTH), degree).u, ufl.FacetNormal(mesh.domain)
    tau = ufl.TestFunction(space(mesh, broken_raviart_thomas(mesh.cell, degree)))
    against = moments(ufl.jump(u) * ufl.dot(tau, normal)("+") * ufl.dS).x.array
    by_degree = against.reshape(mesh.num_owned, -1)[:, : 3 * (degree + 1)].reshape(-1, degree + 1)
    assert np.abs(by_degree[:, :-1]).max() < 1e-13
    assert np.abs(by_degree[:, -1]).max() > 1e-7


@pytest.mark.parametrize(("shape", "method", "degree"), [c for c in MIXED if c[0] != "rectangles"])
def test_mixed_fluxes_balance_the_load_on_each_cell_and_on_the_neumann_boundary(
    shape, method, degree
):
    approximation = solve(method, layered(mesh_of(shape), SMOOTH), degree)
    data, sigma, u = approximation.data, approximation.flux, approximation.u
    v = ufl.TestFunction(u.function_space)
    assert sigma.ufl_element().sobolev_space == ufl.HDiv
    assert (
        np.abs(moments((data.f - data.d * u - ufl.div(sigma)) * v * ufl.dx).x.array).max() < 1e-11
    )
    outflow = ufl.dot(sigma, ufl.FacetNormal(data.mesh.domain))
    assert np.abs(moments((data.g + outflow) * v * data.ds_neumann).x.array).max() < 1e-11


@pytest.mark.parametrize(
    ("shape", "method", "degree"), [case for case in MIXED if case[1] != "poisson_rt_hybrid"]
)
def test_hybridisation_changes_nothing_but_the_solver(shape, method, degree, monkeypatch):
    problem = layered(mesh_of(shape), SMOOTH)
    saddle = solve(method, problem, degree)
    monkeypatch.setattr(mixed, "HYBRIDISE_FROM", 0)
    condensed = solve(method, problem, degree)
    assert condensed.dofs == saddle.dofs == len(saddle.flux.x.array) + len(saddle.u.x.array)
    assert condensed.flux.x.array == pytest.approx(saddle.flux.x.array, abs=1e-11)
    assert condensed.u.x.array == pytest.approx(saddle.u.x.array, abs=1e-11)


@pytest.mark.parametrize(("shape", "degree"), [("triangles", 1), ("tetrahedra", 2)])
def test_the_multiplier_holds_the_moments_of_a_polynomial_solution(shape, degree):
    mesh = mesh_of(shape)
    problem = layered(mesh, power=degree)
    defect = solve("poisson_rt_hybrid", problem, degree).multiplier - problem.solution(mesh)
    tau = ufl.TestFunction(space(mesh, broken_raviart_thomas(mesh.cell, degree - 1)))
    tested = defect * ufl.dot(tau, ufl.FacetNormal(mesh.domain))
    form = 2 * ufl.avg(tested) * ufl.dS(degree=4) + tested * ufl.ds(degree=4)
    assert np.abs(moments(form).x.array).max() < 1e-11


def test_the_hybridised_solver_does_not_see_the_size_of_the_cells():
    points, cells = unstructured(2, 4)

    def potential(size):
        mesh = coarse_mesh(WORLD, size * points, cells, boundary=lambda x: box_sides(x / size))
        problem = Diffusion(mesh=mesh, source=size**-2, dirichlet={1: 0.0, 4: 1.0})
        return solve("poisson_rt_hybrid", problem).u.x.array

    assert potential(1e-30) == pytest.approx(potential(1.0), rel=1e-11)


@pytest.mark.parametrize(
    ("method", "degree"),
    [
        ("poisson_cr", 2),
        ("poisson_sipg", 2),
        ("poisson_ldg", 2),
        ("poisson_rt", 1),
        ("poisson_rt_hybrid", 1),
    ],
)
def test_pure_neumann_solutions_are_exact_and_have_mean_zero(method, degree):
    problem = layered(mesh_of("triangles"), power=degree, floating=True)
    approximation = solve(method, problem, degree)
    assert gradient_error(problem, approximation) < 1e-9
    means = per_volume(approximation.mesh, problem.floating, approximation.u, ufl.dx)
    assert np.abs(means).max() < 1e-12


def test_the_default_penalty_is_coercive_on_flat_cells_and_a_small_one_is_not():
    points, cells = unstructured(2, 4)
    mesh = coarse_mesh(WORLD, points * (1, 0.01), cells, regions=halves)
    problem = Diffusion(mesh=mesh, diffusion=PerRegion({1: 1.0, 2: 1e4}), dirichlet={1: 0.0})
    data, V = DiffusionData(problem, mesh, 3), space(mesh, element("DG", mesh.cell, 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def dense(form):
        return fem.assemble_matrix(compile_form(form)).to_dense()

    def coercivity(skeleton):
        root = np.linalg.cholesky(dense(primal_forms(data, V)[0] + skeleton.penalised(u, v)[0]))
        coupling = dense(skeleton.coupling(data.K * ufl.grad(u), v))
        relative = np.linalg.solve(root, np.linalg.solve(root, coupling + coupling.T).T)
        return 1 - np.linalg.eigvalsh(relative).max()

    assert coercivity(Skeleton(data)) > 1 - 2**-0.5
    assert coercivity(Skeleton(data, penalty=20)) < 0


def test_the_penalty_is_alpha_over_the_length_of_the_edge():
    mesh = coarse_mesh(WORLD, [(0, 0), (3, 0), (0, 4), (3, 4)], [(0, 1, 2), (1, 2, 3)])
    data = DiffusionData(Diffusion(mesh=mesh, dirichlet={1: 0.0}), mesh, 1)
    V = space(mesh, element("DG", mesh.cell, 0))
    form, _ = Skeleton(data, penalty=20).penalised(ufl.TrialFunction(V), ufl.TestFunction(V))
    matrix = fem.assemble_matrix(compile_form(form)).to_dense()
    assert matrix == pytest.approx(20 * np.array([[3, -1], [-1, 3]]))


@pytest.mark.parametrize(
    ("shape", "method", "degree", "parameters", "cause"),
    [
        ("rectangles", "poisson_cr", 1, {}, "has rectangles"),
        ("rectangles", "poisson_bdm", 1, {}, "has rectangles"),
        ("rectangles", "poisson_ldg", 1, {}, "has rectangles"),
        ("tetrahedra", "poisson_cr", 2, {}, "degree 1 only"),
        ("triangles", "poisson_nipg", 1, {"penalty": 0.0}, "positive"),
        ("triangles", "poisson_ldg", 1, {"penalty": -1.0}, "positive"),
    ],
)
def test_what_a_method_cannot_do_is_refused_with_the_cause(
    shape, method, degree, parameters, cause
):
    with pytest.raises(InputError, match=cause):
        solve(method, layered(mesh_of(shape), 1), degree, **parameters)


def test_the_mesh_of_the_published_table_is_refined_into_congruent_triangles():
    mesh = benchmark("sine_unstructured").mesh
    assert mesh.geometry.diameters.max() == pytest.approx(0.168)
    children = np.sort(halved(mesh).geometry.diameters)
    assert children == pytest.approx(np.sort(mesh.geometry.diameters).repeat(4) / 2)


def test_the_published_table_is_reproduced_at_degree_two():
    first, second = table(2, meshes=2)
    published = {"error": 1.96, "jumps": 1.90, "DG error": 1.96, "osc": 3.98, "η_DG": 1.98}
    for column, order in published.items():
        assert np.log2(first[column] / second[column]) == pytest.approx(order, abs=0.1)
    assert 1 <= second["I_eff"] <= first["I_eff"] <= 1.10
    assert 1 <= second["I_eff,DG"] <= first["I_eff,DG"] <= 1.10
