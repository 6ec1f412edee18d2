"""Integrals and means, each as the load of an adjoint and a part that the data give.

Expressions here are those on the curved cells. `AdjointData` pulls them back.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from estimators.approximations.diffusion_data import DiffusionData
from estimators.bounds.diffusion.quantities.adjoint import Adjoint
from estimators.quantities.answer import NoInterval
from estimators.quantities.integrals import Representation, integral_or_mean, pieces_of, unfit_trace
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from problems.fields import Field, PerRegion, is_constant, on_mesh
from problems.formula import COORDINATES
from problems.quantities import Quantity


def represent_integral(data: DiffusionData, quantity: Quantity) -> Representation | NoInterval:
    """Of an integral or a mean. Collective."""
    return integral_or_mean(data, quantity, lambda weight: _weighted(data, quantity, weight))


def _weighted(
    data: DiffusionData, quantity: Quantity, weight: Field
) -> Representation | NoInterval:
    if quantity.regions:
        return _over_regions(data, quantity, weight)
    if quantity.field == "u":
        return _trace(data, quantity.boundary, weight)
    if quantity.field == "outflow":
        return _outflow(data, quantity.boundary, weight)
    return NoInterval("the energy does not control the flux along a boundary; 'outflow' has one")


def _over_regions(data: DiffusionData, quantity: Quantity, weight: Field) -> Representation:
    """(w, u), or (w, −K∇u·e_i) = (K P, ∇u) with P = −w e_i."""
    mesh = data.mesh
    adjoint = replace(Adjoint.without_load(data.problem), support=pieces_of(mesh, quantity).cells)
    inside = PerRegion(
        {tag: weight if tag in quantity.regions else 0.0 for tag in mesh.region_tags}
    )
    if quantity.field == "u":
        return Representation(replace(adjoint, source=inside), [])
    axis = -np.eye(mesh.dim)[COORDINATES.index(quantity.field.removeprefix("flux_"))]
    if is_constant(weight):
        return Representation(replace(adjoint, strain=cast(float, weight) * axis), [])
    strain = on_mesh(weight, mesh) * on_mesh(axis, mesh)
    return Representation(replace(adjoint, strain=lambda x: strain), [])


def _trace(data: DiffusionData, tags: tuple[int, ...], weight: Field) -> Representation:
    """(w, u)_Γ, which is known on Γ_D."""
    mesh, w = data.mesh.physical, on_mesh(weight, data.mesh)
    natural = {tag: weight for tag in tags if tag not in data.problem.dirichlet}
    known = [
        (Pieces.of_boundary(mesh, shared), w * u_D.value)
        for u_D in data.problem.dirichlet_data(mesh)
        if (shared := set(tags) & set(u_D.tags)) and not u_D.is_zero
    ]
    return Representation(replace(Adjoint.without_load(data.problem), neumann=natural), known)


def _outflow(
    data: DiffusionData, tags: tuple[int, ...], weight: Field
) -> Representation | NoInterval:
    """−(w, g) on Γ_N, (w, h u − q) on Γ_R, and on Γ_D the adjoint has the trace w."""
    mesh, problem, w = data.mesh.physical, data.problem, on_mesh(weight, data.mesh)
    adjoint = replace(
        Adjoint.without_load(problem),
        dirichlet={tag: weight if tag in tags else 0.0 for tag in problem.dirichlet},
        ambient={tag: weight for tag in problem.robin_tags if tag in tags},
    )
    if set(tags) & problem.dirichlet.keys() and (reason := unfit_trace(adjoint, w)):
        return reason
    known = [
        (Pieces.of_boundary(mesh, shared), -w * load)
        for own, load in natural_loads(data)
        if (shared := set(tags) & set(own))
    ]
    return Representation(adjoint, known)


def natural_loads(data: DiffusionData) -> list[tuple[tuple[int, ...], Expr]]:
    """g on Γ_N unless it is zero, and q on Γ_R, each with its tags."""
    loads = [(g.tags, g.value) for g in data.problem.neumann_data(data.mesh) if not g.is_zero]
    return loads + [(robin.tags, robin.load) for robin in data.problem.robin_data(data.mesh)]
