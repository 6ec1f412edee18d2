"""UFL on curved cells, rewritten for the straight cells of which they are the images.

With the map Φ of `meshes.curving` and F = DΦ:

    x → Φ(x),     ∇ → (∇ ·) F⁻¹,     dx → det F dx,     n ds → cof F n ds.

Each function here takes an expression as it reads on the curved cells. On a mesh without any, it
returns that expression.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type, has_type
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from meshes.curving import Curving
from meshes.tagged import TaggedMesh
from numerics.branches import Shapes, shapes_in
from numerics.forms import Expr, evaluate
from numerics.spaces import Element, element, numbered_space


class Polynomial(ufl.classes.Label):
    """Labels a polynomial in F by which formulas divide, so that its bounds must be tight."""


def by_shape(mesh: TaggedMesh, curved: Expr, straight: Expr) -> Expr:
    """An expression with two branches. Beside a matrix, a scalar is a multiple of the identity."""
    if curved.ufl_shape and not straight.ufl_shape:
        straight = straight * ufl.Identity(mesh.dim)
    return _map(mesh).shapes.choose(curved, straight)


def mapped(mesh: TaggedMesh, expression: Expr) -> Expr:
    """`composed`, unless the mesh is seen pulled back, so that the expression is so already."""
    return expression if mesh.is_pulled_back else composed(mesh, expression)


def values_at(
    mesh: TaggedMesh, expression: Expr, points: np.ndarray, cells: np.ndarray | None = None
) -> np.ndarray:
    """`evaluate`, on a mesh that may be curved."""
    return evaluate(mesh.domain, mapped(mesh, expression), points, cells)


def composed(mesh: TaggedMesh, expression: Expr) -> Expr:
    """v∘Φ, for a value such as u_D."""
    return _pulled_back(mesh, expression, lambda _, v: v)


def density(mesh: TaggedMesh, expression: Expr) -> Expr:
    """det F · f∘Φ, for what is integrated over cells."""
    return _pulled_back(mesh, expression, lambda Phi, f: Phi.det * f)


def facet_density(mesh: TaggedMesh, expression: Expr, side: str | None = None) -> Expr:
    """|cof F n| · g∘Φ, for what is integrated over facets. Interior ones need a side."""
    return _pulled_back(mesh, expression, lambda Phi, g: (Phi.area(side) if side else Phi.area) * g)


def covariant(mesh: TaggedMesh, expression: Expr) -> Expr:
    """Fᵀ v∘Φ, for a vector like a gradient."""
    return _pulled_back(mesh, expression, lambda Phi, v: Phi.F.T * v)


def contravariant(mesh: TaggedMesh, expression: Expr) -> Expr:
    """det F · F⁻¹ v∘Φ, for a vector like a flux."""
    return _pulled_back(mesh, expression, lambda Phi, v: Phi.cofactor.T * v)


def conductivity(mesh: TaggedMesh, expression: Expr) -> Expr:
    """det F · F⁻¹ K F⁻ᵀ, for a scalar or a matrix K that turns gradients into fluxes."""
    return _pulled_back(mesh, expression, lambda Phi, K: _congruent(K, Phi.cofactor, Phi.det))


def resistivity(mesh: TaggedMesh, expression: Expr) -> Expr:
    """Fᵀ R F / det F, for the inverse R of such a K."""
    return _pulled_back(mesh, expression, lambda Phi, R: _congruent(R, Phi.F, Phi.det))


def deformation(mesh: TaggedMesh) -> tuple[Expr, Expr, Expr]:
    """F, cof F and det F, on a curved mesh."""
    Phi = _map(mesh)
    return Phi.F, Phi.cofactor, Phi.det


def _congruent(weight: Expr, A: Expr, det: Expr) -> Expr:
    """Aᵀ weight A / det, with each entry above the diagonal used below it too."""
    product = (weight / det) * (A.T * A) if not weight.ufl_shape else A.T * (weight / det) * A
    axes = range(A.ufl_shape[0])
    return ufl.as_matrix([[product[min(i, j), max(i, j)] for j in axes] for i in axes])


def _pulled_back(
    mesh: TaggedMesh, expression: Expr, scaled: Callable[["_Map", Expr], Expr]
) -> Expr:
    if mesh.curving is None:
        return expression
    expression, Phi = ufl.as_ufl(expression), _map(mesh)
    assert shapes_in(expression) is None, "it has been pulled back already"
    given = _without_derivatives_of_formulas(expression)
    curved = scaled(Phi, map_expr_dag(_Composition(Phi), given, compress=False))
    if curved is expression or isinstance(curved, ufl.classes.Zero):
        return curved
    return by_shape(mesh, curved, expression)


def _without_derivatives_of_formulas(expression: Expr) -> Expr:
    """The chain rule would put F F⁻¹ into a formula, and interval arithmetic cannot cancel that."""
    functions = extract_type(expression, ufl.classes.FormArgument)
    if has_type(expression, ufl.classes.Derivative) and all(map(is_cellwise_constant, functions)):
        return expand_derivatives(expression)
    return expression


def _map(mesh: TaggedMesh) -> "_Map":
    assert mesh.curving is not None
    curving = mesh.curving
    return mesh.memo("map", lambda: _Map(mesh, curving))


class _Map:
    """Φ and its derivatives as UFL."""

    def __init__(self, mesh: TaggedMesh, curving: Curving) -> None:
        self._domain, self._curving, cell = mesh.domain, curving, mesh.cell
        self.shapes = Shapes(mesh.domain, curving.is_curved, curving.order)
        variant = basix.LagrangeVariant.equispaced
        nodal = element("P", cell, curving.order, variant, shape=(mesh.dim,))
        self.w = self._on_curved_cells(nodal, curving.displacements)
        self.F = ufl.Identity(mesh.dim) + ufl.grad(self.w)
        self.det = ufl.classes.Variable(ufl.det(self.F), Polynomial())
        self.cofactor = ufl.cofac(self.F)
        self.inverse = self.cofactor.T / self.det
        spanned = self.cofactor * ufl.FacetNormal(mesh.domain)
        self.area = ufl.sqrt(ufl.classes.Variable(ufl.dot(spanned, spanned), Polynomial()))
        self.normal = spanned / self.area

    @cached_property
    def mean(self) -> fem.Function:
        """About the mean of w on each cell."""
        constants = element("DG", self._domain.basix_cell(), 0, shape=self.w.ufl_shape)
        return self._on_curved_cells(constants, self._curving.displacements.mean(1, keepdims=True))

    def _on_curved_cells(self, used: Element, values: np.ndarray) -> fem.Function:
        """The function with coefficients (curved cell, dof, axis). Other cells share one zero."""
        count, size = values.shape[:2]
        rows = np.where(self._curving.is_curved, self._curving.rows, count)
        numbers = (rows[:, None] * size + np.arange(size)).astype(np.int32)
        dofs = IndexMap(MPI.COMM_SELF, (count + 1) * size)
        function = fem.Function(numbered_space(self._domain, used, dofs, numbers))
        function.x.array[: values.size] = values.ravel()
        return function


class _Composition(MultiFunction):
    def __init__(self, Phi: _Map) -> None:
        super().__init__()
        self._Phi = Phi

    expr = MultiFunction.reuse_if_untouched

    def spatial_coordinate(self, x: Expr) -> Expr:
        return x + self._Phi.w

    def facet_normal(self, n: Expr) -> Expr:
        return self._Phi.normal

    def cell_vertices(self, vertices: Expr) -> Expr:
        """They serve only to find a point inside the cell."""
        return vertices + ufl.as_matrix([[*self._Phi.mean]] * vertices.ufl_shape[0])

    def form_argument(self, v: Any) -> Expr:
        """The Piola maps."""
        pullback = v.ufl_element().pullback
        if pullback == ufl.contravariant_piola:
            return self._Phi.F * v / self._Phi.det
        if pullback == ufl.covariant_piola:
            return self._Phi.inverse.T * v
        if not pullback.is_identity:
            raise NotImplementedError(f"{v.ufl_element()} is not supported on curved cells.")
        return v

    def grad(self, node: Any, v: Expr) -> Expr:
        return ufl.dot(ufl.grad(v), self._Phi.inverse)

    def nabla_grad(self, node: Any, v: Expr) -> Expr:
        *own, axis = ufl.indices(len(v.ufl_shape) + 1)
        return ufl.as_tensor(self.grad(node, v)[*own, axis], (axis, *own))

    def div(self, node: Any, v: Expr) -> Expr:
        *own, axis = ufl.indices(len(v.ufl_shape))
        return ufl.as_tensor(self.grad(node, v)[*own, axis, axis], tuple(own))

    def nabla_div(self, node: Any, v: Expr) -> Expr:
        axis, *own = ufl.indices(len(v.ufl_shape))
        return ufl.as_tensor(self.grad(node, v)[axis, *own, axis], tuple(own))

    def curl(self, node: Any, v: Expr) -> Expr:
        (given,) = node.ufl_operands
        is_function = isinstance(given, ufl.classes.FormArgument) and given.ufl_shape == (3,)
        if is_function and given.ufl_element().pullback == ufl.covariant_piola:
            # The second derivatives of Φ cancel.
            return self._Phi.F * ufl.curl(given) / self._Phi.det
        g = self.grad(node, v)
        if not v.ufl_shape:
            return ufl.as_vector([g[1], -g[0]])
        if v.ufl_shape == (2,):
            return g[1, 0] - g[0, 1]
        return ufl.as_vector([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])
