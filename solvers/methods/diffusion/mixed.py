"""Mixed methods: a flux in H(div) that is in equilibrium on each cell, and a broken potential."""

import basix.ufl
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.approximations.diffusion_data import DiffusionData
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.facets import moments
from numerics.linalg.solve import solve_forms
from numerics.spaces import boundary_dofs, from_rows, space
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion
from solvers.methods.diffusion.floating import centred, pins
from solvers.methods.diffusion.hybrid import solve_hybridised
from solvers.methods.diffusion.mixed_forms import (
    Pair,
    dirichlet_load,
    flux_mass,
    mixed_approximation,
    neumann_dofs,
)
from solvers.methods.diffusion.shapes import require_simplices

# From this many unknowns on, the same solution comes faster from the hybridised system.
HYBRIDISE_FROM = 20_000


def poisson_rt(problem: Diffusion, mesh: TaggedMesh, degree: int) -> DiffusionApproximation:
    """Raviart–Thomas elements; degree 1 is RT0 × P0. The flux converges with the order `degree`."""
    return _solve(DiffusionData(problem, mesh, degree), Pair("RT", mesh.cell, degree))


def poisson_bdm(problem: Diffusion, mesh: TaggedMesh, degree: int) -> DiffusionApproximation:
    """Brezzi–Douglas–Marini elements; degree 1 is BDM1 × P0. The flux gains an order on RT."""
    require_simplices(mesh, "poisson_bdm")
    return _solve(DiffusionData(problem, mesh, degree + 1), Pair("BDM", mesh.cell, degree))


def _solve(data: DiffusionData, pair: Pair) -> DiffusionApproximation:
    dofs = sum(pair.num_dofs(data.mesh))
    # With convection the saddle point would need 1/h, and h may vanish.
    if dofs >= HYBRIDISE_FROM or data.convection:
        sigma, u, _, on_robin = solve_hybridised(data, pair)
        return mixed_approximation(data, sigma, u, dofs, robin_multiplier=on_robin)
    return mixed_approximation(data, *_solve_saddle_point(data, pair), dofs)


def _solve_saddle_point(data: DiffusionData, pair: Pair) -> tuple[fem.Function, fem.Function]:
    mesh = data.mesh
    W = space(mesh, basix.ufl.mixed_element([pair.flux(), pair.potential()]))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = flux_mass(data, sigma, tau) + data.d * u * v * data.dx
    a += (ufl.div(sigma) * v - u * ufl.div(tau)) * measures.dx(mesh)
    L = data.f * v * measures.dx(mesh) - dirichlet_load(data, tau)
    bcs = pins(data, W.sub(1))
    if data.neumann:
        fixed, _ = boundary_dofs(mesh, W, tags_of(data.neumann))
        bcs.append(fem.dirichletbc(moments(neumann_dofs(data, tau)), fixed))
    solution = solve_forms(a, L, bcs).x.array[W.dofmap.list]

    flux = fem.Function(space(mesh, pair.flux()))
    flux.x.array[flux.function_space.dofmap.list] = solution[:, : pair.flux().dim]
    return flux, centred(data, from_rows(mesh, pair.potential(), solution[:, pair.flux().dim :]))
