"""A quantity as the load of an adjoint, and integrals that the data give.

Expressions here are those on the curved cells.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np

from estimators.approximations.data import ProblemData
from estimators.quantities.answer import Interval, NoInterval
from estimators.quantities.interval import Uncertain
from meshes.parallel import total
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from problems.fields import Field, on_mesh
from problems.problem import Problem
from problems.quantities import Quantity

# The quadrature error of a quantity's own data counts in full. Degrees by the pieces' dimension:
HIGH_RULES = {1: 31, 2: 20, 3: 14}


class Representation[A: Problem](NamedTuple):
    """Q = ℓ̃(u) + (the outflow through Γ_D, weighted with the adjoint's trace) + ∫ known.

    Attributes:
        adjoint: It has the load ℓ̃.
        known: Integrands, each with its cells or facets.
        doubts: How far Q may be from all that, by owned cell.
        relative_doubt: And by what share of itself.
    """

    adjoint: A
    known: list[tuple[Pieces, Expr]]
    doubts: np.ndarray | float = 0.0
    relative_doubt: float = 0.0

    def known_part(self, data: ProblemData) -> Uncertain:
        """The integrals. `data` keep a record of where they rest on quadrature. Collective."""
        found = Uncertain.zero(data.mesh.num_owned).plus(0, self.doubts)
        for pieces, integrand in self.known:
            found += integral(data, pieces, integrand)
        return found

    def widened(self, ends: Interval) -> Interval:
        """By the relative doubt."""
        margin = self.relative_doubt * max(abs(ends.lower), abs(ends.upper))
        return replace(ends, lower=ends.lower - margin, upper=ends.upper + margin)


type Weighted[A: Problem] = Callable[[Field], Representation[A] | NoInterval]


def integral_or_mean[A: Problem](
    data: ProblemData, quantity: Quantity, weighted: Weighted[A]
) -> Representation[A] | NoInterval:
    """From the quantity's integral with any weight. Collective."""
    if quantity.reduction != "mean":
        return weighted(quantity.weight)
    return mean_of(data, pieces_of(data.mesh.physical, quantity), weighted)


def mean_of[A: Problem](
    data: ProblemData, pieces: Pieces, weighted: Weighted[A]
) -> Representation[A] | NoInterval:
    """From the integral over some pieces with a constant weight. Collective."""
    mesh = pieces.mesh
    size, doubt = total(mesh.comm, pieces.sizes), 0.0
    if mesh.curving:
        measure = integral(data, pieces, on_mesh(1.0, mesh))
        size, doubt = total(mesh.comm, measure.terms), total(mesh.comm, measure.doubts)
    found = weighted(1 / size)
    if isinstance(found, NoInterval):
        return found
    return found._replace(relative_doubt=doubt / max(size - doubt, 1e-300))


def not_linear(quantity: Quantity) -> NoInterval | None:
    """Why a maximum or a minimum has no interval."""
    if quantity.reduction in ("maximum", "minimum"):
        return NoInterval(f"a {quantity.reduction} is not linear in u, so it has no adjoint")
    return None


def unfit_trace(adjoint: Problem, weight: Expr) -> NoInterval | None:
    """Why an adjoint whose Dirichlet data have a weight does not exist, if so. Collective."""
    if measures.has_normal(weight):
        return NoInterval("on a Dirichlet boundary, the weight must not depend on the normal")
    if adjoint.dirichlet_jump:
        return NoInterval(
            "it ends, or its weight jumps, within the Dirichlet boundary, so the adjoint has "
            "infinite energy (a weight that falls to zero there gives an interval)"
        )
    return None


def pieces_of(mesh: TaggedMesh, quantity: Quantity) -> Pieces:
    """The cells or facets over which it is taken."""
    if quantity.boundary:
        return Pieces.of_boundary(mesh, quantity.boundary)
    inside = np.isin(mesh.regions[: mesh.num_owned], quantity.regions)
    return Pieces.of_cells(mesh, np.flatnonzero(inside))


def integral(data: ProblemData, pieces: Pieces, integrand: Expr) -> Uncertain:
    """That of any expression, enclosed. Collective."""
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
