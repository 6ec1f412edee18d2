"""Bounds for data that sampling misses, against energies that are known in closed form."""

import numpy as np
import pytest
import ufl
from commands import history, run
from dolfinx import fem, mesh
from mesh_files import Model, facets_where, msh
from support import WORLD, estimate, slow_except, solve, unit_box, unstructured

from estimators import certify
from estimators.bounds.diffusion.lower import lower_value
from problems.equations.poisson import Diffusion

HELD, PULLED = "[boundary.left]\ndirichlet = 0\n", "[boundary.right]\nneumann = 1\n"
ENDS = "[boundary.left]\ndirichlet = 500\n[boundary.right]\ndirichlet = 502\n"


def run_on_box(folder, text, options="poisson_lagrange", dim=2, height=1.0, n=4):
    """The levels of a run on an unstructured box, with "top" across its last axis."""
    points, cells = unstructured(dim, n)
    model = Model(points, []).plus(dim, cells, [1])
    for number, (name, axis, at) in enumerate([("left", 0, 0), ("right", 0, 1), ("top", -1, 1)], 1):
        facets = facets_where(points, cells, lambda x, axis=axis, at=at: np.isclose(x[axis], at))
        model = model.plus(dim - 1, facets, [number], name)
    (folder / "box.msh").write_bytes(msh(model.moved(lambda x: x * np.r_[[1] * (dim - 1), height])))
    (folder / "box.toml").write_text(f'equation = "poisson"\nmesh = "box.msh"\n{text}')
    line = f"{options} --problem {folder / 'box.toml'} --lower-bound --max-levels 3"
    outcome = run(line, folder / "out")
    assert outcome.status == 0, outcome.err
    return history(folder / "out")["levels"], outcome.out + outcome.err


def coefficients(**formulas):
    return "[coefficients]\n" + "".join(f'{key} = "{text}"\n' for key, text in formulas.items())


def spot(width):
    """A Gaussian of unit mass, and its coefficients c and the λ in the modes of the held square."""
    text = f"exp(-((x - 0.43)^2 + (y - 0.29)^2) / {width}^2) / (pi * {width}^2)"
    m, n = np.pi * (np.arange(1200)[:, None] + 0.5), np.pi * np.arange(1200)
    modes = np.where(n > 0, 2, 2**0.5) * np.sin(0.43 * m) * np.cos(0.29 * n)
    return text, modes * np.exp(-(m**2 + n**2) * width**2 / 4), m**2 + n**2


SPOT, C, LAMBDA = spot(0.003)
ENERGIES = {
    "strip": (2, coefficients(source="500 * (abs(x - 0.62) < 0.001)"), 0.619 + 0.002 / 3),
    "step": (2, coefficients(source="where(x < 0.41, 1, 0)"), 0.41**3 / 3),
    "sheet": (
        2,
        coefficients(source="exp(-((x - 0.62) / 1e-3)^2) / (1e-3 * sqrt(pi))"),
        0.62 - 1e-3 / np.sqrt(2 * np.pi),
    ),
    "spot": (2, coefficients(source=SPOT), np.sum(C**2 / LAMBDA)),
    "laser": (
        3,
        f'[boundary.top]\nneumann = "{SPOT}"\n',
        np.sum(C**2 / np.sqrt(LAMBDA) / np.tanh(np.sqrt(LAMBDA))),
    ),
    "glue": (
        2,
        coefficients(diffusion="where(abs(x - 0.58) < 2e-4, 1e-4, 3)") + PULLED,
        (1 - 4e-4) / 3 + 4,
    ),
}


@pytest.mark.parametrize(
    ("name", "options"),
    slow_except(
        [(n, o) for n in ENERGIES for o in ("", "--degree 2", "--estimator equilibrated_sharp")],
        *[(name, "") for name in ("strip", "spot", "laser", "glue")],
        ("step", "--degree 2"),
    ),
)
def test_narrow_data_are_solved_for_and_enclosed(tmp_path, name, options):
    dim, text, energy = ENERGIES[name]
    levels, _ = run_on_box(tmp_path, text + HELD, f"poisson_lagrange {options}", dim, n=6 - dim)
    for level in levels:
        # Galerkin orthogonality, which needs the right load too.
        error = np.sqrt(energy - level["norm"] ** 2)
        assert level["guaranteed"]
        assert 0 < level["lower_bound"] <= error
        assert error <= level["estimate"]
        assert level["parts"]["data"] < 0.1 * level["estimate"]


def test_a_jump_inside_cells_is_placed_and_spoils_no_lower_bound(tmp_path):
    text = coefficients(diffusion="where(x < 0.37, 1, 40)") + HELD + PULLED
    levels, printed = run_on_box(tmp_path, text, "poisson_rt")
    assert "'diffusion' jumps inside cells, as at (0.37," in printed
    for level in levels:
        # The flux is constant, so its space holds it.
        assert level["guaranteed"]
        assert level["lower_bound"] < 1e-6


