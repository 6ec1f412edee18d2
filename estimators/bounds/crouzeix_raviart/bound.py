"""What all the estimators share: the data term, and the sum that makes the bound."""

import numpy as np

from estimators.bounds.crouzeix_raviart.boundary import Misfit
from estimators.bounds.crouzeix_raviart.companion import Potential
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import P1, TRIANGLE
from estimators.estimate import Estimate
from estimators.reconstruct.balance import ROUNDING
from estimators.reconstruct.routing import route_globally
from meshes.parallel import anywhere, total
from meshes.tagged import INTERIOR
from numerics import reference
from numerics.nodal import Nodes
from numerics.patches.weights import contract
from numerics.spaces import element, polynomials

CROUZEIX_RAVIART = element("CR", TRIANGLE, 1)


def bound(v: Potential, *, without_holes: bool = False, **further: np.ndarray) -> Estimate:
    """error² ≤ η² + (|||u_CR − v||| + |||w_D|||)². Theorem 3.1 and Remark 5.3.

    Args:
        v: The potential.
        without_holes: Claim the guarantee only on a domain without holes.
        further: The squares of further terms in the bracket.
    """
    misfit, caveat = Misfit.of(v), None
    if misfit.jumps:
        caveat = "the Dirichlet data jump at a vertex, so the solution has infinite energy"
    elif without_holes and v.setting.has_holes:
        caveat = "this estimator is proved for domains without holes; pmred and ap2 allow them"
    squares = {"consistency": v.squares(), "boundary": misfit.squares(), **further}
    return with_data_term(v.setting, squares, caveat)


def with_data_term(
    setting: Setting, nonconformity: dict[str, np.ndarray], caveat: str | None
) -> Estimate:
    """(η² + μ²)^½, where η and μ are sums of norms whose squares are given cell by cell."""
    mesh, problem = setting.mesh, setting.data.problem
    data_term = _data_term(setting)
    squares = data_term | nonconformity
    parts = {name: total(mesh.comm, part) ** 0.5 for name, part in squares.items()}
    eta, mu = (sum(parts[name] for name in group) for group in (data_term, nonconformity))
    value = float(np.hypot(eta, mu))
    # The paper's indicators add the squares. One factor makes them add up to the estimate.
    scale = value / (np.linalg.norm(list(parts.values())) or 1)
    if problem.gap or mesh.features.curves:
        caveat = "the estimate does not cover the gap between the mesh and the curved boundary"
    indicators = scale * np.sqrt(sum(squares.values()))
    return Estimate.bound(setting.approximation, indicators, parts, problem.caveat or caveat)


def _data_term(setting: Setting) -> dict[str, np.ndarray]:
    """η = ‖κ^−½ f_T/2 (x − mid T)‖ + ‖h_T κ^−½ (f − f_T)‖/π, which is (3.1), + the solver's."""
    owned, f = slice(setting.mesh.num_owned), setting.f_modes
    varying = setting.data.f_remainder[owned] ** 2 + setting.areas * (f[:, 1] ** 2 + f[:, 2] ** 2)
    diameters = setting.mesh.geometry.diameters[owned]
    return {
        "equilibrium": f[:, 0] ** 2 / 4 * setting.second_moment * setting.areas / setting.kappa,
        "oscillation": (diameters / np.pi) ** 2 * varying / setting.kappa,
        "algebraic": _algebraic_term(setting),
    }


def _algebraic_term(setting: Setting) -> np.ndarray:
    """‖κ^−½ τ‖²_T, for a cellwise constant τ with (τ, ∇ψ) = (f, ψ) − (κ∇u_CR, ∇ψ) on CR₀.

    (3.1) assumes that this residual vanishes, which an iterative solver does not achieve.
    """
    mesh, owned = setting.mesh, slice(setting.mesh.num_owned)
    edges, inner = Nodes.of(mesh, CROUZEIX_RAVIART), mesh.sides[owned] == INTERIOR
    modes, basis = (reference.values(e) for e in (polynomials(TRIANGLE, 1), CROUZEIX_RAVIART))
    load = setting.f_modes @ reference.pairing(TRIANGLE, 1, modes, basis)
    load *= np.sqrt(2) * setting.areas[:, None]
    # ψ_E = 1 − 2λ for the hat function λ of the opposite vertex.
    shares = load + 2 * contract(setting.weights, P1.tensors[:, :3, :3], setting.u)
    sizes = np.abs(load) + setting.size * setting.data.stiffness[owned, None]
    residual, size = (edges.sum(part)[edges.of_cells] * inner for part in (shares, sizes))
    if not anywhere(mesh.comm, np.abs(residual) > ROUNDING * size):
        return np.zeros(mesh.num_owned)
    # Each cell takes half of its edges' residuals, and a spanning tree carries the sum away.
    no_sinks = np.zeros(mesh.num_owned, bool)
    carried = route_globally(mesh, residual.sum(axis=1) / 2, mesh.boundary[:, :2], no_sinks)
    # |T| τ = Σ_E (outflow through E) (mid E − mid T)
    integrals = np.einsum("ce,cei->ci", residual / 2 - carried, -setting.offsets / 2)
    return np.sum(integrals**2, axis=1) / (setting.areas * setting.kappa)
