"""Plane stress, plane strain and σ_zz, on states that every method reproduces exactly."""

import meshio
import numpy as np
import pytest
from documents import ROLLERS, box, problem_of, values
from support import error, slow_except, solve

import hypercircle
from meshes.errors import InputError
from problems.equations.lame import lame_parameters

METHODS = ["lame_lagrange", "lame_ks", "lame_dg", "lame_peers", "lame_aw"]
TENSION = {**ROLLERS[2], "2": {"neumann": [4, 0]}}
FIELDS = ("u_x", "u_y", "stress_zz", "von_mises")


def pulled(coefficients, method="lame_lagrange", **keys):
    """The fields at the corner (1, 1) of a square under σ_xx = 4."""
    quantity = {name: {"value": name, "at": [1, 1]} for name in FIELDS}
    quantity["reaction"] = {"integral": "force_x", "over": 1}
    document = box("lame", coefficients=coefficients, boundary=TENSION, quantity=quantity, **keys)
    return values(document, method)


@pytest.mark.parametrize("method", slow_except(METHODS, "lame_lagrange", "lame_aw"))
@pytest.mark.parametrize("nu", [0.3, 0.5])
def test_a_sheet_in_tension_shows_youngs_modulus_and_poissons_ratio(method, nu):
    found = pulled({"young": 10, "poisson": nu}, method, model="plane_stress")
    assert found == pytest.approx([0.4, -0.4 * nu, 0, 4, -4], abs=1e-9)


@pytest.mark.parametrize("keys", [{}, {"model": "plane_strain"}])
def test_plane_strain_is_the_default_and_has_a_stress_across(keys):
    # ε_xx = (1 − ν²) σ/E,  ε_yy = −ν (1 + ν) σ/E,  σ_zz = ν σ
    found = pulled({"young": 10, "poisson": 0.25}, **keys)
    assert found == pytest.approx([0.375, -0.125, 1, np.sqrt(13), -4])


def test_lambda_and_mu_stay_the_constants_of_the_material():
    lam, mu = lame_parameters(10, 0.3)
    found = pulled({"lambda": lam, "mu": mu}, model="plane_stress")
    assert found == pytest.approx([0.4, -0.12, 0, 4, -4], abs=1e-9)


def test_sheets_in_series_add_their_extensions():
    # Both halves have ν/E = 0.02, and so contract alike.
    lam, mu = lame_parameters(5, 0.1)
    found = pulled(
        {"young": "E", "poisson": "E / 50"},
        model="plane_stress",
        parameters={"E": 25},
        region={"2": {"lambda": lam, "mu": mu}},
    )
    assert found == pytest.approx([2 / 25 + 2 / 5, -0.08, 0, 4, -4], abs=1e-9)


@pytest.mark.slow
def test_a_graded_sheet_stretches_by_its_mean_compliance():
    document = box(
        "lame",
        model="plane_stress",
        coefficients={"young": "10 / (1 + x)", "poisson": "0.4 / (1 + x)"},
        boundary=TENSION,
        quantity={name: {"value": name, "at": [1, 1]} for name in ("u_x", "u_y")},
    )
    # ε_xx = 0.4 (1 + x) and ε_yy = −0.16
    assert values(document, "lame_lagrange", 2) == pytest.approx([0.6, -0.16], rel=1e-4)


def test_exact_data_and_the_error_follow_the_law_of_the_sheet():
    # u = (x², 0) has σ = 2x E/(1 − ν²) diag(1, ν), here 32x diag(1, 1/4), and f = (−32, 0).
    def sheet(source, right, top):
        boundary = {"default": {"dirichlet": "exact"}, "2": {"neumann": right}}
        return problem_of(
            "lame",
            model="plane_stress",
            coefficients={"young": 15, "poisson": 0.25, "source": source},
            boundary=boundary | {"4": {"neumann": top}},
            exact={"u": ["x^2", 0]},
        )

    for problem in sheet([-32, 0], [32, 0], [0, "8 * x"]), sheet("exact", "exact", "exact"):
        approximation = solve("lame_lagrange", problem, 2)
        assert error(problem, approximation) < 1e-11
        assert approximation.norm() ** 2 == pytest.approx(64 / 3)  # ∫ σ : ε


@pytest.mark.parametrize(("model", "across"), [("plane_strain", 1), ("plane_stress", 0)])
def test_the_tensor_in_the_file_holds_the_stress_across(tmp_path, model, across):
    material = {"young": 10, "poisson": 0.25}
    document = box("lame", model=model, coefficients=material, boundary=TENSION)
    hypercircle.solve(document, degree=1, out=tmp_path, no_plots=True)
    arrays = meshio.read(tmp_path / "solution.vtu").point_data
    assert list(arrays) == ["displacement", "stress", "von_mises"]
    assert np.abs(arrays["stress"] - [4, 0, 0, 0, 0, 0, 0, 0, across]).max() < 1e-11


@pytest.mark.slow
def test_plastic_flow_in_the_plane_leaves_the_stress_across_elastic():
    material = {"lambda": 3, "mu": 2, "yield_stress": 1, "hardening": 0.5}
    fields = ("displacement_x", "displacement_y", "stress_zz", "plastic_zone")
    quantity = {name: {"value": name, "at": [1, 1]} for name in fields}
    document = box("plasticity", coefficients=material, boundary=TENSION, quantity=quantity)
    # |dev σ| = 2√2 = σ_y + k |P|, and the elastic strains are (0.7, −0.3).
    flow = (2 * np.sqrt(2) - 1) / 0.5 / np.sqrt(2)
    expected = [0.7 + flow, -0.3 - flow, 3 * 0.4, 1]
    assert values(document, "plasticity_lagrange") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("equation", "dim", "model", "material", "message"),
    [
        ("lame", 3, "plane_stress", {"young": 1, "poisson": 0.3}, "for 2D meshes"),
        ("lame", 3, "plane_strain", {"young": 1, "poisson": 0.3}, "for 2D meshes"),
        ("lame", 2, "plain_stress", {"young": 1, "poisson": 0.3}, "Did you mean 'plane_stress'"),
        ("lame", 2, "plane_strain", {"young": 1, "poisson": 0.5}, "strictly between"),
        ("lame", 2, "plane_stress", {"young": 1, "poisson": 0.51}, "at most 0.5"),
        ("lame", 2, "plane_stress", {"lambda": -2, "mu": 1}, "bulk modulus"),
        # Its plane law is positive definite, but the material is not.
        ("lame", 2, "plane_stress", {"lambda": -3, "mu": 1}, "bulk modulus"),
        ("plasticity", 2, "plane_stress", {}, "'model' belongs to the equation lame"),
        ("stokes", 2, "plane_strain", {}, "'model' belongs to the equation lame"),
    ],
)
def test_models_and_materials_that_do_not_fit_are_refused(equation, dim, model, material, message):
    with pytest.raises(InputError, match=message):
        problem_of(equation, dim, model=model, coefficients=material, boundary=ROLLERS[dim])
