"""Diffusion on curved cells. True errors come from DOLFINx, on its own mesh of higher order."""

import numpy as np
import pytest
import ufl
from bent import bent, bulge, ring
from diffusion_layers import SMOOTH, TENSORS, layered
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices, meshtags
from support import WORLD, estimate, levels, on_ranks, rate, slow_except, solve
from ufl.algorithms import extract_coefficients

import hypercircle
from estimators.approximations.diffusion import Kind
from estimators.bounds.diffusion.lower import lower_bound
from meshes.user_meshes import curved_domain
from numerics.spaces import on_domain
from problems.equations.poisson import Diffusion
from problems.fields import EXACT
from solvers.table import EQUATIONS

METHODS = list(EQUATIONS["poisson"].methods)
REACTION = 3.0


def wave(x):
    return ufl.sin(2 * x[0] + 1) * ufl.exp(x[1] / 2) * (ufl.cos(x[2] + 0.3) if len(x) == 3 else 1)


def tensor(x):
    return ufl.as_matrix(TENSORS[1][: len(x), : len(x)].tolist())


def varying(x):
    return 1 + x[0] ** 2 + 3 * x[1] ** 2


def waves(mesh, K=tensor, u=wave):
    """Dirichlet data on side 1 and Neumann data on the others. On a ring, 1 and 2 are curved."""
    return Diffusion(
        mesh=mesh,
        diffusion=TENSORS[1][: mesh.dim, : mesh.dim] if K is tensor else K,
        reaction=REACTION,
        source=EXACT,
        dirichlet={1: EXACT},
        neumann=dict.fromkeys(range(2, 2 * mesh.dim + 1), EXACT),
        exact=u,
    )


def integral(integrand, measure):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * measure(degree=14))))


def error_of(u_h, gradient, K):
    domain = u_h.function_space.mesh
    x = ufl.SpatialCoordinate(domain)
    miss = ufl.grad(wave(x)) - gradient(x)
    density = ufl.dot(K(x) * miss, miss) + REACTION * (wave(x) - u_h) ** 2
    return np.sqrt(integral(density, ufl.dx(domain)))


def true_error(approximation, K=tensor):
    domain = curved_domain(approximation.mesh)
    u_h = on_domain(approximation.u, domain)
    if approximation.kind is not Kind.MIXED:
        return error_of(u_h, lambda x: ufl.grad(u_h), K)
    flux = approximation.flux
    flux = ufl.replace(flux, {f: on_domain(f, domain) for f in extract_coefficients(flux)})
    return error_of(u_h, lambda x: -ufl.inv(K(x)) * flux, K)


def check_bounds(method, problem, degree, K, count, within):
    for level in levels(method, problem, degree, count=count, marking="uniform"):
        error = true_error(level.approximation, K)
        lower = lower_bound(problem, level.approximation).value
        assert level.estimate.guaranteed and lower <= error <= level.estimate.value
        assert level.approximation.true_error() == pytest.approx(error, rel=1e-4)
    assert level.estimate.value <= within * error and lower >= 0.5 * error


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_both_bounds(method):
    check_bounds(method, waves(bent(ring, 2, 2, 3)), 1, tensor, 3, 1.4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["poisson_lagrange", "poisson_rt"])
def test_a_coefficient_may_be_a_formula(method):
    check_bounds(method, waves(bent(bulge, 2, 2, 4), varying), 2, varying, 3, 1.4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["poisson_lagrange", "poisson_rt"])
def test_both_bounds_hold_on_tetrahedra(method):
    check_bounds(method, waves(bent(bulge, 3, 2, 2)), 1, tensor, 2, 1.6)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_rates_are_optimal(degree):
    run = list(levels("poisson_lagrange", waves(bent(ring, 2, 2, 3)), degree, dofs=3000))[-5:]
    dofs, bounds = np.array([(own.approximation.dofs, own.estimate.value) for own in run]).T
    assert rate(dofs, bounds) > 0.9 * degree / 2
    assert bounds[-1] <= 1.2 * true_error(run[-1].approximation)


@pytest.mark.parametrize("floating", slow_except([False, True], False))
def test_two_materials_with_affine_solutions_are_solved_exactly(floating):
    """On cells of order 2, x is a polynomial of degree 2."""
    problem = layered(bent(bulge, 2, 4, 2), 1, floating=floating, reaction=0.0)
    approximation = solve("poisson_lagrange", problem, 2)
    bound = estimate("equilibrated", problem, approximation)
    assert approximation.true_error() <= bound.value < 1e-6 * approximation.norm()
    assert bound.guaranteed


