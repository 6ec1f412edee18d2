"""The value of a quantity for the discrete solution, and where to refine for it. No proof."""

from dataclasses import dataclass

import numpy as np
import ufl

from estimators.cell_integrals import cell_test
from estimators.estimate import Approximation
from estimators.quantities.sampling import Interpolant
from estimators.quantities.scalars import Scalar
from meshes.parallel import total
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.facets import moments, squared
from numerics.forms import Expr, integrate
from numerics.quadrature import data_degree
from problems.fields import is_constant, on_mesh
from problems.quantities import Quantity


@dataclass(frozen=True, kw_only=True)
class PlainValue:
    """A quantity of the discrete solution.

    Attributes:
        value: The number.
        scale: What it would be for a constant field with the same root mean square.
        influence: A guess at how much each owned cell's error counts for it, up to a factor.
        cells: For an integral or a mean, the number of cells or facets that it is taken over.
        place: For a point value or an extremum, where it is taken.
        cell_size: The size of the cells there.
    """

    value: float
    scale: float
    influence: np.ndarray
    cells: int | None = None
    place: np.ndarray | None = None
    cell_size: float | None = None


def plain_value(approximation: Approximation, scalar: Scalar, quantity: Quantity) -> PlainValue:
    """Evaluate a quantity of a scalar field. Collective."""
    mesh, degree = approximation.mesh.physical, approximation.degree
    volume = total(mesh.comm, mesh.volumes[: mesh.num_owned])
    square = integrate(squared(scalar.field) * measures.dx(mesh, 2 * degree))
    size = float(np.sqrt(abs(square) / volume))
    cells, facets = _pieces(mesh, quantity)

    if quantity.reduction in ("integral", "mean"):
        weight, dx = on_mesh(quantity.weight, mesh), _measure(mesh, quantity, degree)
        inside = np.bincount(cells, minlength=mesh.num_owned) > 0
        if scalar.total and isinstance(quantity.weight, int | float):
            value = quantity.weight * scalar.total(quantity.boundary, *scalar.component)
        else:
            value = _integral(mesh, weight * scalar.for_forms(mesh), dx, inside)
        mass = _integral(mesh, abs(weight), dx, inside)
        divisor = mass if quantity.reduction == "mean" else 1.0
        return PlainValue(
            value=value / divisor,
            scale=size * mass / divisor,
            influence=inside.astype(float),
            cells=mesh.comm.allreduce(len(cells)),
        )

    # Two degrees more serve fields that are no polynomials, such as the von Mises stress.
    interpolant = Interpolant(mesh, scalar, degree + 2)
    if quantity.point is not None:
        sample = interpolant.at(np.array(quantity.point[: mesh.dim]))
    else:
        sample = interpolant.extremum(1 if quantity.reduction == "maximum" else -1, cells, facets)
    return PlainValue(
        value=sample.value,
        scale=size,
        influence=_influence(mesh, sample.place, degree, derivatives=int(not scalar.is_solution)),
        place=sample.place,
        cell_size=sample.cell_size,
    )


def distances(mesh: TaggedMesh, place: np.ndarray) -> np.ndarray:
    """From the centre of each owned cell to a place, in diameters of that cell."""
    owned = slice(mesh.num_owned)
    offsets = mesh.vertices(np.arange(mesh.num_owned)).mean(axis=1) - place
    return np.linalg.norm(offsets, axis=1) / mesh.geometry.diameters[owned]


def _influence(mesh: TaggedMesh, place: np.ndarray, degree: int, derivatives: int) -> np.ndarray:
    """The local error of a Green's function G, or of a derivative of it, in the energy norm.

    That is h^(p + n/2) |D^(p+1) G|, with |D^(p+1) G| ~ (r + h)^−(n − 1 + p + derivatives).
    """
    h = mesh.geometry.diameters[: mesh.num_owned] / mesh.extent
    decay = mesh.dim - 1 + derivatives
    return h ** (mesh.dim / 2 - decay) / (1 + distances(mesh, place)) ** (decay + degree)


def _pieces(mesh: TaggedMesh, quantity: Quantity) -> tuple[np.ndarray, np.ndarray | None]:
    """The owned cells of a quantity's group; for a boundary, with the facet of each."""
    if quantity.boundary:
        cells, facets = mesh.facets(quantity.boundary).T
        return cells, facets
    return np.flatnonzero(np.isin(mesh.regions[: mesh.num_owned], quantity.regions)), None


def _measure(mesh: TaggedMesh, quantity: Quantity, degree: int) -> ufl.Measure:
    if is_constant(quantity.weight):
        if quantity.boundary:
            return measures.ds(mesh, quantity.boundary, 2 * degree + 2)
        return measures.dx(mesh, 2 * degree + 2)
    if quantity.boundary:
        return measures.data_ds(mesh, quantity.boundary, data_degree(degree))
    return measures.data_dx(mesh, data_degree(degree))


def _integral(mesh: TaggedMesh, density: Expr, dx: ufl.Measure, inside: np.ndarray) -> float:
    """Cell by cell, since a weight need have no value outside its region."""
    by_cell = moments(density * cell_test(mesh) * dx).x.array[: mesh.num_owned]
    return total(mesh.comm, by_cell[inside])
