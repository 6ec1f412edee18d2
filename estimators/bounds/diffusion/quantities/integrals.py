"""Integrals and means, each as the load of an adjoint and a part that the data give.

Expressions here are those on the curved cells. `AdjointData` pulls them back.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import basix
import numpy as np

from estimators.approximations.diffusion_data import DiffusionData
from estimators.bounds.diffusion.quantities.adjoint import HIGH_RULES, Adjoint
from estimators.quantities.answer import NoInterval
from estimators.quantities.interval import Uncertain
from meshes.parallel import total
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from problems.fields import Field, PerRegion, is_constant, on_mesh
from problems.formula import COORDINATES
from problems.quantities import Quantity


class Representation(NamedTuple):
    """Q = ℓ̃(u) + (the outflow through Γ_D, weighted with the adjoint's trace) + ∫ known.

    Attributes:
        adjoint: It has the load ℓ̃.
        known: Integrands, each with its cells or facets.
        doubts: How far Q may be from all that, by owned cell.
        relative_doubt: And by what share of itself.
    """

    adjoint: Adjoint
    known: list[tuple[Pieces, Expr]]
    doubts: np.ndarray | float = 0.0
    relative_doubt: float = 0.0

    def known_part(self, data: DiffusionData) -> Uncertain:
        """The integrals. `data` keep a record of where they rest on quadrature. Collective."""
        found = Uncertain.zero(data.mesh.num_owned).plus(0, self.doubts)
        for pieces, integrand in self.known:
            found += _integral(data, pieces, integrand)
        return found


def represent_integral(data: DiffusionData, quantity: Quantity) -> Representation | NoInterval:
    """Of an integral or a mean. Collective."""
    if quantity.reduction != "mean":
        return _weighted(data, quantity, quantity.weight)
    pieces = _pieces(data.mesh.physical, quantity)
    return mean_of(data, pieces, lambda weight: _weighted(data, quantity, weight))


def mean_of(
    data: DiffusionData, pieces: Pieces, weighted: Callable[[float], Representation | NoInterval]
) -> Representation | NoInterval:
    """From the integral over some pieces with a constant weight. Collective."""
    mesh = pieces.mesh
    size, doubt = total(mesh.comm, pieces.sizes), 0.0
    if mesh.curving:
        measure = _integral(data, pieces, on_mesh(1.0, mesh))
        size, doubt = total(mesh.comm, measure.terms), total(mesh.comm, measure.doubts)
    found = weighted(1 / size)
    if isinstance(found, NoInterval):
        return found
    return found._replace(relative_doubt=doubt / max(size - doubt, 1e-300))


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
    adjoint = replace(Adjoint.without_load(data.problem), support=_pieces(mesh, quantity).cells)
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
    if set(tags) & problem.dirichlet.keys():
        if measures.has_normal(w):
            return NoInterval("on a Dirichlet boundary, the weight must not depend on the normal")
        if adjoint.dirichlet_jump:
            return NoInterval(
                "it ends, or its weight jumps, within the Dirichlet boundary, so the adjoint has "
                "infinite energy (a weight that falls to zero there gives an interval)"
            )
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


def _pieces(mesh: TaggedMesh, quantity: Quantity) -> Pieces:
    if quantity.boundary:
        return Pieces.of_boundary(mesh, quantity.boundary)
    inside = np.isin(mesh.regions[: mesh.num_owned], quantity.regions)
    return Pieces.of_cells(mesh, np.flatnonzero(inside))


def _integral(data: DiffusionData, pieces: Pieces, integrand: Expr) -> Uncertain:
    found = Uncertain.zero(data.mesh.num_owned)
    for alike in pieces.by_shape():
        formulas = Formulas(alike)
        formulas.add_integrand(integrand, Role("the integrand", power=1, is_summed=True))
        found += _sum(data.enclose(formulas, HIGH_RULES[pieces.dim]))
    return found


def _sum(enclosure: Enclosure) -> Uncertain:
    pieces, found = enclosure.pieces, moments(enclosure, [[Term(0)]], 0)
    terms = found.coefficients[:, 0, 0] * pieces.scales * np.sqrt(basix.cell.volume(pieces.shape))
    sizes = np.abs(terms) + found.remainder * np.sqrt(pieces.sizes)
    return Uncertain(*map(pieces.by_cell, (terms, found.integral_error, sizes)))
