"""From UFL densities to one number per cell, and from those to an `Estimate`."""

from collections.abc import Iterable, Mapping

import numpy as np
import ufl
from dolfinx import fem, la

from estimators.estimate import Estimate
from meshes.parallel import total
from meshes.tagged import TaggedMesh
from numerics.enclosures.enclosure import Enclosure
from numerics.forms import Expr, compile_form, integrate
from numerics.measures import data_dx, dx
from numerics.quadrature import data_degree
from numerics.spaces import cellwise, element, space


def cell_test(mesh: TaggedMesh) -> ufl.Argument:
    """The DG0 test function w. `density * w * dx` gives each cell its integral, and
    `density * avg(w) * dS` gives it half of the integral over each of its interior facets."""
    return ufl.TestFunction(space(mesh, element("DG", mesh.cell, 0)))


def per_cell(mesh: TaggedMesh, form: ufl.Form) -> np.ndarray:
    """The values of a DG0 indicator form on the owned cells. Collective."""
    if form == 0 or form.empty():
        return np.zeros(mesh.num_owned)
    vector = fem.assemble_vector(compile_form(form))
    vector.scatter_reverse(la.InsertMode.add)
    # Quadratic forms with a matrix weight can round to just below zero.
    return np.maximum(vector.array[: mesh.num_owned], 0)


def error_squares(
    mesh: TaggedMesh, density: Expr, degree: int, sources: Iterable[Enclosure]
) -> np.ndarray:
    """The integrals of an error's density on the owned cells, for a method of a degree. Collective.

    The solution has its narrow features where the source has, so they take the source's leaves.
    """
    squares = per_cell(mesh, density * cell_test(mesh) * data_dx(mesh, data_degree(degree)))
    for enclosure in sources:
        if enclosure.is_subdivided and mesh.features.singularity is None:
            own = enclosure.subdivided
            squares[enclosure.pieces.cells[own]] = enclosure.on_leaves(density)[own]
    return squares


def per_volume(
    mesh: TaggedMesh, components: Iterable[int], density: Expr, measure: ufl.Measure
) -> np.ndarray:
    """On each cell of some connected parts, its part's integral per volume; elsewhere zero."""
    means = np.zeros(len(mesh.regions))
    for component in components:
        weight = cellwise(mesh, inside := mesh.components == component)
        means[inside] = integrate(weight * density * measure) / integrate(weight * dx(mesh))
    return means


def summed(
    mesh: TaggedMesh, parts: Mapping[str, ufl.Form | np.ndarray], exponent: float = 2.0
) -> Estimate:
    """The estimate η^q = Σ_T Σ_parts, without a guarantee.

    Args:
        mesh: The mesh.
        parts: The qth power of each part, as a DG0 form or its values on the owned cells.
        exponent: q. The indicators are the square roots of each cell's share of η^q.
    """
    powers = {
        name: part if isinstance(part, np.ndarray) else per_cell(mesh, part)
        for name, part in parts.items()
    }
    shares = np.sum(list(powers.values()), axis=0)
    return Estimate(
        value=total(mesh.comm, shares) ** (1 / exponent),
        indicators=cellwise(mesh, np.sqrt(shares)),
        guaranteed=False,
        parts={name: total(mesh.comm, part) ** (1 / exponent) for name, part in powers.items()},
    )
