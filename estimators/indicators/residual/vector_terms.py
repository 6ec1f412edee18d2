"""The residual estimator that Stokes and Lamé share.

Carstensen, Eigel, Hoppe and Löbhard (2012), sections 7 and 8, with weights for the material.
"""

import numpy as np
import ufl

from estimators.approximations.vector import VectorApproximation, part
from estimators.cell_integrals import cell_test, summed
from estimators.estimate import Estimate
from numerics import measures
from numerics.facets import larger, smaller, squared
from numerics.forms import Expr
from numerics.spaces import cellwise


def residual_estimate(
    approximation: VectorApproximation, modulus: np.ndarray, mismatch: Expr | None
) -> Estimate:
    """Reliable up to an unknown constant, so not a bound. With h = diameter/order:

    equilibrium² = Σ_T h²/m ‖Πf + div σ_h‖²_T + Σ_F h/max m ‖[σ_h n]‖²_F + Σ_Γ_N h/m ‖g − σ_h n‖²_F
    consistency² = Σ_T m ‖mismatch‖²_T + 12 Σ_F min m/h ‖[u_h]‖²_F + 12 Σ_Γ_D m/h ‖u_D − u_h‖²_F
    oscillation² = Σ_T h²/m ‖f − Πf‖²_T

    With the factor 12, an affine jump of mean zero counts as h ‖[∂u_h/∂s]‖²_F.

    Args:
        approximation: u_h and σ_h.
        modulus: m on each cell.
        mismatch: The strain by which u_h and σ_h miss the material law, if they can.
    """
    mesh, data = approximation.mesh, approximation.data
    u, sigma = approximation.u, approximation.stress().value
    w, n, m = cell_test(mesh), measures.normal(mesh), cellwise(mesh, modulus)
    cell_weights = (mesh.geometry.diameters / data.degree) ** 2 / modulus
    h = measures.facet_diameter(mesh) / data.degree
    order = data.quadrature_degree(2 * approximation.degree)
    dx, dS = measures.dx(mesh, order), measures.dS(mesh, order)

    force = data.source.function + ufl.div(sigma)
    equilibrium = cellwise(mesh, cell_weights) * squared(force) * w * dx
    equilibrium += h("+") / larger(m) * squared(ufl.jump(sigma) * n("+")) * ufl.avg(w) * dS
    equilibrium += data.on_boundary(
        data.neumann, lambda c: h / m * squared(part(c.value - sigma * n, c)) * w
    )

    consistency = data.on_boundary(
        data.dirichlet, lambda c: 12 * m / h * squared(part(c.value - u, c)) * w
    )
    if mismatch is not None:
        consistency += m * squared(mismatch) * w * dx
    if not approximation.is_conforming:
        consistency += 12 * smaller(m) / h("+") * squared(ufl.jump(u)) * ufl.avg(w) * dS

    oscillation = (cell_weights * data.source.remainder**2)[: mesh.num_owned]
    return summed(
        mesh, {"equilibrium": equilibrium, "consistency": consistency, "oscillation": oscillation}
    )
