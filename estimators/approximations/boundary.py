"""Dirichlet and Neumann data on one mesh, enclosed facet by facet. All is collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from estimators.reconstruct.boundary_data import FacetMoments
from meshes.tagged import TaggedMesh
from numerics import pullback
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments
from numerics.enclosures.pieces import Pieces
from numerics.quadrature import data_degree, spare_face_degrees
from problems.conditions import Condition, Robin
from problems.fields import refuse_where

type Enclose = Callable[[Formulas, int], Enclosure]

_EXTRA_DEGREES = {2: 16, 3: 2}


def boundary_degree(mesh: TaggedMesh, degree: int) -> int:
    """The rule for boundary data: as high as is cheap, since they nearly cancel against u_h."""
    return data_degree(degree) + _EXTRA_DEGREES[mesh.dim] + spare_face_degrees(mesh)


def pulled_back[C: Condition](mesh: TaggedMesh, conditions: Sequence[C]) -> list[C]:
    """The conditions that the straight facets get from the curved ones."""

    def of(condition: C) -> C:
        if condition.is_zero:
            return condition
        if condition.is_essential:
            return replace(condition, value=pullback.composed(mesh, condition.value))
        densities = {"value": condition.value}
        if isinstance(condition, Robin):
            densities["load"] = condition.load
        own = {key: pullback.facet_density(mesh, value) for key, value in densities.items()}
        return replace(condition, **own)  # type: ignore[arg-type]

    return [of(condition) for condition in conditions]


def enclosed(
    mesh: TaggedMesh,
    conditions: Sequence[Condition],
    degree: int,
    enclose: Enclose,
    thinness: float = 1.0,
) -> list[Enclosure]:
    """The Dirichlet or Neumann data other than zero, for a method of a degree."""
    enclosures = []
    for condition in conditions:
        if not condition.is_zero:
            formulas = Formulas(Pieces.of_boundary(mesh, condition.tags))
            formulas.add(condition.value, Role(f"'{condition.key}'", thinness=thinness))
            enclosures.append(enclose(formulas, boundary_degree(mesh, degree)))
    return enclosures


def projected(key: str, enclosures: Sequence[Enclosure], degree: int) -> list[FacetMoments]:
    """The projections of such data."""
    found = [FacetMoments.of(enclosure, degree) for enclosure in enclosures]
    for datum in found:
        require_finite(key, datum.facets.mesh, datum.facets.cells, datum.moments)
    return found


def require_finite(key: str, mesh: TaggedMesh, cells: np.ndarray, found: Moments) -> None:
    """Refuse a datum whose projection is not finite, given the cell of each of its rows."""
    is_bad = np.zeros(len(mesh.regions), bool)
    is_bad[cells[~np.isfinite(found.remainder)]] = True
    refuse_where(is_bad, mesh, f"'{key}' must be finite")
