"""The explicit residual estimator for eddy currents."""

import ufl

from estimators.approximations.eddy import EddyApproximation, Penalty
from estimators.approximations.eddy_energy import as_flux
from estimators.cell_integrals import cell_test, summed
from estimators.estimate import Estimate
from estimators.reconstruct.tangential_data import with_curl
from estimators.reconstruct.tangential_lifting import extension_energy
from numerics import measures, pullback
from numerics.facets import larger, smaller, squared
from numerics.forms import Expr
from numerics.quadrature import data_degree
from problems.equations.eddy import Eddy


def residual(problem: Eddy, approximation: EddyApproximation) -> Estimate:
    """Reliable up to an unknown constant, so not a bound. With R = f − σ u_h, H = μ⁻¹curl u_h:

        curl:        min(μ h_T², 1/σ) ‖R − curl H‖²_T + min(μ_F h_F, (μ_F/σ_F)^½) ‖[H × n]‖²_F
        divergence:  h_T²/σ ‖div R‖²_T + h_F/σ_F ‖[R·n]‖²_F

    μ_F is the smaller value at a face, σ_F the larger, and h_F the longest edge. On Γ_N the
    jumps are g − H × n and R·n − div_Γ g. A discontinuous u_h adds its tangential jumps, and
    `boundary` measures what the method missed of u_D. Assumes f in H(div) on each cell.
    Carstensen, Eigel, Hoppe and Löbhard (2012), (9.2) and section 9.2, there without weights.
    On curved cells R and H are pulled back, and the weights are those of the straight cells.
    """
    data, mesh = approximation.data, approximation.mesh
    w, n = cell_test(mesh), measures.normal(mesh)
    h, h_F = measures.diameter(mesh), measures.facet_diameter(mesh)
    mu, sigma = pullback.composed(mesh, data.mu), pullback.composed(mesh, data.sigma)
    R = pullback.contravariant(mesh, problem.load(mesh)) - sigma * as_flux(mesh, approximation.u)
    H = approximation.magnetic_field
    order = data_degree(approximation.degree)
    dx, dS = measures.data_dx(mesh, order), measures.dS(mesh, 2 * approximation.degree + 2)

    def face_weight(h: Expr, mu: Expr, sigma: Expr) -> Expr:
        return ufl.min_value(mu * h, ufl.sqrt(mu / sigma))

    mu_F, sigma_F = smaller(mu), larger(sigma)
    rotation = ufl.min_value(mu * h**2, 1 / sigma) * squared(R - ufl.curl(H)) * w * dx
    rotation += face_weight(h_F("+"), mu_F, sigma_F) * squared(_jump(H, n)) * ufl.avg(w) * dS
    divergence = h**2 / sigma * ufl.div(R) ** 2 * w * dx
    divergence += h_F("+") / sigma_F * ufl.jump(R, n) ** 2 * ufl.avg(w) * dS
    for g in data.neumann:
        # n × g is the tangential part of the exact H, and the normal part of its curl is div_Γ g.
        tangential, its_curl = with_curl(mesh, ufl.cross(n, g.value))
        ds = measures.ds(mesh, g.tags, order)
        rotation += face_weight(h_F, mu, sigma) * squared(ufl.cross(tangential - H, n)) * w * ds
        divergence += h_F / sigma * ufl.dot(R - its_curl, n) ** 2 * w * ds

    parts = {"curl": rotation, "divergence": divergence}
    if approximation.penalty is not None:
        parts["consistency"] = _consistency(approximation, approximation.penalty)
    parts["boundary"] = extension_energy(mesh, approximation.trace, data.primal.maxima).upper ** 2
    return summed(mesh, parts)


def _consistency(approximation: EddyApproximation, gamma: Penalty) -> ufl.Form:
    """(γ_F + σ h_F) ‖[u_h × n]‖²_F on inner and Dirichlet faces, with the smaller σ."""
    mesh, u, trace = approximation.mesh, approximation.u, approximation.trace
    w, n, sigma = cell_test(mesh), measures.normal(mesh), approximation.data.sigma
    h_F = measures.facet_diameter(mesh)
    order = 2 * approximation.degree + 2
    weight = gamma.interior + smaller(sigma) * h_F("+")
    inside = weight * squared(_jump(u, n)) * ufl.avg(w) * measures.dS(mesh, order)
    outside = (gamma.boundary + sigma * h_F) * squared(ufl.cross(u - trace.function, n))
    return inside + outside * w * measures.ds(mesh, trace.tags, order)


def _jump(field: Expr, n: Expr) -> Expr:
    return ufl.cross(ufl.jump(field), n("+"))
