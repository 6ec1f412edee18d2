"""Discontinuous Galerkin methods for diffusion. `skeleton` defines {·}, [·] and the penalty γ.

Convection adds (h u, v)_Γ_R and (q, v)_Γ_R to each of them, as to the conforming method.
"""

import dataclasses

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.facets import moments
from numerics.forms import compile_form
from numerics.linalg.cell_matrices import block_diagonal, cell_matrices
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import assembled, destroying, solve_forms, solve_system, wrapping
from numerics.spaces import element, from_rows, num_dofs, polynomials, rows, space
from problems.equations.poisson import Diffusion
from solvers.methods.diffusion.conforming import primal_forms
from solvers.methods.diffusion.floating import centred, pins
from solvers.methods.diffusion.mixed_forms import flux_mass
from solvers.methods.diffusion.shapes import require_simplices
from solvers.methods.diffusion.skeleton import Skeleton


def poisson_sipg(
    problem: Diffusion, mesh: TaggedMesh, degree: int, *, penalty: float | None = None
) -> DiffusionApproximation:
    """The symmetric interior penalty method."""
    return _interior_penalty(Skeleton(DiffusionData(problem, mesh, degree), penalty), 1)


def poisson_iipg(
    problem: Diffusion, mesh: TaggedMesh, degree: int, *, penalty: float | None = None
) -> DiffusionApproximation:
    """The incomplete interior penalty method."""
    return _interior_penalty(Skeleton(DiffusionData(problem, mesh, degree), penalty), 0)


def poisson_nipg(
    problem: Diffusion, mesh: TaggedMesh, degree: int, *, penalty: float | None = None
) -> DiffusionApproximation:
    """The nonsymmetric interior penalty method."""
    return _interior_penalty(Skeleton(DiffusionData(problem, mesh, degree), penalty), -1)


def _interior_penalty(skeleton: Skeleton, theta: int) -> DiffusionApproximation:
    """Ern and Vohralík (2015), (4.3), in P_p or Q_p:

    (K∇u, ∇v) + (d u, v) + Σ_F (γ[u] − {K∇u}·n, [v])_F − θ ({K∇v}·n, [u])_F = (f, v) + (g, v)_Γ_N
    """
    data, K = skeleton.data, skeleton.K
    V = _broken_space(data)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = primal_forms(data, V)
    penalty, load = skeleton.penalised(u, v)
    # As a constant, θ lets the three methods share their compiled forms.
    adjoint_flux = fem.Constant(data.mesh.domain, float(theta)) * K * ufl.grad(v)
    a += penalty - skeleton.coupling(K * ufl.grad(u), v) - skeleton.coupling(adjoint_flux, u)
    L += load - skeleton.on_dirichlet(adjoint_flux, data.u_D)
    definite = theta == 1 and skeleton.penalty is None
    iterative = multigrid(data.mesh, V) if definite else None
    u_h = centred(data, solve_forms(a, L, pins(data, V), definite=definite, iterative=iterative))
    flux = theta * _lifting(skeleton, u_h) - data.K * ufl.grad(u_h) if theta else None
    return DiffusionApproximation.from_potential(data, Kind.DISCONTINUOUS, u_h, num_dofs(V), flux)


def _lifting(skeleton: Skeleton, u: fem.Function) -> fem.Function:
    """The ℓ with (ℓ, τ) = Σ_F ({Kτ}·n, [u])_F for all τ in P_0, or in Q_1 on rectangles.

    The gradients of hat functions are such τ, so θℓ − K∇u, the flux of the discrete gradient,
    is in equilibrium against them.
    """
    mesh = skeleton.data.mesh
    vectors = polynomials(mesh.cell, 0 if mesh.is_simplex else 1, (mesh.dim,))
    K_tau = skeleton.K * ufl.TestFunction(space(mesh, vectors))
    jumps = moments(skeleton.coupling(K_tau, u) - skeleton.on_dirichlet(K_tau, skeleton.data.u_D))
    # The basis is orthonormal, so the mass matrix is |det J| times the identity.
    return from_rows(mesh, vectors, rows(jumps) / mesh.geometry.scales[:, None])


def poisson_ldg(
    problem: Diffusion, mesh: TaggedMesh, degree: int, *, penalty: float | None = None
) -> DiffusionApproximation:
    """The local discontinuous Galerkin method, with σ and u in P_p.

        (K⁻¹σ, τ) = −D(u, τ),   where D(u, τ) = (∇u, τ) − Σ_F ({τ}·n, [u])_F
        −D(v, σ) + (d u, v) + Σ_F (γ[u], [v])_F = (f, v) + (g, v)_Γ_N

    The mass matrix M of σ is block diagonal, so σ is eliminated. That leaves DᵀM⁻¹D plus the
    penalty, which is definite for every γ > 0. Carstensen, Eigel, Hoppe and Löbhard (2012), 6.4.
    """
    require_simplices(mesh, "poisson_ldg")
    data = DiffusionData(problem, mesh, degree)
    mesh = data.mesh
    skeleton = Skeleton(data, (degree + 1) ** 2 if penalty is None else penalty)
    V = _broken_space(data)
    fluxes = space(mesh, polynomials(mesh.cell, degree, (mesh.dim,)))
    u, v, tau = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(fluxes)
    a, L = skeleton.penalised(u, v)
    a = data.energy.with_convection(a + data.d * u * v * data.dx, u, v)
    L += data.load(v)

    # A pinned u is zero, so its column of D can go; `assembled` puts 1 on its diagonal.
    bcs = pins(data, V)
    gradient = ufl.dot(ufl.grad(u), tau) * measures.dx(mesh) - skeleton.coupling(tau, u)
    D = fem_petsc.assemble_matrix(compile_form(gradient), bcs=bcs)
    D.assemble()
    mass = cell_matrices(mesh, flux_mass(data, ufl.TrialFunction(fluxes), tau))
    M_inverse = block_diagonal(mesh.comm, np.linalg.inv(mass))
    load = moments(skeleton.on_dirichlet(tau, data.u_D))
    u_h = fem.Function(V)

    def flux_of(u: fem.Function) -> fem.Function:
        """σ = −M⁻¹(D u + load)."""
        sigma = fem.Function(fluxes)
        with wrapping(u.x, load.x, sigma.x) as (x, b, flux), destroying(total := b.duplicate()):
            D.multAdd(x, b, total)
            total.scale(-1)
            M_inverse.mult(total, flux)
        sigma.x.scatter_forward()
        return sigma

    with assembled(a, L, bcs) as (rest, vector), destroying(D, M_inverse):
        sigma = flux_of(u_h)  # of u = 0: the part that u_D causes
        with wrapping(sigma.x) as (flux,):
            D.multTransposeAdd(flux, vector, vector)
        with destroying(matrix := M_inverse.ptap(D)), wrapping(u_h.x) as (x,):
            matrix.axpy(1.0, rest, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            iterative = multigrid(mesh, V)
            solve_system(matrix, vector, x, definite=True, iterative=iterative, dim=mesh.dim)
        sigma = flux_of(u_h)
    u_h.x.scatter_forward()
    approximation = DiffusionApproximation.from_potential(
        data, Kind.DISCONTINUOUS, centred(data, u_h), num_dofs(V), sigma
    )
    return dataclasses.replace(approximation, flux_degree=degree)


def _broken_space(data: DiffusionData) -> fem.FunctionSpace:
    return space(data.mesh, element("DG", data.mesh.cell, data.degree))
