"""Forms and enclosures on curved cells, against DOLFINx's own mesh of higher order and NumPy."""

import numpy as np
import pytest
import ufl
from bent import bent, bulge, ring
from dolfinx import fem
from support import slow_except

from meshes.user_meshes import curved_domain
from numerics import measures, pullback
from numerics.enclosures.definite import add_definite
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.pieces import Pieces
from numerics.enclosures.simplices import shares
from numerics.forms import integrate
from numerics.spaces import element, on_domain, space

DEGREE = 14


def random_function(mesh, family):
    function = fem.Function(space(mesh, element(family, mesh.cell, 2)))
    function.x.array[:] = np.random.default_rng(0).normal(size=function.x.array.size)
    return function


def functionals(x, n, u, sigma, A, dx, ds, dS):
    """Between them, they use every rule of the pull-back."""
    curl = ufl.curl(A)
    return [
        (x[0] * ufl.dot(ufl.grad(u), sigma) + u * ufl.div(sigma) + ufl.inner(curl, curl)) * dx,
        ufl.div(ufl.grad(u)) ** 2 * dx,
        (x[1] * ufl.dot(A, n) + u * ufl.dot(sigma, n)) * ds,
        ufl.jump(ufl.grad(u), n) ** 2 * dS,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "order"), [(2, 3), (3, 2)])
def test_integrals_are_those_over_the_curved_cells(dim, order):
    mesh = bent(bulge, dim, 4 if dim == 2 else 2, order)
    assert 0 < mesh.is_curved.mean() < 1
    functions = [random_function(mesh, family) for family in ("P", "RT", "N1E")]
    ours = functionals(
        ufl.SpatialCoordinate(mesh.domain),
        measures.normal(mesh),
        *functions,
        measures.dx(mesh, DEGREE),
        measures.ds(mesh, mesh.boundary_tags, DEGREE),
        measures.dS(mesh, DEGREE),
    )
    domain = curved_domain(mesh)
    theirs = functionals(
        ufl.SpatialCoordinate(domain),
        ufl.FacetNormal(domain),
        *(on_domain(function, domain) for function in functions),
        *(measure(domain, degree=DEGREE) for measure in (ufl.dx, ufl.ds, ufl.dS)),
    )
    expected = [fem.assemble_scalar(fem.form(form)) for form in theirs]
    assert list(map(integrate, ours)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("dim", "order"), slow_except([(2, 2), (2, 4), (3, 2), (3, 4)], (2, 4)))
def test_pulled_back_data_keep_to_their_ranges_and_are_as_near_to_polynomials_as_claimed(
    dim, order
):
    rng, mesh, count = np.random.default_rng(1), bent(ring, dim, 1, order), 40
    x, pieces = ufl.SpatialCoordinate(mesh.domain), Pieces.of_cells(mesh.pulled_back)
    formulas = Formulas(pieces)
    formulas.add(pullback.density(mesh, ufl.sin(3 * x[0]) * x[1]), Role("f"))
    formulas.add(pullback.conductivity(mesh, 2.0), Role("K"))

    def by_numpy(which, points):
        cells = pieces.cells[which]
        F = mesh.jacobians_at(cells, points) @ mesh.geometry.inverses(cells)[:, None]
        det, x = np.linalg.det(F), mesh.positions(cells, points)
        K = 2 * det[..., None, None] * np.linalg.inv(F.mT @ F)
        f = det * np.sin(3 * x[..., 0]) * x[..., 1]
        return np.dstack([f, K.reshape(*f.shape, -1)]).swapaxes(1, 2)  # (set, formula, point)

    which = rng.integers(len(pieces), size=count)
    centres = rng.dirichlet(np.ones(dim + 1), (count, 1))[..., 1:]
    corners = centres + 10 ** rng.uniform(-1.5, 0, (count, 1, 1)) * (np.eye(dim + 1, dim) - centres)
    found = formulas.bounds(which, corners, 6)
    assert np.isfinite(found.ranges).mean() > 0.8

    # On a segment, no polynomial of degree n is nearer than the alternating mean of the values at
    # the extrema of the next Chebyshev polynomial (de la Vallée Poussin).
    start, end = rng.dirichlet([0.3] * (dim + 1), (2, count, 1)) @ corners
    for n in range(7):
        t = (1 + np.cos(np.pi * np.arange(n + 2) / (n + 1)))[:, None] / 2
        points = start + t * (end - start)
        values = by_numpy(which, points)
        assert formulas.values(which, points).swapaxes(0, 1) == pytest.approx(values, abs=1e-11)
        assert (found.ranges[..., :1] - 1e-12 <= values).all()
        assert (values <= found.ranges[..., 1:] + 1e-12).all()
        weights = (-1.0) ** np.arange(n + 2) * np.r_[0.5, np.ones(n), 0.5] / (n + 1)
        assert (np.abs(values @ weights) <= found.errors[..., n] + 1e-12).all()


def half_plane(mesh):
    return ufl.conditional(ufl.lt(ufl.SpatialCoordinate(mesh.domain)[1], 0.7), 1.0, 100.0)


def test_all_forms_of_a_coefficient_share_its_switch():
    """Each further one would cut every leaf along the same curve again."""
    mesh = bent(ring, 2, 1, 2)
    formulas = Formulas(Pieces.of_cells(mesh.pulled_back))
    add_definite(formulas, half_plane(mesh), "K", 1)
    assert len(formulas.code.switches) == 1


def test_a_step_on_a_curved_boundary_leaves_little_in_doubt():
    mesh = bent(ring, 2, 1, 2)
    formulas = Formulas(Pieces.of_boundary(mesh, [2]))
    formulas.add(half_plane(mesh), Role("g"))
    leaves = Enclosure(formulas, 8).leaves
    assert shares(leaves.corners[leaves.crossing >= 0]).sum() < 1e-10


def test_values_on_leaves_that_exceed_the_memory_are_found_again(monkeypatch):
    formulas = Formulas(Pieces.of_cells(mesh := bent(ring, 2, 1, 2)))
    formulas.add(half_plane(mesh), Role("f"))
    kept = moments(Enclosure(formulas, 8), [[Term(0)]], 2)
    monkeypatch.setattr("numerics.enclosures.enclosure._KEPT_ON_LEAVES", 0)
    frugal = Enclosure(formulas, 8)
    assert {block.values.size for block in frugal.leaf_blocks(with_values=False)} == {0}
    assert all(map(np.array_equal, moments(frugal, [[Term(0)]], 2), kept))


def test_the_inverse_of_the_determinant_is_bounded_on_a_strongly_bent_cell():
    mesh = bent(lambda x: x + 0.22 * np.sin(4 * x), 2, 1, 4)
    formulas, cells = Formulas(Pieces.of_cells(mesh.pulled_back)), np.arange(mesh.num_owned)
    formulas.add(1 / pullback.deformation(mesh)[2], Role("1/det F"))
    assert np.isinf(formulas.bounds(cells, np.eye(3, 2), -1).ranges).any()
    points = np.random.default_rng(0).dirichlet([0.3] * 3, 1000)[:, 1:]
    sampled, found = formulas.values(cells, points)[0], formulas.magnitudes()
    assert sampled.min() > 0 and (sampled.max(axis=1) <= found).all() and np.isfinite(found).all()
