"""Stokes benchmarks, with viscosity 1 and the velocity given all round."""

from mpi4py import MPI

import numpy as np
import ufl

from meshes.domains import coarse_mesh, grid
from numerics.forms import Expr
from problems.benchmarks.elasticity import ALPHA, CORNER
from problems.benchmarks.polar import polar
from problems.equations.stokes import Stokes
from problems.fields import EXACT


def stokes_lshape(comm: MPI.Comm) -> Stokes:
    """The leading singularity of a flow round a re-entrant corner, with u ~ r^0.544."""
    a, c = ALPHA, np.cos(1.5 * np.pi * ALPHA)

    def u(x: Expr) -> Expr:
        r, phi = polar(x)
        fast, slow = (1 + a) * phi, (1 - a) * phi
        psi = c * ufl.sin(fast) / (1 + a) - ufl.cos(fast)
        psi -= c * ufl.sin(slow) / (1 - a) - ufl.cos(slow)
        slope = c * ufl.cos(fast) + (1 + a) * ufl.sin(fast)
        slope -= c * ufl.cos(slow) + (1 - a) * ufl.sin(slow)
        radial = ufl.as_vector([ufl.cos(phi), ufl.sin(phi)])
        return r**a * (slope * radial - (1 + a) * psi * ufl.perp(radial))

    def p(x: Expr) -> Expr:
        r, phi = polar(x)
        slow = (1 - a) * phi
        return 4 * a * r ** (a - 1) * (c * ufl.cos(slow) / (1 - a) + ufl.sin(slow))

    mesh = coarse_mesh(
        comm,
        *grid((-1, -1), (1, 1), 0.5, keep=lambda x: (x[0] < 0) | (x[1] > 0)),
        boundary=lambda x: np.where(np.abs(x).max(axis=0) > 0.99, 1, 2),
        features=CORNER,
    )
    return Stokes(
        mesh=mesh, dirichlet={1: EXACT, 2: 0.0}, exact=u, exact_pressure=p, energy=49.4369885385
    )


def colliding_flow(comm: MPI.Comm) -> Stokes:
    """A quartic flow on (−1, 1)²."""
    return Stokes(
        mesh=coarse_mesh(comm, *grid((-1, -1), (1, 1), 1)),
        dirichlet={1: EXACT},
        exact=lambda x: [20 * x[0] * x[1] ** 3, 5 * x[0] ** 4 - 5 * x[1] ** 4],
        exact_pressure=lambda x: 60 * x[0] ** 2 * x[1] - 20 * x[1] ** 3,
        energy=11520 / 7,
    )


def backward_step(comm: MPI.Comm) -> Stokes:
    """A channel that doubles its width, with a parabolic profile at both ends."""
    mesh = coarse_mesh(
        comm,
        *grid((-2, -1), (8, 1), 1, keep=lambda x: (x[0] > 0) | (x[1] > 0)),
        boundary=lambda x: np.select([x[0] < -1.99, x[0] > 7.99], [2, 3], 1),
    )
    inflow = (lambda x: x[1] * (1 - x[1]) / 10, 0.0)
    outflow = (lambda x: (1 - x[1] ** 2) / 80, 0.0)
    return Stokes(mesh=mesh, dirichlet={1: 0.0, 2: inflow, 3: outflow}, energy=0.0114079)
