"""The estimators of Carstensen and Merdon's survey (2013), whose sections are cited here.

    error² ≤ η² + μ²

η is the data term, and μ bounds the distance from u_CR to the continuous functions with trace u_D.
They differ in the continuous v that gives μ = |||u_CR − v||| + |||w_D|||. The equilibrated fields
of section 6 are curls of such functions. `Setting` lists the assumptions.
"""

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.bounds.crouzeix_raviart.bound import bound, with_data_term
from estimators.bounds.crouzeix_raviart.companion import averaged, patchwise_minimal
from estimators.bounds.crouzeix_raviart.least_squares import least_squares
from estimators.bounds.crouzeix_raviart.localised import localised_squares
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import DUAL, P1, P2, RED
from estimators.estimate import Estimate
from meshes.errors import InputError
from problems.equations.poisson import Diffusion


def ainsworth(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """A: v in P1 averages u_CR at the vertices. Section 4.1."""
    return bound(averaged(Setting(approximation), P1))


def ap2(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """AP2: v in P2 averages u_CR − f_T ψ/(2κ), with 2ψ = |x − mid T|² − its mean. Section 4.1."""
    setting = Setting(approximation)
    psi = (np.sum((P2.hats.T @ setting.offsets) ** 2, axis=2) - setting.second_moment[:, None]) / 2
    lift = -psi * setting.f_modes[:, :1] / (2 * setting.kappa[:, None])  # (cell, node)
    return bound(averaged(setting, P2, lift))


def mp1red0(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """MP1RED(0): as A, on the red refinement, with u_CR at the midpoints. Section 4.2."""
    return bound(averaged(Setting(approximation), RED))


def pmred(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """PMRED: as MP1RED(0), with the best value at each vertex. Section 4.2."""
    return bound(patchwise_minimal(Setting(approximation), RED))


def mp1(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """MP1: the best v in P1. Section 4.3."""
    return bound(averaged(Setting(approximation), P1).minimised())


def mp2(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """MP2: the best v in P2. Section 4.3."""
    return bound(averaged(Setting(approximation), P2).minimised())


def mp1red(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """MP1RED(∞): the best v in P1 on the red refinement. Section 4.3."""
    return bound(averaged(Setting(approximation), RED).minimised())


def mp1red3(
    problem: Diffusion, approximation: DiffusionApproximation, *, steps: int = 3
) -> Estimate:
    """MP1RED(k): `steps` steps of CG from MP1RED(0) towards MP1RED(∞). Section 4.3."""
    if not 0 <= steps < 2**31:
        raise InputError(f"'steps' counts CG steps, so it cannot be {steps}. Try steps=3.")
    return bound(averaged(Setting(approximation), RED).minimised(steps))


def luce_wohlmuth(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """LW: the best divergence-free RT0 field on each dual cell, which is Curl v. Section 6.2."""
    return bound(patchwise_minimal(Setting(approximation), DUAL), without_holes=True)


def braess(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """B: Curl u_CR + Σ_z r_z = Curl v, for r_z = (v_z − u_CR|_T(z)) Curl φ_z. Section 6.3."""
    return bound(patchwise_minimal(Setting(approximation), P1), without_holes=True)


def repin(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """Least squares in RT0, with a term for the divergence that remains. Section 6.4."""
    field, divergence = least_squares(Setting(approximation))
    return bound(field, without_holes=True, divergence=divergence)


def carstensen_funken(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """CF: weighted problems on vertex patches. No bound, as P4 misses part of their energy."""
    setting = Setting(approximation)
    caveat = "carstensen_funken is a bound only if its patch problems are solved exactly"
    return with_data_term(setting, {"consistency": localised_squares(setting)}, caveat)


def ainsworth_post(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """A, then one CG step on the red refinement. Section 6.7."""
    return bound(averaged(Setting(approximation), P1).postprocessed())


def braess_post(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """B, then one CG step on the red refinement. Section 6.7."""
    return bound(patchwise_minimal(Setting(approximation), P1).postprocessed(), without_holes=True)


def luce_wohlmuth_post(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """LW, then one CG step on the dual mesh. Section 6.7."""
    v = patchwise_minimal(Setting(approximation), DUAL)
    return bound(v.postprocessed(), without_holes=True)


def repin_post(problem: Diffusion, approximation: DiffusionApproximation) -> Estimate:
    """Least squares, then one CG step on the red refinement. Section 6.7."""
    field, divergence = least_squares(Setting(approximation))
    return bound(field.postprocessed(), without_holes=True, divergence=divergence)
