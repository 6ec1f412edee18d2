"""Obstacle problems with a known solution."""

from mpi4py import MPI

import numpy as np
import ufl

from meshes.domains import coarse_mesh, grid
from meshes.tagged import Features, Singularity
from numerics.forms import Expr
from problems.benchmarks.polar import corner_function
from problems.equations.obstacle import Obstacle
from problems.fields import EXACT


def obstacle_radial(comm: MPI.Comm) -> Obstacle:
    """A membrane that rests on a plane within the unit disc."""

    def u(x: Expr) -> Expr:
        square = ufl.dot(x, x)
        return ufl.conditional(ufl.gt(square, 1), (square - ufl.ln(square) - 1) / 2, 0)

    return Obstacle(
        mesh=coarse_mesh(comm, *grid((-1.5, -1.5), (1.5, 1.5), 0.75)),
        obstacle=0.0,
        source=-2.0,
        dirichlet={1: EXACT},
        exact=u,
        energy=3.98099575813,
    )


def obstacle_lshape(comm: MPI.Comm) -> Obstacle:
    """A corner singularity that is cut off at r = 3/4. Up to r = 5/4 the contact has no force."""

    def progress(x: Expr) -> tuple[Expr, Expr]:
        r = ufl.sqrt(ufl.dot(x, x))
        return r, ufl.max_value(0, ufl.min_value(1, 2 * r - 1 / 2))

    def u(x: Expr) -> Expr:
        _, s = progress(x)
        return (1 - s) ** 3 * (1 + 3 * s + 6 * s**2) * corner_function(x, 2 / 3)

    def f(x: Expr) -> Expr:
        r, s = progress(x)
        slope, curvature = -60 * s**2 * (1 - s) ** 2, -240 * s * (1 - s) * (1 - 2 * s)
        force = ufl.conditional(ufl.gt(r, 5 / 4), 1, 0)
        return -corner_function(x, 2 / 3) * (curvature + 7 * slope / (3 * r)) - force

    arrays = grid((-2, -2), (2, 2), 1, keep=lambda x: (x[0] < 0) | (x[1] > 0))
    return Obstacle(
        mesh=coarse_mesh(comm, *arrays, features=Features(singularity=Singularity((0, 0), 3))),
        obstacle=0.0,
        source=f,
        dirichlet={1: 0.0},
        exact=u,
        energy=-0.691484417381,
    )


def obstacle_sphere(comm: MPI.Comm) -> Obstacle:
    """A membrane over a hemisphere, which a tangent cone continues from r = 0.9."""
    a = 0.697965148223374  # the radius of contact: a² (1 − ln(a/2)) = 1

    def chi(x: Expr) -> Expr:
        square = ufl.dot(x, x)
        cone = (1 - 0.9 * ufl.sqrt(square)) / np.sqrt(0.19)
        return ufl.conditional(ufl.gt(square, 0.81), cone, ufl.sqrt(1 - square))

    def u(x: Expr) -> Expr:
        square = ufl.dot(x, x)
        free = -(a**2) / np.sqrt(1 - a**2) * ufl.ln(square / 4) / 2
        return ufl.conditional(ufl.gt(square, a**2), free, ufl.sqrt(1 - square))

    return Obstacle(
        mesh=coarse_mesh(comm, *grid((-2, -2), (2, 2), 1)),
        obstacle=chi,
        dirichlet={1: EXACT},
        exact=u,
        energy=3.94824923279 / 2,
    )
