"""The hypercircle of a diffusion problem, whose load may have a term (K P, ∇v).

S is s_h after the sweeps of the lower bound. What they gain is no longer in the gap
r = (∇S − P + K⁻¹σ_h, u_h − S, u_Γ − S), whose squared norm is about upper² − lower².
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.bounds.diffusion.functional import SWEEPS, Functional
from estimators.bounds.diffusion.lower import residual_functional
from estimators.bounds.diffusion.reconstructions import net_source
from estimators.bounds.diffusion.residual import ResidualBound, residual_bound
from estimators.quantities.interval import Uncertain
from estimators.reconstruct.boundary_data import FacetMoments, outflow_on, trace_on, with_degree
from estimators.reconstruct.boundary_values import nodal_values
from estimators.reconstruct.facet_terms import flux_traces
from estimators.reconstruct.flux import EquilibratedFlux
from estimators.reconstruct.lifting import lifting_norms, trace_of
from estimators.reconstruct.lifting_trace import lifting_trace_norms
from estimators.reconstruct.potential import energy_problem
from meshes.parallel import norm
from numerics import reference
from numerics.enclosures.moments import Moments
from numerics.enclosures.norms import Norms
from numerics.forms import Expr
from numerics.spaces import from_rows, rows, space


class Strain(NamedTuple):
    """P and K P, projected onto the degree of ∇S, and the latter's uncertainty in L²(T)."""

    function: fem.Function
    moments: Moments
    flux: Expr
    flux_errors: np.ndarray


class Gap(NamedTuple):
    """r, as polynomials: K⁻¹(K `gradient` + `flux`), `value` on the cells and `trace` on Γ_R."""

    gradient: Expr
    flux: Expr
    value: Expr
    trace: np.ndarray


