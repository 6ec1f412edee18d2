"""A discrete function as one polynomial on each cell, in monomials of the reference coordinates."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem


@dataclass(frozen=True)
class Polynomials:
    """A field on the whole mesh.

    Attributes:
        corners: (cells, vertices, dim).
        exponents: (monomials, dim), of ξ − ⅓.
        coefficients: (cells, monomials, components).
    """

    corners: np.ndarray
    exponents: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, function):
        """From a DOLFINx function, of which only nodal values are read. Collective."""
        domain, degree = function.function_space.mesh, function.ufl_element().embedded_superdegree
        dim, shape = domain.topology.dim, function.ufl_shape
        broken = fem.Function(fem.functionspace(domain, ("DG", degree, shape)))
        broken.interpolate(function)
        V, owned = broken.function_space, slice(domain.topology.index_map(dim).size_local)
        values = broken.x.array.reshape(-1, int(np.prod(shape)))[V.dofmap.list[owned]]
        count = len(basix.topology(domain.basix_cell())[0])
        corners = domain.geometry.x[domain.geometry.dofmaps[0][owned, :count], :dim]
        corners, values = (np.concatenate(domain.comm.allgather(a)) for a in (corners, values))
        return cls.through(corners, degree, V.element.interpolation_points, values)

    @classmethod
    def through(cls, corners, degree, nodes, values):
        """From the values (cells, nodes, components) at reference points (nodes, dim)."""
        dim = corners.shape[2]
        exponents = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
        if corners.shape[1] == dim + 1:
            exponents = exponents[exponents.sum(axis=1) <= degree]
        vandermonde = _monomials(nodes.T, exponents)
        # An offset stays out of the solve, whose condition would multiply its rounding.
        coefficients = np.linalg.solve(vandermonde, values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        return cls(corners, exponents, coefficients)

    @classmethod
    def on_facets(cls, facets, degree, coefficients):
        """From coefficients in Basix's orthonormal polynomials on some facets. Collective."""
        comm, powers = facets.mesh.comm, itertools.product(range(degree + 1), repeat=facets.dim)
        exponents = np.array([each for each in powers if sum(each) <= degree])
        points = exponents / max(degree, 1)
        modes = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, facets.shape, degree, points
        )
        change = np.linalg.solve(_monomials(points.T, exponents), modes.T)
        change[1:, 0] = 0  # so that an offset leaves no rounding in the others
        own = facets.corners, (coefficients @ change.T)[..., None]
        corners, coefficients = (np.concatenate(comm.allgather(array)) for array in own)
        return cls(corners, exponents, coefficients)

    @cached_property
    def inverses(self):
        """∂ξ_j/∂x_i, as (cells, i, j)."""
        dim = self.corners.shape[2]
        edges = self.corners[:, 1 : dim + 1] - self.corners[:, :1]
        return np.linalg.inv(edges) if edges.shape[1] == dim else np.linalg.pinv(edges)

    def derivatives(self):
        """The coefficients of ∂/∂x_i, as (i, cells, monomials, components)."""
        powers = self.exponents
        lowered = [
            (powers[:, None] == powers - unit).all(axis=2) * powers[:, j]
            for j, unit in enumerate(np.eye(powers.shape[1]))
        ]
        by_reference = np.array([matrix @ self.coefficients for matrix in lowered])
        return np.einsum("cij,jcmk->icmk", self.inverses, by_reference)

    def at(self, cells, x):
        """The values (components, pieces, n) at points (dim, pieces, n) of some cells."""
        offsets = np.moveaxis(x, 0, 2) - self.corners[cells, :1]
        xi = np.moveaxis(offsets @ self.inverses[cells], 2, 0)
        return np.moveaxis(_monomials(xi, self.exponents) @ self.coefficients[cells], 2, 0)

    def gradients_at(self, cells, x):
        """The same for the derivatives, as (pieces, n, component, axis)."""
        values = np.moveaxis(self._gradients.at(cells, x), 0, 2)
        return values.reshape(*x.shape[1:], -1, len(x))

    @cached_property
    def _gradients(self):
        slopes = np.moveaxis(self.derivatives(), 0, 3)
        return replace(self, coefficients=slopes.reshape(*slopes.shape[:2], -1))


def _monomials(xi, exponents):
    powers = np.ones((exponents.max() + 1, *xi.shape))
    for n in range(1, len(powers)):
        powers[n] = powers[n - 1] * (xi - 1 / 3)
    values = powers[exponents[:, 0], 0]
    for axis in range(1, len(xi)):
        values *= powers[exponents[:, axis], axis]
    return np.moveaxis(values, 0, -1)
