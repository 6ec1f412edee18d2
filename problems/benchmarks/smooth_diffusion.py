"""Diffusion benchmarks whose solution is smooth on each region."""

from mpi4py import MPI

import numpy as np
import ufl

from meshes.domains import coarse_mesh, fan, grid, unit_square
from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from problems.equations.poisson import Diffusion
from problems.fields import EXACT, Formula, PerRegion


def sine(comm: MPI.Comm) -> Diffusion:
    """u = sin(2πx) sin(2πy) on the unit square. Ern and Vohralík (2015), section 5."""
    return sine_on(coarse_mesh(comm, *unit_square()))


def sine_rectangles(comm: MPI.Comm) -> Diffusion:
    """`sine` on 3 × 2 unequal rectangles."""
    points, cells = grid((0, 0), (3, 2), 1, rectangles=True)
    x, y = points.T.astype(int)
    return sine_on(
        coarse_mesh(comm, np.c_[np.take([0, 0.3, 0.7, 1], x), np.take([0, 0.45, 1], y)], cells)
    )


def sine_on(mesh: TaggedMesh) -> Diffusion:
    """`sine` on any mesh of the unit square."""

    def u(x: Expr) -> Expr:
        return ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])

    return Diffusion(
        mesh=mesh,
        source=lambda x: 8 * np.pi**2 * u(x),
        dirichlet=dict.fromkeys(mesh.boundary_tags, 0.0),
        exact=u,
        energy=2 * np.pi**2,
    )


def peak(comm: MPI.Comm) -> Diffusion:
    """A narrow Gaussian on the unit square. Carstensen and Merdon (2013), section 7.3."""

    def u(x: Expr) -> Expr:
        bump = ufl.exp(-100 * (x[0] - 0.5) ** 2 - 100 * (x[1] - 0.117) ** 2)
        return x[0] * (x[0] - 1) * x[1] * (x[1] - 1) * bump

    mesh = coarse_mesh(comm, *unit_square())
    return Diffusion(mesh=mesh, source=EXACT, dirichlet={1: 0.0}, exact=u, energy=0.00266538989835)


def jumps_square(comm: MPI.Comm) -> Diffusion:
    """k∇u = (2x, −2y) with k = 1, 100, 10⁴. Carstensen and Merdon (2013), section 7.5."""
    rim = [(1, -1), (1, 1), (-1, 1), (-1, -1)]
    mesh = coarse_mesh(comm, *fan((0, 0), rim, closed=True), regions=[1, 2, 3, 2])
    energy = 8 / 3 * (1 + 2e-2 + 1e-4)
    return _with_jumps(mesh, {1: 1.0, 2: 1e2, 3: 1e4}, lambda x: x[0] ** 2 - x[1] ** 2, energy)


def octagon(comm: MPI.Comm) -> Diffusion:
    """k = 1 and 1000 in turn round an octagon. Carstensen and Merdon (2013), section 7.6."""
    angles = (2 * np.arange(8) - 1) * np.pi / 8
    rim = np.c_[np.cos(angles), np.sin(angles)]
    mesh = coarse_mesh(comm, *fan((0, 0), rim, closed=True), regions=[1, 2] * 4)
    a = 3 + 2 * np.sqrt(2)

    def harmonic(x: Expr) -> Expr:
        return (a * x[0] ** 2 - x[1] ** 2) * (a * x[1] ** 2 - x[0] ** 2)

    return _with_jumps(mesh, {1: 1.0, 2: 1e3}, harmonic, 142.342653876)


def anisotropic_reaction(comm: MPI.Comm) -> Diffusion:
    """A full tensor K, a reaction, and both kinds of boundary data on the unit square."""
    return Diffusion(
        mesh=coarse_mesh(comm, *unit_square(), boundary=lambda x: np.where(x[0] + x[1] < 1, 1, 2)),
        diffusion=((3.0, 1.0), (1.0, 2.0)),
        reaction=4.0,
        source=EXACT,
        dirichlet={1: EXACT},
        neumann={2: EXACT},
        exact=lambda x: ufl.exp(x[0]) * ufl.cos(np.pi * x[1]) + x[0] * x[1],
        energy=30.1738046012,
    )


def _with_jumps(
    mesh: TaggedMesh, k: dict[int, float], harmonic: Formula, energy: float
) -> Diffusion:
    """u = w/k, for a harmonic w that vanishes on the interfaces."""

    def divided_by(value: float) -> Formula:
        return lambda x: harmonic(x) / value

    exact = PerRegion({tag: divided_by(value) for tag, value in k.items()})
    return Diffusion(
        mesh=mesh, diffusion=PerRegion(k), dirichlet={1: EXACT}, exact=exact, energy=energy
    )
