"""The patch problems of the flux σ_h = Σ_a σ_a. Ern and Vohralík (2015), Construction 3.4.

    σ_a = argmin ‖K^−½(σ − ψ_a τ)‖ over RT on the patch,  with  div σ = Π(ψ_a f + ∇ψ_a·τ),

σ·n = 0 on the patch's outer boundary and −Π(ψ_a g) on Γ_N. No saddle point is formed: a walk
round the patch gives one flux with the right divergence, and the minimisation runs over curls,
which is a small definite system.

Where the norm has a term ‖h^½v‖² on Γ_N that dominates, the normal flux is free, and
‖h^−½(σ·n + Π(ψ_a g))‖² joins the minimised sum.
"""

import functools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from estimators.reconstruct.facet_terms import flux_traces, relaxed_on_facets
from estimators.reconstruct.flux_tables import FluxTables, flux_tables
from estimators.reconstruct.inputs import Flux, Load, Weight
from estimators.reconstruct.routing import route_in_patches
from meshes.parallel import anywhere, local_size, shared_max
from meshes.tagged import TaggedMesh
from numerics.patches.solver import PatchProblem
from numerics.patches.weights import contract, energies, facet_bits, flux_weights
from numerics.projection import field_of
from numerics.spaces import rows
from problems.conditions import Condition, Dirichlet, Neumann, of_kind, tags_of

# A penalty this many times a cell's other weights leaves little to be drained afterwards.
_STIFF = 1e3


