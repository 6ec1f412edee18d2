"""The linear maps of the flux reconstruction on the reference cell.

Under the Piola map, divergence, curl and facet fluxes do not depend on a cell's shape, so these
matrices serve every cell. They act on rows of coefficients: `coefficients @ matrix`.
"""

import functools

import basix
import numpy as np

from numerics import reference
from numerics.patches.space import PatchSpace, divergence_space, stream_space
from numerics.projection import broken_raviart_thomas
from numerics.reference import Fields, divergences, interpolation, times_hat, values
from numerics.spaces import polynomials


class FluxTables:
    """Maps from a cell's data to a flux in RT_degree.

    The data are the discrete flux τ and the load r, pulled back and in the bases of
    `polynomials`; the flows through the facets; and on Neumann cells an RT field ν with the
    normal flux. Divergences are in the basis of `polynomials` too. An index a runs over vertices.

    Args:
        cell: The reference cell.
        degree: The degree of the reconstruction.
        load_degree: The degree of r, ν and div σ_h; at most `degree`.
        flux_degree: The degree of τ.
    """

    def __init__(
        self, cell: basix.CellType, degree: int, load_degree: int, flux_degree: int
    ) -> None:
        self.cell, self.degree = cell, degree
        self.element = broken_raviart_thomas(cell, degree)
        self.penalised = divergence_space(cell, degree)
        self._facet_dofs = np.array(self.penalised.element.entity_dofs[-2])
        self._scalars = values(polynomials(cell, degree))
        self._loads = values(polynomials(cell, load_degree))
        self._fluxes = reference.vectors(polynomials(cell, flux_degree))
        self._traces = values(broken_raviart_thomas(cell, load_degree))
        self._vertices = range(len(basix.geometry(cell)))

        self.mass = self.penalised.tensors[:-1]
        self.divergence = self._moments(divergences(self.element), self._scalars)
        self.load = self._moments(self._loads, self._scalars)
        self.flux = self._interpolated(self._fluxes)
        # ∫ of the first polynomial; the others have mean zero.
        self.integral = float(np.sqrt(basix.cell.volume(cell)))
        self.on_facet = np.zeros((len(self._facet_dofs), self.element.dim), bool)
        np.put_along_axis(self.on_facet, self._facet_dofs, True, axis=1)
        self.trace = self._interpolated(self._traces) * self.on_facet.any(axis=0)
        first = self._facet_dofs[:, 0]
        self.unit_flows = np.eye(self.element.dim)[first] / (
            self.integral * self.divergence[first, :1]
        )

    def with_divergence(self, flux: np.ndarray, divergence: np.ndarray) -> np.ndarray:
        """Add the cell bubble that gives a flux this divergence, up to its mean."""
        return flux + (divergence - flux @ self.divergence) @ self._bubbles

    def embedding(self, degree: int) -> np.ndarray:
        """`polynomials` of a lower degree → those of the divergences."""
        return self._moments(values(polynomials(self.cell, degree)), self._scalars)

    @functools.cached_property
    def lowest_order(self) -> np.ndarray:
        """The flows through the facets → the flux with them whose divergence is constant."""
        return self.with_divergence(self.unit_flows, np.zeros(1))

    @functools.cached_property
    def stream(self) -> PatchSpace:
        return stream_space(self.cell, self.degree)

    @functools.cached_property
    def curl(self) -> np.ndarray:
        return self._interpolated(reference.curls(self.stream.element))

    @functools.cached_property
    def target(self) -> np.ndarray:
        """(a, (τ, r)) → ψ_a τ."""
        of_flux = [
            self._interpolated(times_hat(self.cell, a, self._fluxes)) for a in self._vertices
        ]
        return np.pad(of_flux, ((0, 0), (0, len(self.load)), (0, 0)))

    @functools.cached_property
    def patch_load(self) -> np.ndarray:
        """(a, (τ, r)) → Π(∇ψ_a·τ + ψ_a r)."""
        hats = reference.gradients(reference.lagrange(self.cell, 1))

        def terms(a: int) -> Fields:
            return lambda points: np.hstack(
                [
                    np.sum(hats(points)[:, a, None] * self._fluxes(points), axis=2, keepdims=True),
                    times_hat(self.cell, a, self._loads)(points),
                ]
            )

        return np.array([self._moments(terms(a), self._loads) for a in self._vertices]) @ self.load

    @functools.cached_property
    def patch_trace(self) -> np.ndarray:
        """(a, ν) → the field on the facets with the normal flux Π(ψ_a ν·n)."""
        products = [
            self._interpolated(times_hat(self.cell, a, self._traces)) for a in self._vertices
        ]
        return np.array(products) * self.on_facet.any(axis=0)

    @functools.cached_property
    def particular(self) -> np.ndarray:
        """(a, (τ, r, flows of every vertex)) → a flux with those flows and the patch's load."""
        own_flows = np.kron(np.eye(len(self._vertices))[:, :, None], self.unit_flows)
        extra = ((0, 0), (0, own_flows.shape[1]), (0, 0))
        flows = np.concatenate([0 * self.target, own_flows], axis=1)
        return self.with_divergence(flows, np.pad(self.patch_load, extra))

    @functools.cached_property
    def mismatch(self) -> np.ndarray:
        """(a, (τ, r, flows of every vertex)) → ψ_a τ minus the particular flux."""
        extra = ((0, 0), (0, self.particular.shape[1] - self.target.shape[1]), (0, 0))
        return np.pad(self.target, extra) - self.particular

    def tested(self, fields: np.ndarray) -> np.ndarray:
        """From a map (a, data) → σ, the table (k, data, a, φ in the patch) of (K⁻¹σ, curl φ)."""
        return self.stream.on_support((fields @ (self.mass @ self.curl.T)[:, None]).swapaxes(1, 2))

    @functools.cached_property
    def _bubbles(self) -> np.ndarray:
        """Divergence → the bubble with the least norm on a cell with equal sides, so that the
        choice does not depend on the order of the vertices."""
        inner = self.penalised.element.entity_dofs[-1][0]
        bubbles = np.zeros(self.divergence.T.shape)
        if inner:
            dim = len(basix.topology(self.cell)) - 1
            skew = 0 if self.cell == basix.CellType.quadrilateral else 0.5
            metric = (skew + (1 - skew) * np.eye(dim))[np.triu_indices(dim)]
            mass = np.tensordot(metric, self.mass, 1)[np.ix_(inner, inner)]
            divergence = self.divergence[inner, 1:]
            lifted = np.linalg.solve(mass, divergence)
            bubbles[1:, inner] = np.linalg.solve(divergence.T @ lifted, lifted.T)
        return bubbles

    def _interpolated(self, fields: Fields) -> np.ndarray:
        return interpolation(self.element, fields).T

    def _moments(self, fields: Fields, basis: Fields) -> np.ndarray:
        return reference.pairing(self.cell, self.degree + 1, fields, basis)


flux_tables = functools.cache(FluxTables)
