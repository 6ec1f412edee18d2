"""The benchmarks agree with their sources."""

import pytest
import ufl
from support import benchmark

from numerics.forms import integrate
from numerics.measures import data_dx
from problems.fields import on_mesh


@pytest.mark.parametrize(
    "name", ["lshape", "slit", "hexagon_slit", "sector", "kellogg", "peak", "octagon", "fichera"]
)
def test_exact_solutions_have_the_published_energy(name):
    problem = benchmark(name)
    mesh, gradient = problem.mesh, ufl.grad(problem.solution(problem.mesh))
    energy = integrate(on_mesh(problem.diffusion, mesh) * gradient**2 * data_dx(mesh, 8))
    assert energy + (problem.gap(mesh) if problem.gap else 0) == pytest.approx(
        problem.energy, rel=2e-5
    )
