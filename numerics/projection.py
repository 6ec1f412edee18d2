"""L² projections of UFL expressions onto polynomials, on each straight cell."""

import functools
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from meshes.tagged import TaggedMesh
from numerics.branches import shapes_in
from numerics.forms import Expr, compile_expression
from numerics.pullback import mapped
from numerics.quadrature import Rule, data_degree, data_rules, gauss
from numerics.spaces import Element, element, polynomials, rows, space

# Values at quadrature points are held for this many points at a time.
_CHUNK = 200_000


class Projection(NamedTuple):
    """Πv in the basis of `spaces.polynomials`, and ‖v − Πv‖_T on each owned or ghost cell."""

    function: fem.Function
    remainder: np.ndarray


def project(
    mesh: TaggedMesh, expression: Expr, degree: int, quadrature: int | None = None
) -> Projection:
    """Project data onto polynomials of a degree, with the rules of `data_rules`. Collective."""
    if isinstance(expression, fem.Constant):
        rules = [(np.arange(len(mesh.regions), dtype=np.int32), gauss(mesh.cell, 0))]
        return _project(mesh, expression, degree, rules, 0)
    quadrature = data_degree(degree) if quadrature is None else quadrature
    return _project(mesh, mapped(mesh, expression), degree, data_rules(mesh, quadrature), degree)


def project_polynomial(
    mesh: TaggedMesh, expression: Expr, degree: int, given_degree: int, curved: int | None = None
) -> fem.Function:
    """Project an expression that is a polynomial of `given_degree` on each straight cell.

    `curved` is as for `measures.dx`.
    """
    expression, cells = mapped(mesh, expression), np.arange(len(mesh.regions), dtype=np.int32)
    rules = [(cells, gauss(mesh.cell, degree + given_degree))]
    if mesh.curving and shapes_in(expression) is not None:
        higher = gauss(mesh.cell, curved or degree + given_degree + mesh.curving.order)
        rules = [(cells[~mesh.is_curved], rules[0][1]), (cells[mesh.is_curved], higher)]
    return _project(mesh, expression, degree, rules, degree, measured=False).function


def broken_raviart_thomas(cell: basix.CellType, degree: int) -> Element:
    """RT without continuity, with divergences and normal traces of the given degree."""
    return element("RT", cell, degree + 1, basix.LagrangeVariant.legendre, discontinuous=True)


def field_of(trace: Expr) -> fem.Function:
    """The field ν of a projected boundary datum ν·n."""
    return ufl.algorithms.extract_coefficients(trace)[0]


@functools.cache
def _basis(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    return polynomials(cell, degree).basix_element


def _project(
    mesh: TaggedMesh,
    expression: Expr,
    degree: int,
    rules: list[tuple[np.ndarray, Rule]],
    reach: int,
    measured: bool = True,
) -> Projection:
    """Compute the coefficients of the first polynomials, up to the degree `reach`."""
    function = fem.Function(space(mesh, polynomials(mesh.cell, degree, expression.ufl_shape)))
    coefficients = rows(function)
    squares = np.zeros(len(coefficients))
    identity = np.eye(int(np.prod(expression.ufl_shape)))
    for cells, (points, weights) in rules:
        basis = np.kron(_basis(mesh.cell, reach).tabulate(0, points)[0, :, :, 0], identity)
        weights = weights.repeat(len(identity))
        compiled = compile_expression(expression, points)
        step = max(1, _CHUNK // len(weights))
        for chunk in (cells[start : start + step] for start in range(0, len(cells), step)):
            values = compiled.eval(mesh.domain, chunk).reshape(len(chunk), -1)
            moments = values @ (weights[:, None] * basis)
            coefficients[chunk, : basis.shape[1]] = moments
            if measured:
                squares[chunk] = (values - moments @ basis.T) ** 2 @ weights
    return Projection(function, np.sqrt(squares * mesh.geometry.scales))
