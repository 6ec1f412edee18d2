"""The majorant holds for narrow features. True errors come from closed forms, not quadrature."""

import numpy as np
import pytest
import support
import ufl

from meshes.errors import InputError
from numerics.forms import integrate
from problems.equations.eddy import Eddy

METHODS = support.slow_except(["eddy_nedelec", "eddy_dg"], "eddy_nedelec")


def solved(method, **data):
    problem = Eddy(mesh=support.unit_box(3, 2), **data)
    approximation = support.solve(method, problem)
    return approximation, support.estimate("majorant", problem, approximation, extra_degree=1)


def bell(x, centre, width):
    return ufl.exp(-sum((x[i] - c) ** 2 for i, c in enumerate(centre)) / width**2)


def held(value):
    return dict.fromkeys(range(1, 7), value)


@pytest.mark.parametrize("method", METHODS)
def test_a_narrow_spot_in_the_source_is_in_the_bound(method):
    # u = f = ∇φ, with ‖∇φ‖² = 3 (π/2)^(3/2) w for a bell of the width w.
    width = 0.004
    approximation, bound = solved(
        method, source=lambda x: ufl.grad(bell(x, (0.31, 0.43, 0.57), width)), dirichlet=held(0.0)
    )
    size, computed = np.sqrt(3 * (np.pi / 2) ** 1.5 * width), approximation.norm()
    assert computed < 0.01 * size
    assert bound.guaranteed and size - computed <= bound.value < 1.5 * size


@pytest.mark.parametrize("method", METHODS)
def test_a_thin_layer_in_the_conductivity_is_solved_for_and_bounded(method):
    # u = e_x/σ is a gradient. So f = e_x, and (σ u, u_h) = ∫ u_h·e_x.
    width, low = 1e-3, 1e-3

    def sigma(x):
        return ufl.conditional(abs(x[0] - 0.3) < width / 2, low, 1)

    approximation, bound = solved(method, conductivity=sigma, source=(1.0, 0.0, 0.0))
    energy = 1 - width + width / low
    mixed = integrate(approximation.u[0] * ufl.dx)
    error = np.sqrt(energy - 2 * mixed + approximation.norm() ** 2)
    assert mixed > 1 + width / 2
    assert bound.guaranteed and 0.99 < error <= bound.value < 1.2 * error
    assert any("'conductivity' jumps inside cells" in notice for notice in bound.notices)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_a_narrow_bump_in_the_boundary_data_is_in_the_bound(method, kind):
    # On x = 0, g = b e_z for a bell b. With φ = e^(−x/w) (z − 0.43) b, the pairing of g with ∇φ is
    # π w²/4, and at most |||u||| ‖∇φ‖, where ‖∇φ‖² = 5π w³/16. Likewise for u_D = g, with y for z.
    width = 0.003

    def bump(x):
        return ufl.as_vector([0, 0, bell(x, (0, 0.31, 0.43), width)])

    approximation, bound = solved(method, **{kind: held(0.0) | {1: bump}})
    least = np.sqrt(np.pi * width / 5) - approximation.norm()
    inside = sum(value for name, value in bound.parts.items() if name != "boundary")
    assert bound.guaranteed and bound.value >= least > inside


def test_the_solver_sees_a_narrow_surface_current():
    # Testing with a constant gives ∫ σ u_h = ∫ g.
    width = 0.003
    approximation, _ = solved(
        "eddy_nedelec",
        neumann={1: lambda x: ufl.as_vector([0, 0, bell(x, (0, 0.31, 0.43), width)])},
    )
    assert integrate(approximation.u[2] * ufl.dx) == pytest.approx(np.pi * width**2, rel=1e-6)


def test_data_that_vanish_up_to_rounding_keep_the_guarantee():
    def zero(x):
        return ufl.as_vector([ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), 0, 0]) * ufl.sin(
            np.pi * x[2]
        )

    bounds = [
        solved("eddy_nedelec", source=(1.0, 0.0, 0.0), dirichlet=held(datum))[1]
        for datum in (zero, 0.0)
    ]
    assert bounds[0].guaranteed and bounds[0].value == pytest.approx(bounds[1].value, rel=1e-9)


@pytest.mark.parametrize("curvature", support.slow_except([0.0, 0.7], 0.0))
def test_a_gradient_with_a_kink_is_no_jump(curvature):
    def gradient(x):
        return ufl.grad(abs(x[0] + 0.6 * x[1] + 0.3 * x[2] + curvature * x[1] ** 2 - 0.77))

    assert solved("eddy_nedelec", source=gradient, dirichlet=held(gradient))[1].guaranteed


def test_a_thin_layer_of_negative_conductivity_is_refused():
    with pytest.raises(InputError, match="'conductivity' must be positive"):
        solved(
            "eddy_nedelec", conductivity=lambda x: ufl.conditional(abs(x[0] - 0.3) < 1e-5, -1, 1)
        )


@pytest.mark.slow
def test_an_unbounded_datum_keeps_the_guarantee_up_to_quadrature():
    problem = support.benchmark("eddy_lprism")
    bound = support.estimate("majorant", problem, support.solve("eddy_nedelec", problem))
    assert bound.guaranteed and any("up to quadrature" in notice for notice in bound.notices)
