"""The potential of a diffusion approximation in discontinuous P_(p+1)."""

import functools

import basix
import numpy as np
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from numerics import reference
from numerics.patches.kernels import solve_cells
from numerics.patches.weights import gradient_weights
from numerics.projection import project_polynomial
from numerics.spaces import cellwise, from_rows, polynomials, rows


def broken_potential(approximation: DiffusionApproximation) -> fem.Function:
    """u_h in the basis of `polynomials`; for a mixed method, Stenberg's post-processed u*:

    (K∇u*, ∇v)_T = (K G_h, ∇v)_T for all v in P_(p+1)(T),    (u*, 1)_T = (u_h, 1)_T.
    """
    mesh, data, degree = approximation.mesh, approximation.data, approximation.degree + 1
    if approximation.kind is not Kind.MIXED:
        return project_polynomial(mesh, approximation.u, degree, approximation.degree)
    flux = approximation.flux
    if not data.is_piecewise_constant:
        flux = -(cellwise(mesh, data.coefficients.K_cells) * approximation.form_gradient)
    polynomial = approximation.polynomial(flux)
    tensors, pairing = _stenberg_tables(mesh.cell, degree, polynomial.degree)
    signs = mesh.geometry.signs[: mesh.num_owned, None]
    loads = -signs * (polynomial.pulled_back(mesh) @ pairing)
    means = rows(project_polynomial(mesh, approximation.u, 0, approximation.degree))
    varying = solve_cells(tensors, gradient_weights(mesh, data.coefficients.K_cells), loads)
    return from_rows(
        mesh, polynomials(mesh.cell, degree), np.hstack([means[: mesh.num_owned], varying])
    )


@functools.cache
def _stenberg_tables(cell: basix.CellType, degree: int, flux_degree: int) -> tuple[np.ndarray, ...]:
    gradients = reference.gradients(polynomials(cell, degree))
    tensors = reference.tensors(cell, degree, gradients)[:, 1:, 1:]
    fluxes = reference.vectors(polynomials(cell, flux_degree))
    pairing = reference.pairing(cell, degree, fluxes, gradients)[:, 1:]
    return tensors.reshape(len(tensors), -1), pairing
