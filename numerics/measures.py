"""The one source of measures, and of a mesh's geometry as UFL. `TaggedMesh.geometry` has arrays.

Ruff refuses UFL's own measures and geometric quantities elsewhere in the source. On a curved
mesh, integrands, x and the normal are those of the curved cells, unless it is seen pulled back.
Sizes and Jacobians are always those of the straight cells.
"""

from collections.abc import Iterable

import ufl
from dolfinx import fem

from meshes.tagged import TaggedMesh
from numerics import pullback
from numerics.forms import CURVED_DEGREE, Expr, measure_on
from numerics.quadrature import composite, data_rules, facet_type
from numerics.spaces import cellwise


def dx(mesh: TaggedMesh, degree: int | None = None, curved: int | None = None) -> ufl.Measure:
    """The cells. Without a degree, the rule is exact for polynomial integrands.

    Where the integrand has a branch for curved cells, that gets the degree `curved`, by default
    as many more as their order.
    """
    on_curved = {CURVED_DEGREE: curved} if mesh.curving and curved else {}
    return _on(mesh, ufl.dx(mesh.domain, metadata=_of_degree(degree) | on_curved))


def dS(mesh: TaggedMesh, degree: int | None = None) -> ufl.Measure:
    """The interior facets."""
    return _on(mesh, ufl.dS(mesh.domain, metadata=_of_degree(degree)))


def ds(mesh: TaggedMesh, tags: Iterable[int], degree: int | None = None) -> ufl.Measure:
    """The boundary facets with one of the tags."""
    return _on(mesh, measure_on(mesh.domain, "ds", mesh.facets(tags), _of_degree(degree)))


def data_dx(mesh: TaggedMesh, degree: int) -> ufl.measure.MeasureSum:
    """The cells, for integrands with formulas; see `data_rules`."""
    ordinary, coarse_or_singular = (
        _on(mesh, measure_on(mesh.domain, "dx", cells[cells < mesh.num_owned], rule.metadata()))
        for cells, rule in data_rules(mesh, degree)
    )
    return ordinary + coarse_or_singular


def data_ds(mesh: TaggedMesh, tags: Iterable[int], degree: int) -> ufl.Measure:
    """Tagged boundary facets with a composite rule, for integrands with formulas."""
    rule = composite(facet_type(mesh.cell), degree, 40 * (mesh.dim - 1) ** 2)
    return _on(mesh, measure_on(mesh.domain, "ds", mesh.facets(tags), rule.metadata()))


def normal(mesh: TaggedMesh) -> Expr:
    """The outward unit normal of a facet, seen from one of its cells."""
    return ufl.FacetNormal(mesh.domain)


def reference_normal(mesh: TaggedMesh) -> Expr:
    """That of the reference cell, which tells the facets of a cell apart."""
    return ufl.classes.ReferenceNormal(mesh.domain)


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


def _on(mesh: TaggedMesh, measure: ufl.Measure) -> ufl.Measure:
    return measure if mesh.curving is None or mesh.is_pulled_back else _Curved(mesh, measure)


class _Curved(ufl.Measure):
    """A measure that pulls its integrands back."""

    def __init__(self, mesh: TaggedMesh, measure: ufl.Measure) -> None:
        kind, number = measure.integral_type(), measure.subdomain_id()
        super().__init__(kind, mesh.domain, number, measure.metadata(), measure.subdomain_data())
        self._mesh = mesh

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        if self.integral_type() == "cell":
            return super().__rmul__(pullback.density(self._mesh, integrand))
        side = "+" if self.integral_type() == "interior_facet" else None
        return super().__rmul__(pullback.facet_density(self._mesh, integrand, side))


def _of_degree(degree: int | None) -> dict[str, int]:
    return {} if degree is None else {"quadrature_degree": degree}
