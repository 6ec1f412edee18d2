"""The facet terms of discontinuous Galerkin methods for diffusion.

On a facet F let δ± = n·K±n. Averages are weighted so that the methods are robust in the contrast:
{τ} = ω₊τ₊ + ω₋τ₋ with ω± = δ∓/(δ₊ + δ₋). On Γ_D, {τ} = τ and the jump of u_h is u_h − u_D.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion_data import DiffusionData
from meshes.errors import InputError
from numerics import measures
from numerics.forms import Expr
from numerics.spaces import cellwise
from problems.fields import is_constant, on_lattice


@dataclass(frozen=True)
class Skeleton:
    """The interior and the Dirichlet facets of a mesh, with their weights.

    Attributes:
        data: The problem's data.
        penalty: α in the penalty α δ_F/h_F, with δ_F the harmonic mean of δ±. None chooses the
            penalty facet by facet, so that every method here is coercive.
    """

    data: DiffusionData
    penalty: float | None = None

    def __post_init__(self) -> None:
        if self.penalty is not None and not 0 < self.penalty < math.inf:
            raise InputError(
                f"'penalty' must be a positive number, not {self.penalty:g}. "
                "Leave it out to get one that is stable for the degree and the mesh."
            )

    @cached_property
    def K(self) -> Expr:
        """K as a polynomial on each cell: a formula cannot tell the two sides of a facet apart."""
        return self.data.as_polynomial(self.data.K, 0)

    def coupling(self, tau: Expr, v: Expr) -> ufl.Form:
        """Σ_F ({τ}·n, [v])_F, with [v] = v on Γ_D."""
        plus, minus = self._weights
        mean = plus * tau("+") + minus * tau("-")
        inside = ufl.dot(mean, self._normal("+")) * ufl.jump(v) * measures.dS(self.data.mesh)
        return inside + self.on_dirichlet(tau, v)

    def on_dirichlet(self, tau: Expr, v: Expr) -> ufl.Form:
        """(τ·n, v)_Γ_D."""
        return ufl.dot(tau, self._normal) * v * self.data.ds_dirichlet

    def penalised(self, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Σ_F (γ_F [u], [v])_F, as its bilinear part and the load that u_D puts on it."""
        inner, outer = self._gamma()
        dS, ds = measures.dS(self.data.mesh), self.data.ds_dirichlet
        a = inner * ufl.jump(u) * ufl.jump(v) * dS + outer * u * v * ds
        return a, outer * self.data.u_D * v * ds

    def _gamma(self) -> tuple[Expr, Expr]:
        """γ_F inside and on the boundary."""
        mesh, delta = self.data.mesh, self._delta
        plus, minus = self._weights
        if self.penalty is not None:
            alpha = fem.Constant(mesh.domain, float(self.penalty))
            gamma = alpha * delta / measures.facet_diameter(mesh)
            return plus * gamma("+") + minus * gamma("-"), gamma
        # If ‖K∇v·n‖²_F ≤ C δ ‖K^½∇v‖²_T and T has N facets, then γ_F = 2N Σ± ω±² δ± C± lets the
        # consistency terms take at most 1/√2 of the energy and the penalty.
        gamma = cellwise(mesh, 2 * mesh.sides.shape[1] * self._trace_constants()) * delta
        gamma *= measures.facet_area(mesh)
        return plus**2 * gamma("+") + minus**2 * gamma("-"), gamma

    def _trace_constants(self) -> np.ndarray:
        """C/|F| on each cell, from the sharp inverse trace inequality for the gradients."""
        mesh, p = self.data.mesh, self.data.degree
        polynomial = p * (p + mesh.dim - 1) / mesh.dim if mesh.is_simplex else (p + 1) ** 2
        return polynomial * self._variation() / mesh.geometry.volumes

    def _variation(self) -> np.ndarray:
        """b²/a, where K lies between a and b times its typical value on a cell."""
        data = self.data
        cells = np.arange(len(data.mesh.regions))
        if is_constant(data.problem.diffusion):
            cells = cells[data.mesh.is_curved]
        variation = np.ones(len(data.mesh.regions))
        if len(cells):
            variation[cells] = self._sampled_variation(cells)
        return variation

    def _sampled_variation(self, cells: np.ndarray) -> np.ndarray:
        data = self.data
        K = on_lattice(data.pointwise.K, data.mesh, cells)
        typical = data.coefficients.K_cells[cells, None]
        if K.ndim == 2:
            ratios = (K / typical)[..., None]
        else:
            root = np.linalg.inv(np.linalg.cholesky(typical))
            ratios = np.linalg.eigvalsh(root @ K @ root.mT)
        variation = ratios.max(axis=(1, 2)) ** 2 / ratios.min(axis=(1, 2))
        if data.given.K.ufl_shape:
            return variation
        # The samples may miss a narrow feature, which the range holds.
        least, greatest = (k[cells] for k in data.coefficients.k_range)
        highest, usual = (own.reshape(len(cells), -1).max(axis=1) for own in (K, typical))
        return np.where(greatest > 2 * highest, greatest**2 / (least * usual), variation)

    @cached_property
    def _normal(self) -> Expr:
        return measures.normal(self.data.mesh)

    @cached_property
    def _delta(self) -> Expr:
        K = cellwise(self.data.mesh, self.data.coefficients.K_cells)
        return ufl.dot(K * self._normal, self._normal) if K.ufl_shape else K

    @cached_property
    def _weights(self) -> tuple[Expr, Expr]:
        plus, minus = self._delta("+"), self._delta("-")
        return minus / (plus + minus), plus / (plus + minus)
