"""Diffusion problems on two materials whose solution is known, for every method to solve."""

import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, box_sides, halves, unit_box

from meshes.domains import coarse_mesh, grid
from problems.equations.poisson import Diffusion
from problems.fields import EXACT, PerRegion

TENSORS = {
    1: np.array([[3.0, 1.0, 0.5], [1.0, 2.0, 0.0], [0.5, 0.0, 1.5]]),
    2: np.array([[40.0, -8.0, 2.0], [-8.0, 25.0, 5.0], [2.0, 5.0, 30.0]]),
}
SMOOTH = -1.5


def mesh_of(shape, n=2):
    """The unit square or cube in two halves, as "triangles", "tetrahedra" or "rectangles"."""
    if shape != "rectangles":
        return unit_box(3 if shape == "tetrahedra" else 2, n, seed=3, regions=halves)
    points, cells = grid((0, 0), (1, 1), 1 / n, rectangles=True)
    points += 0.05 * np.sin(2 * np.pi * points)
    order = np.random.default_rng(3).permutation(len(points))
    return coarse_mesh(
        WORLD, points[order], np.argsort(order)[cells], regions=halves, boundary=box_sides
    )


def layered(mesh, power, *, floating=False, contrast=1.0, reaction=1.0):
    """u = (affine function)^power on either half, with u and K∇u·n continuous between them.

    The numbers are constants of the forms, so all these problems share their compiled kernels.
    Unless it floats, it has a reaction, and Dirichlet data on x = 0 and y = 1.
    """
    dim = mesh.dim
    tensors = {1: TENSORS[1][:dim, :dim], 2: contrast * TENSORS[2][:dim, :dim]}

    def solution(K):
        along = np.array([0.7, -0.4])[: dim - 1]
        slope = np.append((4 - K[0, 1:] @ along) / K[0, 0], along)

        def u(x):
            domain = ufl.domain.extract_unique_domain(x)
            affine = (
                2 - fem.Constant(domain, slope[0] / 2) + ufl.dot(fem.Constant(domain, slope), x)
            )
            return affine ** fem.Constant(domain, float(power))

        return u

    fixed = () if floating else (1, 4)
    return Diffusion(
        mesh=mesh,
        diffusion=PerRegion(tensors),
        reaction=0.0 if floating else PerRegion({1: 5.0 * reaction, 2: 0.5 * reaction}),
        source=EXACT,
        dirichlet=dict.fromkeys(fixed, EXACT),
        neumann={tag: EXACT for tag in mesh.boundary_tags if tag not in fixed},
        exact=PerRegion({tag: solution(K) for tag, K in tensors.items()}),
    )


def kinked(mesh):
    """K is a formula that varies on each cell and jumps across x = 1/2, where ∂u/∂x vanishes."""

    def k(x):
        return ufl.exp(x[0] + x[1]) * ufl.conditional(x[0] > 0.5, 20, 1)

    return Diffusion(
        mesh=mesh,
        diffusion=k,
        source=EXACT,
        dirichlet=dict.fromkeys(mesh.boundary_tags, EXACT),
        exact=lambda x: ufl.sin(np.pi * x[0]) * ufl.exp(x[1]),
    )
