"""The functionals whose values on test functions give lower bounds."""

import functools
from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.cell_integrals import cell_test, per_cell
from estimators.reconstruct.boundary_data import FacetMoments
from meshes.parallel import anywhere, total
from meshes.tagged import TaggedMesh
from numerics import measures, reference
from numerics.enclosures.moments import Moments
from numerics.forms import Expr, compile_form
from numerics.patches.solver import PatchProblem
from numerics.spaces import Element, from_rows, polynomials

# Patch sweeps per test function. More would gain a few per cent.
SWEEPS = 3


class Functional:
    """A linear functional on a broken space, whose data are known up to some error.

    Attributes:
        element: That of the space.
        load: Its values on each owned cell's basis.
    """

    def __init__(self, form: ufl.Form, mesh: TaggedMesh) -> None:
        self._mesh, self.element = mesh, form.arguments()[0].ufl_element()
        vector = fem.assemble_vector(compile_form(form))
        self.load = vector.array.reshape(-1, self.element.dim)[: mesh.num_owned].copy()
        self._on_cells: list[tuple[np.ndarray, Callable[[fem.Function], Expr]]] = []
        self._on_facets: list[tuple[FacetMoments, np.ndarray, np.ndarray]] = []
        self._source: Moments | None = None
        self._constant: np.ndarray | None = None

    def doubt(self, errors: np.ndarray, tested: Callable[[fem.Function], Expr]) -> None:
        """A term (datum, tested(z)) has a datum that may be off by this much in L²(T)."""
        if anywhere(self._mesh.comm, errors > 0):
            self._on_cells.append((errors, tested))

    def doubt_source(self, source: Moments) -> None:
        """A term (datum, z) has this datum. Its integral is known best, and meets z's mean."""
        self._source = source

    def doubt_constant(self, errors: np.ndarray) -> None:
        """The source may be off by a constant on each part: the sum of these over its cells."""
        self._constant = errors

    def add(self, datum: FacetMoments, traces: np.ndarray, factors: np.ndarray) -> None:
        """Add ∫ datum · trace over ξ, times a factor for each facet."""
        np.add.at(self.load, datum.facets.cells, factors[:, None] * datum.tested(traces))
        self._on_facets.append((datum, traces, np.abs(factors)))

    def at(self, z: np.ndarray) -> tuple[float, float]:
        """ℓ(z) and its uncertainty, for coefficients (owned cell, dof)."""
        comm = self._mesh.comm
        return total(comm, self.load * z), total(comm, self.doubts(z))

    def doubts(self, z: np.ndarray) -> np.ndarray:
        """Each owned cell's share of that uncertainty."""
        mesh, doubts = self._mesh, np.zeros(self._mesh.num_owned)
        for errors, tested in self._on_cells:
            field = tested(from_rows(mesh, self.element, z))
            squares = per_cell(mesh, ufl.inner(field, field) * cell_test(mesh) * measures.dx(mesh))
            doubts += errors * np.sqrt(squares)
        for (facets, _, found), traces, factors in self._on_facets:
            sizes = np.linalg.norm(traces[facets.local] @ z[facets.cells, :, None], axis=(1, 2))
            errors = found.moment_error / np.sqrt(facets.scales)
            np.add.at(doubts, facets.cells, factors * sizes * errors)
        if self._source is not None:
            volumes, modes = mesh.geometry.volumes[: mesh.num_owned], z @ _modes(self.element)
            means = modes[:, 0]
            varying = np.sqrt(volumes) * np.linalg.norm(modes[:, 1:], axis=1)
            doubts += self._source.integral_error * np.abs(means)
            doubts += self._source.moment_error * varying
            if self._constant is not None:
                doubts += self._constant * np.abs(mesh.sum_by_part(volumes * means))
        return doubts

    def maximised(self, problem: PatchProblem) -> tuple[float, fem.Function]:
        """A lower bound of ℓ(z), and that conforming z, for which ℓ(z)/‖z‖ is near its maximum."""
        z = problem.minimise(self.load, SWEEPS)
        value, doubt = self.at(z)
        return value - doubt, from_rows(self._mesh, self.element, z)


@functools.cache
def _modes(element: Element) -> np.ndarray:
    """(dof, mode): a scalar basis in orthogonal polynomials whose squares have the mean 1."""
    cell, degree = element.cell_type, element.degree
    bases = reference.values(element), reference.values(polynomials(cell, degree))
    return reference.pairing(cell, degree, *bases) / np.sqrt(basix.cell.volume(cell))
