"""Elements on the reference cell: their values, and the matrices between them."""

import functools
from collections.abc import Callable

import basix
import numpy as np

from numerics.quadrature import gauss
from numerics.spaces import Element, element

# A set of fields as a function from reference points to values (points, fields, components).
type Fields = Callable[[np.ndarray], np.ndarray]


def lagrange(cell: basix.CellType, degree: int, *, broken: bool = False) -> Element:
    """The nodal element, continuous or with the same basis on each cell alone."""
    return element("P", cell, degree, basix.LagrangeVariant.gll_warped, discontinuous=broken)


def stream_element(cell: basix.CellType, degree: int, *, broken: bool = False) -> Element:
    """The element whose curls are the divergence-free fields of a degree: Lagrange or Nédélec."""
    if cell != basix.CellType.tetrahedron:
        return lagrange(cell, degree + 1, broken=broken)
    return element("N1curl", cell, degree + 1, basix.LagrangeVariant.legendre, discontinuous=broken)


def values(of: Element) -> Fields:
    """The basis functions."""
    return lambda points: of.basix_element.tabulate(0, points)[0]


def gradients(of: Element) -> Fields:
    """The gradients of scalar basis functions."""
    return lambda points: np.moveaxis(of.basix_element.tabulate(1, points)[1:, :, :, 0], 0, 2)


def divergences(of: Element) -> Fields:
    """The divergences of vector basis functions."""
    return lambda points: np.einsum("ipfi->pf", of.basix_element.tabulate(1, points)[1:])[..., None]


def curls(of: Element) -> Fields:
    """The curls of the basis functions of a stream element."""

    def tabulate(points: np.ndarray) -> np.ndarray:
        d = of.basix_element.tabulate(1, points)[1:]
        if len(d) == 2:
            return np.concatenate([d[1], -d[0]], axis=2)
        return np.stack([d[i, ..., j] - d[j, ..., i] for i, j in ((1, 2), (2, 0), (0, 1))], axis=2)

    return tabulate


def vectors(of: Element) -> Fields:
    """Each scalar basis function times each unit vector, in the order of a blocked element."""
    return lambda points: np.kron(values(of)(points), np.eye(points.shape[1]))


def times_hat(cell: basix.CellType, vertex: int, fields: Fields) -> Fields:
    """The fields times the hat function of a vertex."""
    return lambda points: values(lagrange(cell, 1))(points)[:, vertex, None] * fields(points)


def interpolation(target: Element, fields: Fields) -> np.ndarray:
    """The matrix whose columns are the fields' coefficients in an element."""
    found = fields(target.basix_element.points)  # (point, field, component)
    by_component = found.transpose(2, 0, 1).reshape(-1, found.shape[1])
    return target.basix_element.interpolation_matrix @ by_component


def pairing(cell: basix.CellType, degree: int, left: Fields, right: Fields) -> np.ndarray:
    """∫ left_i · right_j over the reference cell, for fields up to a degree."""
    points, weights = gauss(cell, 2 * degree)
    return np.tensordot(weights[:, None, None] * left(points), right(points), ((0, 2), (0, 2)))


def tensors(cell: basix.CellType, degree: int, fields: Fields) -> np.ndarray:
    """The R_k with ∫ W φ_i · φ_j = Σ_k w_k R_k, for the upper triangle w of a symmetric W."""
    points, weights = gauss(cell, 2 * degree)
    found = np.sqrt(weights)[:, None, None] * fields(points)
    products = [
        found[..., i].T @ found[..., j] * (1 if i < j else 0.5)
        for i, j in zip(*np.triu_indices(found.shape[2]), strict=True)
    ]
    return np.array([product + product.T for product in products])


@functools.cache
def facets_through(cell: basix.CellType) -> np.ndarray:
    """For each vertex, edge and, in 3D, face of a cell: the bits of the facets that contain it."""
    topology = basix.topology(cell)
    return np.array(
        [
            sum(1 << f for f, facet in enumerate(topology[-2]) if set(entity) <= set(facet))
            for entities in topology[:-1]
            for entity in entities
        ],
        np.uint8,
    )
