"""A pressure P on the boundary is the traction −P n."""

import numpy as np
import pytest
from documents import ROLLERS, box, problem_of, values
from support import WORLD, estimate, slow_except, solve, unit_box

from meshes.domains import coarse_mesh
from meshes.errors import InputError
from meshes.refine import refine
from numerics.forms import evaluate
from problems.equations.lame import Elasticity
from problems.equations.poisson import Diffusion
from solvers.table import METHODS

MATERIAL = {"young": 10, "poisson": 0.25}
LAME = [name for name in METHODS if name.startswith("lame_")]


@pytest.mark.parametrize(
    ("dim", "keys", "strain", "across", "von_mises"),
    [
        (2, {"model": "plane_stress"}, -0.225, 0, 3),  # −P (1 − ν)/E
        (2, {}, -0.1875, -1.5, 1.5),  # −P (1 + ν)(1 − 2ν)/E
        (3, {}, -0.15, -3, 0),  # −P (1 − 2ν)/E
    ],
)
def test_hydrostatic_pressure_shrinks_a_body_evenly(dim, keys, strain, across, von_mises):
    fields = ("u_x", "u_y", "stress_xx", "stress_zz", "von_mises")
    document = box(
        "lame",
        dim,
        coefficients=MATERIAL,
        boundary={**ROLLERS[dim], "default": {"pressure": 3}},
        quantity={name: {"value": name, "at": [1] * dim} for name in fields},
        **keys,
    )
    expected = [strain, strain, -3, across, von_mises]
    assert values(document, "lame_lagrange") == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", slow_except(LAME, "lame_lagrange", "lame_aw"))
def test_every_method_and_estimator_follows_oblique_normals(method):
    points = [(0, 0), (2, 0), (1.7, 1.1), (0.8, 1.6), (0, 1.3), (0.9, 0.6)]
    mesh = coarse_mesh(
        WORLD,
        points,
        [(i, (i + 1) % 5, 5) for i in range(5)],
        boundary=lambda x: np.select([x[0] < 0.1, x[1] < 0.1], [1, 2], 3),
    )
    # PEERS needs two edges on a roller to feel a rotation.
    mesh = refine(mesh, np.arange(mesh.num_owned))
    rollers = {1: (0.0, None), 2: (None, 0.0)}
    problem = Elasticity(mesh=mesh, lam=3.0, mu=2.0, dirichlet=rollers, boundary_pressure={3: 5.0})
    problem.check()
    approximation = solve(method, problem)
    sigma = evaluate(mesh.domain, approximation.sigma, np.array([(0.2, 0.3)]))
    assert np.abs(sigma + 5 * np.eye(2)).max() < 1e-10
    for name in METHODS[method].estimators:
        assert estimate(name, problem, approximation).value < 1e-9


@pytest.mark.parametrize("depth", [0, 6])
def test_supports_balance_pressures_and_tractions_that_add(depth):
    document = box(
        "lame",
        coefficients=MATERIAL,
        parameters={"depth": 1},
        boundary={
            "1": {"dirichlet": [0, 0]},
            "2": {"pressure": "depth * (1 - y)", "neumann": [1, 2]},
            "3": {"neumann": [1, 2]},
            "4": {"pressure": "depth"},
        },
        quantity={
            f"{field} {side}": {"integral": field, "over": side}
            for side in (1, 2)
            for field in ("force_x", "force_y")
        },
    )
    found = values(document, "lame_lagrange", parameters={"depth": depth})
    assert found == pytest.approx([depth / 2 - 2, depth - 4, 1 - depth / 2, 2])


def test_a_pressure_beyond_yield_is_its_traction():
    def tip(load):
        document = box(
            "plasticity",
            coefficients=MATERIAL | {"yield_stress": 1, "hardening": 2},
            boundary={"1": {"dirichlet": 0}, "4": load},
            quantity={"tip": {"value": "displacement_y", "at": [1, 1]}},
        )
        return values(document, "plasticity_lagrange")

    assert tip({"pressure": "3 * x"}) == pytest.approx(tip({"neumann": [0, "-3 * x"]}))


@pytest.mark.parametrize(
    ("form", "ends"), [("gradient", {}), ("symmetric", {"dirichlet": ["free", 0]})]
)
@pytest.mark.slow
def test_a_pressure_drop_drives_poiseuille_flow(form, ends):
    document = box(
        "stokes",
        form=form,
        coefficients={"viscosity": 0.25},
        boundary={
            "1": {"pressure": 8, **ends},
            "2": {"pressure": 2, **ends},
            "default": {"dirichlet": 0},
        },
        quantity={
            "flow": {"integral": "outflow", "over": 2},
            "pressure": {"value": "pressure", "at": [0.25, 0.4]},
            "drag": {"integral": "force_x", "over": "default"},
        },
    )
    # The flow is Δp/(12μ), and the walls take the whole drop.
    assert values(document, "stokes_taylor_hood") == pytest.approx([2, 6.5, -6])


@pytest.mark.parametrize(
    ("equation", "section", "message"),
    [
        ("poisson", {"pressure": 1}, "of lame, plasticity and stokes, not of poisson"),
        ("stokes", {"pressure": 1, "dirichlet": 0}, "both 'dirichlet' and 'pressure'"),
        ("stokes", {"pressure": [1, 0]}, "pressure needs a number or a formula"),
        ("stokes", {"pressure": "exact"}, 'pressure cannot be "exact"'),
        ("stokes", {"pressure": 1, "neumann": "exact"}, "the whole traction"),
        ("stokes", {"pressure": "1 / (x - 1)"}, "pressure is not finite"),
    ],
)
def test_pressures_without_a_meaning_are_refused(equation, section, message):
    with pytest.raises(InputError, match=message):
        problem_of(equation, boundary={"1": {"dirichlet": 0}, "2": section})


def test_a_scalar_problem_built_in_python_refuses_a_pressure():
    with pytest.raises(InputError, match="no condition of poisson"):
        Diffusion(mesh=unit_box(2, 2), dirichlet={1: 0.0}, boundary_pressure={2: 1.0}).check()
