"""Scalar boundary data, enclosed facet by facet."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from meshes.tagged import TaggedMesh
from numerics import measures, reference
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.moments import Moments, Term, moments
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.projection import broken_raviart_thomas
from numerics.quadrature import facet_type, gauss, on_facets
from numerics.spaces import from_rows, polynomials


class FacetMoments(NamedTuple):
    """A datum's projection onto polynomials of a degree on some facets."""

    facets: Pieces
    degree: int
    moments: Moments

    @classmethod
    def of(cls, enclosure: Enclosure, degree: int) -> "FacetMoments":
        """Of the first formula."""
        return cls(enclosure.pieces, degree, moments(enclosure, [[Term(0)]], degree))

    @classmethod
    def exactly(cls, facets: Pieces, degree: int, coefficients: np.ndarray) -> "FacetMoments":
        """Of polynomials (facet, mode) of at most that degree."""
        padded = with_degree(facets, coefficients, degree)[..., None]
        return cls(facets, degree, Moments(padded, *np.zeros((4, len(facets)))))

    @property
    def polynomials(self) -> np.ndarray:
        """The projection as (facet, mode)."""
        return self.moments.coefficients[..., 0]

    def component(self, index: int) -> "FacetMoments":
        """Of a vector. The errors stay those of all components."""
        own = self.moments.coefficients[..., index : index + 1]
        return self._replace(moments=self.moments._replace(coefficients=own))

    def tested(self, traces: np.ndarray) -> np.ndarray:
        """∫ datum · trace over ξ as (facet, dof), for a table of traces like `value_traces`."""
        return np.einsum("fm,fmi->fi", self.polynomials, traces[self.facets.local])


def with_degree(facets: Pieces, coefficients: np.ndarray, degree: int) -> np.ndarray:
    """Polynomials (facet, mode) projected onto, or embedded in, those of a degree."""
    count = polynomials(facets.shape, degree).dim
    return np.pad(coefficients, ((0, 0), (0, count)))[:, :count]


def trace_on(facets: Pieces, function: fem.Function, degree: int) -> np.ndarray:
    """A Lagrange or broken function of at most a degree, as (facet, mode, component)."""
    dofmap = function.function_space.dofmap
    table = value_traces(facets.mesh.cell, degree, reference.values(function.ufl_element()))
    coefficients = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[facets.cells]]
    return table[facets.local] @ coefficients


def outflow_on(facets: Pieces, traces: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """q·n as (facet, mode), from `normal_traces` and q's coefficients (owned cell, dof)."""
    pulled_back = np.einsum("fmi,fi->fm", traces[facets.local], coefficients[facets.cells])
    return (facets.mesh.geometry.signs[facets.cells] / facets.scales)[:, None] * pulled_back


def as_normal_flux(mesh: TaggedMesh, data: Sequence[FacetMoments], degree: int) -> Expr:
    """ν·n for a field ν in `broken_raviart_thomas` that holds the data's projections. Collective.

    Unlike a scalar function, it has independent values on the facets of one cell.
    """
    element = broken_raviart_thomas(mesh.cell, degree)
    table = normal_traces(mesh.cell, degree, reference.values(element))
    coefficients = np.zeros((mesh.num_owned, element.dim))
    for datum in data:
        # The normal traces of the basis are orthonormal over ξ.
        cells = datum.facets.cells
        scales = mesh.geometry.signs[cells] * datum.facets.scales
        np.add.at(coefficients, cells, scales[:, None] * datum.tested(table))
    return ufl.dot(from_rows(mesh, element, coefficients), measures.normal(mesh))


def value_traces(cell: basix.CellType, degree: int, fields: reference.Fields) -> np.ndarray:
    """(facet, mode, field): scalar fields in the orthonormal polynomials of each facet."""
    return _traces(cell, degree, fields)[..., 0]


def normal_traces(cell: basix.CellType, degree: int, fields: reference.Fields) -> np.ndarray:
    """The same for the flux q·n dS/dξ, which the Piola map keeps up to the sign of det J."""
    corners = basix.geometry(cell)[basix.topology(cell)[-2]]
    axes = corners[:, 1:] - corners[:, :1]
    scales = np.sqrt(np.linalg.det(axes @ axes.mT))
    normals = scales[:, None] * basix.cell.facet_outward_normals(cell)
    return np.einsum("fmic,fc->fmi", _traces(cell, degree, fields), normals)


def _traces(cell: basix.CellType, degree: int, fields: reference.Fields) -> np.ndarray:
    points, weights = gauss(facet_type(cell), 2 * degree)
    modes = reference.values(polynomials(facet_type(cell), degree))(points)[..., 0]
    values = np.array([fields(X) for X in on_facets(cell, points)])
    return np.einsum("q,qm,fqic->fmic", weights, modes, values)
