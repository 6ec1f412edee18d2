"""The potential of a diffusion approximation in discontinuous P_(p+1), and its pulled-back flux."""

import functools

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from numerics import reference
from numerics.forms import Expr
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
        flux = -(cellwise(mesh, data.K_cells) * approximation.gradient)
    tensors, pairing = _stenberg_tables(mesh.cell, degree, flux_degree(approximation))
    signs = mesh.geometry.signs[: mesh.num_owned, None]
    loads = -signs * (pulled_back(approximation, flux) @ pairing)
    means = rows(project_polynomial(mesh, approximation.u, 0, approximation.degree))
    varying = solve_cells(tensors, gradient_weights(mesh, data.K_cells), loads)
    return from_rows(
        mesh, polynomials(mesh.cell, degree), np.hstack([means[: mesh.num_owned], varying])
    )


def flux_degree(approximation: DiffusionApproximation) -> int:
    """The degree of the polynomials that stand for the flux: one more if K varies on a cell."""
    if approximation.data.is_piecewise_constant:
        return approximation.flux_degree
    return max(approximation.flux_degree, approximation.degree)


def pulled_back(approximation: DiffusionApproximation, flux: Expr) -> np.ndarray:
    """The coefficients of (det J) J⁻¹ flux on each owned cell, in the basis of `polynomials`."""
    mesh, degree = approximation.mesh, flux_degree(approximation)
    on_reference = ufl.cofac(ufl.Jacobian(mesh.domain)).T * flux
    return rows(approximation.data.project(on_reference, degree, degree))[: mesh.num_owned]


@functools.cache
def _stenberg_tables(cell: basix.CellType, degree: int, flux_degree: int) -> tuple[np.ndarray, ...]:
    gradients = reference.gradients(polynomials(cell, degree))
    tensors = reference.tensors(cell, degree, gradients)[:, 1:, 1:]
    fluxes = reference.vectors(polynomials(cell, flux_degree))
    return tensors.reshape(len(tensors), -1), reference.pairing(cell, degree, fluxes, gradients)[
        :, 1:
    ]
