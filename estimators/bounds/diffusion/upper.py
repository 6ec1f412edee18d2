"""The guaranteed bound for diffusion, from an equilibrated flux σ_h and a continuous s_h."""

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.bounds.diffusion import sharp
from estimators.bounds.diffusion.corners import corner_gain
from estimators.bounds.diffusion.jumps import jump_seminorm
from estimators.bounds.diffusion.reconstructions import equilibrated_flux, potential_patches
from estimators.cell_integrals import cell_test, per_cell
from estimators.estimate import Estimate
from estimators.reconstruct.flux import EquilibratedFlux
from estimators.reconstruct.lifting import dirichlet_term
from meshes.errors import InputError, unknown
from meshes.parallel import norm
from numerics import measures
from numerics.measures import data_ds
from numerics.projection import project
from numerics.quadrature import data_degree
from problems.conditions import tags_of
from problems.equations.poisson import Diffusion
from problems.fields import is_constant


def equilibrated(
    problem: Diffusion, approximation: DiffusionApproximation, *, flux: str = "rt"
) -> Estimate:
    """The guaranteed bound, with σ_h and s_h from one problem each per vertex patch.

        error² ≤ Σ_T (‖K^−½(K G_h + σ_h)‖_T + h_T/(π√k_T) ‖f − d u_h − div σ_h‖_T
                      + Σ_(F ⊂ Γ_N) C_FT/√k_T ‖g + σ_h·n‖_F)²
               + Σ_T (|||u_h − s_h|||_T + |||w_D|||_T)²

    Where it is smaller, 1/√d_T weights the residual instead. Assumes f and g in L², and u_D
    continuous and smooth on each facet. Ern and Vohralík (2015), Theorem 3.3.

    Args:
        problem: The problem.
        approximation: Its discrete solution, exact or not.
        flux: "rt" reconstructs in RT_p, "bdm" in BDM_(p+1).
    """
    extra_degrees = {"rt": 0, "bdm": 1}
    if flux not in extra_degrees:
        raise unknown("flux", flux, extra_degrees)
    sigma = equilibrated_flux(approximation, extra_degrees[flux])
    return _bound(approximation, sigma, _potential(approximation))


def equilibrated_sharp(
    problem: Diffusion, approximation: DiffusionApproximation, *, steps: int = 4
) -> Estimate:
    """The same bound, after improving σ_h and s_h over the whole mesh. See `sharp`.

    Args:
        problem: The problem.
        approximation: Its discrete solution, exact or not.
        steps: The number of CG steps for the flux in 3D.
    """
    if steps < 0:
        raise InputError(f"'steps' must not be negative, but it is {steps}.")
    sigma = equilibrated_flux(approximation, extra_degree=int(approximation.mesh.dim == 2))
    sigma = sharp.improved_flux(approximation, sigma, steps)
    return _bound(approximation, sigma, sharp.best_potential(approximation))


def _potential(approximation: DiffusionApproximation) -> fem.Function:
    if approximation.kind is Kind.CONFORMING:
        return approximation.u
    return potential_patches(approximation).function()


