"""Intervals for the quantities of elasticity, and `certify` for displacements."""

import warnings

import numpy as np
import pytest
import support
import ufl
from documents import ROLLERS, box
from dolfinx import fem, mesh
from support import ROOT, WORLD, slow_except

import hypercircle

# u = (sin x · y², x³ + y) with λ = 2 and μ = 1, so that σ_xx = 4 cos x · y² + 2.
SMOOTH = {
    "coefficients": {"lambda": 2, "mu": 1, "source": "exact"},
    "exact": {"u": ["sin(x) * y^2", "x^3 + y"]},
    "boundary": {
        "1": {"dirichlet": "exact"},
        "3": {"dirichlet": ["free", "x^3 + y"], "neumann": "exact"},
        "2": {"neumann": "exact"},
        "4": {"neumann": "exact"},
    },
}
SIN, COS = np.sin(1), np.cos(1)
QUANTITIES = {
    "u inside": ({"mean": "u_x", "over": "12"}, 2 * (np.cos(0.5) - COS) / 3),
    "u on a side": ({"integral": "u_x", "over": "2", "weight": "y"}, SIN / 4),
    "u on a roller": ({"integral": "u_y", "over": "3"}, 1 / 4),
    "stress": ({"integral": "stress_xx"}, 4 * SIN / 3 + 2),
    "shear": ({"integral": "stress_xy", "weight": "x"}, SIN - COS + 3 / 4),
    "across": ({"mean": "stress_zz"}, 2 * (SIN / 3 + 1)),
    "support": ({"integral": "force_x", "over": "1"}, -4 / 3 - 2),
    "faded": ({"integral": "force_y", "over": "3", "weight": "x"}, -2),
    "load": ({"integral": "force_x", "over": "2"}, 4 * COS / 3 + 2),
}


def document(quantities, **keys):
    """Its regions are 11 and 12."""
    given = box("lame", **keys)
    tags = given["cell_tags"]
    given["cell_tags"] = mesh.meshtags(given["mesh"], tags.dim, tags.indices, tags.values + 10)
    return given | {"quantity": quantities}


def answers(given, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "--rtol .* was not reached")
        return hypercircle.solve(given, **options).quantities


def intervals(method="lame_lagrange", degree=2, estimator=None, levels=1):
    given = document({name: keys for name, (keys, _) in QUANTITIES.items()}, **SMOOTH)
    options = {"method": method, "degree": degree, "estimator": estimator, "max_levels": levels}
    found = answers(given, **options, rtol=1e-12, marking="uniform")
    assert [answer.caveat for answer in found.values()] == [None] * len(found)
    return np.array([(answer.lower, answer.upper) for answer in found.values()])


RUNS = [("lame_lagrange", degree, None) for degree in (1, 2, 3)]
RUNS += [("lame_lagrange", 2, name) for name in ("residual", "equilibrated_sharp")]
RUNS += [(f"lame_{method}", 1, None) for method in ("ks", "dg", "peers", "aw")]


@pytest.mark.parametrize(("method", "degree", "estimator"), slow_except(RUNS, RUNS[1]))
def test_intervals_hold_the_exact_values(method, degree, estimator):
    lower, upper = intervals(method, degree, estimator).T
    exact = np.array([value for _, value in QUANTITIES.values()])
    assert (lower < exact).all()
    assert (exact < upper).all()
    assert (upper - lower < 0.03).all()


@pytest.mark.slow
def test_intervals_narrow_like_the_product_of_two_errors():
    coarse, fine = (np.diff(intervals(levels=levels)).ravel() for levels in (1, 3))
    assert (fine < np.maximum(coarse / 25, 1e-8)).all()


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    serial = intervals()
    widths = np.diff(serial) + 1e-10
    assert np.abs((support.on_ranks(3, intervals) - serial) / widths).max() < 0.01


@pytest.mark.parametrize(
    ("dim", "model"), slow_except([(2, "plane_stress"), (3, None)], (2, "plane_stress"))
)
def test_reactions_on_rollers_balance_the_load(dim, model):
    keys = {"coefficients": {"young": 70, "poisson": -0.3}} | ({"model": model} if model else {})
    quantities = {"reaction": {"integral": "force_x", "over": "1"}}
    quantities |= {"across": {"mean": "stress_zz"}, "mean": {"mean": "stress_xx"}}
    boundary = ROLLERS[dim] | {"2": {"pressure": "6 * y"}}
    found = answers(document(quantities, dim=dim, boundary=boundary, **keys), max_levels=1)
    for answer, exact in zip(found.values(), (3, 0, -3), strict=True):
        assert exact - 1e-7 < answer.lower <= exact <= answer.upper < exact + 1e-7


