"""Better reconstructions, where the patches alone miss what couples many of them.

Adding a curl to σ_h keeps it equilibrated, and every continuous s_h with the right nodal values
is admissible. So any iterate of these minimisations, converged or not, gives a bound.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.reconstruct.boundary_values import nodal_values
from estimators.reconstruct.flux import EquilibratedFlux
from meshes.parallel import total
from meshes.tagged import components_without
from numerics.linalg.multigrid import multigrid
from numerics.linalg.operators import while_it_pays
from numerics.linalg.solve import solve_forms
from numerics.patches.weights import contract, energies
from numerics.reference import lagrange
from numerics.spaces import boundary_dofs, one_dof_each, space

# CG goes on while the later half of its steps has lowered the square by this share.
_WORTHWHILE = 0.03
_FEWEST_STEPS = 4


def improved_flux(
    approximation: DiffusionApproximation, flux: EquilibratedFlux, steps: int | None
) -> EquilibratedFlux:
    """σ_h + curl z, with z minimising ‖K^−½(K G_h + σ_h + curl z)‖ and zero on Γ_N.

    In 2D, z is a Lagrange function, found by one global solve. In 3D it is a Nédélec field, and
    takes `steps` steps of conjugate gradients, preconditioned by the patches; with None, as many
    as pay.
    """
    if approximation.mesh.dim == 3:
        stream = _stream_by_sweeps(approximation, flux, steps)
    else:
        stream = _stream_by_solve(approximation, flux)
    curl = stream @ flux.patches.tables.curl
    return replace(flux, coefficients=flux.coefficients + curl)


def _stream_by_sweeps(
    approximation: DiffusionApproximation, flux: EquilibratedFlux, steps: int | None
) -> np.ndarray:
    curls, tables = flux.patches.curls, flux.patches.tables
    target = approximation.polynomial(-approximation.weighted_gradient)
    mismatch = target.pulled_back(approximation.mesh) @ tables.flux - flux.coefficients
    load = contract(curls.weights, tables.mass @ tables.curl.T, mismatch)
    if steps is not None:
        return curls.minimise(load, steps)

    comm = approximation.mesh.comm
    changes = while_it_pays(
        curls.descent(load),
        lambda change: total(comm, energies(curls.weights, curls.space.tensors, change)),
        total(comm, energies(curls.weights, tables.mass, mismatch)),
        share=_WORTHWHILE,
        fewest=_FEWEST_STEPS,
    )
    return sum(changes, np.zeros_like(load))


def _stream_by_solve(approximation: DiffusionApproximation, flux: EquilibratedFlux) -> np.ndarray:
    mesh, data, tables = approximation.mesh, approximation.data, flux.patches.tables
    V = space(mesh, tables.stream.element)
    z, v = ufl.curl(ufl.TrialFunction(V)), ufl.curl(ufl.TestFunction(V))
    mismatch = approximation.form_gradient + data.K_inverse * flux.function
    neumann = data.natural_tags
    loose = components_without(mesh, mesh.facets(neumann)[:, 0])
    fixed = np.union1d(boundary_dofs(mesh, V, neumann)[0], one_dof_each(mesh, loose, V.dofmap))
    stream = solve_forms(
        ufl.dot(data.K_inverse * z, v) * data.dx,
        -ufl.dot(mismatch, v) * data.dx,
        [fem.dirichletbc(0.0, fixed, V)],
        definite=True,
        iterative=multigrid(mesh, V),
    )
    return stream.x.array[V.dofmap.list[: mesh.num_owned]]


def best_potential(approximation: DiffusionApproximation) -> fem.Function:
    """The s_h nearest to (G_h, u_h) in the energy norm: in P_(p+2) in 2D, in P_(p+1) in 3D."""
    mesh, data = approximation.mesh, approximation.data
    if approximation.kind is Kind.CONFORMING:
        return approximation.u
    V = space(mesh, lagrange(mesh.cell, approximation.degree + 4 - mesh.dim))
    s, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, fixed = nodal_values(mesh, V, data.dirichlet)
    fixed[one_dof_each(mesh, data.problem.floating, V.dofmap)] = True
    return solve_forms(
        data.energy(s, v),
        approximation.energy(v),
        [fem.dirichletbc(values, np.flatnonzero(fixed).astype(np.int32))],
        definite=True,
        iterative=multigrid(mesh, V),
    )
