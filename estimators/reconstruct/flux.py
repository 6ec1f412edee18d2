"""The equilibrated flux σ_h = Σ_a σ_a. Ern and Vohralík (2015), Construction 3.4.

    σ_a = argmin ‖K^−½(σ − ψ_a τ)‖ over RT on the patch,  with  div σ = Π(ψ_a r + ∇ψ_a·τ),

σ·n = 0 on the patch's outer boundary and −Π(ψ_a g) on Γ_N. Here τ is the discrete flux and
r = f − d u_h. No saddle point is formed: a walk round the patch gives one flux with the right
divergence, and the minimisation runs over curls, which is a small definite system.
"""

import functools
from functools import cached_property

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.approximations.diffusion_data import field_of
from estimators.approximations.postprocessing import flux_degree, pulled_back
from estimators.reconstruct.flux_tables import FluxTables, flux_tables
from estimators.reconstruct.routing import route_in_patches
from meshes.parallel import anywhere, local_size, shared_max
from numerics.patches.solver import PatchProblem
from numerics.patches.weights import contract, energies, facet_bits, flux_weights
from numerics.spaces import rows
from problems.conditions import tags_of


class FluxReconstruction:
    """The patch problems of one approximation. Arrays have a row per owned cell. Collective.

    Args:
        approximation: The discrete solution.
        raised: How many degrees above RT_p the curls reach; 1 gives BDM_(p+1).
    """

    def __init__(self, approximation: DiffusionApproximation, raised: int = 0) -> None:
        self.approximation, self.mesh, data = approximation, approximation.mesh, approximation.data
        p, owned = approximation.degree, slice(self.mesh.num_owned)
        self.tables = flux_tables(self.mesh.cell, p + raised, p, flux_degree(approximation))
        self._determinants = self.mesh.geometry.determinants[owned, None]
        self._neumann = facet_bits(self.mesh, tags_of(data.neumann))

        load = rows(data.f)
        if data.has_reaction:
            load = load - rows(data.project(data.d * approximation.u, p, p))
        self.load = self._determinants * load[owned]
        self.discrete_flux = pulled_back(approximation, approximation.flux)

        # Only the cells with non-zero Neumann data have a field ν.
        loaded = tags_of([condition for condition in data.neumann if not condition.is_zero])
        self._loaded = np.unique(self.mesh.facets(loaded)[:, 0])
        self._traces = np.zeros((0, len(self.tables.trace)))
        if loaded:
            self._traces = -rows(field_of(data.g))[self._loaded]

    @cached_property
    def problem(self) -> PatchProblem:
        """The minimisation over curls."""
        weights = flux_weights(self.mesh, self.approximation.data.K_cells)
        return PatchProblem(self.mesh, self.tables.stream, weights, self._neumann)

    def coefficients(self) -> np.ndarray:
        """σ_h in `tables.element`. Its divergence is Πr, but for cell means and strong reaction."""
        if self.approximation.kind is Kind.MIXED:
            return self._enriched()
        tables, relaxed = self.tables, self._relaxed()
        if relaxed is None:
            data = self._data()
            streams = self.problem.solve(self._stream_loads(data))
            table = np.vstack([tables.particular.sum(axis=0), tables.curl])
            flux = contract(np.ones((len(streams), 1)), table[None], *data, streams)
            flux[self._loaded] += self._traces @ self._lifted_traces.sum(axis=0)
            return flux
        strict = self._targets() - self.mismatches(~relaxed)
        flux = np.einsum("ca,cai->ci", ~relaxed[self._vertices], strict)
        return flux + self._penalised(relaxed)

    def mismatches(self, active: np.ndarray | None = None) -> np.ndarray:
        """ψ_a τ − σ_a as (cell, vertex, dof), for a mask of the vertices or all."""
        data = self._data()
        streams = self.problem.solve(self._stream_loads(data), separate=True, active=active)
        mismatches = np.tensordot(np.hstack(data), self.tables.mismatch, (1, 1))
        mismatches[self._loaded] -= np.tensordot(self._traces, self._lifted_traces, (1, 1))
        return mismatches - streams @ self.tables.curl

    def _data(self) -> tuple[np.ndarray, ...]:
        """τ, r, and flows that balance each cell within each patch."""
        tables, signs = self.tables, np.sign(self._determinants)
        given = self.discrete_flux, self.load
        supply = contract(signs, tables.integral * tables.patch_load[:, :, 0].T[None], *given)
        supply[self._loaded] -= signs[self._loaded] * (
            self._traces @ (tables.integral * tables.patch_trace @ tables.divergence[:, 0]).T
        )
        outlets = facet_bits(self.mesh, tags_of(self.approximation.data.dirichlet))
        flows = route_in_patches(self.mesh, supply, outlets)
        flows *= signs[:, None]
        return *given, flows.reshape(len(signs), flows.shape[1] * flows.shape[2])

    @property
    def _lifted_traces(self) -> np.ndarray:
        return self.tables.with_divergence(self.tables.patch_trace, np.zeros(1))

    @property
    def _vertices(self) -> np.ndarray:
        return self.mesh.entities(0)[: self.mesh.num_owned]

    def _targets(self) -> np.ndarray:
        return np.tensordot(np.hstack([self.discrete_flux, self.load]), self.tables.target, (1, 1))

    def _stream_loads(self, data: tuple[np.ndarray, ...]) -> np.ndarray:
        """(K⁻¹(ψ_a τ − particular flux), curl φ)."""
        weights = self.problem.weights
        loads = contract(weights, _load_table(self.tables), *data)
        if len(self._loaded):
            table = self.tables.tested(self._lifted_traces)
            loads[self._loaded] -= contract(weights[self._loaded], table, self._traces)
        return loads

    def _enriched(self) -> np.ndarray:
        """A mixed method's own flux, with the bubbles and Neumann moments that its space lacks."""
        tables, data = self.tables, self.approximation.data
        flux = self.discrete_flux @ tables.flux
        cells = np.flatnonzero(self._neumann)
        is_neumann = self._neumann[cells, None] >> np.arange(len(tables.on_facet)) & 1
        flux[cells] *= is_neumann @ tables.on_facet == 0
        flux[self._loaded] += self._traces @ tables.trace
        enriched = tables.with_divergence(flux, self.load @ tables.load)
        cells = np.flatnonzero(data.reaction_dominates[: self.mesh.num_owned])
        if len(cells):
            # There, take the share s of the bubble b that minimises s²‖K^−½b‖² + (1−s)²‖div b‖²/d.
            bubbles = enriched[cells] - flux[cells]
            cost = energies(self.problem.weights[cells], tables.mass, bubbles)
            gain = np.sum((bubbles @ tables.divergence) ** 2, axis=1)
            gain /= data.d_min[cells] * np.abs(self._determinants[cells, 0])
            left_out = np.divide(cost, cost + gain, out=np.zeros_like(cost), where=gain > 0)
            enriched[cells] -= left_out[:, None] * bubbles
        return enriched

    def _relaxed(self) -> np.ndarray | None:
        """The mask of the vertices on whose whole patch reaction dominates, if there is any."""
        data = self.approximation.data
        if not data.has_reaction:
            return None
        vertex_map = self.mesh.index_map(0)
        is_strict = np.zeros(local_size(vertex_map), np.int8)
        is_strict[self._vertices[~data.reaction_dominates[: self.mesh.num_owned]]] = 1
        relaxed = shared_max(vertex_map, is_strict) == 0
        return relaxed if anywhere(self.mesh.comm, relaxed) else None

    def _penalised(self, relaxed: np.ndarray) -> np.ndarray:
        """Σ σ_a over those vertices, where a penalty replaces the constraint:

        σ_a = argmin ‖K^−½(σ − ψ_a τ)‖² + ‖d^−½(div σ − ψ_a r − ∇ψ_a·τ)‖².
        """
        tables, data, owned = self.tables, self.approximation.data, slice(self.mesh.num_owned)
        d = np.where(data.reaction_dominates[owned], data.d_min[owned], np.inf)[:, None]
        weights = np.hstack([self.problem.weights, 1 / (d * np.abs(self._determinants))])
        tensors = tables.penalised.tensors[:, None]
        table = np.concatenate(
            [tables.target @ tensors[:-1], [tables.patch_load @ tables.divergence.T]]
        )
        loads = contract(weights, table.swapaxes(1, 2), self.discrete_flux, self.load)
        of_traces = (tables.patch_trace @ tensors).swapaxes(1, 2)
        loads[self._loaded] -= contract(weights[self._loaded], of_traces, self._traces)
        problem = PatchProblem(self.mesh, tables.penalised, weights, self._neumann)
        flux = problem.solve(loads, active=relaxed)
        mine = relaxed[self._vertices[self._loaded]]
        flux[self._loaded] += np.einsum("ca,cm,ami->ci", mine, self._traces, tables.patch_trace)
        return flux


@functools.cache
def _load_table(tables: FluxTables) -> np.ndarray:
    return tables.tested(tables.mismatch)
