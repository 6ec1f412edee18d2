"""Between UFL's symmetric matrices and arrays (owned cell, mode, component)."""

import numpy as np
import ufl

from estimators.reconstruct.stress.tables import SplitTables
from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from numerics.projection import project_polynomial
from numerics.spaces import from_rows, polynomials, rows


def as_components(basis: np.ndarray, sigma: Expr) -> Expr:
    """The vector of a matrix's products with a basis (component, i, j)."""
    return ufl.as_vector([ufl.inner(ufl.as_matrix(unit.tolist()), sigma) for unit in basis])


def projected(
    mesh: TaggedMesh, tables: SplitTables, sigma: Expr, degree: int, given_degree: int
) -> np.ndarray:
    """The symmetric part of a polynomial of `given_degree`, projected onto a degree. Collective."""
    own, count = min(degree, given_degree), len(tables.components)
    found = project_polynomial(mesh, as_components(tables.components, sigma), own, given_degree)
    modes = polynomials(mesh.cell, own).dim
    padded = np.zeros((mesh.num_owned, polynomials(mesh.cell, degree).dim, count))
    padded[:, :modes] = rows(found)[: mesh.num_owned].reshape(mesh.num_owned, modes, count)
    return padded


def as_matrix(mesh: TaggedMesh, basis: np.ndarray, coefficients: np.ndarray, degree: int) -> Expr:
    """The matrix with these coefficients. Collective."""
    function = from_rows(mesh, polynomials(mesh.cell, degree, (len(basis),)), coefficients)
    terms = (function[c] * ufl.as_matrix(unit.tolist()) for c, unit in enumerate(basis))
    return sum(terms, ufl.zero(mesh.dim, mesh.dim))
