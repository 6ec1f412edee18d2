"""f, μ and σ of an eddy current problem, enclosed on the cells of one shape. All is collective."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from estimators.reconstruct.tangential_data import REACH
from meshes.tagged import TaggedMesh
from numerics import pullback
from numerics.enclosures.definite import Definite, Places, add_definite
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Term
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from problems.equations.eddy import Eddy
from problems.fields import on_mesh, refuse_where

# The places of f pulled back, and of the scalar μ and σ if one of them is a formula.
SOURCE = [0, 1, 2]
MU_INVERSE, SIGMA, SIGMA_INVERSE, MU = range(3, 7)
COEFFICIENTS = ("permeability", MU, MU_INVERSE), ("conductivity", SIGMA, SIGMA_INVERSE)
# On curved cells intervals overrate the variation of f, beside which its error must be small.
_STRICTNESS = 0.1


class Materials(NamedTuple):
    """μ and σ where they vary. On curved cells they are the matrices det F · F⁻¹(μ, σ)F⁻ᵀ.

    Attributes:
        mu: μ.
        sigma: σ.
        density: On curved cells, the places of det F · f∘Φ, which is F times the f at `SOURCE`.
    """

    mu: Definite
    sigma: Definite
    density: list[int]

    @property
    def cells(self) -> Pieces:
        return self.mu.enclosure.pieces

    def current(self, u: fem.Function | None, axis: int) -> list[Term]:
        """A component of σ u, for a polynomial u."""
        entries = self.sigma.entries
        if len(entries) == 1:
            return [Term(entries[0], u, axis)]
        return [Term(entries[3 * axis + j], u, j) for j in range(3)]


class CellData(NamedTuple):
    """The formulas on some cells. There are no `materials` where μ and σ are numbers."""

    enclosure: Enclosure
    materials: Materials | None


def scalar_coefficients(problem: Eddy, mesh: TaggedMesh) -> dict[int, tuple[str, Expr]]:
    """The names and formulas by their places, composed with Φ; none if all are numbers."""
    if problem.has_numbers:
        return {}
    given = problem.permeability, problem.conductivity
    mu, sigma = (pullback.composed(mesh, on_mesh(field, mesh)) for field in given)
    return {
        MU_INVERSE: ("the inverse of 'permeability'", 1 / mu),
        SIGMA: ("'conductivity'", sigma),
        SIGMA_INVERSE: ("the inverse of 'conductivity'", 1 / sigma),
        MU: ("'permeability'", mu),
    }


def cell_data(
    problem: Eddy, cells: Pieces, degree: int, enclose: Callable[[Formulas], Enclosure]
) -> CellData:
    """Enclose the data on cells that are all curved or all straight, for a method of a degree."""
    mesh, formulas, role = cells.mesh, Formulas(cells), Role("'source'", reach=REACH)
    f = problem.load(mesh)
    formulas.add(pullback.contravariant(mesh, f), role.passive if cells.may_be_curved else role)
    for name, value in scalar_coefficients(problem, mesh).values():
        formulas.add(value, Role(name, 1, degree))

    if cells.may_be_curved:
        density = formulas.add_pulled_back(
            f, pullback.density, role._replace(strictness=_STRICTNESS)
        )
        mu, sigma = (
            add_definite(formulas, on_mesh(getattr(problem, key), mesh), f"'{key}'", degree)
            for key, *_ in COEFFICIENTS
        )
    else:
        density = []
        mu, sigma = (Places([place], [inverse]) for _, place, inverse in COEFFICIENTS)

    enclosure = enclose(formulas)
    if not problem.has_numbers:
        _refuse_bad_values(enclosure)
    elif not cells.may_be_curved:
        return CellData(enclosure, None)
    materials = Materials(Definite(enclosure, *mu), Definite(enclosure, *sigma), density)
    return CellData(enclosure, materials)


def _refuse_bad_values(enclosure: Enclosure) -> None:
    """The leaves reach narrow features that the problem's own check has missed."""
    pieces = enclosure.pieces
    for key, place, _ in COEFFICIENTS:
        is_bad = np.zeros(len(pieces.mesh.regions), bool)
        for block in enclosure.leaf_blocks():
            counts = block.weights.sum(axis=1) > 1e-12
            is_positive = (block.values[place] > 0).all(axis=1)
            is_bad[pieces.cells[block.pieces[counts & ~is_positive]]] = True
        refuse_where(is_bad, pieces.mesh, f"'{key}' must be positive")