def _bound(
    approximation: DiffusionApproximation, flux: EquilibratedFlux, s: fem.Function
) -> Estimate:
    mesh, data, owned = approximation.mesh, approximation.data, slice(approximation.mesh.num_owned)
    sigma, defects = flux.function, flux.defects

    mismatch = data.K * approximation.gradient + sigma
    density = ufl.dot(data.K_inverse * mismatch, mismatch)
    squares = per_cell(mesh, density * cell_test(mesh) * data.dx)
    equilibrium = np.sqrt(np.abs(squares - corner_gain(approximation, flux)))
    neumann = _neumann_term(approximation, sigma)
    varying = _varying_residual(approximation, flux)
    oscillation = (
        mesh.geometry.diameters[owned] / (np.pi * np.sqrt(data.k_range[0][owned])) * varying
    )
    residual = (equilibrium + neumann + oscillation) ** 2
    if data.has_reaction:
        # The reaction term of the norm takes the residual's mean, or all of it if that is less.
        with np.errstate(divide="ignore", invalid="ignore"):
            of_mean = np.where(
                defects == 0, 0, defects**2 / (mesh.geometry.volumes * data.d_min)[owned]
            )
            of_rest = varying**2 / data.d_min[owned]
        reacts = (equilibrium + neumann) ** 2 + of_rest < residual
        residual = np.where(reacts, (equilibrium + neumann) ** 2 + of_rest, residual) + of_mean
        oscillation = np.sqrt(np.where(reacts, of_rest, oscillation**2) + of_mean)

    consistency, dirichlet = _consistency_term(approximation, s), dirichlet_term(data, s)
    indicators = np.sqrt(residual + (consistency + dirichlet) ** 2)
    parts = {
        "equilibrium": norm(mesh.comm, equilibrium),
        "consistency": norm(mesh.comm, consistency),
        "oscillation": norm(mesh.comm, oscillation),
        "boundary": norm(mesh.comm, np.hypot(neumann, dirichlet)),
        "algebraic": norm(mesh.comm, flux.transported),
    }
    if approximation.kind is Kind.DISCONTINUOUS:
        parts["jumps"] = jump_seminorm(approximation)
    fields = {"flux": sigma, "potential": s}
    return Estimate.bound(approximation, indicators, parts, data.problem.caveat, fields)


def _varying_residual(approximation: DiffusionApproximation, flux: EquilibratedFlux) -> np.ndarray:
    """‖f − d u_h − div σ_h − its mean‖_T, from its polynomial part and the rest."""
    mesh, data, owned = approximation.mesh, approximation.data, slice(approximation.mesh.num_owned)
    remainder = data.f_remainder
    if not is_constant(data.problem.reaction):
        load = data.problem.load(mesh) - data.d * approximation.u
        remainder = project(mesh, load, approximation.degree).remainder
    return np.hypot(flux.imbalance(), remainder[owned])


def _neumann_term(approximation: DiffusionApproximation, sigma: fem.Function) -> np.ndarray:
    """At least Σ_F C_FT/√k_T ‖g + σ_h·n‖_F, with C_FT² = |F| h_T²/|T| (1/π² + 2/(nπ)).

    n is the dimension, and 1 on parallelograms. Where g is constant, σ_h·n = −g exactly.
    """
    mesh, data, owned = approximation.mesh, approximation.data, slice(approximation.mesh.num_owned)
    varying = [c for c in data.neumann if not isinstance(c.value, fem.Constant)]
    if not varying:
        return np.zeros(mesh.num_owned)
    area = measures.facet_area(mesh)
    normal_flux = ufl.dot(sigma, measures.normal(mesh))
    degree = data_degree(approximation.degree)
    form = sum(
        area * (g.value + normal_flux) ** 2 * cell_test(mesh) * data_ds(mesh, g.tags, degree)
        for g in varying
    )
    # Cauchy–Schwarz over a cell's facets
    facets = np.bincount(mesh.facets(tags_of(varying))[:, 0], minlength=mesh.num_owned)
    trace = 1 / np.pi**2 + 2 / (np.pi * (mesh.dim if mesh.is_simplex else 1))
    scale = mesh.geometry.diameters**2 / (mesh.geometry.volumes * data.k_range[0])
    return np.sqrt(facets * trace * scale[owned] * per_cell(mesh, form))


def _consistency_term(approximation: DiffusionApproximation, s: fem.Function) -> np.ndarray:
    """(‖K^½(G_h − ∇s_h)‖²_T + ‖d^½(u_h − s_h)‖²_T)^½."""
    mesh, data = approximation.mesh, approximation.data
    if s is approximation.u:
        return np.zeros(mesh.num_owned)
    gap = approximation.broken.minus(s)
    return np.sqrt(per_cell(mesh, data.energy(gap, gap, cell_test(mesh))))