class DiffusionHypercircle:
    """See `estimators.quantities.interval.Hypercircle`. Its potential is S + w_D. Collective.

    Args:
        approximation: u_h, against which the flux was equilibrated.
        flux: σ_h.
        potential: s_h, a continuous function of degree p + 2 at most.
        residual: What σ_h leaves of the residual, if that has been computed.
        strain: P.
    """

    def __init__(
        self,
        approximation: DiffusionApproximation,
        flux: EquilibratedFlux,
        potential: fem.Function,
        residual: ResidualBound | None = None,
        strain: Strain | None = None,
    ) -> None:
        self._approximation, self._flux, self._strain = approximation, flux, strain
        self._data, self._mesh = approximation.data, approximation.mesh
        self._degree = approximation.degree + 2
        self._element = reference.lagrange(self._mesh.cell, self._degree, broken=True)
        self._S = self._improved(self._with_dirichlet_values(potential))
        self._gap = self._gap_of(self._S)

        own = self._norms(self._gap)
        if residual is None:
            source = net_source(approximation, approximation.degree)
            residual = residual_bound(approximation, flux, source, own)
        self._leaks, self._lifting = residual.leaks, self._lifting_norms()
        self.gaps, self.slack = own.upper, self._remainders(residual) + self._lifting
        self.energy_norms = self._data.energy_norms(self._S).upper
        self.norm = norm(self._mesh.comm, self.energy_norms)
        self.rounding_level = approximation.rounding_level()

    def combined_gaps(
        self, factor: float, other: "DiffusionHypercircle", other_factor: float
    ) -> np.ndarray:
        """‖factor · r + other_factor · r̃‖_T."""
        a, b = (fem.Constant(self._mesh.domain, number) for number in (factor, other_factor))
        r, other_r = self._gap, other._gap
        combined = Gap(
            a * r.gradient + b * other_r.gradient,
            a * r.flux + b * other_r.flux,
            a * r.value + b * other_r.value,
            factor * r.trace + other_factor * other_r.trace,
        )
        return self._norms(combined).upper

    def pairing(self, adjoint: "DiffusionHypercircle") -> Uncertain:
        """Res_S(Z) + ℓ̃(S), and the terms that the liftings w_D and w̃_D add to that."""
        found = _value(self._residual, adjoint._S) + _value(adjoint._load(), self._S)
        found += self._on_lifting_of(adjoint) + adjoint._on_lifting_of(self)
        return found

    def _on_lifting_of(self, other: "DiffusionHypercircle") -> Uncertain:
        """This residual at the other's w_D: (σ_h·n, δ)_Γ_D, up to Σ_T η_T |||w_D|||_T."""
        mesh, degree = self._mesh, self._degree
        found = Uncertain.zero(mesh.num_owned).plus(0, (self.gaps + self.slack) * other._lifting)
        traces = flux_traces(self._flux.patches.tables.penalised)
        for facets, _, u_D in other._varying_dirichlet_data:
            delta = (u_D.coefficients - trace_on(facets, other._S, degree))[..., 0]
            outflow = outflow_on(facets, traces, self._flux.coefficients)
            terms = facets.scales * np.sum(with_degree(facets, outflow, degree) * delta, axis=1)
            delta_size, outflow_size = (
                np.sqrt(facets.scales) * np.linalg.norm(v, axis=1) for v in (delta, outflow)
            )
            mean_size = (delta_size + u_D.remainder + u_D.norm_error) / np.sqrt(facets.sizes)
            doubts = outflow_size * u_D.moment_error
            doubts += self._leaks[facets.cells, facets.local] * mean_size
            found = found.plus(facets.by_cell(terms), facets.by_cell(doubts))
        return found

    @cached_property
    def _varying_dirichlet_data(self) -> list[FacetMoments]:
        data = self._data
        nonzero = [condition for condition in data.dirichlet if not condition.is_zero]
        return [
            FacetMoments.of(enclosure, self._degree)
            for condition, enclosure in zip(nonzero, data.dirichlet_enclosures, strict=True)
            if not isinstance(condition.value, fem.Constant)
        ]

    @cached_property
    def _residual(self) -> Functional:
        return self._residual_of(self._S)

    def _load(self) -> Functional:
        """ℓ, which is the residual of zero."""
        zero = fem.Function(self._S.function_space)
        if self._strain is None:
            return self._residual_of(zero)
        # A mixed approximation's residual has (σ_h, ∇v) with its flux as it stands.
        with_flux = DiffusionApproximation.from_potential(
            self._data, Kind.MIXED, zero, 0, self._strain.flux
        )
        load = residual_functional(replace(with_flux, degree=self._degree), self._degree)
        load.doubt(self._strain.flux_errors, ufl.grad)
        return load

    def _residual_of(self, v: fem.Function) -> Functional:
        as_approximation = replace(
            DiffusionApproximation.from_potential(self._data, Kind.CONFORMING, v, 0),
            degree=self._degree,
            gradient=self._gradient(v),
        )
        return residual_functional(as_approximation, self._degree)

    def _gradient(self, v: fem.Function) -> Expr:
        return ufl.grad(v) - self._strain.function if self._strain else ufl.grad(v)

    def _with_dirichlet_values(self, s: fem.Function) -> fem.Function:
        """s in the larger space, with u_D at all of its nodes on Γ_D."""
        mesh, owned, dirichlet = self._mesh, slice(self._mesh.num_owned), self._data.dirichlet
        embedding = reference.interpolation(self._element, reference.values(s.ufl_element()))
        nodal = s.x.array[s.function_space.dofmap.list[owned]] @ embedding.T
        if not all(isinstance(u_D.value, fem.Constant) for u_D in dirichlet):
            V = space(mesh, reference.lagrange(mesh.cell, self._degree))
            values, fixed = nodal_values(mesh, V, dirichlet)
            dofs = V.dofmap.list[owned]
            nodal = np.where(fixed[dofs], values.x.array[dofs], nodal)
        return from_rows(mesh, self._element, nodal)

    def _improved(self, s: fem.Function) -> fem.Function:
        mesh, data = self._mesh, self._data
        patches = energy_problem(mesh, self._degree, data.weight, data.dirichlet)
        change = patches.minimise(self._residual_of(s).load, SWEEPS)
        return from_rows(mesh, self._element, rows(s)[: mesh.num_owned] + change)

    def _gap_of(self, S: fem.Function) -> Gap:
        trace = np.zeros(0)
        if robin := self._data.convection:
            trace = self._approximation.robin_values(robin.degree).polynomials - robin.trace(S)
        return Gap(self._gradient(S), self._flux.function, self._approximation.u - S, trace)

    def _norms(self, r: Gap) -> Norms:
        data, degree = self._data, self._degree
        degrees = degree - self._mesh.is_simplex, degree
        norms = data.coefficients.flux_norms(r.gradient, r.flux, degrees)
        if data.has_reaction:
            norms = norms.beside(data.coefficients.reaction_norms(r.value, degree))
        if robin := data.convection:
            norms = norms.beside(robin.cell_norms(robin.norms(r.trace)))
        return norms

    def _remainders(self, residual: ResidualBound) -> np.ndarray:
        """All of the residual's bound that is not in the gap."""
        remainders = np.hypot(residual.rest, residual.b)
        if (robin := self._data.convection) and residual.robin:
            remainders = np.hypot(remainders, robin.cell_norms(residual.robin.b).upper)
        if self._strain:
            greatest = self._data.coefficients.k_range[1][: self._mesh.num_owned]
            found = self._strain.moments
            remainders += np.sqrt(greatest) * (found.remainder + found.norm_error)
        return remainders

    def _lifting_norms(self) -> np.ndarray:
        """|||w_D|||_T."""
        data, S, decay = self._data, self._S, self._degree + 1
        above = data.coefficients.K_above, data.coefficients.d_range[1]
        norms = lifting_norms(self._mesh, data.rays(S), trace_of(S), *above, decay)
        if robin := data.convection:
            on_facets = lifting_trace_norms(robin.facets, data.dirichlet, S, decay, data.enclose)
            weighted = Norms.exactly(np.sqrt(robin.greatest) * on_facets.upper)
            norms = norms.beside(robin.cell_norms(weighted))
        return norms.upper


def _value(functional: Functional, v: fem.Function) -> Uncertain:
    coefficients = rows(v)[: len(functional.load)]
    terms = functional.load * coefficients
    return Uncertain(terms.sum(axis=1), functional.doubts(coefficients), np.abs(terms).sum(axis=1))
