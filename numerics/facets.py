"""Facet quantities in UFL that serve triangles, tetrahedra and rectangles alike."""

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr, compile_form
from numerics.projection import broken_raviart_thomas
from numerics.quadrature import facet_type
from numerics.spaces import rows, space


def larger(value: Expr) -> Expr:
    """The larger of a scalar's values on the two sides of a facet."""
    return ufl.max_value(value("+"), value("-"))


def smaller(value: Expr) -> Expr:
    """The smaller of a scalar's values on the two sides of a facet."""
    return ufl.min_value(value("+"), value("-"))


def tangential(vector: Expr, normal: Expr) -> Expr:
    """n × v, as long as the tangential part of v: a scalar in 2D, a vector in 3D."""
    if vector.ufl_shape == (2,):
        return normal[0] * vector[1] - normal[1] * vector[0]
    return ufl.cross(normal, vector)


def squared(value: Expr) -> Expr:
    """|value|², for any shape."""
    return ufl.inner(value, value)


def moments(form: ufl.Form) -> fem.Function:
    """The function whose coefficients are the values of a linear form. Collective."""
    function = fem.Function(form.arguments()[0].ufl_function_space())
    fem.assemble_vector(function.x.array, compile_form(form))
    function.x.scatter_reverse(la.InsertMode.add)
    function.x.scatter_forward()
    return function


def trace(mesh: TaggedMesh, field: Expr) -> Expr:
    """The polynomial λ on each facet of each cell, given by its moments ∫_F λ τ·n.

    `field` holds them as its coefficients in the basis τ of an H(div) element of Legendre
    variant. Those τ·n are orthogonal, with squared norm 1 / (facet Jacobian).
    """
    return ufl.dot(field, measures.normal(mesh)) * measures.facet_jacobian(mesh)


def side_test(mesh: TaggedMesh) -> Expr:
    """A test function that is ±1 on one facet of one cell, and 0 on all others; see `per_side`."""
    tau = ufl.TestFunction(space(mesh, broken_raviart_thomas(mesh.cell, 0)))
    return trace(mesh, tau) * np.sqrt(basix.cell.volume(facet_type(mesh.cell)))


def per_side(form: ufl.Form) -> np.ndarray:
    """Integrals of a non-negative density times `side_test`, with shape (cells, facets)."""
    return np.abs(rows(moments(form)))


def curl(field: Expr) -> Expr:
    """The curl of data. UFL's own fails on a vector with a plain number among its entries."""
    g = ufl.grad(field)
    return ufl.as_vector([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])
