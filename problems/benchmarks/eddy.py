"""Eddy current benchmarks. Their formulas hold for all positive coefficients."""

from mpi4py import MPI

import numpy as np
import ufl

from meshes.domains import coarse_mesh, grid
from meshes.tagged import Features, Singularity
from numerics import measures
from numerics.forms import Expr
from problems.benchmarks.polar import polar
from problems.equations.eddy import Eddy
from problems.fields import EXACT, Formula, PerRegion


def eddy_cube(comm: MPI.Comm, *, permeability: float = 1.0, conductivity: float = 1.0) -> Eddy:
    """u = (sin πy sin πz, sin πz sin πx, sin πx sin πy) on the unit cube."""

    def u(x: Expr) -> Expr:
        sx, sy, sz = (ufl.sin(np.pi * x[i]) for i in range(3))
        return ufl.as_vector([sy * sz, sz * sx, sx * sy])

    return Eddy(
        mesh=coarse_mesh(comm, *grid((0, 0, 0), (1, 1, 1), 0.5)),
        permeability=permeability,
        conductivity=conductivity,
        source=EXACT,
        dirichlet={1: 0.0},
        exact=u,
    )


def eddy_lprism(comm: MPI.Comm, *, permeability: float = 1.0, conductivity: float = 1.0) -> Eddy:
    """u = ∇(r^(2/3) sin(2φ/3)) on L-shape × (0, 1): unbounded along the re-entrant edge."""

    def u(x: Expr) -> Expr:
        r, phi = polar(x)
        return 2 / 3 * r ** (-1 / 3) * ufl.as_vector([-ufl.sin(phi / 3), ufl.cos(phi / 3), 0])

    def off_the_edge(x: Expr) -> Expr:
        """Graded rules of high degree have points that round onto the edge."""
        return u(x + 1e-14 * (measures.centroid(x) - x))

    prism = grid((-1, -1, 0), (1, 1, 1), 1, keep=lambda x: (x[0] < 0) | (x[1] > 0))
    edge = Singularity((0, 0, 0), grading=3, direction=(0, 0, 1))
    return Eddy(
        mesh=coarse_mesh(comm, *prism, features=Features(singularity=edge)),
        permeability=permeability,
        conductivity=conductivity,
        source=lambda x: conductivity * u(x),
        dirichlet={1: u},
        exact=off_the_edge,
    )


def eddy_jumps(comm: MPI.Comm, *, permeability: float = 10.0, conductivity: float = 100.0) -> Eddy:
    """(μ, σ) = (1, `conductivity`) for x < 0 and (`permeability`, 1) for x > 0.

    u = μ (0, 0, sin πx sin πy) + ∇(sin πx sin πy sin πz)/σ on (−1, 1) × (0, 1)².
    """

    def u(mu: float, sigma: float) -> Formula:
        def formula(x: Expr) -> Expr:
            wave = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
            return mu * ufl.as_vector([0, 0, wave]) + ufl.grad(wave * ufl.sin(np.pi * x[2])) / sigma

        return formula

    box = grid((-1, 0, 0), (1, 1, 1), 0.5)
    return Eddy(
        mesh=coarse_mesh(comm, *box, regions=lambda x: 1 + (x[0] > 0)),
        permeability=PerRegion({1: 1.0, 2: permeability}),
        conductivity=PerRegion({1: conductivity, 2: 1.0}),
        source=EXACT,
        dirichlet={1: 0.0},
        exact=PerRegion({1: u(1.0, conductivity), 2: u(permeability, 1.0)}),
    )
