"""Benchmarks for the p-Laplacian, plasticity and the two-well problem, all with known solutions."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl

from meshes.domains import coarse_mesh, grid
from meshes.errors import InputError, unknown
from meshes.tagged import Features, Singularity, TaggedMesh
from numerics.forms import Expr
from problems.benchmarks.polar import corner_function, polar
from problems.equations.plaplace import PLaplace
from problems.equations.plasticity import Plasticity
from problems.equations.two_well import TwoWell
from problems.fields import EXACT

# The exponents p and β of `plaplace_corner`, and the minimal energies.
_CORNER_CASES = {"A": (4.0, 2 / 3), "B": (1.5, 2 / 3), "C": (1.5, 3.0)}
_CORNER_ENERGIES = {(4.0, 2 / 3): 0.125501926904, (1.5, 2 / 3): 1.30411222602, (1.5, 3): 4.34523594}


def plaplace_lshape(comm: MPI.Comm, *, p: float = 4.0) -> PLaplace:
    """u = r^α sin(αφ) with α = 7/8 on the L-shape. For p = 4, the load is not in L²."""
    alpha = 7 / 8
    if not 1 < p < 16:
        raise InputError(f"plaplace_lshape has finite energy only for 1 < p < 16, not for p = {p}.")

    def f(x: Expr) -> Expr:
        r, phi = polar(x)
        factor = (p - 2) * (1 - alpha) * alpha ** (p - 1)
        return factor * r ** ((alpha - 1) * (p - 1) - 1) * ufl.sin(alpha * phi)

    arrays = grid((-1, -1), (1, 1), 1, keep=lambda x: (x[0] < 0) | (x[1] > 0))
    return PLaplace(
        mesh=coarse_mesh(comm, *arrays, features=Features(singularity=Singularity((0, 0), 4))),
        p=p,
        source=f,
        dirichlet={1: EXACT},
        exact=lambda x: corner_function(x, alpha),
        energy=0.272348216949 if p == 4 else None,
    )


def plaplace_corner(
    comm: MPI.Comm, *, case: str = "A", p: float | None = None, beta: float | None = None
) -> PLaplace:
    """u = r^β on the unit square.

    Args:
        comm: The ranks.
        case: A is the fundamental solution for p = 4. B and C have p = 3/2, with a singular
            and with a constant load.
        p: Replaces the case's p. In case C, and in case A if p > 2, β follows it.
        beta: Replaces the case's β.
    """
    if case not in _CORNER_CASES:
        raise unknown("case", case, _CORNER_CASES)
    p = _CORNER_CASES[case][0] if p is None else p
    if not 1 < p < np.inf:
        raise InputError(f"'p' must be finite and greater than 1, not {p}.")
    if beta is None:
        beta = _CORNER_CASES[case][1]
        if case == "A" and p > 2:
            beta = (p - 2) / (p - 1)
        elif case == "C":
            beta = p / (p - 1)
    if not beta > max(0, 1 - 2 / p):
        raise InputError(f"r^β has finite energy only for beta > {max(0, 1 - 2 / p):.3g}.")
    decay = (beta - 1) * (p - 1)  # |σ| ~ r^decay
    strength = -(beta ** (p - 1)) * round(decay + 1, 12)
    features = Features(singularity=Singularity((0, 0), 3))
    return PLaplace(
        mesh=coarse_mesh(comm, *grid((0, 0), (1, 1), 1), features=features),
        p=p,
        source=lambda x: strength * ufl.dot(x, x) ** ((decay - 1) / 2),
        dirichlet={1: EXACT},
        exact=lambda x: ufl.dot(x, x) ** (beta / 2),
        energy=_CORNER_ENERGIES.get((p, beta)),
    )


def plastic_ring(
    comm: MPI.Comm, *, yield_stress: float = 10.0, hardening: float = 100.0, front: float = 1.4
) -> Plasticity:
    """A quarter of the ring 1 < r < 2, under the inner pressure that makes r < `front` plastic."""
    if not 1 <= front <= 2:
        raise InputError(f"'front' must lie in the ring, between 1 and 2, not at {front}.")
    if not (yield_stress > 0 and hardening > 0):
        raise InputError("'yield_stress' and 'hardening' must be positive.")
    lam, mu = 1500.0, 1000.0
    k, R = hardening, front
    tau = yield_stress / 2**0.5
    c = (lam + 2 * mu) * tau / (2 * mu * (lam + mu) + k * (lam + 2 * mu))
    pressure = tau * (1 - R**2 / 4) + k * c * (R**2 - 1) + 2 * (tau - k * c) * math.log(R)

    def u(x: Expr) -> Expr:
        # σ = m I + s M and P = q M, with M = e_φ ⊗ e_φ − e_r ⊗ e_r
        ratio = R**2 / ufl.dot(x, x)
        plastic, elastic = ufl.max_value(ratio, 1), ufl.min_value(ratio, 1)
        q = c * (plastic - 1)
        s = tau * elastic + k * q
        m = tau * R**2 / 4 - (tau - k * c) * ufl.ln(plastic)
        return (m / (lam + mu) + s / mu + 2 * q) / 2 * x

    return Plasticity(
        mesh=_quarter_ring(comm),
        lam=lam,
        mu=mu,
        yield_stress=yield_stress,
        hardening=hardening,
        dirichlet={3: (None, 0.0), 4: (0.0, None)},
        neumann={1: lambda x: pressure * x / ufl.sqrt(ufl.dot(x, x))},
        exact=u,
        energy=-0.0441824201601 if (yield_stress, k, R) == (10, 100, 1.4) else None,
    )


def two_well(comm: MPI.Comm) -> TwoWell:
    """∇u jumps across the diagonal t = 0, below which the unrelaxed problem has microstructure."""

    def distance(x: Expr) -> Expr:
        return (3 * (x[0] - 1) + 2 * x[1]) / np.sqrt(13)

    def f(x: Expr) -> Expr:
        t = distance(x)
        return -3 * t**5 / 128 - t**3 / 3

    def u(x: Expr) -> Expr:
        t = distance(x)
        return ufl.conditional(ufl.gt(t, 0), t + t**3 / 24, f(x))

    return TwoWell(
        mesh=coarse_mesh(comm, *grid((0, 0), (1, 1.5), 0.5)),
        source=f,
        dirichlet={1: EXACT},
        exact=u,
        energy=0.10781476743659,
    )


def _quarter_ring(comm: MPI.Comm) -> TaggedMesh:
    """16 triangles. The tags are 1 for r = 1, 2 for r = 2, 3 for y = 0 and 4 for x = 0."""
    lattice, cells = grid((0, 0), (2, 4), 1)
    r, phi = 1 + lattice[:, 0] / 2, lattice[:, 1] * np.pi / 8

    def boundary(x: np.ndarray) -> np.ndarray:
        return np.select([x[1] < 1e-3, x[0] < 1e-3, np.hypot(*x) < 1.5], [3, 4, 1], 2)

    def arc(radius: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda points: radius * points / np.linalg.norm(points, axis=1, keepdims=True)

    points = np.column_stack([r * np.cos(phi), r * np.sin(phi)])
    features = Features(curves={1: arc(1), 2: arc(2)})
    return coarse_mesh(comm, points, cells, boundary=boundary, features=features)
