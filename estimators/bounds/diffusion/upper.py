"""The guaranteed bound for diffusion, from an equilibrated flux σ_h and a continuous s_h."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.assumptions import granted
from estimators.bounds.diffusion import sharp
from estimators.bounds.diffusion.convection import RobinTerms
from estimators.bounds.diffusion.corners import corner_gain
from estimators.bounds.diffusion.jumps import jump_seminorm
from estimators.bounds.diffusion.reconstructions import (
    equilibrated_flux,
    net_source,
    potential_patches,
)
from estimators.bounds.diffusion.residual import ResidualBound, residual_bound
from estimators.estimate import Estimate
from estimators.reconstruct.flux import EquilibratedFlux
from estimators.reconstruct.lifting import lifting_norms, trace_of
from meshes.errors import InputError, unknown
from meshes.parallel import anywhere, norm
from numerics.enclosures.moments import Moments
from numerics.enclosures.norms import Norms
from problems.equations.poisson import Diffusion

# Takes the approximation and its net source.
type Equilibration = Callable[[DiffusionApproximation, Moments], EquilibratedFlux]


class Proof(NamedTuple):
    """σ_h and s_h, what σ_h leaves of the residual, and how it was found."""

    flux: EquilibratedFlux
    potential: fem.Function
    residual: ResidualBound
    equilibration: Equilibration


def equilibrated(
    problem: Diffusion, approximation: DiffusionApproximation, *, flux: str = "rt"
) -> Estimate:
    """The guaranteed bound, with σ_h and s_h from one problem each per vertex patch.

        error² ≤ Σ_T (‖K^−½(K G_h + σ_h)‖_T + w_T/π ‖f − d u_h − div σ_h‖_T
                      + Σ_(F ⊂ Γ_N) C_FT ‖g + σ_h·n‖_F)²
               + Σ_T (|||u_h − s_h|||_T + |||w_D|||_T)²

    Here w_T = diam(K^−½T); where it is smaller, 1/√d_T weights the residual instead. Assumes f
    and g in L², and u_D in H¹(Γ_D). Ern and Vohralík (2015), Theorem 3.3. `RobinTerms` adds
    what convection needs.

    Args:
        problem: The problem.
        approximation: Its discrete solution, exact or not.
        flux: "rt" reconstructs in RT_p, "bdm" in BDM_(p+1).
    """
    extra_degrees = {"rt": 0, "bdm": 1}
    if flux not in extra_degrees:
        raise unknown("flux", flux, extra_degrees)
    equilibration = functools.partial(equilibrated_flux, extra_degree=extra_degrees[flux])
    return _bound(approximation, equilibration, _potential(approximation))


def equilibrated_sharp(
    problem: Diffusion, approximation: DiffusionApproximation, *, steps: int | None = 4
) -> Estimate:
    """The same bound, after improving σ_h and s_h over the whole mesh. See `sharp`.

    Args:
        problem: The problem.
        approximation: Its discrete solution, exact or not.
        steps: The number of CG steps for the flux in 3D. With None, as many as pay.
    """
    if steps is not None and steps < 0:
        raise InputError(f"'steps' must not be negative, but it is {steps}.")

    def equilibration(approximation: DiffusionApproximation, source: Moments) -> EquilibratedFlux:
        extra = int(approximation.mesh.dim == 2)
        sigma = equilibrated_flux(approximation, source, extra_degree=extra, relax_interfaces=True)
        return sharp.improved_flux(approximation, sigma, steps)

    return _bound(approximation, equilibration, sharp.best_potential(approximation))


def _potential(approximation: DiffusionApproximation) -> fem.Function:
    if approximation.kind is Kind.CONFORMING:
        return approximation.u
    return potential_patches(approximation).function()


def _bound(
    approximation: DiffusionApproximation, equilibration: Equilibration, s: fem.Function
) -> Estimate:
    mesh, data = approximation.mesh, approximation.data
    source = net_source(approximation, approximation.degree)
    flux = equilibration(approximation, source)
    residual = residual_bound(approximation, flux, source, _equilibrium_term(approximation, flux))
    consistency = _consistency_term(approximation, s)
    above = data.coefficients.K_above, data.coefficients.d_range[1]
    # δ has about degree + 1 zeros along an edge, and a harmonic function decays as fast.
    decay = s.ufl_element().degree + 1
    dirichlet = lifting_norms(mesh, data.rays(approximation.u), trace_of(s), *above, decay)

    indicators = np.hypot(residual.total, consistency.upper + dirichlet.upper)
    by_cell = {
        "equilibrium": residual.equilibrium.value,
        "consistency": consistency.value,
        "oscillation": residual.oscillation,
        "boundary": np.hypot(residual.neumann, dirichlet.value),
        "data": np.hypot(residual.data, consistency.uncertainty + dirichlet.uncertainty),
        "solver": residual.solver,
    }
    if residual.robin:
        on_robin = RobinTerms(approximation, residual.robin, s, decay)
        indicators = on_robin.added_to(indicators)
        by_cell |= {name: np.hypot(by_cell[name], own) for name, own in on_robin.parts().items()}
    parts = {name: norm(mesh.comm, values) for name, values in by_cell.items()}
    defects = np.where(data.weight.penalty(mesh) > 0, 0, flux.defects)
    of_solver = parts.pop("solver")
    parts |= approximation.solver_parts(of_solver, defects)
    if approximation.kind is Kind.DISCONTINUOUS:
        parts["jumps"] = jump_seminorm(approximation)
    fields = {"flux": flux.function, "potential": s}
    rounding, caveats = approximation.rounding_level(), [_unproved_hold(approximation, flux)]
    estimate = granted(data, indicators, parts, rounding, caveats=caveats, fields=fields)
    if not data.problem.quantities:
        return estimate
    return replace(estimate, proof=Proof(flux, s, residual, equilibration))


def _unproved_hold(approximation: DiffusionApproximation, flux: EquilibratedFlux) -> str | None:
    """Why there is no guarantee, if a defect was dropped on a part that does not float."""
    mesh, problem = approximation.mesh, approximation.data.problem
    roots = mesh.components[np.flatnonzero(flux.drainage.roots)]
    if anywhere(mesh.comm, ~np.isin(roots, problem.floating)):
        return (
            "a part of the domain has no Dirichlet boundary, and neither 'reaction' nor 'robin' "
            "could be shown to be positive on it"
        )
    return None


def _equilibrium_term(approximation: DiffusionApproximation, flux: EquilibratedFlux) -> Norms:
    """‖K^−½(K G_h + σ_h)‖_T, once σ_h has its further curls at corners."""
    norms = approximation.distance(None, flux.function, flux.patches.tables.degree + 1)
    gain = corner_gain(approximation, flux)
    return norms._replace(value=np.sqrt(np.abs(norms.value**2 - gain)))


def _consistency_term(approximation: DiffusionApproximation, s: fem.Function) -> Norms:
    """(‖K^½(G_h − ∇s_h)‖²_T + ‖d^½(u_h − s_h)‖²_T)^½."""
    mesh, data, degree = approximation.mesh, approximation.data, s.ufl_element().degree
    if s is approximation.u:
        return Norms.exactly(np.zeros(mesh.num_owned))
    norms = approximation.distance(-ufl.grad(s), None, degree - mesh.is_simplex)
    if data.has_reaction:
        norms = norms.beside(data.coefficients.reaction_norms(approximation.u - s, degree))
    return norms
