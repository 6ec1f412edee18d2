"""Diffusion benchmarks whose solution is singular at the origin."""

from mpi4py import MPI

import numpy as np
import ufl

from meshes import domains
from meshes.domains import coarse_mesh, fan
from meshes.parallel import total
from meshes.tagged import Features, Singularity, TaggedMesh
from numerics.forms import Expr
from problems.benchmarks.polar import corner_function, polar
from problems.equations.poisson import Diffusion
from problems.fields import EXACT, Formula, PerRegion


def lshape(comm: MPI.Comm) -> Diffusion:
    """u = r^(2/3) sin(2φ/3) on the L-shape. Carstensen and Merdon (2013), section 7.1."""
    return Diffusion(
        mesh=coarse_mesh(comm, *domains.lshape(), boundary=_outer_or_radial, features=_graded(3)),
        dirichlet={1: EXACT, 2: 0.0},
        exact=lambda x: corner_function(x, 2 / 3),
        energy=1.83622666188,
    )


def lshape_unit_load(comm: MPI.Comm) -> Diffusion:
    """f = 1 on the L-shape; only the energy is known."""
    mesh = coarse_mesh(comm, *domains.lshape())
    return Diffusion(mesh=mesh, source=1.0, dirichlet={1: 0.0}, energy=0.2140758026865)


def slit(comm: MPI.Comm) -> Diffusion:
    """A crack tip in a diamond. Carstensen and Merdon (2013), section 7.2."""
    arrays = fan((0, 0), [(1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)], closed=False)
    return Diffusion(
        mesh=coarse_mesh(comm, *arrays, boundary=_outer_or_radial, features=_graded(2)),
        source=1.0,
        dirichlet={1: EXACT, 2: 0.0},
        exact=lambda x: corner_function(x, 1 / 2) - x[1] ** 2 / 2,
        energy=0.981746297049,
    )


def hexagon_slit(comm: MPI.Comm) -> Diffusion:
    """Dirichlet meets Neumann at a crack tip. Hoppe, Neher and Sharma (2009), example 2."""
    s = np.sqrt(3) / 2
    rim = [(1, 0), (0.5, s), (-0.5, s), (-1, 0), (-0.5, -s), (0.5, -s), (1, 0)]

    def boundary(x: np.ndarray) -> np.ndarray:
        return np.where(np.abs(x[1]) > 1e-3, 1, np.where(x[1] > 0, 2, 3))

    return Diffusion(
        mesh=coarse_mesh(
            comm, *fan((0, 0), rim, closed=False), boundary=boundary, features=_graded(4)
        ),
        dirichlet={1: EXACT, 2: 0.0},
        exact=lambda x: corner_function(x, 1 / 4),
        energy=0.748450902585,
    )


def sector(comm: MPI.Comm) -> Diffusion:
    """Three quarters of a disc. Carstensen and Merdon (2013), section 7.4."""
    c = np.sqrt(2) / 2
    rim = [(1, 0), (c, c), (0, 1), (-c, c), (-1, 0), (-c, -c), (0, -1)]
    features = Features(
        curves={1: lambda points: points / np.linalg.norm(points, axis=1, keepdims=True)},
        singularity=Singularity((0, 0), 3),
    )

    def u(x: Expr) -> Expr:
        r, phi = polar(x)
        return (r ** (2 / 3) - r**2) * ufl.sin(2 * phi / 3)

    return Diffusion(
        mesh=coarse_mesh(
            comm, *fan((0, 0), rim, closed=False), boundary=_outer_or_radial, features=features
        ),
        source=lambda x: 32 / 9 * ufl.sin(2 * polar(x)[1] / 3),
        dirichlet={1: 0.0, 2: 0.0},
        exact=u,
        energy=np.pi / 3,
        caveat="the estimate does not cover the gap between the mesh and the curved boundary",
        gap=_energy_beyond_chords,
    )


def kellogg(comm: MPI.Comm) -> Diffusion:
    """A checkerboard of two materials, with u ~ r^(1/10). Kellogg (1975)."""
    gamma, rho, pi = 0.1, np.pi / 4, np.pi
    sigma = pi / 4 - pi / (2 * gamma)
    contrast = 1 / np.tan(pi * gamma / 4) ** 2

    def quadrant(amplitude: float, shift: float) -> Formula:
        def u(x: Expr) -> Expr:
            r, phi = polar(x)
            return r**gamma * np.cos(amplitude * gamma) * ufl.cos((phi - shift) * gamma)

        return u

    rim = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    arrays = fan((0, 0), rim, closed=True)
    return Diffusion(
        mesh=coarse_mesh(comm, *arrays, regions=np.repeat([1, 2, 3, 4], 2), features=_graded(10)),
        diffusion=PerRegion({1: contrast, 2: 1.0, 3: contrast, 4: 1.0}),
        dirichlet={1: EXACT},
        exact=PerRegion(
            {
                1: quadrant(pi / 2 - sigma, pi / 2 - rho),
                2: quadrant(rho, pi - sigma),
                3: quadrant(sigma, pi + rho),
                4: quadrant(pi / 2 - rho, 3 * pi / 2 + sigma),
            }
        ),
        energy=0.319238044579,
    )


def fichera(comm: MPI.Comm) -> Diffusion:
    """u = r^(1/2) on a cube without one octant."""
    features = Features(singularity=Singularity((0, 0, 0), 2))
    return Diffusion(
        mesh=coarse_mesh(comm, *domains.fichera(), features=features),
        source=lambda x: -3 / 4 * ufl.dot(x, x) ** (-3 / 4),
        dirichlet={1: EXACT},
        exact=lambda x: ufl.dot(x, x) ** (1 / 4),
        energy=21 / 8 * np.log(2 + np.sqrt(3)) - 7 * np.pi / 16,
        caveat="the source is not square integrable",
    )


def fichera_unit_load(comm: MPI.Comm) -> Diffusion:
    """f = 1 on a cube without one octant; the energy is known to about eight digits."""
    mesh = coarse_mesh(comm, *domains.fichera())
    return Diffusion(mesh=mesh, source=1.0, dirichlet={1: 0.0}, energy=0.39796885)


def _graded(grading: int) -> Features:
    return Features(singularity=Singularity((0, 0), grading))


def _outer_or_radial(x: np.ndarray) -> np.ndarray:
    """2 on the sides that meet at the origin, 1 on the others."""
    return np.where(np.abs(x).min(axis=0) > 1e-3, 1, 2)


def _energy_beyond_chords(mesh: TaggedMesh) -> float:
    """∫|∇u|² of `sector` between the chords of the mesh and the arc."""
    ends = mesh.facet_corners(mesh.facets([1]))  # (chord, end, 2)
    middle = ends.mean(axis=1)
    centre = (np.arctan2(middle[:, 1], middle[:, 0]) % (2 * np.pi))[:, None, None]
    half = np.arcsin(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / 2)[:, None, None]
    # A product rule on each segment: (chord, point in φ, point in r)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    phi = centre + half * nodes[:, None]
    depth = 1 - np.cos(half) / np.cos(phi - centre)
    r = 1 - depth * (nodes + 1) / 2
    radial = (2 / 3 * r ** (-1 / 3) - 2 * r) * np.sin(2 * phi / 3)
    angular = 2 / 3 * (r ** (-1 / 3) - r) * np.cos(2 * phi / 3)
    area = r * half * depth / 2 * np.outer(weights, weights)
    return total(mesh.comm, (radial**2 + angular**2) * area)
