"""The loads and the prescribed values of a vector problem, enclosed. All is collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.checks import is_cellwise_constant

from estimators.approximations.boundary import (
    boundary_degree,
    enclosed,
    pulled_back,
    require_finite,
)
from estimators.approximations.data import ProblemData
from estimators.reconstruct.boundary_data import FacetMoments, as_normal_flux
from estimators.reconstruct.lifting import Rays, dirichlet_formulas
from estimators.reconstruct.stress.cells import Forces
from meshes.parallel import largest
from numerics import measures, pullback
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Moments, Term, moments
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.quadrature import curved_degree, data_degree, facet_type, spare_degrees
from numerics.spaces import from_rows, polynomials
from problems.conditions import Condition, Dirichlet, tags_of

# An uncertain force counts with a long lever, so strips are thinner where the budget allows it.
_THINNESS = {1: 1.0, 2: 0.03, 3: 1.0}


class Sizes(NamedTuple):
    """Norms of densities over the reference cell and its facets: (owned cell), (cell, facet)."""

    cells: np.ndarray
    facets: np.ndarray


class ProjectedLoad(NamedTuple):
    """f and g on the straight cells, as polynomials of one degree.

    Attributes:
        forces: Their projections by the rule.
        errors: How far those may be from the true projections.
        resultants: Bounds of the work of that difference on an affine v with |v| ≤ 1, by cell.
        remainders: How far f and g are from them by the rule.
        remainder_errors: What the true distances from any such polynomials may add.
    """

    forces: Forces
    errors: Sizes
    resultants: np.ndarray
    remainders: Sizes
    remainder_errors: Sizes

    def zeroed(self) -> "ProjectedLoad":
        """No load at all."""
        none = Sizes(*map(np.zeros_like, self.errors))
        return ProjectedLoad(
            Forces(*map(np.zeros_like, self.forces)), none, 0 * none.cells, none, none
        )


class _Datum(NamedTuple):
    """Some components of a vector, in an enclosure."""

    enclosure: Enclosure
    components: Sequence[int]
    is_uniform: bool

    def projected(self, degree: int, key: str) -> Moments:
        """As (piece, mode, axis), with zeros for the other components."""
        pieces = self.enclosure.pieces
        terms = [[Term(i)] * (i in self.components) for i in range(pieces.mesh.dim)]
        found = moments(self.enclosure, terms, 0 if self.is_uniform else degree)
        require_finite(key, pieces.mesh, pieces.cells, found)
        if not self.is_uniform:
            return found
        higher = polynomials(pieces.shape, degree).dim - 1
        padded = np.pad(found.coefficients, [(0, 0), (0, higher), (0, 0)])
        return Moments(padded, *np.zeros((4, len(pieces))))

    def resultant_errors(self) -> np.ndarray:
        """Σ 2 E_(N−1) |S| over the sets S in each owned cell."""
        pieces, errors = self.enclosure.pieces, np.zeros(len(self.enclosure.pieces))
        for block in () if self.is_uniform else self.enclosure.blocks(with_values=False):
            distances = np.linalg.norm(block.error(list(self.components), block.degree - 1), axis=1)
            np.add.at(errors, block.pieces, 2 * distances * block.weights.sum(axis=-1))
        return pieces.by_cell(errors * pieces.scales)


class VectorLoads:
    """f, g and u_D, pulled back to the straight cells.

    Methods integrate the projections exactly, so they and the patches see the same load.
    """

    def __init__(self, data: ProblemData) -> None:
        self._data, self._mesh = data, data.mesh.pulled_back
        self._projections: dict[int, tuple[Moments, list[FacetMoments]]] = {}
        self._rays: list[list[Rays]] = []

    def source(self, degree: int) -> Moments:
        """det F · f projected, on the owned cells."""
        return self._projected(degree)[0]

    @property
    def source_enclosures(self) -> list[Enclosure]:
        return [datum.enclosure for datum in self._source]

    def work(self, v: Expr, degree: int) -> ufl.Form:
        """(f, v) + (g, v)_Γ_N, for a v of at most this degree."""
        mesh, (source, tractions) = self._mesh, self._projected(degree)
        f = from_rows(mesh, polynomials(mesh.cell, degree, (mesh.dim,)), source.coefficients)
        form = ufl.dot(f, v) * measures.dx(mesh)
        if not tractions:
            return form
        g = [
            as_normal_flux(mesh, [t.component(i) for t in tractions], degree)
            for i in range(mesh.dim)
        ]
        loaded = tags_of([condition for condition in self._data.neumann if not condition.is_zero])
        return form + ufl.dot(ufl.as_vector(g), v) * measures.ds(mesh, loaded)

    def projected(self, degree: int) -> ProjectedLoad:
        """f and g at a degree."""
        mesh, (source, tractions) = self._mesh, self._projected(degree)
        scales = mesh.geometry.scales[: mesh.num_owned]
        modes, sides = (
            polynomials(facet_type(mesh.cell), degree).dim,
            (mesh.num_owned, mesh.dim + 1),
        )
        forces = Forces(
            scales[:, None, None] * source.coefficients, np.zeros((*sides, modes, mesh.dim))
        )
        for facets, _, found in tractions:
            forces.facets[facets.cells, facets.local] = (
                facets.scales[:, None, None] * found.coefficients
            )

        def sizes(norm_of: Callable[[Moments], np.ndarray]) -> Sizes:
            on_facets = np.zeros(sides)
            for facets, _, found in tractions:
                on_facets[facets.cells, facets.local] = np.sqrt(facets.scales) * norm_of(found)
            return Sizes(np.sqrt(scales) * norm_of(source), on_facets)

        return ProjectedLoad(
            forces=forces,
            errors=sizes(lambda found: found.moment_error),
            resultants=np.sum([d.resultant_errors() for d in (*self._source, *self._neumann)], 0),
            remainders=sizes(lambda found: found.remainder),
            remainder_errors=sizes(lambda found: found.norm_error),
        )

    @property
    def has_varying_supports(self) -> bool:
        """Whether some u_D is a formula."""
        return any(map(_varies, self._data.dirichlet))

    def prescribed(self, degree: int) -> list[tuple[Dirichlet, FacetMoments]]:
        """Those u_D, projected."""
        return [
            (
                condition,
                FacetMoments(own.enclosure.pieces, degree, own.projected(degree, "dirichlet")),
            )
            for condition, own in self._dirichlet
        ]

    def rays(self, potential: fem.Function) -> list[list[Rays]]:
        """For each component, its data for `lifting_norms`. A potential tells what is small."""
        mesh, degree = self._mesh, boundary_degree(self._mesh, self._data.degree + 2)
        size = largest(mesh.comm, np.abs(potential.x.array))
        for axis in range(len(self._rays), mesh.dim):
            scalars = [
                replace(c, value=c.value[axis] if _varies(c) else fem.Constant(mesh.domain, 0.0))
                for c in self._data.dirichlet
                if axis in c.components
            ]
            found = dirichlet_formulas(mesh, pulled_back(mesh, scalars), size)
            self._rays.append([Rays(self._data.enclose(own, degree), m) for own, m in found])
        return self._rays

    def _projected(self, degree: int) -> tuple[Moments, list[FacetMoments]]:
        if degree not in self._projections:
            (pieces, source), *others = (
                (datum.enclosure.pieces, datum.projected(degree, "source"))
                for datum in self._source
            )
            source = source.by_cell(pieces)
            for pieces, own in others:
                source = source.with_cells(pieces, own)
            tractions = [
                FacetMoments(datum.enclosure.pieces, degree, datum.projected(degree, "neumann"))
                for datum in self._neumann
            ]
            self._projections[degree] = source, tractions
        return self._projections[degree]

    @cached_property
    def _source(self) -> list[_Datum]:
        mesh, p, found = self._mesh, self._data.degree, []
        f = self._data.problem.load(mesh)
        for cells in Pieces.of_cells(mesh).by_shape():
            formulas = Formulas(cells)
            role = Role("'source'", method_degree=p, thinness=_THINNESS[mesh.dim])
            formulas.add_pulled_back(f, pullback.density, role)
            is_uniform = is_cellwise_constant(f) and not cells.may_be_curved
            degree = data_degree(p) + spare_degrees(mesh) if not is_uniform else 0
            if cells.may_be_curved:
                degree = max(degree, curved_degree(mesh, p))
            found.append(_Datum(self._data.enclose(formulas, degree), range(mesh.dim), is_uniform))
        return found

    @cached_property
    def _neumann(self) -> list[_Datum]:
        return self._on_boundary([g for g in self._data.neumann if not g.is_zero])

    @cached_property
    def _dirichlet(self) -> list[tuple[Dirichlet, _Datum]]:
        varying = list(filter(_varies, self._data.dirichlet))
        return list(zip(varying, self._on_boundary(varying), strict=True))

    def _on_boundary(self, conditions: Sequence[Condition]) -> list[_Datum]:
        mesh, data = self._mesh, self._data
        enclosures = enclosed(
            mesh, pulled_back(mesh, conditions), data.degree, data.enclose, _THINNESS[mesh.dim - 1]
        )
        return [
            _Datum(enclosure, c.components, mesh.curving is None and is_cellwise_constant(c.value))
            for c, enclosure in zip(conditions, enclosures, strict=True)
        ]


def _varies(condition: Dirichlet) -> bool:
    return not isinstance(condition.value, fem.Constant)