def test_a_narrow_negative_coefficient_is_refused(tmp_path):
    text = coefficients(diffusion="where(abs(x - 0.58) < 1e-5, -1, 1)") + HELD + PULLED
    with pytest.raises(AssertionError, match="'diffusion' must be positive"):
        run_on_box(tmp_path, text)


@pytest.mark.parametrize("options", ["--estimator equilibrated_sharp", "--set flux=bdm"])
def test_raised_fluxes_with_strong_reaction(tmp_path, options):
    text = (
        coefficients(reaction="3500", source="exact") + '[exact]\nu = "sin(7 * x) * cos(5 * y)"\n'
    )
    text += '[boundary.default]\ndirichlet = "exact"\n'
    levels, _ = run_on_box(tmp_path, text, f"poisson_lagrange {options}", n=2)
    assert all(level["guaranteed"] and level["error"] <= level["estimate"] for level in levels)


@pytest.mark.parametrize(
    ("text", "height"),
    [
        (ENDS + '[exact]\nu = "500 + 2 * x"', 3e-5),
        (coefficients(reaction="1e-10", source="5e-8") + '[exact]\nu = "500"', 1),
    ],
    ids=["thin strip", "weak reaction"],
)
def test_the_rounding_errors_of_the_solve_are_covered(tmp_path, text, height):
    first = run_on_box(tmp_path, text, height=height, n=12)[0][0]
    assert first["guaranteed"]
    assert first["error"] <= first["estimate"]
    assert first["parts"]["rounding"] > 0


def test_compatible_data_with_a_switch_are_accepted(tmp_path):
    levels, _ = run_on_box(tmp_path, coefficients(source="where(x < 0.45, 0.55, -0.45)"))
    for level in levels:
        error = np.sqrt(0.45**2 * 0.55**2 / 3 - level["norm"] ** 2)
        assert level["guaranteed"]
        assert level["lower_bound"] <= error <= level["estimate"]


def test_a_contradiction_is_not_guaranteed(tmp_path):
    levels, printed = run_on_box(tmp_path, HELD + PULLED + '[exact]\nu = "3 * x"')
    assert not any(level["guaranteed"] for level in levels)
    assert "Check that the exact solution meets the equation" in printed


def zero_on_square():
    """u_h = 0, the coordinates, and the tag 1 on x = 0."""
    domain = mesh.create_unit_square(WORLD, 5, 4)
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    u_h = fem.Function(fem.functionspace(domain, ("P", 1)))
    return u_h, ufl.SpatialCoordinate(domain), mesh.meshtags(domain, 1, left, 1)


def test_a_steep_ramp_in_the_dirichlet_data():
    u_h, x, tags = zero_on_square()
    ramp = ufl.min_value(1, ufl.max_value(0, (0.6305 - x[1]) / 5e-4))
    k = np.pi * np.arange(1, 400_000)
    cosines = 2 * (np.cos(0.63 * k) - np.cos(0.6305 * k)) / (5e-4 * k**2)
    error = np.sqrt(np.sum(cosines**2 * k * np.tanh(k)) / 2)
    found = certify(u_h, dirichlet={1: ramp}, facet_tags=tags)
    assert 0 < found.lower <= error <= found.upper


def test_certify_judges_an_unbounded_source():
    u_h, x, _ = zero_on_square()
    r = ufl.sqrt((x[0] - 0.31) ** 2 + (x[1] - 0.47) ** 2)
    with pytest.raises(ValueError, match=r"'source' is not square-integrable at \(0\.31"):
        certify(u_h, source=r**-1.3, dirichlet=0)
    (notice,) = certify(u_h, source=r**-0.5, dirichlet=0).notices
    assert "up to quadrature" in notice


def test_bessel_functions_and_nested_absolute_values(tmp_path):
    u_h, x, tags = zero_on_square()
    # u′ = J₀(x) − J₀(1)
    t = (np.arange(2000) + 0.5) / 2000
    j0 = np.cos(np.r_[t, 1][:, None] * np.sin(np.pi * t)).mean(axis=1)
    found = certify(u_h, source=ufl.bessel_J(1, x[0]), dirichlet={1: 0}, facet_tags=tags)
    assert found.lower <= np.sqrt(np.mean((j0[:-1] - j0[-1]) ** 2)) <= found.upper
    assert run_on_box(tmp_path, coefficients(source="abs(abs(x - 0.3))") + HELD)[0][0]["guaranteed"]


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3, 5])
def test_an_exact_mixed_solution_with_strong_reaction_has_no_lower_bound(n):
    problem = Diffusion(mesh=unit_box(2, n), reaction=2e5, source=6e7, dirichlet={1: 300.0})
    assert lower_value(solve("poisson_rt", problem)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("n", [24, 36])
def test_smooth_data_add_little_at_degree_three(n):
    def source(x):
        return ufl.sin(6 * x[0]) * ufl.sin(7 * x[1])

    problem = Diffusion(mesh=unit_box(2, n), source=source, dirichlet={1: 0.0})
    bound = estimate("equilibrated", problem, solve("poisson_lagrange", problem, 3))
    assert bound.parts["data"] < 0.02 * bound.value
