"""Carstensen and Funken's problems on vertex patches, solved in P4. Section 6.5.

    (φ_z κ⁻¹∇w_z, ∇v) = Res(φ_z v) for all v on the patch,   μ² = Σ_z ‖(φ_z/κ)^½ ∇w_z‖².

With any P1 potential and δ from `Misfit`, Res(ψ) = Σ_T ∮_∂T (potential − u_CR + δ) dψ.
"""

import functools

import numpy as np

from estimators.bounds.crouzeix_raviart.boundary import POINTS, TANGENTS, WEIGHTS, Misfit
from estimators.bounds.crouzeix_raviart.companion import averaged
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import P1, TRIANGLE
from numerics import reference
from numerics.nodal import Nodes
from numerics.patches.solver import PatchProblem
from numerics.patches.space import PatchSpace
from numerics.patches.weights import gradient_weights

_DEGREE = 4
_COUNTER_CLOCKWISE = np.array([1, -1, 1])


def localised_squares(setting: Setting) -> np.ndarray:
    """Each cell's part of μ², with the energy of a patch split evenly among its cells."""
    mesh, v = setting.mesh, averaged(setting, P1)
    misfit = Misfit.of(v)
    of_hats, of_points = _loads()
    loads = np.tensordot(v.mismatch[:, :3], of_hats, 1)  # (cell, vertex z, dof)
    for edge, table in enumerate(of_points):
        mine = misfit.edges == edge
        loads[misfit.cells[mine]] += np.tensordot(misfit.values[mine], table, 1)
    loads *= setting.orientations[:, None, None]

    weights = gradient_weights(mesh, 1 / setting.kappa)
    no_fixed_facets = np.zeros(mesh.num_owned, np.uint8)
    w = PatchProblem(mesh, _patch_space(), weights, no_fixed_facets).solve(loads, separate=True)
    vertices = Nodes.of(mesh, P1.layout)
    energies = vertices.average(np.einsum("cvi,cvi->cv", loads, w), np.ones(mesh.num_owned))
    return np.maximum(energies, 0)[vertices.of_cells].sum(axis=1)


@functools.cache
def _patch_space() -> PatchSpace:
    lagrange, hats = reference.lagrange(TRIANGLE, _DEGREE), reference.values(P1.layout)

    def weighted(vertex: int) -> reference.Fields:
        return lambda X: np.sqrt(hats(X)[:, vertex, None]) * reference.gradients(lagrange)(X)

    tensors = [reference.tensors(TRIANGLE, _DEGREE, weighted(vertex)) for vertex in range(3)]
    return PatchSpace(lagrange, np.array(tensors), free_boundary=True, seminorm=True)


@functools.cache
def _loads() -> tuple[np.ndarray, np.ndarray]:
    """∮ g d(φ_z v) as (…, z, v): for each hat function g, and for g's values at (edge, point)."""
    hats, basis = (
        np.array([element.basix_element.tabulate(1, on_edge)[..., 0] for on_edge in POINTS])
        for element in (P1.layout, _patch_space().element)
    )
    products = np.einsum("ed,edqz,eqv->eqzv", TANGENTS, hats[:, 1:], basis[:, 0])
    products += np.einsum("ed,eqz,edqv->eqzv", TANGENTS, hats[:, 0], basis[:, 1:])
    products *= np.outer(_COUNTER_CLOCKWISE, WEIGHTS)[..., None, None]
    return np.einsum("eqg,eqzv->gzv", hats[:, 0], products), products