def test_quantities_without_an_interval_say_why():
    asked = {
        "at a point": {"value": "u_x", "at": [1, 1]},
        "maximum is not linear": {"maximum": "u_x"},
        "von Mises": {"mean": "von_mises"},
        "along a boundary": {"mean": "stress_xx", "over": "2"},
        "infinite energy": {"integral": "force_y", "over": "3"},
    }
    for reason, answer in answers(document(asked, **SMOOTH), max_levels=1).items():
        assert not answer.guaranteed
        assert reason in answer.caveat


@pytest.mark.slow
def test_tip_of_cooks_membrane():
    (tip,) = answers(ROOT / "examples/cook_membrane.toml", rtol=1e-5).values()
    assert tip.upper - tip.lower < 2e-5 * tip.value
    # The load's work, 100 × the mean, is the energy of u, which is above that of any u_h.
    problem = support.benchmark("cook_membrane")
    *_, last = support.levels("lame_lagrange", problem, 4, dofs=5000)
    assert tip.lower < last.approximation.norm() ** 2 / 100 < tip.upper


def certified(element, dim=2, **data):
    """The bounds for an interpolant of u = (x² y, sin x, 0), and its error."""
    domain = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](WORLD, *[8 - 2 * dim] * dim)
    x, (lam, mu) = ufl.SpatialCoordinate(domain), data.pop("law", (2, 2))
    u = ufl.as_vector([x[0] ** 2 * x[1], ufl.sin(x[0]), 0 * x[0]][:dim])
    u_h = fem.Function(fem.functionspace(domain, (*element, (dim,))))
    u_h.interpolate(fem.Expression(u, u_h.function_space.element.interpolation_points))

    def stress(v):
        return 2 * mu * ufl.sym(ufl.grad(v)) + lam * ufl.div(v) * ufl.Identity(dim)

    energy = ufl.inner(stress(u - u_h), ufl.grad(u - u_h)) * ufl.dx(degree=8)
    sides = [
        mesh.locate_entities_boundary(domain, dim - 1, lambda p, i=i: p[i] == 0) for i in (0, 1)
    ]
    order = np.argsort(facets := np.concatenate(sides))
    numbers = np.repeat([1, 2], list(map(len, sides))).astype(np.int32)
    traction = stress(u) * ufl.FacetNormal(domain)
    result = hypercircle.certify(
        u_h,
        **({"young": 5, "poisson": 0.25} | data),
        source=-ufl.div(stress(u)),
        dirichlet={1: u, 2: [0, *["free"] * (dim - 1)]},
        neumann=traction,
        facet_tags=mesh.meshtags(domain, dim - 1, facets[order], numbers[order]),
    )
    return result, np.sqrt(WORLD.allreduce(fem.assemble_scalar(fem.form(energy))))


ELEMENTS = [("Lagrange", 1, 2), ("Lagrange", 2, 2), ("CR", 1, 2), ("DG", 0, 2), ("Lagrange", 1, 3)]


@pytest.mark.parametrize(("family", "degree", "dim"), slow_except(ELEMENTS, ELEMENTS[1]))
def test_certify_encloses_the_error_of_an_interpolant(family, degree, dim):
    result, error = certified((family, degree), dim)
    assert 0.8 * error < result.lower < error < result.upper < 1.25 * error
    assert np.linalg.norm(result.indicators.x.array) == pytest.approx(result.upper)


@pytest.mark.slow
def test_certify_in_plane_stress():
    result, error = certified(("Lagrange", 2), law=(4 / 3, 2), model="plane_stress")
    assert 0.8 * error < result.lower < error < result.upper < 1.25 * error


@pytest.mark.parametrize(
    ("shape", "data", "cause"),
    [
        ((2,), {"young": 1}, "both 'young' and 'poisson'"),
        ((), {"young": 1, "poisson": 0}, "vector of length 2"),
        ((2,), {}, "unless 'young' and 'poisson'"),
        ((), {"pressure": 1}, "'pressure' belongs to elasticity"),
        ((2,), {"young": 1, "poisson": 0, "reaction": 2}, "'reaction' belongs to diffusion"),
        ((2,), {"young": 1, "poisson": 0.5}, "'poisson' must be strictly between"),
        ((2,), {"young": -1, "poisson": 0}, "'young' must be positive"),
        ((2,), {"young": 1, "poisson": 0, "model": "plain"}, "plane_strain"),
        ((2,), {"young": 1, "poisson": 0, "source": [1, 2, 3]}, "2 components"),
        ((2,), {"young": 1, "poisson": 0, "source": 1}, "vectors of length 2"),
        ((2,), {"young": 1, "poisson": 0, "dirichlet": [0, "free"]}, "move rigidly"),
    ],
)
def test_certify_names_what_is_wrong(shape, data, cause):
    domain = mesh.create_unit_square(WORLD, 2, 2)
    u_h = fem.Function(fem.functionspace(domain, ("Lagrange", 1, shape)))
    with pytest.raises(ValueError, match=cause):
        hypercircle.certify(u_h, **({"dirichlet": 0} | data))
