"""Boundary data at quadrature points, as arrays."""

import numpy as np
import ufl

from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr, compile_expression
from numerics.pullback import mapped
from numerics.quadrature import on_facets
from numerics.spaces import cellwise, rows


def facet_values(
    mesh: TaggedMesh, datum: Expr, facets: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """A datum, which may use the normal, at points of the reference facet. Collective.

    Args:
        mesh: The mesh.
        datum: The datum.
        facets: Rows (owned cell, local facet).
        points: They are placed as by `on_facets`, whatever the global numbers of the vertices.

    Returns:
        The values, with shape (facets, points, *datum's shape).
    """
    placed = on_facets(mesh.cell, points)
    normal = cellwise(mesh, np.zeros((mesh.num_owned, mesh.dim)))
    datum = ufl.replace(mapped(mesh, datum), {measures.normal(mesh): normal})
    compiled = compile_expression(datum, placed.reshape(-1, mesh.dim))

    values = np.empty((len(facets), len(points), *datum.ufl_shape))
    for local in np.unique(facets[:, 1]):
        chosen = facets[:, 1] == local
        cells = facets[chosen, 0]
        rows(normal)[cells] = mesh.geometry.normals(cells)[:, local]
        on_all_facets = compiled.eval(mesh.domain, cells)
        values[chosen] = on_all_facets.reshape(len(cells), len(placed), *values.shape[1:])[:, local]
    return values
