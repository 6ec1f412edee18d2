"""A diffusion problem's data on one mesh, which the method and the estimators share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.reconstruct.inputs import Weight
from numerics import measures
from numerics.forms import Expr, integrate
from numerics.projection import field_of, project, project_on_boundary, project_polynomial
from numerics.quadrature import data_degree
from numerics.spaces import cellwise, from_rows, rows
from problems.conditions import Condition, Neumann, tags_of
from problems.equations.poisson import Diffusion, Energy
from problems.fields import is_constant, is_zero, on_mesh, refuse_where, sample


@dataclass(frozen=True)
class DiffusionData(ProblemData[Diffusion]):
    """Coefficients as UFL, and f, g and u_D projected onto polynomials of a degree.

    Methods integrate the projections exactly, so solver and patches see the same load, and
    their compiled forms do not depend on the user's formulas. Every property is collective.
    """

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether K and d are constant on each region."""
        return is_constant(self.problem.diffusion) and is_constant(self.problem.reaction)

    @cached_property
    def K(self) -> Expr:
        """A scalar or a matrix; `K * vector` serves both."""
        return on_mesh(self.problem.diffusion, self.mesh)

    @property
    def K_inverse(self) -> Expr:
        return ufl.inv(self.K)

    @cached_property
    def d(self) -> Expr:
        """The reaction; UFL's zero, which drops out of forms, if there is none."""
        reaction = self.problem.reaction
        return ufl.zero() if is_zero(reaction) else on_mesh(reaction, self.mesh)

    @property
    def has_reaction(self) -> bool:
        return not is_zero(self.problem.reaction)

    @cached_property
    def K_cells(self) -> np.ndarray:
        """A typical K on each cell, as scalars or as matrices."""
        return _over_points(np.mean, self._K_samples)

    @cached_property
    def k_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The smallest and the largest eigenvalue of K on each cell."""
        values = self._K_samples
        if values.ndim > 2:
            values = np.linalg.eigvalsh(values).reshape(
                len(values), values.shape[1] * self.mesh.dim
            )
        return _over_points(np.min, values), _over_points(np.max, values)

    @cached_property
    def d_min(self) -> np.ndarray:
        """The smallest reaction on each cell."""
        return _over_points(np.min, sample(self.problem.reaction, self.mesh))

    @cached_property
    def weight(self) -> Weight:
        """K and d by cell. d dominates on cells wider than its layers: h_T √(d_T/k_T) > 1."""
        if not self.has_reaction:
            return Weight(self.K_cells)
        dominates = self.mesh.geometry.diameters**2 * self.d_min > self.k_range[0] * (1 + 1e-9)
        return Weight(self.K_cells, self.d_min, dominates)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The size of the entries of each cell's matrix, which scales rounding errors."""
        geometry = self.mesh.geometry
        width = geometry.volumes / geometry.diameters ** (self.mesh.dim - 1)
        return (self.k_range[1] * (self.degree / width) ** 2 + self.d_min) * geometry.volumes

    @cached_property
    def dx(self) -> ufl.Measure:
        """The cell measure for forms with K or d."""
        if self.is_piecewise_constant:
            return measures.dx(self.mesh)
        return measures.data_dx(self.mesh, data_degree(self.degree))

    @cached_property
    def ds_dirichlet(self) -> ufl.Measure:
        return measures.ds(self.mesh, tags_of(self.dirichlet))

    @cached_property
    def ds_neumann(self) -> ufl.Measure:
        return measures.ds(self.mesh, tags_of(self.neumann))

    @cached_property
    def u_D(self) -> Expr:
        """The Dirichlet data projected facet by facet, for methods that impose them weakly."""
        return self._on_boundary(self.dirichlet, "dirichlet")

    @cached_property
    def g(self) -> Expr:
        """The Neumann data projected facet by facet, as ν·n with a broken RT field ν."""
        return self._on_boundary(self.neumann, "neumann")

    @property
    def projected_conditions(self) -> list[Condition]:
        """The boundary conditions with `g` in place of the Neumann data."""
        insulated = [condition for condition in self.neumann if condition.is_zero]
        loaded = tags_of([condition for condition in self.neumann if not condition.is_zero])
        projected = [Neumann(loaded, self.g, (0,), is_zero=False)] if loaded else []
        return [*self.dirichlet, *insulated, *projected]

    @cached_property
    def f(self) -> fem.Function:
        """The source projected cell by cell.

        On a floating part it loses what quadrature leaves of ∫ f + ∫ g, so that the discrete
        problem has a solution.
        """
        projected = self.source.function
        if not self.problem.floating:
            return projected
        excess = self.mean_on_floating(projected, measures.dx(self.mesh))
        excess += self.mean_on_floating(self.g, self.ds_neumann)
        coefficients = rows(projected).copy()
        coefficients[:, 0] -= excess * np.sqrt(basix.cell.volume(self.mesh.cell))
        return from_rows(self.mesh, projected.ufl_element(), coefficients)

    @property
    def f_remainder(self) -> np.ndarray:
        """‖f − Πf‖_T on each cell."""
        return self.source.remainder

    @property
    def energy(self) -> Energy:
        """The form a(u, v)."""
        return Energy(self.K, self.d, self.dx)

    def load(self, v: Expr) -> ufl.Form:
        """(f, v) + (g, v)_Γ_N. Where g = 0, its field is never made."""
        form = self.f * v * measures.dx(self.mesh)
        if all(condition.is_zero for condition in self.neumann):
            return form
        return form + self.g * v * self.ds_neumann

    def project(self, expression: Expr, degree: int, given_degree: int) -> fem.Function:
        """Project K or d times a polynomial of `given_degree`, with the quadrature of `dx`."""
        if self.is_piecewise_constant:
            return project_polynomial(self.mesh, expression, degree, given_degree)
        return project(self.mesh, expression, degree, data_degree(self.degree)).function

    def mean_on_floating(self, expression: Expr, dx: ufl.Measure) -> np.ndarray:
        """On each cell of a floating part, the mean over that part; elsewhere zero."""
        means = np.zeros(len(self.mesh.regions))
        for component in self.problem.floating:
            inside = self.mesh.components == component
            weight = cellwise(self.mesh, inside)
            means[inside] = integrate(weight * expression * dx) / integrate(
                weight * measures.dx(self.mesh)
            )
        return means

    @cached_property
    def _K_samples(self) -> np.ndarray:
        return sample(self.problem.diffusion, self.mesh)

    def _on_boundary(self, conditions: Sequence[Condition], key: str) -> Expr:
        pieces = [(c.tags, c.value) for c in conditions if not c.is_zero]
        trace = project_on_boundary(self.mesh, pieces, self.degree)
        bad = np.zeros(len(self.mesh.regions), bool)
        cells = self.mesh.boundary[:, 0]
        bad[cells] = ~np.isfinite(rows(field_of(trace))[cells]).all(axis=1)
        refuse_where(bad, self.mesh, f"'{key}' must be finite")
        return trace


def _over_points(reduce: Callable[..., np.ndarray], samples: np.ndarray) -> np.ndarray:
    """A single point needs no reduction, and a constant then needs no memory."""
    return samples[:, 0] if samples.shape[1] == 1 else reduce(samples, axis=1)
