"""How much each patch can overestimate. Ern and Vohralík (2015), Lemma 3.23.

A patch's mismatch m_a bounds a local residual from above. Its projection onto gradients (for the
flux) or onto curls (for the potential) bounds the same residual from below. The ratio of the two
norms is at least 1, and times the patch's Poincaré factor it bounds ‖m_a‖ / (error on the patch).
"""

import numpy as np
from dolfinx import fem

from estimators.approximations.diffusion import DiffusionApproximation, Kind
from estimators.bounds.diffusion.reconstructions import equilibrated_flux, potential_patches
from meshes.parallel import local_size, shared_sum
from numerics import reference
from numerics.patches.solver import PatchProblem
from numerics.patches.space import potential_space, stream_space
from numerics.patches.weights import energies, facet_bits, flux_weights, gradient_weights
from numerics.spaces import cellwise
from problems.conditions import tags_of


def overestimation(approximation: DiffusionApproximation) -> dict[str, fem.Function]:
    """For each reconstruction that the method needs: the largest ratio at each cell's vertices."""
    mesh, data, p = approximation.mesh, approximation.data, approximation.degree
    degree = p + 3 - mesh.dim
    of_gradients, of_fluxes = (
        gradient_weights(mesh, data.coefficients.K_cells),
        flux_weights(mesh, data.coefficients.K_cells),
    )
    ratios = {}
    if approximation.kind is not Kind.MIXED:
        flux = equilibrated_flux(approximation).patches
        dual = potential_space(mesh.cell, degree + 1, mass=False, free_boundary=True)
        ratios["flux_overestimation"] = _ratios(
            approximation,
            flux.mismatches(),
            (of_fluxes, reference.values(flux.tables.element)),
            PatchProblem(mesh, dual, of_gradients, facet_bits(mesh, tags_of(data.dirichlet))),
            reference.gradients(dual.element),
        )
    if approximation.kind is not Kind.CONFORMING:
        potential = potential_patches(approximation)
        dual = stream_space(mesh.cell, degree, free_boundary=True)
        ratios["potential_overestimation"] = _ratios(
            approximation,
            potential.mismatches(),
            (of_gradients, reference.gradients(potential.problem.space.element)),
            PatchProblem(mesh, dual, of_fluxes, facet_bits(mesh, data.natural_tags)),
            reference.curls(dual.element),
        )
    return ratios


def _ratios(
    approximation: DiffusionApproximation,
    mismatches: np.ndarray,
    norm: tuple[np.ndarray, reference.Fields],
    dual: PatchProblem,
    dual_fields: reference.Fields,
) -> fem.Function:
    mesh, (weights, fields), degree = dual.mesh, norm, approximation.degree + 2
    tensors = reference.tensors(mesh.cell, degree, fields)
    upper = np.column_stack([energies(weights, tensors, m) for m in mismatches.swapaxes(0, 1)])
    # The product of a flux and a gradient depends on the cell only through its orientation.
    signs = mesh.geometry.signs[: mesh.num_owned, None, None]
    loads = signs * (mismatches @ reference.pairing(mesh.cell, degree, fields, dual_fields))
    lower = np.sum(loads * dual.solve(loads, separate=True), axis=2)

    vertices, vertex_map = mesh.entities(0)[: mesh.num_owned], mesh.index_map(0)
    sums = np.zeros((local_size(vertex_map), 2))
    np.add.at(sums, vertices, np.stack([upper, lower], axis=2))
    upper, lower = shared_sum(vertex_map, sums).T
    # A patch with nothing but rounding to estimate overestimates nothing.
    counts = (upper > approximation.rounding_level() ** 2) & (lower > 0)
    ratios = np.sqrt(np.divide(upper, lower, out=np.ones_like(upper), where=counts))
    return cellwise(mesh, ratios[vertices].max(axis=1))
