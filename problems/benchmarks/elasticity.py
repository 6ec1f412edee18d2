"""Elasticity benchmarks in plane strain."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from meshes.domains import coarse_mesh, fan, grid
from meshes.errors import InputError
from meshes.tagged import Features, Singularity
from numerics.forms import Expr
from problems.equations.lame import Elasticity, lame_parameters
from problems.fields import EXACT

# The exponent of a corner of 270° with both sides free, or both fixed in an incompressible
# medium: sin(3πα/2) = α.
ALPHA = 0.544483736782464
CORNER = Features(singularity=Singularity((0, 0), 4))


def lame_lshape(comm: MPI.Comm, *, young: float = 1e5, poisson: float = 0.3) -> Elasticity:
    """A re-entrant corner with free sides. Its stress is the same for every material."""
    lam, mu = lame_parameters(young, poisson)
    a = ALPHA
    c1 = -np.cos(0.75 * np.pi * (a + 1)) / np.cos(0.75 * np.pi * (a - 1))

    def u(x: Expr) -> Expr:
        compliance, c2 = _constants(x, 1 / (2 * mu), 2 * (lam + 2 * mu) / (lam + mu))
        r, phi = ufl.sqrt(x[0] ** 2 + x[1] ** 2), ufl.atan2(x[1], x[0])
        fast, slow = (a + 1) * phi, (a - 1) * phi
        outwards = -(a + 1) * ufl.cos(fast) + (c2 - a - 1) * c1 * ufl.cos(slow)
        around = (a + 1) * ufl.sin(fast) + (c2 + a - 1) * c1 * ufl.sin(slow)
        radial = ufl.as_vector([ufl.cos(phi), ufl.sin(phi)])
        return compliance * r**a * (outwards * radial + around * ufl.perp(radial))

    rim = [(-1, -1), (0, -2), (1, -1), (2, 0), (1, 1), (0, 2), (-1, 1)]
    mesh = coarse_mesh(
        comm,
        *fan((0, 0), rim, closed=False),
        boundary=lambda x: np.where(np.abs(x).sum(axis=0) > 1.9, 1, 2),
        features=CORNER,
    )
    return Elasticity(mesh=mesh, lam=lam, mu=mu, dirichlet={1: EXACT}, exact=u)


def lame_locking(
    comm: MPI.Comm, *, lambda_: float | None = None, poisson: float | None = None
) -> Elasticity:
    """A smooth field with div u = O(1/λ) on the unit square; μ = 1, and by default λ = 1000."""
    if poisson is not None:
        if lambda_ is not None:
            raise InputError("Set either 'lambda' or 'poisson', not both.")
        lambda_ = float(np.divide(*lame_parameters(1.0, poisson)))
    lam = 1e3 if lambda_ is None else lambda_
    if lam <= -1:
        raise InputError(f"'lambda' must exceed −μ = −1, but it is {lam:g}.")

    def u(x: Expr) -> Expr:
        (inverse_modulus,) = _constants(x, 1 / (1 + lam))
        s, t = 2 * np.pi * x[0], 2 * np.pi * x[1]
        b = inverse_modulus * ufl.sin(s / 2) * ufl.sin(t / 2)
        return [ufl.sin(t) * (ufl.cos(s) - 1) + b, ufl.sin(s) * (1 - ufl.cos(t)) + b]

    def f(x: Expr) -> Expr:
        (inverse_modulus,) = _constants(x, 1 / (1 + lam))
        s, t = 2 * np.pi * x[0], 2 * np.pi * x[1]
        q = 2 * inverse_modulus * ufl.sin(s / 2) * ufl.sin(t / 2) - ufl.cos((s + t) / 2)
        solenoidal = [ufl.sin(t) * (2 * ufl.cos(s) - 1), ufl.sin(s) * (1 - 2 * ufl.cos(t))]
        return [np.pi**2 * (4 * component + q) for component in solenoidal]

    return Elasticity(
        mesh=coarse_mesh(comm, *grid((0, 0), (1, 1), 0.5)),
        lam=lam,
        source=f,
        dirichlet={1: 0.0},
        exact=u,
        energy=np.pi**2 * (8 + 1 / (2 * (1 + lam)) + 1 / (1 + lam) ** 2),
    )


def cook_membrane(comm: MPI.Comm, *, young: float = 70.0, poisson: float = 1 / 3) -> Elasticity:
    """A tapered panel, clamped on the left and sheared on the right: u_y(48, 60) = 32.301."""
    mesh = coarse_mesh(
        comm,
        [(0, 0), (48, 44), (48, 60), (0, 44), (24, 22), (24, 52)],
        [(0, 4, 3), (4, 5, 3), (4, 1, 5), (1, 2, 5)],
        boundary=lambda x: np.select([x[0] < 1, x[0] > 47], [1, 2], 3),
    )
    lam, mu = lame_parameters(young, poisson)
    return Elasticity(mesh=mesh, lam=lam, mu=mu, dirichlet={1: 0.0}, neumann={2: (0.0, 6.25)})


def _constants(x: Expr, *values: float) -> list[Expr]:
    """Numbers of a formula as constants, so that all materials share the compiled forms."""
    return [fem.Constant(ufl.domain.extract_unique_domain(x), float(value)) for value in values]
