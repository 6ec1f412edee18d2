"""The flux of Green's function through a curved boundary in 2D, which holds its pole x₀.

It is a multiple of (x − x₀)·n/r². That is bounded, but 0/0 at x₀. On a facet γ(s) = x₀ + Σ c_k s^k,

    D = (γ − x₀)/s = Σ c_k s^(k−1),      E = (γ' − D)/s = Σ (k − 1) c_k s^(k−2).

Since γ'·n = 0, the quotient is −E·n/|D|², and can be enclosed.
"""

from dataclasses import replace

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.bounds.diffusion.quantities.cones import Cones
from meshes.parallel import anywhere
from meshes.tagged import INTERIOR, TaggedMesh
from numerics import measures, reference
from numerics.forms import Expr
from numerics.spaces import cellwise, from_rows


def turning(mesh: TaggedMesh, point: np.ndarray, found: Cones) -> Expr:
    """(x − x₀)·n/r² on the boundary, with r in the metric of the cones. Collective."""
    star, n = found.star, measures.normal(mesh)
    L = fem.Constant(mesh.domain, found.root)

    def quotient(numerator: Expr, offset: Expr) -> Expr:
        return ufl.dot(numerator, n) / sum(y**2 for y in L.T * offset)

    offset = ufl.SpatialCoordinate(mesh.domain) - fem.Constant(mesh.domain, point)
    value = quotient(offset, offset)
    holds = star.on_facets & (mesh.sides[star.cells] != INTERIOR)
    for facet, own in enumerate(holds.T):
        if anywhere(mesh.comm, own):
            s, c = _expansion(mesh, star.cells[own], star.coordinates[own], facet)
            D = sum(c_k * s ** (k - 1) for k, c_k in enumerate(c[1:], 2)) + c[0]
            E = sum(k * c_k * s ** (k - 1) for k, c_k in enumerate(c[2:], 2)) + c[1]
            value = ufl.conditional(_is_facet(mesh, star.cells[own], facet), quotient(-E, D), value)
    return value


def _expansion(
    mesh: TaggedMesh, cells: np.ndarray, poles: np.ndarray, facet: int
) -> tuple[Expr, list[Expr]]:
    """s and c_1, c_2, …, for one local facet of some cells, with x₀ on the reference cell."""
    assert mesh.curving is not None
    first, second = mesh.facet_vertices[facet]
    start, end = basix.geometry(mesh.cell)[[first, second]]
    t = np.linspace(0, 1, mesh.order + 1)
    t_0 = (poles - start) @ (end - start) / np.sum((end - start) ** 2)

    # Without the offset of w, which may be large beside a small cell.
    own = mesh.curving.of(cells)
    own = replace(own, displacements=own.displacements - own.displacements[:, :1])
    w = own.at(np.arange(len(cells)), start + np.outer(t, end - start))[0]
    c = np.zeros((mesh.num_owned, *w.shape[1:]))
    c[cells] = np.linalg.solve((t - t_0[:, None])[..., None] ** np.arange(len(t)), w)
    corners = mesh.corners(cells)
    c[cells, 1] += corners[:, second] - corners[:, first]

    s = np.zeros((mesh.num_owned, 3))
    s[cells] = np.eye(3)[second] - t_0[:, None]
    affine = reference.lagrange(mesh.cell, 1, broken=True)
    return from_rows(mesh, affine, s), [cellwise(mesh, c[:, k]) for k in range(1, len(t))]


def _is_facet(mesh: TaggedMesh, cells: np.ndarray, facet: int) -> Expr:
    """The condition that holds on one local facet of some cells."""
    normals = np.zeros((mesh.num_owned, 2))
    normals[cells] = basix.cell.facet_outward_normals(mesh.cell)[facet]
    return ufl.dot(measures.reference_normal(mesh), cellwise(mesh, normals)) > 0.5
