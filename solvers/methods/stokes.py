"""Velocity–pressure pairs for Stokes. `form` overrides the form of the problem."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.stokes import StokesApproximation, StokesData
from meshes.errors import InputError
from meshes.parallel import local_size, shared_max
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr
from numerics.linalg.scaled import Preset, ScaledSolver
from numerics.linalg.solve import dirichlet_bc, solve_forms
from numerics.projection import project_polynomial
from numerics.spaces import Element, element, num_dofs, polynomials, space, vector
from problems.equations.stokes import Stokes
from solvers.methods.vector.multigrid import for_taylor_hood
from solvers.methods.vector.pressure_forms import cell_forms, interior_penalty_forms
from solvers.methods.vector.spaces import admit, dirichlet_values, kouhia_stenberg, mini

_GENERAL = "stokes_taylor_hood or stokes_dg"
_SPURIOUS = (
    "{} has a spurious pressure on this mesh: the walls leave too few free velocities. Use a finer "
    "mesh, in which every cell has a vertex inside the domain, or stokes_mini or stokes_dg."
)


def stokes_taylor_hood(
    problem: Stokes, mesh: TaggedMesh, degree: int, *, form: str | None = None
) -> StokesApproximation:
    """Continuous P_(K+1) × P_K."""
    admit("stokes_taylor_hood", mesh, instead=_GENERAL)
    data = StokesData(_in_form(problem, form), mesh, degree + 1)
    pair = vector("P", mesh, degree + 1), element("P", mesh.cell, degree)
    singular = _SPURIOUS.format("Taylor–Hood")
    return _solve(data, *pair, is_conforming=True, singular=singular, preset=for_taylor_hood)


def stokes_mini(
    problem: Stokes, mesh: TaggedMesh, degree: int, *, form: str | None = None
) -> StokesApproximation:
    """P1 with cell bubbles × continuous P1."""
    admit("stokes_mini", mesh, degree, instead=_GENERAL)
    data = StokesData(_in_form(problem, form), mesh, 1)
    return _solve(data, mini(mesh.cell, mesh.dim), element("P", mesh.cell, 1), is_conforming=True)


def stokes_cr(
    problem: Stokes, mesh: TaggedMesh, degree: int, *, form: str | None = None
) -> StokesApproximation:
    """Crouzeix–Raviart × P0, which conserves mass on each cell."""
    admit("stokes_cr", mesh, degree, instead=_GENERAL)
    data = StokesData(_in_form(problem, form), mesh, 1)
    if data.problem.form == "symmetric":
        raise InputError(
            "stokes_cr is unstable in the symmetric form: Korn's inequality fails, because cells "
            f"can turn about their facet midpoints. Use form=gradient, stokes_ks, {_GENERAL}."
        )
    return _solve(data, vector("CR", mesh, 1), element("DG", mesh.cell, 0), is_conforming=False)


def stokes_ks(
    problem: Stokes, mesh: TaggedMesh, degree: int, *, form: str | None = None
) -> StokesApproximation:
    """Kouhia–Stenberg: (P1 × Crouzeix–Raviart) × P0."""
    admit("stokes_ks", mesh, degree, planar=True, instead=_GENERAL)
    data = StokesData(_in_form(problem, form), mesh, 1)
    pair = kouhia_stenberg(mesh), element("DG", mesh.cell, 0)
    return _solve(data, *pair, is_conforming=False, singular=_SPURIOUS.format("Kouhia–Stenberg"))


def stokes_dg(
    problem: Stokes,
    mesh: TaggedMesh,
    degree: int,
    *,
    form: str | None = None,
    penalty: float | None = None,
) -> StokesApproximation:
    """Symmetric interior penalty in discontinuous P_K × P_(K−1)."""
    admit("stokes_dg", mesh, instead=_GENERAL)
    data = StokesData(_in_form(problem, form), mesh, degree)
    pair = [polynomials(mesh.cell, degree, (mesh.dim,)), polynomials(mesh.cell, degree - 1)]
    W = space(mesh, basix.ufl.mixed_element(pair))
    a, L = interior_penalty_forms(data, W, penalty)
    n = measures.normal(mesh)
    L += _net_flux_load(data, W, lambda inside: data.work(data.dirichlet, inside * n))
    bc = dirichlet_bc(fem.Function(W), _pins(data, W))
    w = solve_forms(a, L, [bc], solver=ScaledSolver(mesh.dim))
    return _approximation(data, w, is_conforming=False)


def _solve(
    data: StokesData,
    velocity: Element,
    pressure: Element,
    *,
    is_conforming: bool,
    singular: str | None = None,
    preset: Callable[[StokesData, fem.FunctionSpace], Preset | None] = lambda data, W: None,
) -> StokesApproximation:
    """Solve with u_D imposed on the velocity space."""
    W = space(data.mesh, basix.ufl.mixed_element([velocity, pressure]))
    values, fixed = dirichlet_values(data, W, W.sub(0))
    a, L = cell_forms(data, W)
    divergence = ufl.div(ufl.split(values)[0])
    L += _net_flux_load(data, W, lambda inside: inside * divergence * measures.dx(data.mesh))
    solver = ScaledSolver(data.mesh.dim, singular=singular, preset=preset(data, W))
    w = solve_forms(a, L, [dirichlet_bc(values, fixed | _pins(data, W))], solver=solver)
    return _approximation(data, w, is_conforming)


def _in_form(problem: Stokes, form: str | None) -> Stokes:
    if form is not None and form != problem.form:
        problem = replace(problem, form=form)
        problem.check()
    return problem


def _net_flux_load(
    data: StokesData, W: fem.FunctionSpace, flux: Callable[[Expr], ufl.Form]
) -> ufl.Form:
    """The load for div u_h = flux/volume in an enclosed part.

    Discrete boundary values need not have zero net flux. Without this load, all of it would
    drain at the point where the pressure is pinned.
    """
    return -data.per_enclosed_volume(flux) * ufl.TestFunctions(W)[1] * measures.dx(data.mesh)


def _pins(data: StokesData, W: fem.FunctionSpace) -> np.ndarray:
    """The mask of one pressure dof in each enclosed part. A tiny cell would hold it too weakly."""
    mesh = data.mesh
    pinned = np.zeros(local_size(W.dofmap.index_map), np.int8)
    for component in data.problem.enclosed:
        # The pressure's Schur complement is about the mass matrix with the weight 1/μ.
        masses = np.where(mesh.components == component, mesh.geometry.volumes / data.mu_cells, 0)
        masses = masses[: mesh.num_owned]
        _, rank = mesh.comm.allreduce((masses.max(initial=0), mesh.comm.rank), MPI.MAXLOC)
        if rank == mesh.comm.rank:
            pinned[W.sub(1).dofmap.list[masses.argmax(), 0]] = 1
    return shared_max(W.dofmap.index_map, pinned) > 0


def _approximation(data: StokesData, w: fem.Function, is_conforming: bool) -> StokesApproximation:
    mesh = data.mesh
    u, p = ufl.split(w)
    degree = w.ufl_element().embedded_superdegree
    mean = data.per_enclosed_volume(lambda inside: inside * p * measures.dx(mesh))
    return StokesApproximation(
        mesh=mesh,
        dofs=num_dofs(w.function_space),
        degree=degree,
        data=data,
        u=project_polynomial(mesh, u, degree, degree),
        p=project_polynomial(mesh, p - mean, degree - 1, degree - 1),
        is_conforming=is_conforming,
    )
