"""The work of loads and of stresses on a displacement, with what is uncertain in it."""

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityData
from estimators.cell_integrals import cell_test
from estimators.quantities.integrals import integral
from estimators.quantities.interval import Uncertain
from estimators.reconstruct.boundary_data import value_traces
from numerics import measures, reference
from numerics.enclosures.pieces import Pieces
from numerics.facets import moments
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.quadrature import facet_type
from numerics.spaces import polynomials, rows
from problems.equations.lame import strain


def external_work(data: ElasticityData, v: fem.Function) -> Uncertain:
    """(f, v) + (g, v)_Γ_N. Collective."""
    mesh, degree = data.mesh.pulled_back, v.ufl_element().degree
    load, modes = data.loads.projected(degree), polynomials(mesh.cell, degree)
    inside = rows(project_polynomial(mesh, v, degree, degree))[: mesh.num_owned]
    inside = inside.reshape(mesh.num_owned, modes.dim, mesh.dim)
    traces = value_traces(mesh.cell, degree, reference.values(modes)) @ inside[:, None]

    of_cells, of_facets = load.forces.cells * inside, load.forces.facets * traces
    # The mean of v meets only the resultant, which is known best.
    means = inside[:, 0] / np.sqrt(basix.cell.volume(mesh.cell))
    traces[:, :, 0] -= means[:, None] * np.sqrt(basix.cell.volume(facet_type(mesh.cell)))
    doubts = load.resultants * np.linalg.norm(means, axis=1)
    doubts += load.errors.cells * np.linalg.norm(inside[:, 1:], axis=(1, 2))
    doubts += (load.errors.facets * np.linalg.norm(traces, axis=(2, 3))).sum(axis=1)
    found = Uncertain.zero(mesh.num_owned).plus(of_cells.sum(axis=(1, 2)), doubts)
    return found.plus(of_facets.sum(axis=(1, 2, 3)), 0)


def internal_work(
    data: ElasticityData, sigma: Expr, v: fem.Function, *, is_polynomial: bool
) -> Uncertain:
    """(σ, ε(v)). A form serves where σ is a polynomial, which on curved cells it never is."""
    mesh, density = data.mesh.physical, ufl.inner(sigma, strain(v))
    if not is_polynomial:
        return integral(data, Pieces.of_cells(mesh), density)
    is_curved = mesh.is_curved[: mesh.num_owned]
    by_form = moments(density * cell_test(mesh) * measures.dx(mesh.pulled_back)).x.array
    found = Uncertain.zero(mesh.num_owned).plus(by_form[: mesh.num_owned] * ~is_curved, 0)
    if mesh.curving:
        found += integral(data, Pieces.of_cells(mesh, np.flatnonzero(is_curved)), density)
    return found
