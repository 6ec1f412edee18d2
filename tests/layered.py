"""Stokes and Lamé problems on two layers of unequal material, with every kind of boundary.

The solution is affine on each layer, plus `bump` times a field that is smooth on each layer and
free of stress on the interface. All numbers are constants, so all variants share their kernels.
"""

import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, box_sides, error, estimate, halves, levels, rate, solve, unstructured

from meshes.domains import coarse_mesh
from problems.equations.lame import Elasticity
from problems.equations.stokes import Stokes
from problems.fields import EXACT, PerRegion

MU, LAM = np.array([1.0, 7.0]), np.array([3.0, -0.5])


def flow(dim=2, n=4, *, bump=1.0, length=1.0, modulus=1.0, form="gradient", enclosed=False):
    def u(x):
        y, amplitude, slope = _local(x, length, bump, 1 / MU)
        stream = amplitude * y[0] ** 3 * ufl.sin(2 * y[1] + y[0] + y[dim - 1])
        along = ufl.grad(stream) * _constant(x, length)
        return [along[1], slope * y[0] - along[0], slope * y[0] / 2][:dim]

    def p(x):
        y, amplitude = _local(x, length, bump)
        return _constant(x, modulus / length) * (2 + amplitude * y[0] * ufl.exp(y[1]))

    fields = _common(dim, n, length, u, enclosed)
    return Stokes(viscosity=_regions(modulus * MU), form=form, exact_pressure=p, **fields)


def solid(dim=2, n=4, *, bump=1.0, length=1.0, modulus=1.0):
    def u(x):
        # σ_xx and σ_xy are continuous; σ_yy jumps.
        y, amplitude, stretch, slope = _local(x, length, bump, (1 - LAM) / (LAM + 2 * MU), 1 / MU)
        wave = amplitude * y[0] ** 2 * ufl.sin(2 * y[1] + y[0] + y[dim - 1])
        return [stretch * y[0] + wave, slope * y[0] + y[1] - 2 * wave, wave][:dim]

    fields = _common(dim, n, length, u, False)
    return Elasticity(lam=_regions(modulus * LAM), mu=_regions(modulus * MU), **fields)


def measured(method, problem, degree=1):
    """The unknowns, the error and the residual estimate of one solve."""
    problem.check()
    approximation = solve(method, problem, degree)
    value = estimate("residual", problem, approximation).value
    return approximation.dofs, error(problem, approximation), value


def history(method, problem, degree=1, **options):
    """The unknowns, the errors and the estimates of a run, as three arrays."""
    return np.transpose(
        [
            (level.approximation.dofs, error(problem, level.approximation), level.estimate.value)
            for level in levels(method, problem, degree, **options)
        ]
    )


def orders(method, build, sizes, degree=1):
    """The orders in h of the error and of the estimate, on meshes with these numbers of rows."""
    _, errors, estimates = np.transpose([measured(method, build(n), degree) for n in sizes])
    return rate(sizes, errors), rate(sizes, estimates)


def spread(values):
    return np.max(values) / np.min(values)


def _common(dim, n, length, u, enclosed):
    points, cells = unstructured(dim, n)
    mesh = coarse_mesh(
        WORLD,
        length * points,
        cells,
        regions=lambda x: halves(x / length),
        boundary=lambda x: box_sides(x / length),
    )
    # On y = 0 the body slides: only the normal component is given.
    sliding = (None, lambda x: u(x)[1], None)[:dim]
    dirichlet = dict.fromkeys(mesh.boundary_tags if enclosed else [1], EXACT) | {3: sliding}
    neumann = dict.fromkeys(mesh.boundary_tags, EXACT)
    return {"mesh": mesh, "source": EXACT, "dirichlet": dirichlet, "neumann": neumann, "exact": u}


def _local(x, length, bump, *by_layer):
    """Unitless coordinates about the centre, the bump, and each pair's value in this layer."""
    y = x / _constant(x, length) - ufl.as_vector([0.5] * len(x))
    pairs = [_constant(x, pair) for pair in by_layer]
    return y, _constant(x, bump), *(ufl.conditional(y[0] < 0, *pair) for pair in pairs)


def _constant(x, value):
    return fem.Constant(ufl.domain.extract_unique_domain(x), np.asarray(value, float))


def _regions(pair):
    return PerRegion({1: float(pair[0]), 2: float(pair[1])})