@pytest.mark.slow
def test_global_minimisation_sharpens_the_bound():
    problem = layered(bent(bulge, 2, 4, 2), SMOOTH, contrast=100.0)
    approximation = solve("poisson_lagrange", problem, 2)
    usual, sharp = (
        estimate(name, problem, approximation) for name in ("equilibrated", "equilibrated_sharp")
    )
    assert sharp.guaranteed and approximation.true_error() <= sharp.value < usual.value


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_certify_takes_a_mesh_of_higher_order_with_functions_and_constants(family):
    domain = curved_domain(bent(ring, 2, 5, 3))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    u_h = fem.Function(fem.functionspace(domain, (family, 2)))
    u_h.interpolate(lambda x: np.sin(2 * x[0] + 1) * np.exp(x[1] / 2))
    u_h.x.array[:] += np.random.default_rng(0).normal(0, 1e-4, u_h.x.array.size)
    reaction = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    reaction.x.array[:] = REACTION
    domain.topology.create_connectivity(1, 2)
    facets = exterior_facet_indices(domain.topology)
    flux = fem.Constant(domain, TENSORS[1][:2, :2].copy()) * ufl.grad(wave(x))

    bounds = hypercircle.certify(
        u_h,
        source=REACTION * wave(x) - ufl.div(flux),
        diffusion=TENSORS[1][:2, :2],
        reaction=reaction,
        dirichlet={1: wave(x)},
        neumann=ufl.dot(flux, n),
        facet_tags=meshtags(domain, 1, facets, (1 + facets % 2).astype(np.int32)),
    )
    error = error_of(u_h, lambda x: ufl.grad(u_h), tensor)
    assert 0.5 * error <= bounds.lower <= error <= bounds.upper <= 1.5 * error
    assert bounds.indicators.function_space.mesh.geometry.cmaps[0].degree == 3


@pytest.mark.slow
def test_intervals_hold_the_quantities_with_convection_on_the_whole_boundary():
    mesh = bent(ring, 2, 4, 3)
    domain, on_arc = curved_domain(mesh), mesh.on_facets(mesh.facets([1]), 3)[0]
    points = {"inside": [1.2, 0.9], "on_arc": on_arc[1, 2].tolist(), "corner": [2, 0]}
    quantities = {
        "mean": {"mean": "u"},
        "flux": {"integral": "flux_y", "weight": "x"},
        "rim": {"mean": "u", "over": "default"},
        "outflow": {"integral": "outflow", "over": "default", "weight": "y"},
        **{name: {"value": "u", "at": point} for name, point in points.items()},
    }
    document = {
        "equation": "poisson",
        "mesh": domain,
        "coefficients": {"diffusion": TENSORS[1][:2, :2].tolist(), "source": "exact"},
        "boundary": {"default": {"robin": "2 + y^2", "neumann": "exact"}},
        "exact": {"u": "sin(2 * x + 1) * exp(y / 2)"},
        "quantity": quantities,
    }
    result = hypercircle.solve(document, rtol=0.02)

    x, dx, ds = ufl.SpatialCoordinate(domain), ufl.dx(domain), ufl.ds(domain)
    flux = -tensor(x) * ufl.grad(wave(x))
    exact = {
        "mean": integral(wave(x), dx) / integral(1, dx),
        "flux": integral(x[0] * flux[1], dx),
        "rim": integral(wave(x), ds) / integral(1, ds),
        "outflow": integral(x[1] * ufl.dot(flux, ufl.FacetNormal(domain)), ds),
        **{name: float(wave(point)) for name, point in points.items()},
    }
    assert result.stopped == "tol"
    for name, value in exact.items():
        entries = [level["quantities"][name] for level in result.levels]
        assert all(own["lower"] <= value <= own["upper"] for own in entries)
    last = ufl.dx(result.u.function_space.mesh)
    assert integral(result.u, last) == pytest.approx(integral(wave(x), dx), rel=1e-3)


@pytest.mark.slow
def test_a_floating_solution_has_mean_zero_over_the_curved_cells():
    domain = curved_domain(bent(ring, 2, 4, 3))
    document = {
        "equation": "poisson",
        "mesh": domain,
        "coefficients": {"source": "exact"},
        "boundary": {"default": {"neumann": "exact"}},
        "exact": {"u": "sin(2 * x + 1) * exp(y / 2)"},
        "quantity": {
            "point": {"value": "u", "at": [1.2, 0.9]},
            "rim": {"integral": "u", "over": "default"},
        },
    }
    result = hypercircle.solve(document, rtol=2e-3)

    u, dx = wave(ufl.SpatialCoordinate(domain)), ufl.dx(domain)
    mean = integral(u, dx) / integral(1, dx)
    exact = {"point": wave([1.2, 0.9]) - mean, "rim": integral(u - mean, ufl.ds(domain))}
    for name, answer in result.quantities.items():
        assert answer.lower <= exact[name] <= answer.upper


def adaptive_runs():
    """The first mesh has two cells, so that a rank is empty."""
    figures = []
    for method in ("poisson_lagrange", "poisson_rt", "poisson_sipg"):
        problem = waves(bent(ring, 2, 1, 3))
        for level in levels(method, problem, count=6):
            lower = lower_bound(problem, level.approximation).value
            figures.append([level.mesh.num_global, level.estimate.value, lower])
    return figures


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    assert np.array(on_ranks(3, adaptive_runs)) == pytest.approx(np.array(adaptive_runs()), 1e-5)


@pytest.mark.slow
def test_anisotropy_does_not_magnify_what_the_map_leaves_uncertain():
    K = np.array([[1, 1 - 2e-6], [1 - 2e-6, 1]])
    problem = Diffusion(mesh=bent(ring, 2, 1, 2), diffusion=K, source=1.0, dirichlet={1: 0.0})
    parts = estimate("equilibrated", problem, solve("poisson_lagrange", problem, 1)).parts
    assert parts["data"] < 0.01 * parts["equilibrium"]
