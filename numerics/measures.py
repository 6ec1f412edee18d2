"""The one source of measures, and of a mesh's geometry as UFL. `TaggedMesh.geometry` has arrays.

Ruff refuses UFL's own measures and geometric quantities elsewhere in the source.
"""

from collections.abc import Iterable

import ufl
from dolfinx import fem

from meshes.tagged import TaggedMesh
from numerics.forms import Expr, measure_on
from numerics.quadrature import composite, data_rules, facet_type
from numerics.spaces import cellwise


def dx(mesh: TaggedMesh, degree: int | None = None) -> ufl.Measure:
    """The cells. Without a degree, the rule is exact for polynomial integrands."""
    return ufl.dx(mesh.domain, metadata=_of_degree(degree))


def dS(mesh: TaggedMesh, degree: int | None = None) -> ufl.Measure:
    """The interior facets."""
    return ufl.dS(mesh.domain, metadata=_of_degree(degree))


def ds(mesh: TaggedMesh, tags: Iterable[int], degree: int | None = None) -> ufl.Measure:
    """The boundary facets with one of the tags."""
    return measure_on(mesh.domain, "ds", mesh.facets(tags), _of_degree(degree))


def data_dx(mesh: TaggedMesh, degree: int) -> ufl.measure.MeasureSum:
    """The cells, for integrands with formulas; see `data_rules`."""
    ordinary, coarse_or_singular = (
        measure_on(mesh.domain, "dx", cells[cells < mesh.num_owned], rule.metadata())
        for cells, rule in data_rules(mesh, degree)
    )
    return ordinary + coarse_or_singular


def data_ds(mesh: TaggedMesh, tags: Iterable[int], degree: int) -> ufl.Measure:
    """Tagged boundary facets with a composite rule, for integrands with formulas."""
    rule = composite(facet_type(mesh.cell), degree, 40 * (mesh.dim - 1) ** 2)
    return measure_on(mesh.domain, "ds", mesh.facets(tags), rule.metadata())


def normal(mesh: TaggedMesh) -> Expr:
    """The outward unit normal of a facet, seen from one of its cells."""
    return ufl.FacetNormal(mesh.domain)


def normal_at(x: ufl.SpatialCoordinate) -> Expr:
    """`normal`, for a formula that is given only the position."""
    return ufl.FacetNormal(ufl.domain.extract_unique_domain(x))


def has_normal(expression: Expr) -> bool:
    """Whether an expression depends on the normal."""
    return bool(ufl.algorithms.analysis.extract_type(expression, ufl.FacetNormal))


def jacobian(mesh: TaggedMesh) -> Expr:
    """J, the derivative of the map from the reference cell."""
    return ufl.Jacobian(mesh.domain)


def diameter(mesh: TaggedMesh) -> fem.Function:
    """h_T as a DG0 function."""
    return mesh.memo("diameter", lambda: cellwise(mesh, mesh.geometry.diameters))


def volume(mesh: TaggedMesh) -> Expr:
    """|T|, on simplices."""
    return ufl.CellVolume(mesh.domain)


def facet_jacobian(mesh: TaggedMesh) -> Expr:
    """|F| divided by the size of the reference facet."""
    return abs(ufl.classes.FacetJacobianDeterminant(mesh.domain))


def facet_area(mesh: TaggedMesh) -> Expr:
    """|F|. UFL's own does not serve rectangles."""
    return facet_jacobian(mesh) / (mesh.dim - 1)


def facet_diameter(mesh: TaggedMesh) -> Expr:
    """h_F. Restrict it to either side on interior facets."""
    return facet_area(mesh) if mesh.dim == 2 else ufl.MaxFacetEdgeLength(mesh.domain)


def centroid(x: ufl.SpatialCoordinate) -> Expr:
    """The centroid of the current cell."""
    vertices = ufl.classes.CellVertices(ufl.domain.extract_unique_domain(x))
    count, dim = vertices.ufl_shape
    return ufl.as_vector([sum(vertices[v, i] for v in range(count)) / count for i in range(dim)])


def _of_degree(degree: int | None) -> dict[str, int]:
    return {} if degree is None else {"quadrature_degree": degree}
