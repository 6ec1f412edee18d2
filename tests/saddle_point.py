"""The patch problems as the paper states them, one dense system at a time: the tests' oracle."""

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.postprocessing import broken_potential
from numerics.forms import compile_form
from numerics.spaces import boundary_dofs, element, interpolate, polynomials, space
from problems.conditions import tags_of


def dense(form):
    compiled = compile_form(form)
    if compiled.rank == 1:
        return fem.assemble_vector(compiled).array
    return fem.assemble_matrix(compiled).to_dense()


def patches(mesh, V):
    """For each vertex: its hat function, its cells, and the dofs of V off the outer boundary."""
    hat = fem.Function(space(mesh, element("P", mesh.cell, 1)))
    vertices = hat.function_space.dofmap.list
    closure = V.ufl_element().entity_closure_dofs[mesh.dim - 1]
    for vertex in range(len(hat.x.array)):
        hat.x.array[:] = np.arange(len(hat.x.array)) == vertex
        cells, corners = np.nonzero(vertices == vertex)
        outer = [V.dofmap.list[cell, closure[a]] for cell, a in zip(cells, corners, strict=True)]
        yield hat, cells, np.setdiff1d(V.dofmap.list[cells], outer)


def saddle_point_flux(approximation):
    """Construction 3.4 on simplices, with K and Neumann data. Serial."""
    mesh, data, p = approximation.mesh, approximation.data, approximation.degree
    V, Q = space(mesh, element("RT", mesh.cell, p + 1)), space(mesh, polynomials(mesh.cell, p))
    sigma, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(Q)
    n, tau, r = ufl.FacetNormal(mesh.domain), approximation.flux, data.f - data.d * approximation.u
    M, B = dense(ufl.dot(data.K_inverse * sigma, v) * ufl.dx), dense(ufl.div(sigma) * q * ufl.dx)
    N = dense(ufl.dot(sigma, n) * ufl.dot(v, n) * data.ds_neumann)
    neumann = boundary_dofs(mesh, V, tags_of(data.neumann))[0]
    flux = fem.Function(V)
    for hat, cells, dofs in patches(mesh, V):
        given, free = np.intersect1d(dofs, neumann), np.setdiff1d(dofs, neumann)
        rows = Q.dofmap.list[cells].ravel()
        local = np.zeros(len(M))
        moments = dense(-hat * data.g * ufl.dot(v, n) * data.ds_neumann)
        local[given] = np.linalg.solve(N[np.ix_(given, given)], moments[given])
        first = dense(hat * ufl.dot(data.K_inverse * tau, v) * ufl.dx) - M @ local
        second = dense((hat * r + ufl.dot(ufl.grad(hat), tau)) * q * ufl.dx) - B @ local
        constraint = B[np.ix_(rows, free)]
        system = np.block(
            [[M[np.ix_(free, free)], constraint.T], [constraint, np.zeros((len(rows),) * 2)]]
        )
        # Inside the domain the multiplier is fixed only up to a constant.
        local[free] = np.linalg.lstsq(system, np.append(first[free], second[rows]))[0][: len(free)]
        flux.x.array[:] += local
    return flux


def plain_potential(approximation, lifting):
    """Construction 3.8 in primal form, given u_D's values at the nodes of Γ_D. Serial."""
    mesh, data, V = approximation.mesh, approximation.data, lifting.function_space
    s, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = dense(data.energy(s, v))
    dirichlet = boundary_dofs(mesh, V, tags_of(data.dirichlet))[0]
    product = fem.Function(space(mesh, element("DG", mesh.cell, approximation.degree + 1)))
    rest, potential = broken_potential(approximation) - lifting, lifting.copy()
    for hat, _, dofs in patches(mesh, V):
        free = np.setdiff1d(dofs, dirichlet)
        interpolate(product, hat * rest)
        load = dense(data.energy(product, v))
        potential.x.array[free] += np.linalg.solve(A[np.ix_(free, free)], load[free])
    return potential
