"""Hybridised mixed methods. Hoppe, Neher and Sharma (2009), (1.7).

The flux may jump, and a multiplier λ_h ≈ u on the facets makes it continuous again. On each cell,
with the moments ℓ_i = (λ_h, τ_i·n)_∂T,

    A σ − Bᵀu + ℓ = 0,     B σ + C u = f.

Eliminating σ and u cell by cell leaves a symmetric positive definite system for λ_h.
Convection is the condition σ·n = Π(h λ_h − q) on Γ_R.
"""

import numpy as np
import ufl
from dolfinx import fem, la

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.approximations.diffusion_boundary import Convection
from estimators.approximations.diffusion_data import DiffusionData
from estimators.reconstruct.boundary_data import normal_traces, with_degree
from meshes.parallel import shared_sum
from meshes.tagged import INTERIOR, TaggedMesh
from numerics import measures, reference
from numerics.facets import moments, trace
from numerics.forms import Expr
from numerics.linalg.cell_matrices import cell_matrices, sparse_sum
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import destroying, solve_system, wrapping
from numerics.spaces import from_rows, rows, space
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion
from solvers.methods.diffusion.floating import centred
from solvers.methods.diffusion.mixed_forms import (
    Pair,
    dirichlet_load,
    flux_mass,
    mixed_approximation,
    neumann_dofs,
)


def poisson_rt_hybrid(problem: Diffusion, mesh: TaggedMesh, degree: int) -> DiffusionApproximation:
    """The solution of `poisson_rt` and its multiplier. Only the multiplier counts as unknowns."""
    data, pair = DiffusionData(problem, mesh, degree), Pair("RT", mesh.cell, degree)
    sigma, u, multiplier, on_robin = solve_hybridised(data, pair)
    return mixed_approximation(data, sigma, u, pair.num_dofs(mesh)[0], multiplier, on_robin)


def solve_hybridised(
    data: DiffusionData, pair: Pair
) -> tuple[fem.Function, fem.Function, Expr, np.ndarray | None]:
    """σ_h in H(div), u_h, λ_h as an expression on facets, and λ_h as a polynomial on Γ_R."""
    mesh, owned = data.mesh, slice(data.mesh.num_owned)
    V = space(mesh, pair.flux())
    tau = ufl.TestFunction(space(mesh, pair.flux(broken=True)))
    cells = _Condensed(data, pair)
    on_facets = slice(mesh.sides.shape[1] * pair.flux().num_entity_dofs[mesh.dim - 1][0])
    P = _orientation(mesh, V, cells.outflow, on_facets.stop)
    ell = rows(moments(dirichlet_load(data, tau)))[owned, :, None]  # (cell, dof, 1)

    # The outflows Pᵀσ of the two sides of a facet cancel; on Γ_N they are prescribed.
    excess = cells.flux(ell)
    if data.neumann:
        excess -= rows(moments(neumann_dofs(data, tau)))[owned, :, None]
    stiffness = P.mT @ cells.response[:, on_facets, on_facets] @ P
    robin = _RobinFacets(data.convection, pair, on_facets) if data.convection else None
    if robin:
        np.add.at(stiffness, robin.cells, P[robin.cells].mT @ robin.response @ P[robin.cells])
        np.add.at(excess[:, on_facets], robin.cells, robin.inflow)
    # A spring to zero fixes a floating part. Its load is balanced, so the spring carries none.
    stiffness[mesh.one_cell_each(data.problem.floating), 0, 0] *= 2
    ell[:, on_facets] += P @ _solve_on_facets(data, stiffness, P.mT @ excess[:, on_facets])

    on_robin = robin.multiplier(ell[:, on_facets]) if robin else None

    u = from_rows(mesh, pair.potential(), cells.potential(ell))
    multiplier = trace(mesh, from_rows(mesh, pair.flux(broken=True), ell))
    if data.problem.floating:
        shifted = centred(data, u)
        multiplier = multiplier + (shifted - u)
        u = shifted
    return _joined(mesh, V, cells.flux(ell)), u, multiplier, on_robin


class _Condensed:
    """σ and u on the owned cells as affine functions of ℓ. Vectors are columns.

    With Z = A⁻¹Bᵀ and S = B Z + C:   u = S⁻¹(f + Zᵀℓ),   σ = Z S⁻¹f − (A⁻¹ − Z S⁻¹Zᵀ) ℓ.
    Only positive definite matrices are inverted, so the sizes of cells and of K do not matter.
    """

    def __init__(self, data: DiffusionData, pair: Pair) -> None:
        mesh, owned = data.mesh, slice(data.mesh.num_owned)
        fluxes, potentials = space(mesh, pair.flux(broken=True)), space(mesh, pair.potential())
        sigma, tau = ufl.TrialFunction(fluxes), ufl.TestFunction(fluxes)
        u, v = ufl.TrialFunction(potentials), ufl.TestFunction(potentials)

        self.response = np.linalg.inv(cell_matrices(mesh, flux_mass(data, sigma, tau)))
        B = cell_matrices(mesh, ufl.div(sigma) * v * measures.dx(mesh))
        Z = self.response @ B.mT
        S = B @ Z
        if data.has_reaction:
            S += cell_matrices(mesh, data.d * u * v * data.dx)
        f = rows(moments(data.f * v * measures.dx(mesh)))[owned, :, None]
        S_inverse = np.linalg.inv(S)

        self.outflow = B[:, 0].copy()  # ∫_T div τ_i, up to a positive factor
        self._u_of_load = S_inverse @ f
        self._u_of_trace = S_inverse @ Z.mT
        self._sigma_of_load = Z @ self._u_of_load
        self.response -= Z @ self._u_of_trace

    def potential(self, ell: np.ndarray) -> np.ndarray:
        return self._u_of_load + self._u_of_trace @ ell

    def flux(self, ell: np.ndarray) -> np.ndarray:
        return self._sigma_of_load - self.response @ ell


