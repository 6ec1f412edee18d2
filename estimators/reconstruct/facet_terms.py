"""Patch problems for a norm with the term ‖h^½v‖² on the boundary.

Each facet of the reference cell adds one tensor, whose weight is zero on most cells.
"""

import functools
from dataclasses import replace

import basix
import numpy as np

from estimators.reconstruct.boundary_data import normal_traces, value_traces
from estimators.reconstruct.inputs import FacetWeight
from numerics import reference
from numerics.patches.solver import PatchProblem
from numerics.patches.space import PatchSpace


def with_facet_masses(problem: PatchProblem, h: FacetWeight | None) -> PatchProblem:
    """A problem for Lagrange functions, plus (h u, v)."""
    if h is None:
        return problem
    weights = np.hstack([problem.weights, h.masses])
    return replace(problem, space=_extended(problem.space, is_flux=False), weights=weights)


def relaxed_on_facets(problem: PatchProblem, h: FacetWeight | None) -> PatchProblem:
    """A problem for fluxes or their streams, with (h⁻¹σ·n, τ·n) for σ·n = 0 where h dominates."""
    if h is None:
        return problem
    weights = np.hstack([problem.weights, h.resistances])
    space = _extended(problem.space, is_flux=True)
    return PatchProblem(problem.mesh, space, weights, problem.fixed & ~h.dominant_bits)


@functools.cache
def flux_traces(space: PatchSpace) -> np.ndarray:
    """`normal_traces` of a space's fields, or of their curls if they are streams."""
    element = space.element
    is_stream = element.basix_element.family != basix.ElementFamily.RT
    fields = reference.curls(element) if is_stream else reference.values(element)
    return normal_traces(element.cell_type, element.degree - 1, fields)


@functools.cache
def _extended(space: PatchSpace, *, is_flux: bool) -> PatchSpace:
    element = space.element
    if is_flux:
        traces = flux_traces(space)
    else:
        traces = value_traces(element.cell_type, element.degree, reference.values(element))
    return replace(space, tensors=np.concatenate([space.tensors, traces.mT @ traces]))
