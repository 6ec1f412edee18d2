"""The patch reconstructions: conformity, equilibrium, and agreement with the plain construction."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_problems import random_problem
from saddle_point import plain_potential, saddle_point_flux
from support import WORLD, on_ranks, solve, unit_box

from estimators.approximations.diffusion_data import DiffusionData
from estimators.bounds.diffusion.reconstructions import equilibrated_flux, potential_patches
from estimators.reconstruct.boundary_values import nodal_values
from estimators.reconstruct.flux import equilibrate
from estimators.reconstruct.inputs import Flux, Load, Weight
from estimators.reconstruct.lifting import lifting_norms, trace_of
from estimators.reconstruct.routing import Forest
from meshes.domains import coarse_mesh
from meshes.parallel import largest, local_size, shared_sum
from meshes.tagged import INTERIOR
from numerics import measures
from numerics.forms import integrate
from numerics.linalg.solve import solve_forms
from numerics.patches.blocks import solve_blocks
from numerics.projection import project_polynomial
from numerics.reference import lagrange
from numerics.spaces import boundary_dofs, cellwise, space
from problems.conditions import Dirichlet, Neumann
from problems.equations.poisson import Diffusion


def size(expression, measure=ufl.dx):
    return np.sqrt(abs(integrate(ufl.inner(expression, expression) * measure)))


def reconstructed(approximation, extra_degree=0):
    return equilibrated_flux(approximation, extra_degree=extra_degree).function


def with_whole_sides(problem, seed):
    """Each side of one kind, so that the curls span all divergence-free fields of every patch."""
    mesh = unit_box(problem.mesh.dim, 2, seed, regions=lambda x: 1 + (x[0] > 0.5))
    kind = problem.dirichlet[1]
    return replace(
        problem,
        mesh=mesh,
        dirichlet=dict.fromkeys([1, 3], kind),
        neumann=dict.fromkeys([2, 4], kind),
    )


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1)])
def test_flux_is_the_saddle_point_solution(dim, degree):
    problem = with_whole_sides(random_problem(dim, 1, tensor=True, reaction=1e-3), seed=degree)
    approximation = solve("poisson_lagrange", problem, degree)
    oracle = saddle_point_flux(approximation)
    assert size(reconstructed(approximation) - oracle) < 1e-9 * size(oracle)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_potential_is_the_plain_patch_minimum(dim, degree):
    problem = random_problem(dim, 2, tensor=True, reaction=10)
    approximation = solve("poisson_sipg", problem, degree)
    V = space(problem.mesh, lagrange(problem.mesh.cell, degree + 1))
    oracle = plain_potential(
        approximation, nodal_values(problem.mesh, V, approximation.data.dirichlet)[0]
    )
    assert size(potential_patches(approximation).function() - oracle) < 1e-10 * size(oracle)


@pytest.mark.parametrize(
    ("method", "dim", "degree", "extra_degree", "rectangles"),
    [
        ("poisson_lagrange", 2, 1, 1, False),
        ("poisson_lagrange", 2, 2, 0, True),
        ("poisson_lagrange", 3, 2, 0, False),
        ("poisson_bdm", 2, 1, 0, False),
    ],
)
def test_flux_is_conforming_and_in_equilibrium(method, dim, degree, extra_degree, rectangles):
    problem = random_problem(dim, 3, tensor=True, reaction=1e-3, rectangles=rectangles)
    approximation = solve(method, problem, degree)
    sigma, data = reconstructed(approximation, extra_degree), approximation.data
    n, scale = ufl.FacetNormal(problem.mesh.domain), 1e-10 * size(data.f)
    assert size(ufl.jump(sigma, n), ufl.dS) < scale
    assert size(ufl.div(sigma) + data.d * approximation.u - data.f) < scale
    assert size(ufl.dot(sigma, n) + data.g, data.ds_neumann) < scale


@pytest.mark.parametrize("dim", [2, 3])
def test_a_load_in_divergence_form_is_equilibrated_without_an_equation(dim):
    # (∇z, ∇v) = (1, v) + (F, ∇v) has the flux −∇z, and −∇z + F has the divergence 1.
    mesh = unit_box(dim, 2, regions=lambda x: 1 + (x[0] > 0.5))
    V, zero = space(mesh, lagrange(mesh.cell, 1)), fem.Constant(mesh.domain, 0.0)
    F = cellwise(mesh, np.outer(mesh.regions == 1, [3.0, -2.0, 1.0][:dim]))
    f = project_polynomial(mesh, zero + 1, 1, 0)
    z, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    z_h = solve_forms(
        ufl.dot(ufl.grad(z), ufl.grad(v)) * ufl.dx,
        (f * v + ufl.dot(F, ufl.grad(v))) * ufl.dx,
        [fem.dirichletbc(0.0, boundary_dofs(mesh, V, [1])[0], V)],
    )
    rest = tuple(set(mesh.boundary_tags) - {1})
    conditions = [Dirichlet((1,), zero, (0,), True), Neumann(rest, zero, (0,), True)]
    weight = Weight(np.ones(len(mesh.regions)))
    flux = equilibrate(mesh, Flux(-ufl.grad(z_h), 0), Load(f, Flux(F, 0)), weight, conditions)

    sigma, n = flux.function, ufl.FacetNormal(mesh.domain)
    assert size(ufl.div(sigma) - 1) + size(ufl.jump(sigma, n), ufl.dS) < 1e-11
    assert size(ufl.dot(sigma, n), measures.ds(mesh, rest)) < 1e-11
    assert flux.transported.max() < 1e-11  # the patches alone have balanced it


def dirichlet_term(data, s):
    above = data.coefficients.K_above, data.coefficients.d_range[1]
    return lifting_norms(data.mesh, data.rays(s), trace_of(s), *above, decay=2).upper


def test_dirichlet_term_on_one_triangle():
    # δ = x(1 − x) on y = 0 gives w = (1 − y)^α δ(x/(1 − y)), with ∫|∇w|² = (αA + A + C/α)/2 for
    # A = ∫δ² = 1/30 and C = ∫(1 + t²) δ′² = 7/15. That is least for α² = C/A.
    mesh = coarse_mesh(
        WORLD, [(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], boundary=lambda x: 1 + (x[1] > 0.1)
    )
    problem = Diffusion(mesh=mesh, diffusion=3.0, dirichlet={1: lambda x: x[0] * (1 - x[0])})
    zero = fem.Function(space(mesh, lagrange(mesh.cell, 1)))
    assert dirichlet_term(DiffusionData(problem, mesh, 1), zero) ** 2 == pytest.approx(
        [3 * (2 * np.sqrt(7 / 450) + 1 / 30) / 2]
    )


def test_dirichlet_term_reproduces_a_quadratic_in_3d():
    # For quadratic data, ρ² δ(πx) is the edge's own P2 function, in every cell round the edge.
    mesh = unit_box(3, 2, seed=4)
    problem = Diffusion(
        mesh=mesh, dirichlet=dict.fromkeys([1, 3], lambda x: x[0] ** 2 + 3 * x[1] * x[2])
    )
    data = DiffusionData(problem, mesh, 1)
    linear, _ = nodal_values(mesh, space(mesh, lagrange(mesh.cell, 1)), data.dirichlet)
    quadratic, fixed = nodal_values(mesh, space(mesh, lagrange(mesh.cell, 2)), data.dirichlet)
    w = fem.Function(quadratic.function_space)
    w.interpolate(linear)
    w.x.array[:] = (quadratic.x.array - w.x.array) * fixed
    assert np.linalg.norm(dirichlet_term(data, linear)) == pytest.approx(size(ufl.grad(w)))


@pytest.mark.parametrize("size_of_system", [1, 7, 40])
def test_blocks_are_solved_and_a_singular_one_is_left_at_zero(size_of_system):
    rng = np.random.default_rng(size_of_system)
    roots, vectors = (
        rng.normal(size=(30, size_of_system, 60)),
        rng.normal(size=(30, size_of_system)),
    )
    matrices = 1e-20 * roots @ roots.swapaxes(1, 2)
    expected = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    for singular_block in ([], [2]):
        matrices[singular_block], expected[singular_block] = 0, 0
        solutions = solve_blocks(matrices, vectors, singular=False)
        assert solutions == pytest.approx(expected, rel=1e-8)


def routing_faults():
    mesh = unit_box(2, 11)
    supply = np.sin(50 * mesh.corners(slice(mesh.num_owned)).sum(axis=(1, 2)))
    flows = Forest(mesh, mesh.facets([1]), np.zeros(mesh.num_owned, bool)).flows(supply)
    facets, facet_map = mesh.entities(1)[: mesh.num_owned], mesh.index_map(1)
    net = np.zeros(local_size(facet_map))
    np.add.at(net, facets, flows)
    sides = mesh.sides[: mesh.num_owned]
    faults = (
        flows.sum(axis=1) - supply,
        shared_sum(facet_map, net)[facets][sides == INTERIOR],
        flows[sides > 1],
    )
    return [largest(WORLD, np.abs(fault)) for fault in faults]


@pytest.mark.slow
def test_spanning_tree_empties_every_cell_across_ranks():
    assert max(routing_faults() + on_ranks(5, routing_faults)) < 1e-12
