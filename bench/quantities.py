"""How narrow the intervals of quantities are, and what they cost: `python -m bench.quantities`."""

import time
from dataclasses import replace

from mpi4py import MPI

import solvers  # noqa: F401  (sets the thread counts)

# isort: split
import numpy as np
import ufl

from estimators.bounds.diffusion.lower import lower_value
from estimators.bounds.diffusion.quantities.intervals import intervals
from estimators.bounds.diffusion.upper import equilibrated
from meshes import domains, marking
from meshes.refine import refine
from numerics.spaces import cellwise
from problems.equations.poisson import Diffusion
from problems.fields import PerRegion
from problems.quantities import Quantity
from solvers.methods.diffusion.conforming import poisson_lagrange

MEAN = Quantity(name="mean of u", reduction="mean", field="u", regions=(2,))
KINDS = [
    MEAN,
    Quantity(name="mean flux", reduction="mean", field="flux_x", regions=(2,)),
    Quantity(
        name="weighted outflow",
        reduction="integral",
        field="outflow",
        boundary=(1,),
        weight=lambda x: ufl.exp(x[0]),
    ),
    Quantity(name="point value", reduction="value", field="u", point=(-0.43, 0.52)),
]


def lshape(*quantities):
    """f = 1 on the L-shape. Region 2 is the quarter beside the corner's opposite."""
    mesh = domains.coarse_mesh(
        MPI.COMM_WORLD, *domains.lshape(), regions=lambda x: 1 + ((x[0] < 0) & (x[1] > 0))
    )
    return Diffusion(mesh=mesh, source=1.0, dirichlet={1: 0.0}, quantities=quantities)


def sharpness(degree, most=30_000):
    """A row: the half-width over ½η(u)η(z), and its rate, beyond 1,000 unknowns."""
    problem = lshape(MEAN)
    adjoint = replace(problem, source=PerRegion({1: 0.0, 2: 1.0}), quantities=())
    mesh, levels = problem.mesh, []
    while not levels or levels[-1][0] < most:
        u, z = (poisson_lagrange(each, mesh, degree) for each in (problem, adjoint))
        estimate = equilibrated(problem, u)
        found = intervals(problem, u, estimate)[MEAN.name]
        classical = estimate.value * equilibrated(adjoint, z).value / 2
        radius = (found.upper - found.lower) / 2
        levels.append((u.dofs, radius, radius / classical, radius / found.upper))
        if levels[-1][3] < 1e-10:  # rounding comes next
            break
        mesh = refine(mesh, marking.doerfler(cellwise(mesh, np.sqrt(found.shares)), 0.5))
    dofs, radii, ratios, relative = np.array([row for row in levels if row[0] > 1000]).T
    rate = -np.polyfit(np.log(dofs), np.log(radii), 1)[0]
    return (
        f"| {degree} | {ratios.min():.2f}–{ratios.max():.2f} | {rate:.2f} "
        f"| {relative[-1]:.1e} with {dofs[-1]:,.0f} |"
    )


def cost(degree, unknowns=40_000):
    """A row: what one more quantity of each kind costs, over a solve and both bounds."""
    mesh = lshape().mesh
    while mesh.num_global * degree**2 / 2 < unknowns / 2:
        mesh = refine(mesh, np.arange(mesh.num_owned))

    def seconds(*quantities):
        problem, best = lshape(*quantities), np.inf
        for _ in range(3):
            begin = time.process_time()
            u = poisson_lagrange(problem, mesh, degree)
            estimate = equilibrated(problem, u)
            intervals(problem, u, estimate) if quantities else lower_value(u)
            best = min(best, time.process_time() - begin)
        return best, u.dofs

    first = replace(MEAN, name="first")
    (base, dofs), (one, _) = seconds(), seconds(first)
    further = [f"{(seconds(first, quantity)[0] - one) / base:.1f}" for quantity in KINDS]
    return f"| {degree} | {dofs:,} | {base:.2f} s | {one / base:.1f} | {' | '.join(further)} |"


if __name__ == "__main__":
    print("| Degree | Half-width ÷ ½η(u)η(z) | Rate | Relative half-width and unknowns |")
    print("|---|---|---|---|", *map(sharpness, (1, 2, 3)), "", sep="\n", flush=True)
    names = " | ".join(quantity.name for quantity in KINDS)
    print(f"| Degree | Unknowns | Solve and both bounds | With one mean | {names} |")
    print("|---" * (4 + len(KINDS)) + "|", *map(cost, (1, 2, 3)), sep="\n")
