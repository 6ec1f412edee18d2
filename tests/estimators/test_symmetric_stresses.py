"""The equilibrated stress, checked point by point on the split cells, and the cells' constants."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
import scipy.linalg
import ufl
from bent import bent, ring
from dolfinx import fem
from falsify.product import petsc_options
from support import WORLD, halves, slow_except, solve, unit_box

from estimators.bounds.elasticity.degrees import equilibration_for
from estimators.bounds.elasticity.residual import residual_bound
from estimators.reconstruct.stress.constants import simplex_constants
from estimators.reconstruct.stress.inequalities import CellInequalities
from estimators.reconstruct.stress.moduli import Moduli
from meshes.bending import bending, regular_simplex, with_mild_cells
from meshes.domains import coarse_mesh
from numerics import measures
from numerics.forms import compile_form
from numerics.spaces import polynomials, space
from problems.equations.lame import Elasticity, strain
from problems.fields import PerRegion

LOAD = np.array([[0.3, -1.0, 0.7], [1.1, 0.4, -0.2], [-0.6, 0.9, 0.5]])


def loaded_box(dim, supports):
    """Affine loads on two materials. Side 2 has a traction, and side 4 a pressure."""
    rollers = {1 + 2 * i: tuple(0.0 if j == i else None for j in range(dim)) for i in range(dim)}
    return Elasticity(
        mesh=unit_box(dim, 2 + 2 * (dim == 2), regions=halves),
        lam=PerRegion({1: 40.0, 2: -2.0}),
        mu=PerRegion({1: 1.0, 2: 6.0}),
        source=lambda x: ufl.as_matrix(LOAD[:dim, :dim].tolist()) * x,
        dirichlet=rollers if supports == "rollers" else {1: 0.0},
        neumann={2: lambda x: ufl.as_vector([x[1]] * dim)},
        boundary_pressure={4: 0.8},
    )


def equilibrated(approximation, **options):
    data = approximation.data
    equilibration = equilibration_for(data, approximation.stress_degree + 1, **options)
    load = data.loads.projected(equilibration.load_degree)
    bound = residual_bound(data, equilibration, approximation.polynomial, load, is_galerkin=True)
    equilibration.close()
    return bound.stress


class Part:
    """σ on one part of a split cell, fitted by monomials in x to its values."""

    def __init__(self, corners, points, values, degree):
        self.corners, dim = corners, corners.shape[1]
        powers = itertools.product(range(degree + 1), repeat=dim)
        self._powers = np.array([own for own in powers if sum(own) <= degree])
        flat = values.reshape(len(points), -1)
        self._coefficients = np.linalg.lstsq(self._monomials(points), flat)[0].reshape(-1, dim, dim)
        assert self(points) == pytest.approx(values, abs=1e-9)

    def _monomials(self, x):
        return np.prod((x[:, None] - self.corners.mean(axis=0)) ** self._powers, axis=2)

    def __call__(self, x):
        return np.tensordot(self._monomials(x), self._coefficients, 1)

    def divergence(self, x):
        steps = np.eye(x.shape[1]) * 1e-20j
        return sum(self(x + step)[:, :, j].imag for j, step in enumerate(steps)) * 1e20


def parts_of(stress):
    mesh, tables = stress.equilibration.mesh, stress.equilibration.cells.tables
    rule, dim = 2 * tables.degree + 1, mesh.dim
    points, basis = tables.rule(rule).points, tables.basis(rule)[0]
    whole = polynomials(mesh.cell, tables.degree).basix_element.tabulate(0, points)[0, :, :, 0]
    for corners, base, field in zip(mesh.corners(), stress.base, stress.field, strict=True):
        J = (corners[1:] - corners[0]).T
        own = np.tensordot(basis @ field.reshape(basis.shape[1], -1), tables.components, 1)
        values = J @ own @ J.T / abs(np.linalg.det(J))
        values += np.tensordot(whole @ base, tables.components, 1)
        pieces = zip(
            *(np.split(a, dim + 1) for a in (corners[0] + points @ J.T, values)), strict=True
        )
        for vertex, (x, sigma) in enumerate(pieces):
            own = np.vstack([corners.mean(axis=0), np.delete(corners, vertex, axis=0)])
            yield Part(own, x, sigma, tables.degree)


def assert_equilibrated(stress, supports):
    dim, rng = stress.equilibration.mesh.dim, np.random.default_rng(0)
    inside, on_facet = rng.dirichlet(np.ones(dim + 1), 3), rng.dirichlet(np.ones(dim), 3)
    sides = defaultdict(list)
    for part in parts_of(stress):
        x = inside @ part.corners
        assert part(x) == pytest.approx(part(x).mT, abs=1e-10)
        assert -part.divergence(x) == pytest.approx(x @ LOAD[:dim, :dim].T, abs=1e-7)
        for facet in itertools.combinations(part.corners.tolist(), dim):
            sides[tuple(sorted(map(tuple, facet)))].append(part)

    for facet, (part, *other) in sides.items():
        corners = np.array(facet)
        x, normal = on_facet @ corners, scipy.linalg.null_space(corners[1:] - corners[0])[:, 0]
        normal *= np.sign(normal @ (corners[0] - part.corners.mean(axis=0)))
        axis, free = np.argmax(np.abs(normal)), np.ones(dim, bool)
        if other:
            wanted = other[0](x) @ normal
        elif normal[axis] > 0:
            wanted = [x[:, 1:2] * np.ones(dim), -0.8 * normal + 0 * x, 0 * x][axis]
        else:
            wanted = 0 * x
            free = np.arange(dim) != axis if supports == "rollers" else free & (axis > 0)
        assert (part(x) @ normal)[:, free] == pytest.approx(wanted[:, free], abs=1e-8)


CASES = [
    *itertools.product(["lame_lagrange"], [2, 3], [1, 2, 3], ["clamp", "rollers"]),
    *((method, 2, 1, "rollers") for method in ("lame_ks", "lame_dg", "lame_peers", "lame_aw")),
]
QUICK = [("lame_lagrange", 2, 2, "rollers"), ("lame_lagrange", 3, 2, "clamp")]


@pytest.mark.parametrize(("method", "dim", "degree", "supports"), slow_except(CASES, *QUICK))
def test_symmetry_continuous_tractions_and_equilibrium(method, dim, degree, supports):
    stress = equilibrated(solve(method, loaded_box(dim, supports), degree))
    assert_equilibrated(stress, supports)
    assert np.linalg.norm(stress.transported) < 1e-8


def test_the_same_after_a_minimisation_over_the_whole_mesh():
    approximation = solve("lame_lagrange", loaded_box(2, "rollers"), 2)
    best, usual = (equilibrated(approximation, everywhere=own) for own in (True, False))
    assert_equilibrated(best, "rollers")
    norms = [np.linalg.norm(own.equilibration.cells.norms(own.field)) for own in (best, usual)]
    assert 0.9 * norms[1] < norms[0] < norms[1]


@pytest.mark.parametrize("supports", ["clamp", "rollers"])
def test_the_same_if_every_solve_stops_after_two_steps(supports):
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2, "ksp_convergence_test": "skip"}
    with petsc_options(loose):
        stress = equilibrated(solve("lame_lagrange", loaded_box(2, supports), 2))
    assert np.linalg.norm(stress.transported) > 0.1
    assert_equilibrated(stress, supports)


def true_constant(mesh, cell):
    """The greatest distance of a polynomial from rigid motions, for ‖ε(v)‖ = 1 on a curved cell.

    The distance is in L² of the reference cell.
    """
    V = space(mesh, polynomials(mesh.cell, 5, (2,)))
    u, v, size = ufl.TrialFunction(V), ufl.TestFunction(V), V.ufl_element().dim
    form = ufl.inner(strain(u), strain(v)) * measures.dx(mesh, 12)
    own = slice(cell * size, (cell + 1) * size)
    return (
        np.linalg.eigvalsh(fem.assemble_matrix(compile_form(form)).to_dense()[own, own])[3] ** -0.5
    )


@pytest.mark.parametrize("dim", slow_except([2, 3], 2))
def test_constants_are_above_the_true_ones_and_near_them(dim):
    corners = np.vstack([np.zeros(dim), regular_simplex(dim).T])
    mesh = coarse_mesh(WORLD, corners, [range(dim + 1)])
    V = space(mesh, polynomials(mesh.cell, 9 - dim, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def matrix(form):
        return fem.assemble_matrix(compile_form(form)).to_dense()

    energy, mass = (matrix(ufl.inner(*pair) * ufl.dx) for pair in ((strain(u), strain(v)), (u, v)))
    bottom = ufl.conditional(ufl.FacetNormal(mesh.domain)[dim - 1] < -0.999, 1, 0)
    trace = matrix(bottom * ufl.inner(u, v) * ufl.ds)
    values, modes = scipy.linalg.eigh(energy, mass)
    rigid = dim * (dim + 1) // 2
    modes = modes[:, rigid:] / np.sqrt(values[rigid:])  # each has the energy 1

    def greatest(rows, weight):
        return np.linalg.eigvalsh(rows.T @ weight @ rows)[-1] ** 0.5

    beyond = modes * (np.arange(len(modes)) >= (dim + 1) * dim)[:, None]
    affine = np.eye(len(modes))[:, : dim * polynomials(mesh.cell, 2).dim]
    off_p2 = (
        trace - trace @ affine @ np.linalg.pinv(affine.T @ trace @ affine, 1e-10) @ affine.T @ trace
    )
    true = [
        greatest(beyond, mass),
        greatest(modes, off_p2),
        greatest(modes, mass),
        greatest(modes, trace),
    ]
    ratios = np.ravel(simplex_constants(mesh.cell, 2)) / true
    assert (ratios > 1).all()
    assert (ratios < [1.3, 2.2, 1.3, 1.8]).all(), ratios


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
def test_the_constant_of_a_curved_cell_is_above_the_true_one(order):
    mesh = with_mild_cells(bent(ring, 2, 3, order))
    assert bending(mesh).is_mild.all()
    ones = np.ones(mesh.num_owned)
    inequalities = CellInequalities(mesh, 2, Moduli(ones, ones))
    ours = inequalities.general(ones, np.zeros((mesh.num_owned, 3)))
    # From the straightest cell to the most bent one
    ranks = np.linspace(0, mesh.num_owned - 1, 30).astype(int)
    cells = np.argsort(bending(mesh).christoffel)[ranks]
    true = np.array([true_constant(mesh, cell) for cell in cells])
    assert (ours[cells] > true).all()
    assert (ours[cells] < 30 * true).all()


def test_bounds_of_a_cell_hold_at_random_points():
    mesh, rng = bent(ring, 3, 4, 3), np.random.default_rng(1)
    bounds, cells = bending(mesh), np.flatnonzero(bending(mesh).is_mild)
    points, to_regular = (
        rng.dirichlet(np.full(4, 0.3), 50)[:, 1:],
        np.linalg.inv(regular_simplex(3)),
    )

    def jacobians(shift=0):
        return mesh.jacobians_at(cells, points + shift) @ to_regular

    values = np.linalg.svd(J := jacobians(), compute_uv=False)
    slopes = np.array([jacobians(1e-5 * step) - jacobians(-1e-5 * step) for step in to_regular.T])
    christoffel = np.linalg.norm(np.concatenate(np.linalg.solve(J, slopes / 2e-5), 3), 2, (2, 3))
    dilations = np.linalg.det(J @ regular_simplex(3)) / mesh.geometry.determinants[cells, None]
    assert len(cells) > 100
    for found, bound in (
        (values[..., 0], bounds.longest),
        (1 / values[..., -1], bounds.inverse),
        (christoffel, bounds.christoffel),
        (dilations, bounds.dilations[:, 1]),
        (1 / dilations, 1 / bounds.dilations[:, 0]),
    ):
        assert (found.max(axis=1) <= bound[cells]).all()
        assert np.median(bound[cells] / found.max(axis=1)) < 1.4
