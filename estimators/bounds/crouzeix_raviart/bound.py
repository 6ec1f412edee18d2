"""What all the estimators share: the data term, and the sum that makes the bound."""

import numpy as np

from estimators.assumptions import granted
from estimators.bounds.crouzeix_raviart.boundary import lifting
from estimators.bounds.crouzeix_raviart.companion import Potential
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import P1, TRIANGLE
from estimators.estimate import Estimate
from estimators.reconstruct.routing import Forest
from meshes.parallel import total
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
    caveat, boundary = None, lifting(v)
    if without_holes and v.setting.has_holes:
        caveat = "this estimator is proved for domains without holes; pmred and ap2 allow them"
    squares = {"consistency": v.squares(), "boundary": boundary.value**2, **further}
    return with_data_term(v.setting, squares, caveat, boundary.uncertainty**2)


def with_data_term(
    setting: Setting,
    nonconformity: dict[str, np.ndarray],
    caveat: str | None,
    uncertain: np.ndarray | float = 0.0,
) -> Estimate:
    """(η² + μ²)^½, where η and μ are sums of norms whose squares are given cell by cell.

    `uncertain` holds the squares of what quadrature may have left out of μ.
    """
    mesh, residuals = setting.mesh, _residuals(setting)
    data_term = _data_term(setting, residuals)

    def root(squares: np.ndarray | float) -> float:
        return total(mesh.comm, np.asarray(squares)) ** 0.5

    eta, mu = sum(map(root, data_term.values())), sum(map(root, nonconformity.values()))
    value = float(np.hypot(eta, mu + root(uncertain)))
    squares = data_term | nonconformity | {"data": data_term["data"] + uncertain}
    parts = {name: root(part) for name, part in squares.items()}
    # The paper's indicators add the squares. One factor makes them add up to the estimate.
    scale = value / (np.linalg.norm(list(parts.values())) or 1)
    indicators, rounding = (
        scale * np.sqrt(sum(squares.values())),
        setting.approximation.rounding_level(),
    )
    parts |= setting.approximation.solver_parts(parts["algebraic"], residuals)
    return granted(setting.data, indicators, parts, rounding, caveats=[caveat])


def _data_term(setting: Setting, residuals: np.ndarray) -> dict[str, np.ndarray]:
    """η = ‖κ^−½ f_T/2 (x − mid T)‖ + ‖h_T κ^−½ (f − f_T)‖/π, which is (3.1), + the solver's.

    (3.1) also rests on the moments of f against CR₀. Where they are those of the rule, the true
    means of f differ by some δ_T, which a spanning tree carries away as for `equilibrated`.
    """
    mesh, f, found = setting.mesh, setting.f_modes, setting.data.source_moments
    varying = found.remainder**2 + setting.areas * (f[:, 1] ** 2 + f[:, 2] ** 2)
    poincare = setting.data.coefficients.widths[: mesh.num_owned] / np.pi
    forest = Forest(mesh, mesh.boundary[:, :2], np.zeros(mesh.num_owned, bool))

    # τ = Σ_E (outflow through E) (x − the vertex opposite E)/(2|T|)
    flows = forest.flows(found.integral_error)
    constant = np.einsum("ce,cei->ci", flows, setting.offsets)
    carried = np.sum(constant**2, axis=1) + flows.sum(axis=1) ** 2 * setting.second_moment
    carried /= 4 * setting.areas * setting.kappa
    return {
        "equilibrium": f[:, 0] ** 2 / 4 * setting.second_moment * setting.areas / setting.kappa,
        "oscillation": poincare**2 * varying,
        "algebraic": _algebraic_term(setting, forest, residuals),
        "data": (poincare * found.norm_error + np.sqrt(carried)) ** 2,
    }


def _residuals(setting: Setting) -> np.ndarray:
    """(f, ψ_E) − (κ∇u_CR, ∇ψ_E) as (cell, edge); zero on the boundary."""
    mesh, owned = setting.mesh, slice(setting.mesh.num_owned)
    edges, inner = Nodes.of(mesh, CROUZEIX_RAVIART), mesh.sides[owned] == INTERIOR
    modes, basis = (reference.values(e) for e in (polynomials(TRIANGLE, 1), CROUZEIX_RAVIART))
    load = setting.f_modes @ reference.pairing(TRIANGLE, 1, modes, basis)
    load *= np.sqrt(2) * setting.areas[:, None]
    # ψ_E = 1 − 2λ for the hat function λ of the opposite vertex.
    shares = load + 2 * contract(setting.weights, P1.tensors[:, :3, :3], setting.u)
    return edges.sum(shares)[edges.of_cells] * inner


def _algebraic_term(setting: Setting, forest: Forest, residual: np.ndarray) -> np.ndarray:
    """‖κ^−½ τ‖²_T, for a cellwise constant τ with (τ, ∇ψ) = (f, ψ) − (κ∇u_CR, ∇ψ) on CR₀.

    (3.1) assumes that this residual vanishes, which rounding and iterative solvers spoil.
    """
    # Each cell takes half of its edges' residuals, and a spanning tree carries the sum away.
    carried = forest.flows(residual.sum(axis=1) / 2)
    # |T| τ = Σ_E (outflow through E) (mid E − mid T)
    integrals = np.einsum("ce,cei->ci", residual / 2 - carried, -setting.offsets / 2)
    return np.sum(integrals**2, axis=1) / (setting.areas * setting.kappa)
