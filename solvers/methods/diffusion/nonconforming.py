"""Crouzeix–Raviart elements: P_p with jumps that are orthogonal to P_(p−1) on every facet."""

import functools

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import DiffusionData
from estimators.reconstruct.boundary_values import nodal_values
from meshes.errors import InputError
from meshes.tagged import TaggedMesh, components_without
from numerics import measures
from numerics.facets import moments
from numerics.forms import Expr
from numerics.linalg.multigrid import multigrid
from numerics.linalg.solve import dirichlet_bc, solve_forms
from numerics.spaces import Element, boundary_dofs, element, from_rows, interpolate, num_dofs, space
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion
from solvers.methods.diffusion.conforming import primal_forms
from solvers.methods.diffusion.floating import centred, pinned_dofs, pins
from solvers.methods.diffusion.shapes import require_simplices


def poisson_cr(problem: Diffusion, mesh: TaggedMesh, degree: int) -> DiffusionApproximation:
    """Any degree on triangles, degree 1 on tetrahedra. Ern and Vohralík (2015), section 4.2."""
    require_simplices(mesh, "poisson_cr")
    if degree > 1 and mesh.dim == 3:
        raise InputError(
            "On tetrahedra poisson_cr has degree 1 only. Use --degree 1, or poisson_sipg for a "
            "nonconforming method of higher degree."
        )
    data = DiffusionData(problem, mesh, degree)
    u, dofs = _solve_odd(data) if degree % 2 else _solve_even(data)
    if degree > 1:
        u = interpolate(fem.Function(space(mesh, element("DG", mesh.cell, degree))), u)
    return DiffusionApproximation.from_potential(data, Kind.NONCONFORMING, centred(data, u), dofs)


def _solve_odd(data: DiffusionData) -> tuple[fem.Function, int]:
    """The values at the Gauss points of the facets, and some inside, determine a polynomial."""
    mesh, tags = data.mesh, tags_of(data.dirichlet)
    V = space(mesh, _gauss_element(mesh.cell, data.degree))
    # u_h takes the moments of u_D. The facet's Gauss rule makes their mass matrix diagonal.
    v = ufl.TestFunction(V)
    ds = measures.ds(mesh, tags, 2 * data.degree - 1)
    values = fem.Function(V)
    fixed, _ = boundary_dofs(mesh, V, tags)
    if not all(condition.is_zero for condition in data.dirichlet):
        weighted, weights = moments(data.u_D * v * ds), moments(v * ds)
        values.x.array[fixed] = weighted.x.array[fixed] / weights.x.array[fixed]
    bcs = [fem.dirichletbc(values, fixed), *pins(data, V)]
    u = solve_forms(*primal_forms(data, V), bcs, definite=True, iterative=multigrid(mesh, V))
    return u, num_dofs(V)


def _solve_even(data: DiffusionData) -> tuple[Expr, int]:
    """Continuous P_p, which interpolates u_D, plus a multiple of `_bubble` on each triangle.

    The bubble vanishes at all Gauss points of the edges, so these cannot serve as nodes.
    """
    mesh = data.mesh
    lagrange = element("P", mesh.cell, data.degree)
    V = space(mesh, lagrange)
    W = space(mesh, basix.ufl.mixed_element([lagrange, element("DG", mesh.cell, 0)]))
    continuous, amplitudes = W.dofmap.list[:, :-1], W.dofmap.list[:, -1]

    nodal, on_boundary = nodal_values(mesh, V, data.dirichlet)
    values = fem.Function(W)
    fixed = np.zeros(len(values.x.array), bool)
    values.x.array[continuous] = nodal.x.array[V.dofmap.list]
    fixed[continuous] = on_boundary[V.dofmap.list]
    fixed[pinned_dofs(data, W.dofmap)] = True
    # The sum of all bubbles is continuous, so without a Dirichlet edge one of them is redundant.
    natural = components_without(mesh, mesh.facets(tags_of(data.dirichlet))[:, 0])
    fixed[amplitudes[mesh.one_cell_each(natural)]] = True

    bubble = _bubble(mesh, data.degree)
    trial, test = ufl.TrialFunction(W), ufl.TestFunction(W)
    enriched = {
        ufl.TrialFunction(V): trial[0] + trial[1] * bubble,
        ufl.TestFunction(V): test[0] + test[1] * bubble,
    }
    a, L = (ufl.replace(form, enriched) for form in primal_forms(data, V))
    bcs = [dirichlet_bc(values, fixed)]
    w = solve_forms(a, L, bcs, definite=True)
    return w[0] + w[1] * bubble, num_dofs(W)


def _bubble(mesh: TaggedMesh, degree: int) -> fem.Function:
    """b = ½ (Σ_i L_p(1 − 2λ_i) − 1), which on each edge is the Legendre polynomial L_p."""
    broken = element("DG", mesh.cell, degree)
    x, y = broken.basix_element.points.T
    legendre = np.polynomial.Legendre.basis(degree)
    values = (legendre(1 - 2 * np.array([1 - x - y, x, y])).sum(axis=0) - 1) / 2
    return from_rows(mesh, broken, np.tile(values, (len(mesh.regions), 1)))


@functools.cache
def _gauss_element(cell: basix.CellType, degree: int) -> Element:
    """P_p for odd p, with its nodes at the Gauss points of the edges and at Lagrange's inside."""
    if degree == 1:
        return element("CR", cell, 1)
    lagrange = element("P", cell, degree).basix_element
    along = (np.polynomial.legendre.leggauss(degree)[0][:, None] + 1) / 2
    ends = basix.geometry(cell)[basix.topology(cell)[1]]
    nodes = [[np.empty((0, 2))] * 3, [a + along * (b - a) for a, b in ends], lagrange.x[2]]
    return basix.ufl.custom_element(
        cell,
        (),
        np.eye(lagrange.dim),
        nodes,
        [[np.eye(len(points))[:, None, :, None].copy() for points in group] for group in nodes],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        False,
        degree,
        degree,
    )
