"""Seeded diffusion problems with a known solution, on unstructured meshes."""

import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, box_sides, halves, unstructured

from meshes.domains import coarse_mesh, grid
from problems.equations.poisson import Diffusion
from problems.fields import EXACT, PerRegion


def random_problem(dim, seed, *, tensor=False, reaction=0.0, floating=False, rectangles=False):
    """Two materials that meet at x = 1/2, and boundary facets of either kind at random.

    The numbers are constants of the forms, so all seeds share the compiled kernels.
    """
    rng = np.random.default_rng(seed)
    points, cells = unstructured(dim, 2 * rng.integers(1, 4) if dim == 2 else 2, seed)
    if rectangles:
        points, cells = grid((0, 0), (1, 1), 1 / 4, rectangles=True)
        points = points + np.sin(2 * np.pi * points) * rng.uniform(-0.1, 0.1, 2)
        turns = np.array([[0, 1, 2, 3], [1, 3, 0, 2], [3, 2, 1, 0], [0, 2, 1, 3]])
        cells = np.take_along_axis(cells, turns[rng.integers(4, size=len(cells))], axis=1)

    def boundary(x):
        kinds = 1 + (rng.random(x.shape[1]) < rng.uniform(0.2, 0.8))
        return np.where(box_sides(x) <= 2, box_sides(x), kinds)

    mesh = coarse_mesh(WORLD, points, cells, regions=halves, boundary=boundary)
    k = 10 ** rng.uniform(-2, 2, 2)
    shape = 1.0
    if tensor:
        root = rng.normal(size=(dim, dim))
        shape = root @ root.T + 0.3 * np.eye(dim)
    waves, phase = rng.uniform(-3, 3, dim), rng.uniform(0, 6)

    def solution(scale):
        # w vanishes on the interface, so u = w/k is continuous, and so is its flux.
        def u(x):
            numbers = fem.Constant(
                ufl.domain.extract_unique_domain(x), np.array([*waves, phase, 1 / scale])
            )
            angle = sum(numbers[i] * x[i] for i in range(dim)) + numbers[dim]
            return (x[0] - 0.5) * ufl.sin(angle) * numbers[dim + 1]

        return u

    return Diffusion(
        mesh=mesh,
        diffusion=PerRegion({1: k[0] * shape, 2: k[1] * shape}),
        reaction=PerRegion({1: reaction * rng.random(), 2: reaction * (seed % 2)}),
        source=EXACT,
        dirichlet={} if floating else {1: EXACT},
        neumann=dict.fromkeys([1, 2] if floating else [2], EXACT),
        exact=PerRegion({1: solution(k[0]), 2: solution(k[1])}),
    )
