"""Data on some pieces, as formulas that can be evaluated and bounded there."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
import ufl

from meshes.tagged import TaggedMesh
from numerics import pullback
from numerics.branches import branch
from numerics.enclosures import expansions, simplices
from numerics.enclosures.bounding import UNDECIDED, Bounds, bound
from numerics.enclosures.code import Code
from numerics.enclosures.lowering import Lowering
from numerics.enclosures.operations import Op
from numerics.enclosures.pieces import Pieces
from numerics.enclosures.program import Program
from numerics.forms import Expr

# On curved cells, a piece without a finite range is bisected at most this often.
_BISECTIONS = 10


class Role(NamedTuple):
    """What is asked of a datum.

    Attributes:
        name: What messages call it.
        power: This power of it must be integrable.
        factor_degree: The degree of the polynomials that multiply it within a norm.
        size: Its errors are negligible beside this, whatever its own size is.
        reach: Where it is unbounded, the leaves that are `near_to` it by this measure rest on
            quadrature too. No budget resolves a singularity along a line.
        derivatives: 1 for a slope, whose `size` is its datum's over the domain's width.
        method_degree: The higher it is, the smaller the error beside which its own must vanish.
        is_summed: Only its integral over all pieces matters, and no norm over a single one.
        tolerance: If given, nothing is subdivided for it while it is this near to a quadratic.
        strictness: Scales the share of its variation below which its error counts as resolved.
        thinness: Scales the width of the strips that are cut out round a curved switch.
    """

    name: str
    power: int = 2
    factor_degree: int = 0
    size: float = 0.0
    reach: float = 0.0
    derivatives: int = 0
    method_degree: int = 1
    is_summed: bool = False
    tolerance: float = 0.0
    strictness: float = 1.0
    thinness: float = 1.0

    @property
    def passive(self) -> "Role":
        """The role of a formula for which pieces are subdivided only if it is unbounded."""
        return self._replace(tolerance=1e300)


class Formulas:
    """A list of scalar formulas. Add all of them before any is used."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, self.program = pieces, Program(pieces.mesh.dim)
        self._lowering = Lowering(self.program, pieces)
        self._centre = basix.geometry(pieces.mesh.cell).mean(axis=0)
        self.outputs: list[int] = []
        self.roles: list[Role] = []

    def add(self, expression: Expr, role: Role) -> list[int]:
        """Add the components of an expression, and return their places in the list."""
        return self._extend(self._lowered(pullback.mapped(self.pieces.mesh, expression)), role)

    def add_pulled_back(
        self, expression: Expr, pulled_back: Callable[[TaggedMesh, Expr], Expr], role: Role
    ) -> list[int]:
        """Add a datum in one of the forms of `pullback`, and return the places of that.

        The datum itself steers the subdivision. What the cells' maps add, refinement resolves best.
        """
        mesh = self.pieces.mesh.pulled_back
        if self.pieces.may_be_curved:
            places = self._extend(self._lowered(pulled_back(mesh, expression)), role.passive)
            self._extend(self._lowered(pullback.composed(mesh, expression)), role)
            return places
        return self.add(expression, role)

    def add_integrand(self, expression: Expr, role: Role) -> list[int]:
        """As `add`, but such that integrals over the pieces are those over their curved images."""
        mesh = self.pieces.mesh
        assert not mesh.is_pulled_back
        density = pullback.density if self.pieces.dim == mesh.dim else pullback.facet_density
        return self._extend(self._lowered(density(mesh, expression)), role)

    def add_along(self, vector: Expr, directions: np.ndarray, role: Role) -> int:
        """Add a vector's product with one direction (piece, axis) on each piece."""
        program = self.program
        factors = map(program.constant, directions.T)
        components = self._lowered(pullback.mapped(self.pieces.mesh, vector))
        products = map(program.multiply, factors, components)
        return self._extend([program.add(*products)], role)[0]

    def add_derivative(self, place: int, directions: np.ndarray, role: Role) -> int:
        """Add a formula's derivative along one direction (piece, axis) on each piece."""
        inverses = self.pieces.mesh.geometry.inverses(self.pieces.cells)
        slopes = np.hstack([directions, np.einsum("pij,pj->pi", inverses, directions)])
        variables = [self.program.constant(slope) for slope in slopes.T]
        return self._extend([self.program.derivative(self.outputs[place], variables)], role)[0]

    def moved(self, corners: np.ndarray) -> "Formulas":
        """The same formulas, on the same pieces with other corners."""
        other = copy.copy(self)
        other.pieces = self.pieces.moved(corners)
        return other

    @functools.cached_property
    def code(self) -> Code:
        return Code.of(self.program, self.outputs, self._centre)

    def ignores(self) -> np.ndarray:
        """The mask of the axes on which no formula depends."""
        dim, used = self.program.dim, self.code.parameters[self.code.ops == Op.VARIABLE]
        has_functions = ((dim <= used) & (used < 2 * dim)).any()
        return ~(np.isin(np.arange(dim), used) | has_functions)

    def values(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values (formula, piece, point), for ξ as in `Pieces.place`."""
        dim = self.program.dim

        @functools.cache
        def placed(reference: bool) -> np.ndarray:
            return self.pieces.coordinates(which, points, reference=reference)

        def variable(index: int) -> np.ndarray:
            if index >= 2 * dim:
                return self.program.constants[index - 2 * dim][which, None]
            return placed(index >= dim)[index % dim]

        @functools.cache
        def monomials(degree: int) -> np.ndarray:
            X = points.T if points.ndim == 2 and self.pieces.dim == dim else placed(True)
            return expansions.monomials((X.T - self._centre).T, degree)

        def polynomial(coefficients: np.ndarray) -> np.ndarray:
            table = monomials(expansions.degree_of(dim, coefficients))  # (monomial, [piece,] point)
            if table.ndim == 2:
                return coefficients[which] @ table
            return (coefficients[which, None] @ table.swapaxes(0, 1))[:, 0]

        values = np.empty((len(self.outputs), len(which), points.shape[-2]))
        found = self.program.values(self.outputs, variable, polynomial)
        for row, own in zip(values, found, strict=True):
            row[:] = own
        return values

    def variables(self, which: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """The program's variables at some ξ, with shape (piece, point, variable)."""
        dim, constants = self.program.dim, self.program.constants
        variables = np.empty((len(which), corners.shape[-2], 2 * dim + len(constants)))
        variables[..., :dim] = self.pieces.place(which, corners)
        variables[..., dim : 2 * dim] = self.pieces.place(which, corners, reference=True)
        for column, values in enumerate(constants, 2 * dim):
            variables[..., column] = values[which, None]
        return variables

    def undecided(self, count: int) -> np.ndarray:
        """The signs of the switches on sets of which nothing is known yet."""
        return np.full((count, len(self.code.switches)), UNDECIDED, np.int8)

    def bounds(self, which: np.ndarray, corners: np.ndarray, degree: int) -> Bounds:
        """What holds on whole pieces, or on simplices in them."""
        return bound(self.code, self.variables(which, corners), self.undecided(len(which)), degree)

    def magnitudes(self) -> np.ndarray:
        """A bound of all |f| on each piece. On a whole curved cell, that of 1/det F may not do."""
        which, greatest = np.arange(len(self.pieces)), np.zeros(len(self.pieces))
        corners = np.tile(basix.geometry(self.pieces.shape), (len(which), 1, 1))
        for left in range(_BISECTIONS if self.pieces.mesh.curving else 0, -1, -1):
            found = np.abs(self.bounds(which, corners, -1).ranges).max(axis=(1, 2))
            is_done = np.isfinite(found) | (left == 0)
            np.maximum.at(greatest, which[is_done], found[is_done])
            if is_done.all():
                break
            which, corners, edges = which[~is_done], corners[~is_done], simplices.edges(corners)
            lengths = np.linalg.norm(corners[:, edges[:, 0]] - corners[:, edges[:, 1]], axis=2)
            which, corners = np.tile(which, 2), simplices.bisect(corners, edges[lengths.argmax(1)])
        return greatest

    def _lowered(self, expression: Expr) -> list[int]:
        expression = branch(ufl.as_ufl(expression), curved=not self.pieces.is_straight)
        return self._lowering(expression)

    def _extend(self, formulas: list[int], role: Role) -> list[int]:
        self.outputs += formulas
        self.roles += [role] * len(formulas)
        return list(range(len(self.outputs) - len(formulas), len(self.outputs)))
