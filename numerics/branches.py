"""Expressions with a cheap branch for straight cells, and a general one for curved cells.

No kernel ever tests which applies: each branch is compiled alone, and runs on its own cells.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

type Expr = ufl.core.expr.Expr


class Shapes(ufl.Constant):
    """Stands in expressions for the question whether the current cell is curved.

    Attributes:
        is_curved: The answer for each owned or ghost cell.
        order: The degree of the curved cells' maps.
    """

    def __init__(self, domain: Mesh, is_curved: np.ndarray, order: int) -> None:
        super().__init__(domain)
        self._topology, self.is_curved, self.order = domain.topology, is_curved, order

    def choose(self, curved: Expr, straight: Expr) -> Expr:
        """One of two expressions. Between cells of both shapes, `curved` serves both sides."""
        return ufl.conditional(ufl.eq(self, 1), curved, straight)

    def split(self, kind: str, entities: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The straight and the curved part of an integral's entities, by default all. Collective.

        They are cells, or rows (cell, local facet) with one such pair for each side.
        """
        width = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}[kind]
        rows = (self._all(kind) if entities is None else entities).reshape(-1, width)
        is_curved = self.is_curved[rows[:, ::2]].any(axis=1)
        return rows[~is_curved].ravel(), rows[is_curved].ravel()

    def _all(self, kind: str) -> np.ndarray:
        topology, dim = self._topology, self._topology.dim
        if kind == "cell":
            return np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        links = topology.connectivity(dim - 1, dim)
        sides = np.diff(links.offsets)[: topology.index_map(dim - 1).size_local]
        facets = np.flatnonzero(sides == 2).astype(np.int32)
        found = cpp.fem.compute_integration_domains(
            fem.IntegralType[kind], topology._cpp_object, facets
        )
        return np.asarray(found, np.int32)


def shapes_among(constants: Iterable[ufl.Constant]) -> Shapes | None:
    """The `Shapes` among the constants of a form or an expression, if it has branches."""
    return next((constant for constant in constants if isinstance(constant, Shapes)), None)


def shapes_in(expression: Expr) -> Shapes | None:
    """That of an expression."""
    return shapes_among(extract_constants(expression))


def branch(expression: Expr, *, curved: bool) -> Expr:
    """The expression as it holds on cells of one shape. That for curved ones holds on any."""
    if shapes_in(expression) is None:
        return expression
    return map_expr_dag(_Branch(curved), expression, compress=False)


class _Branch(MultiFunction):
    def __init__(self, curved: bool) -> None:
        super().__init__()
        self._curved = curved

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Any, test: Any, then: Expr, otherwise: Expr) -> Expr:
        if isinstance(test.ufl_operands[0], Shapes):
            return then if self._curved else otherwise
        return self.reuse_if_untouched(node, test, then, otherwise)