class FluxPatches:
    """See `equilibrate` for the arguments. Arrays have a row per owned cell. Collective.

    Attributes:
        tables: The maps on the reference cell.
        target: τ + F, pulled back.
        source: f, pulled back.
    """

    def __init__(
        self,
        mesh: TaggedMesh,
        flux: Flux,
        load: Load,
        weight: Weight,
        conditions: Sequence[Condition],
        extra_degree: int = 0,
        relax_interfaces: bool = False,
    ) -> None:
        if (F := load.divergence_form) is not None:
            flux = Flux(flux.field + F.field, max(flux.degree, F.degree))
        degree = load.source.ufl_element().degree
        self.mesh, self._weight, self._is_conforming = mesh, weight, flux.is_conforming
        self._relax_interfaces = relax_interfaces
        self.tables = flux_tables(mesh.cell, degree + extra_degree, degree, flux.degree)
        self._determinants = mesh.geometry.determinants[: mesh.num_owned, None]
        self.target = flux.pulled_back(mesh)
        self.source = self._determinants * rows(load.source)[: mesh.num_owned]

        neumann = of_kind(Neumann, conditions)
        self._dirichlet_facets = facet_bits(mesh, tags_of(of_kind(Dirichlet, conditions)))
        self._neumann_facets = facet_bits(mesh, tags_of(neumann))
        self._free_facets = np.uint8(0) if weight.h is None else weight.h.dominant_bits
        # The cells with Neumann data other than zero, and on them the field ν with ν·n = −g.
        loaded = [g for g in neumann if not g.is_zero]
        self._loaded = np.unique(mesh.facets(tags_of(loaded))[:, 0])
        self._traces = np.zeros((len(self._loaded), len(self.tables.trace)))
        for g in loaded:
            self._traces -= rows(field_of(g.value))[self._loaded]

    @cached_property
    def curls(self) -> PatchProblem:
        """The minimisation over curls that keep the normal flux on all of Γ_N."""
        weights = flux_weights(self.mesh, self._weight.K)
        return PatchProblem(self.mesh, self.tables.stream, weights, self._neumann_facets)

    @cached_property
    def _streams(self) -> PatchProblem:
        """The same over all the curls that the patches admit."""
        return relaxed_on_facets(self.curls, self._weight.h)

    def coefficients(self) -> np.ndarray:
        """σ_h in `tables.element`. Its divergence is f, but for cell means and strong reaction."""
        if self._is_conforming:
            return self._enriched()
        relaxed = self._relaxed_vertices
        if relaxed is None:
            return self._constrained()
        on_patches = self._targets() - self.mismatches(~relaxed)  # (cell, vertex, dof)
        constrained = np.einsum("ca,cai->ci", ~relaxed[self._vertices], on_patches)
        return constrained + self._penalised(relaxed)

    def mismatches(self, active: np.ndarray | None = None) -> np.ndarray:
        """ψ_a τ − σ_a as (cell, vertex, dof), for a mask of the vertices or all."""
        data = self._particular_data()
        streams = self._streams.solve(self._stream_loads(data), separate=True, active=active)
        mismatches = np.tensordot(np.hstack(data), self.tables.mismatch, (1, 1))
        mismatches[self._loaded] -= np.tensordot(self._traces, self._lifted_traces, (1, 1))
        return mismatches - streams @ self.tables.curl

    def _constrained(self) -> np.ndarray:
        """Σ_a σ_a = the sum of the particular fluxes + the curl of the sum of the streams."""
        tables, data = self.tables, self._particular_data()
        streams = self._streams.solve(self._stream_loads(data))
        table = np.vstack([tables.particular.sum(axis=0), tables.curl])
        flux = contract(np.ones((len(streams), 1)), table[None], *data, streams)
        flux[self._loaded] += self._traces @ self._lifted_traces.sum(axis=0)
        return flux

    def _particular_data(self) -> tuple[np.ndarray, ...]:
        """τ, f, and flows through the facets that balance each cell within each patch."""
        tables, signs = self.tables, np.sign(self._determinants)
        # supply = ∫_T (ψ_a f + ∇ψ_a·τ) − ∫_∂T ψ_a ν·n, as (cell, vertex)
        integrals = tables.integral * tables.patch_load[:, :, 0].T
        supply = contract(signs, integrals[None], self.target, self.source)
        outflows = tables.integral * tables.patch_trace @ tables.divergence[:, 0]
        supply[self._loaded] -= signs[self._loaded] * (self._traces @ outflows.T)

        flows = route_in_patches(self.mesh, supply, self._dirichlet_facets | self._free_facets)
        flows *= signs[:, None]
        cells, vertices, facets = flows.shape
        return self.target, self.source, flows.reshape(cells, vertices * facets)

    @property
    def _lifted_traces(self) -> np.ndarray:
        return self.tables.with_divergence(self.tables.patch_trace, np.zeros(1))

    @property
    def _vertices(self) -> np.ndarray:
        return self.mesh.entities(0)[: self.mesh.num_owned]

    def _targets(self) -> np.ndarray:
        """ψ_a τ as (cell, vertex, dof)."""
        return np.tensordot(np.hstack([self.target, self.source]), self.tables.target, (1, 1))

    def _stream_loads(self, data: tuple[np.ndarray, ...]) -> np.ndarray:
        """(K⁻¹(ψ_a τ − particular flux), curl φ)."""
        weights = self.curls.weights
        loads = contract(weights, _load_table(self.tables), *data)
        if len(self._loaded):
            table = self.tables.tested(self._lifted_traces)
            loads[self._loaded] -= contract(weights[self._loaded], table, self._traces)
        if (h := self._weight.h) is not None:
            # −(h⁻¹ flow·n, curl φ·n), for what the walk has let out through free facets
            cells = np.flatnonzero(self._free_facets)
            flows = data[2][cells].reshape(len(cells), loads.shape[1], h.resistances.shape[1])
            terms = (h.resistances[cells, None] * flows) @ _outflow_table(self.tables)
            loads[cells] -= self.tables.stream.on_support(terms)
        return loads

    def _enriched(self) -> np.ndarray:
        """A conforming τ itself, with the bubbles and Neumann moments that its space lacks."""
        tables = self.tables
        flux = self.target @ tables.flux
        prescribed = self._neumann_facets & ~self._free_facets

        def on_prescribed(cells: np.ndarray) -> np.ndarray:
            """The mask (cell, dof)."""
            is_prescribed = (prescribed[cells, None] >> np.arange(len(tables.on_facet))) & 1
            return (is_prescribed @ tables.on_facet) > 0

        cells = np.flatnonzero(prescribed)
        flux[cells] = np.where(on_prescribed(cells), 0, flux[cells])
        flux[self._loaded] += np.where(on_prescribed(self._loaded), self._traces @ tables.trace, 0)
        enriched = tables.with_divergence(flux, self.source @ tables.load)

        d = self._weight.penalty(self.mesh)
        if len(cells := np.flatnonzero(d)):
            # Take the multiple s of the bubble b that minimises s²‖K^−½b‖² + (1 − s)²‖div b‖²/d.
            bubbles = enriched[cells] - flux[cells]
            cost = energies(self.curls.weights[cells], tables.mass, bubbles)
            gain = np.sum((bubbles @ tables.divergence) ** 2, axis=1)
            gain /= d[cells] * np.abs(self._determinants[cells, 0])
            left_out = np.divide(cost, cost + gain, out=np.zeros_like(cost), where=gain > 0)
            enriched[cells] -= left_out[:, None] * bubbles
        return enriched

    @cached_property
    def nearly_constrained(self) -> np.ndarray:
        """The mask of the cells of penalised patches on which d does not dominate."""
        relaxed = None if self._is_conforming else self._relaxed_vertices
        if relaxed is None:
            return np.zeros(self.mesh.num_owned, bool)
        return relaxed[self._vertices].any(axis=1) & (self._weight.penalty(self.mesh) == 0)

    @cached_property
    def _relaxed_vertices(self) -> np.ndarray | None:
        """The mask of the vertices whose patches are penalised, if there is any."""
        if self._weight.d is None:
            return None
        vertex_map = self.mesh.index_map(0)
        dominates = self._weight.penalty(self.mesh) > 0

        def touched_by(cells: np.ndarray) -> np.ndarray:
            marks = np.zeros(local_size(vertex_map), np.int8)
            marks[self._vertices[cells]] = 1
            return shared_max(vertex_map, marks) > 0

        relaxed = touched_by(dominates) if self._relax_interfaces else ~touched_by(~dominates)
        return relaxed if anywhere(self.mesh.comm, relaxed) else None

    def _penalised(self, relaxed: np.ndarray) -> np.ndarray:
        """Σ σ_a over those vertices, where a penalty replaces the constraint:

        σ_a = argmin ‖K^−½(σ − ψ_a τ)‖² + ‖d^−½(div σ − ψ_a f − ∇ψ_a·τ)‖².

        On their cells where d does not dominate, a stiff penalty stands for the constraint.
        """
        tables, d = self.tables, self._weight.penalty(self.mesh)
        stiff = _STIFF * np.abs(self.curls.weights).max(axis=1)
        scaled = d * np.abs(self._determinants[:, 0])
        weights = np.column_stack([self.curls.weights, np.divide(1, scaled, stiff, where=d > 0)])
        tensors = tables.penalised.tensors[:, None]
        of_mismatch = tables.target @ tensors[:-1]
        of_divergence = tables.patch_load @ tables.divergence.T
        table = np.concatenate([of_mismatch, [of_divergence]]).swapaxes(1, 2)
        loads = contract(weights, table, self.target, self.source)
        of_traces = (tables.patch_trace @ tensors).swapaxes(1, 2)
        loads[self._loaded] -= contract(weights[self._loaded], of_traces, self._traces)

        problem = PatchProblem(self.mesh, tables.penalised, weights, self._neumann_facets)
        flux = relaxed_on_facets(problem, self._weight.h).solve(loads, active=relaxed)
        active = relaxed[self._vertices[self._loaded]]
        flux[self._loaded] += np.einsum("ca,cm,ami->ci", active, self._traces, tables.patch_trace)
        return flux


@functools.cache
def _load_table(tables: FluxTables) -> np.ndarray:
    return tables.tested(tables.mismatch)


@functools.cache
def _outflow_table(tables: FluxTables) -> np.ndarray:
    """(facet, φ) → ∫ over ξ of the normal fluxes of the facet's unit flow and of curl φ."""
    of_flows = np.einsum("fmi,fi->fm", flux_traces(tables.penalised), tables.unit_flows)
    return np.einsum("fm,fmi->fi", of_flows, flux_traces(tables.stream))