class _RobinFacets:
    """σ·n = Π(h λ_h − q) on each facet of Γ_R, as σ = response ℓ − inflow on its cell's facet dofs.

    The normal traces N of the basis are orthonormal, so λ_h = N ℓ, and σ = dS/dξ Nᵀ(σ·n).
    """

    def __init__(self, robin: Convection, pair: Pair, on_facets: slice) -> None:
        facets, degree = robin.facets, pair.degree - (pair.family == "RT")
        traces = normal_traces(pair.cell, degree, reference.values(pair.flux(broken=True)))
        signs = facets.mesh.geometry.signs[facets.cells, None, None]
        self.cells = facets.cells
        self._N = signs * traces[facets.local][..., on_facets]  # (facet, mode, dof)
        to_dofs = facets.scales[:, None, None] * self._N.mT
        self.response = to_dofs @ robin.masses(degree) @ self._N
        self.inflow = to_dofs @ with_degree(facets, robin.q_moments.polynomials, degree)[..., None]

    def multiplier(self, ell: np.ndarray) -> np.ndarray:
        """λ_h as (facet, mode)."""
        return (self._N @ ell[self.cells])[..., 0]


def _orientation(
    mesh: TaggedMesh, V: fem.FunctionSpace, outflow: np.ndarray, count: int
) -> np.ndarray:
    """The orthogonal P with ℓ = P λ on the first `count` dofs of each cell, those of its facets.

    Both sides of a facet see the same λ: its coefficients belong to the basis of the conforming
    space V, each facet's functions signed so that the first flows out of the cell.
    """
    size = outflow.shape[1]
    identities = np.broadcast_to(np.eye(size, count), (mesh.num_owned, size, count))
    T = _oriented(mesh, V, identities)[:, :count]  # (cell, dof of V, reference dof)
    modes = count // mesh.sides.shape[1]
    signs = np.sign(T[:, ::modes] @ outflow[:, :count, None])  # (cell, facet, 1)
    return (signs.repeat(modes, axis=1) * T).mT


def _solve_on_facets(data: DiffusionData, stiffness: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Assemble the cells' matrices and vectors, solve, and return λ cell by cell; 0 on Γ_D."""
    mesh, owned = data.mesh, slice(data.mesh.num_owned)
    facets = mesh.entities(mesh.dim - 1)[owned]
    facet_map = mesh.index_map(mesh.dim - 1)
    count = stiffness.shape[1]
    modes = count // facets.shape[1]

    def dofs(numbers: np.ndarray) -> np.ndarray:
        return (modes * numbers.reshape(-1, 1) + np.arange(modes)).reshape(-1, count)

    # A Dirichlet facet has one cell, so its rows can be decoupled before the assembly.
    fixed = np.isin(mesh.sides[owned], tags_of(data.dirichlet)).repeat(modes, axis=1)
    load = np.where(fixed[:, :, None], 0, load)

    vector, solution = la.vector(facet_map, modes), la.vector(facet_map, modes)
    vector.array[:] = np.bincount(dofs(facets).ravel(), load.ravel(), len(vector.array))
    vector.scatter_reverse(la.InsertMode.add)
    numbers = dofs(facet_map.local_to_global(facets.ravel()))
    matrix = sparse_sum(mesh.comm, modes * facet_map.size_local, numbers, stiffness, fixed)
    # Algebraic multigrid takes the vector of ones for the constant, as it is with one mode a facet.
    iterative = multigrid(mesh) if modes == 1 else None
    with destroying(matrix), wrapping(vector, solution) as (b, x):
        solve_system(matrix, b, x, definite=True, iterative=iterative, dim=mesh.dim)
    solution.scatter_forward()
    return solution.array[dofs(facets), None]


def _joined(mesh: TaggedMesh, V: fem.FunctionSpace, broken: np.ndarray) -> fem.Function:
    """The field in V with these coefficients on the owned cells, whose two sides agree."""
    coefficients = _oriented(mesh, V, broken)[:, :, 0]
    # Both cells of an interior facet add their coefficients, so each gives half.
    modes = V.ufl_element().num_entity_dofs[mesh.dim - 1][0]
    inside = (mesh.sides[: mesh.num_owned] == INTERIOR).repeat(modes, axis=1)  # (cell, facet dof)
    coefficients[:, : inside.shape[1]] *= np.where(inside, 0.5, 1)
    sigma = fem.Function(V)
    dofs = V.dofmap.list[: mesh.num_owned].ravel()
    sums = np.bincount(dofs, coefficients.ravel(), len(sigma.x.array)).astype(float)
    sigma.x.array[:] = shared_sum(V.dofmap.index_map, sums)
    return sigma


def _oriented(mesh: TaggedMesh, V: fem.FunctionSpace, columns: np.ndarray) -> np.ndarray:
    """Coefficients (cells, dofs, n) in V's basis, given those in the reference cell's."""
    topology = mesh.domain.topology
    topology.create_entity_permutations()
    oriented = columns.copy()
    if len(columns):  # DOLFINx divides by the number of cells
        permutations = topology.get_cell_permutation_info()[: len(columns)]
        V.element.T_apply(oriented.reshape(-1), permutations, columns.shape[2])
    return oriented
