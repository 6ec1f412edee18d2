"""Mixed methods for plane elasticity, with the stress in H(div). They do not lock.

(C⁻¹σ, τ) + (u, div τ) = (u_D, τn)_Γ_D,      (div σ, v) = −(f, v),      σn = g on Γ_N

Carstensen, Eigel, Hoppe and Löbhard (2012), section 8.3.
"""

from collections.abc import Callable

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityApproximation, ElasticityData
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.facets import moments, trace
from numerics.forms import Expr
from numerics.linalg.cell_matrices import cell_matrices
from numerics.linalg.subspace import Subspace, solve_in
from numerics.nodal import Nodes
from numerics.projection import project_polynomial
from numerics.spaces import boundary_dofs, element, from_rows, polynomials, rows, space, vector
from problems.equations.lame import Elasticity, strain
from solvers.methods.elasticity.arnold_winther import arnold_winther
from solvers.methods.elasticity.displacement import GENERAL
from solvers.methods.vector.spaces import admit

_THIN = (
    "PEERS cannot determine the rotation of each region on this mesh. Use a finer one, with "
    "vertices inside the interfaces, or lame_aw."
)


def lame_peers(problem: Elasticity, mesh: TaggedMesh, degree: int) -> ElasticityApproximation:
    """Each row of σ in RT0 plus the curl of the cubic bubble, and u in P0.

    A P1 rotation γ imposes symmetry weakly: C⁻¹σ + γ ≈ ∇u and (σ, δ) = 0. It is continuous within
    each region only, since the true rotation jumps where the material does.
    """
    admit("lame_peers", mesh, degree, planar=True, instead=GENERAL)
    data = ElasticityData(problem, mesh, 1)
    row = element("RT", mesh.cell, 1, basix.LagrangeVariant.legendre)
    rest = [vector("Bubble", mesh, 3), vector("DG", mesh, 0), element("DG", mesh.cell, 1)]
    W = space(mesh, basix.ufl.mixed_element([row, row, *rest]))

    def unpacked(w: Expr) -> tuple[Expr, Expr, Expr]:
        *fluxes, bubbles, u, angle = ufl.split(w)
        sigma = ufl.as_tensor([fluxes[i] + ufl.curl(bubbles[i]) for i in range(2)])
        return sigma, u, ufl.as_matrix([[0, angle], [-angle, 0]])

    sigma, u, gamma = unpacked(ufl.TrialFunction(W))
    tau, v, delta = unpacked(ufl.TestFunction(W))
    a, L = _forms(data, sigma, u, tau, v)
    a += (ufl.inner(gamma, tau) + ufl.inner(sigma, delta)) * measures.dx(mesh)
    w, dofs = solve_in(_peers(data, W), a, L, _THIN if len(mesh.region_tags) > 1 else None)
    sigma, u, gamma = unpacked(w)
    sigma = project_polynomial(mesh, sigma, 2, 2)
    u = project_polynomial(mesh, u, 0, 0)
    u = _recovered(data, u, ufl.grad, data.compliance(sigma) + gamma)
    return _approximation(data, dofs, u, sigma)


def lame_aw(problem: Elasticity, mesh: TaggedMesh, degree: int) -> ElasticityApproximation:
    """Arnold–Winther: σ cubic and symmetric with an affine divergence, and u in P1."""
    admit("lame_aw", mesh, degree, planar=True, instead=GENERAL)
    data = ElasticityData(problem, mesh, 3)
    pair = [polynomials(mesh.cell, 3, (3,)), polynomials(mesh.cell, 1, (2,))]
    W = space(mesh, basix.ufl.mixed_element(pair))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = _forms(data, _symmetric(sigma), u, _symmetric(tau), v)
    w, dofs = solve_in(arnold_winther(data, W), a, L)
    coefficients = w.x.array[W.dofmap.list[: mesh.num_owned]]  # (cell, dofs of σ and then of u)
    sigma = _symmetric(from_rows(mesh, pair[0], coefficients[:, : pair[0].dim]))
    u = from_rows(mesh, pair[1], coefficients[:, pair[0].dim :])
    return _approximation(data, dofs, _recovered(data, u, strain, data.compliance(sigma)), sigma)


def _forms(data: ElasticityData, sigma: Expr, u: Expr, tau: Expr, v: Expr) -> tuple[ufl.Form, ...]:
    dx, n = measures.dx(data.mesh), measures.normal(data.mesh)
    a = ufl.inner(data.compliance(sigma), tau) * dx
    a += (ufl.dot(u, ufl.div(tau)) + ufl.dot(ufl.div(sigma), v)) * dx
    L = -ufl.dot(data.source.function, v) * dx + data.work(data.dirichlet, tau * n)
    return a, L


def _symmetric(entries: Expr) -> Expr:
    return ufl.as_matrix([[entries[0], entries[1]], [entries[1], entries[2]]])


def _peers(data: ElasticityData, W: fem.FunctionSpace) -> Subspace:
    """The functions of W with the facet means of g, and a rotation that is joined by region."""
    duals = ufl.as_vector([trace(data.mesh, row) for row in ufl.TestFunctions(W)[:2]])
    form = data.work(data.neumann, duals)
    values = fem.Function(W) if form.empty() else moments(form)
    mesh, index_map = data.mesh, W.dofmap.index_map
    columns = index_map.local_to_global(np.arange(len(values.x.array), dtype=np.int32))
    for condition in data.neumann:
        for i in condition.components:
            columns[boundary_dofs(mesh, W.sub(i), condition.tags)[0]] = -1
    values.x.array[columns >= 0] = 0

    regions = np.searchsorted(mesh.region_tags, mesh.regions[: mesh.num_owned])
    nodes = Nodes.of(mesh, element("P", mesh.cell, 1)).split(regions)
    joined = index_map.size_global + nodes.index_map.local_to_global(nodes.of_cells.ravel())
    columns[W.sub(4).dofmap.list[: mesh.num_owned].ravel()] = joined
    owned = np.arange(index_map.size_local)
    return Subspace(values, owned, columns[owned], np.ones(1))


def _recovered(
    data: ElasticityData, u: fem.Function, derivative: Callable[[Expr], Expr], target: Expr
) -> fem.Function:
    """On each cell, the polynomial with the moments of u_h whose derivative is nearest a target.

    It is as accurate in the energy norm as σ_h, which u_h itself is not.
    """
    mesh = data.mesh
    V = space(mesh, polynomials(mesh.cell, data.degree, (2,)))
    trial, test = derivative(ufl.TrialFunction(V)), derivative(ufl.TestFunction(V))
    stiffness = cell_matrices(mesh, ufl.inner(trial, test) * measures.dx(mesh))
    loads = rows(moments(ufl.inner(target, test) * measures.dx(mesh)))[: mesh.num_owned, :, None]
    # The basis is orthonormal and ordered by degree, so the moments are the first coefficients.
    known = rows(u)[: mesh.num_owned, :, None]
    first = known.shape[1]
    loads = loads[:, first:] - stiffness[:, first:, :first] @ known
    higher = np.linalg.solve(stiffness[:, first:, first:], loads)
    return from_rows(mesh, V.ufl_element(), np.hstack([known, higher]))


def _approximation(
    data: ElasticityData, dofs: int, u: fem.Function, sigma: Expr
) -> ElasticityApproximation:
    degree = max(2, data.degree)  # that of σ_h
    return ElasticityApproximation(
        mesh=data.mesh,
        dofs=dofs,
        degree=degree,
        data=data,
        u=u,
        sigma=sigma,
        stress_degree=degree,
        is_conforming=False,
    )
