"""From a UFL expression to the formulas of its components."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from meshes.errors import InputError
from numerics.enclosures import expansions, functions
from numerics.enclosures.operations import Op
from numerics.enclosures.pieces import Pieces
from numerics.enclosures.program import Program
from numerics.forms import Expr, evaluate
from numerics.pullback import Polynomial

# The values of the free indices, by their counts.
type _Indices = Mapping[int, int]

# Whether a comparison holds where left − right is negative, zero and positive.
_TRUTHS = {
    classes.LT: (1, 0, 0),
    classes.LE: (1, 1, 0),
    classes.EQ: (0, 1, 0),
    classes.NE: (1, 0, 1),
    classes.GE: (0, 1, 1),
    classes.GT: (0, 0, 1),
}


class Lowering:
    """Adds expressions to a program. They share what they have in common, and so its switches."""

    def __init__(self, program: Program, pieces: Pieces) -> None:
        self._program, self._pieces = program, pieces
        self._found: dict[tuple, int] = {}
        self._coefficients = functools.cache(self._monomial_coefficients)

    def __call__(self, expression: Expr) -> list[int]:
        """Add an expression, and return its components in row-major order."""
        expression = apply_derivatives(apply_algebra_lowering(ufl.as_ufl(expression)))
        return [self._formula(expression, index, {}) for index in np.ndindex(expression.ufl_shape)]

    def _formula(self, node: Any, component: tuple[int, ...], indices: _Indices) -> int:
        key = node, component, *(indices[count] for count in node.ufl_free_indices)
        if key not in self._found:
            if node._ufl_is_terminal_ or isinstance(node, classes.Grad):
                self._found[key] = self._terminal(node, component)
            else:
                self._found[key] = self._operator(node, component, indices)
        return self._found[key]

    def _operator(self, node: Any, component: tuple[int, ...], indices: _Indices) -> int:
        program, formula, operands = self._program, self._formula, node.ufl_operands
        match node:
            case classes.Indexed():
                chosen = [
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                ]
                return formula(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return formula(operands[0], (), {**indices, **bound})
            case classes.IndexSum():
                each = [{**indices, node.index().count(): i} for i in range(node.dimension())]
                return program.add(*(formula(operands[0], component, own) for own in each))
            case classes.ListTensor():
                return formula(operands[component[0]], component[1:], indices)
            case classes.Variable() if isinstance(node.label(), Polynomial):
                return program.multiplied_out(formula(operands[0], component, indices))
            case classes.Variable() | classes.Conj() | classes.Real():
                return formula(operands[0], component, indices)
            case classes.Conditional():
                then, otherwise = (formula(case, component, indices) for case in operands[1:])
                return self._conditional(operands[0], then, otherwise, indices)

        arguments = [formula(o, component if o.ufl_shape else (), indices) for o in operands]
        return functions.translate(program, type(node), arguments)

    def _conditional(self, test: Any, then: int, otherwise: int, indices: _Indices) -> int:
        first, second = test.ufl_operands[0], test.ufl_operands[-1]
        match test:
            case classes.NotCondition():
                return self._conditional(first, otherwise, then, indices)
            case classes.AndCondition():
                then = self._conditional(second, then, otherwise, indices)
                return self._conditional(first, then, otherwise, indices)
            case classes.OrCondition():
                otherwise = self._conditional(second, then, otherwise, indices)
                return self._conditional(first, then, otherwise, indices)
        s = self._program.subtract(*(self._formula(side, (), indices) for side in (first, second)))
        negative, zero, positive = (then if holds else otherwise for holds in _TRUTHS[type(test)])
        return self._program.switch(s, negative, zero, positive, Op.SWITCH)

    def _terminal(self, node: Any, component: tuple[int, ...]) -> int:
        program, pieces = self._program, self._pieces
        match node:
            case classes.Zero():
                return program.zero
            case classes.ScalarValue():
                return program.number(node.value())
            case classes.Identity():
                return program.number(component[0] == component[1])
            case classes.Constant():
                return program.number(node.value[component])
            case classes.SpatialCoordinate():
                return program.coordinate(component[0])
            case classes.FacetNormal():
                return program.constant(pieces.normals[:, component[0]])
            case classes.ReferenceNormal():
                normals = basix.cell.facet_outward_normals(pieces.mesh.cell)
                return program.constant(normals[pieces.local, component[0]])
            case classes.CellVertices():  # noqa: TID251
                vertex, axis = component
                return program.constant(pieces.mesh.corners(pieces.cells)[:, vertex, axis])

        # What remains is a polynomial on each cell: a function, its derivative, or a cell's size.
        index: tuple[Any, ...] = (..., *component)
        return program.polynomial(self._coefficients(node)[index])

    def _monomial_coefficients(self, node: Any) -> np.ndarray:
        """Those of `expansions`, as (piece, monomial, …)."""
        mesh, degree = self._pieces.mesh, 0
        for function in ufl.algorithms.extract_coefficients(node):
            used = function.ufl_element()
            if used.is_quadrature or used.polyset_type != basix.PolysetType.standard:
                raise InputError("A Function among the data must be a polynomial on each cell.")
            degree = used.embedded_superdegree
        if mesh.is_simplex:
            degree = max(degree - _derivatives(node), 0)
        centre = basix.geometry(mesh.cell).mean(axis=0)

        if degree == 0 and isinstance(node, classes.Coefficient) and not used.is_mixed:
            dofmap = node.function_space.dofmap
            values = node.x.array.reshape(-1, dofmap.bs)[dofmap.list[self._pieces.cells]]
            if values.shape[2] == math.prod(node.ufl_shape):
                values = values * used.basix_element.tabulate(0, centre[None]).item()
                return values.reshape(len(values), 1, *node.ufl_shape)
        points = basix.create_lattice(mesh.cell, degree, basix.LatticeType.equispaced, True)
        values = evaluate(mesh.domain, node, points, self._pieces.cells)

        highest = degree if mesh.is_simplex else 2 * degree
        occurs = expansions.exponents(mesh.dim, highest).max(axis=1) <= degree
        inverse = np.zeros((len(occurs), len(points)))
        inverse[occurs] = np.linalg.inv(
            expansions.monomials((points - centre).T, highest)[occurs].T
        )
        # The inverse magnifies rounding, so it gets only what varies.
        coefficients = np.einsum("mq,cq...->cm...", inverse, values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        return coefficients


def _derivatives(node: Any) -> int:
    return 1 + _derivatives(node.ufl_operands[0]) if isinstance(node, classes.Grad) else 0
