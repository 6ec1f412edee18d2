"""The true error, from the closed form and the discrete polynomials, with its own uncertainty.

    diffusion:  error² = ∫ k (∇u − G_h)·A(∇u − G_h) + d (u − u_h)²,  plus ∫ h (u − u_Γ)² on Γ_R
    eddy:       error² = ∫ |curl u − curl u_h|²/k + d |u − u_h|²

G_h is ∇u_h, or −(k A)⁻¹σ_h for a mixed method. u_Γ is u_h, or that method's multiplier.
On curved cells, the discrete fields are mapped from the straight ones as Piola did.
"""

from dataclasses import dataclass, replace

import numpy as np

from falsify.convection import boundary_samples
from falsify.eddy import curl
from falsify.rules import RESOLUTIONS, Spot

ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Truth:
    """The error lies within `slack` of `value`, for the doubts from quadrature and rounding."""

    value: float
    quadrature: float
    rounding: float

    @property
    def slack(self):
        return self.quadrature + self.rounding


def true_errors(problem, u_h, flux=None, multiplier=None):
    """Yield ever better values of the error, each from two successive resolutions.

    Args:
        problem: The problem with its solution.
        u_h: The discrete solution, as `Polynomials`.
        flux: σ_h in the same way, for a mixed method.
        multiplier: Its u_Γ, if there is convection.
    """
    return refinements(problem, _Integrand(problem, u_h, flux, multiplier or u_h))


def refinements(problem, integrand):
    """The same from any integrand, which gives the squares by cell and the rounding."""
    coarse, rounding = integrand.integrate(0, with_rounding=True)
    # Two resolutions may agree by chance, and more so at a singular point.
    least = 1e-6 if any(isinstance(place, Spot) for place in problem.places) else 1e-9
    for resolution in range(1, RESOLUTIONS):
        fine, _ = integrand.integrate(resolution)
        # Differences on two cells must not cancel, and twice their sum is the doubt in the square.
        square, doubt = fine.sum(), 2 * np.abs(fine - coarse).sum()
        value = np.sqrt(square)
        below, above = value - np.sqrt(max(square - doubt, 0)), np.sqrt(square + doubt) - value
        yield Truth(float(value), float(max(below, above) + least * value), rounding)
        coarse = fine


class _Integrand:
    """The squared error on each cell, and what rounding may do to its root."""

    def __init__(self, problem, u_h, flux, on_boundary):
        self._on_boundary = on_boundary
        self._problem, self._flux, dim = problem, flux, problem.box.dim
        self._is_eddy, slopes = problem.equation == "eddy", u_h.derivatives()
        if self._is_eddy:
            self._u, self._derivative = problem.u, curl(problem.u)
            discrete = [slopes[i - 2, ..., i - 1] - slopes[i - 1, ..., i - 2] for i in range(3)]
        else:
            self._u, self._derivative = [problem.u], [problem.u.diff(i) for i in range(dim)]
            discrete = slopes[..., 0]
        joined = np.concatenate([u_h.coefficients, np.stack(discrete, axis=2)], axis=2)
        self._discrete = replace(u_h, coefficients=joined)
        self._root = np.linalg.cholesky(problem.matrix)

    def integrate(self, resolution, with_rounding=False):
        problem, corners, count = self._problem, self._discrete.corners, len(self._u)
        squares, sums, extremes = np.zeros(len(corners)), np.zeros(3), []
        for sample in problem.box.samples(corners, problem.places, resolution):
            (cells, _, x, weights, _), known = sample, {}
            with np.errstate(all="ignore"):  # the branch that `where` drops may be undefined
                k, d, *exact = (
                    np.broadcast_to(formula(x, known=known), weights.shape)
                    for formula in (problem.k, problem.d, *self._u, *self._derivative)
                )
            exact, discrete = np.array(exact), self._discrete_at(sample, k)
            k, gap = 1 / k if self._is_eddy else k, exact - discrete
            density = k * self._squared(gap[count:]) + d * (gap[:count] ** 2).sum(axis=0)
            squares += np.bincount(cells, (density * weights).sum(axis=1), len(corners))
            if with_rounding:
                noise = self._noise(cells, x, known, exact[count:], discrete[:count])
                densities = (
                    noise**2 * (k * self._stiffness(sample) + d),
                    k * self._squared(exact[count:]),
                    d,
                )
                sums += [(part * weights).sum() for part in densities]
                extremes += [k.min(), k.max()]
        of_facets, noise, mass = self._convection(resolution)
        sums += [noise, 0, mass]
        rounding = self._rounding(*sums, extremes) if with_rounding else None
        return np.append(squares, of_facets), rounding

    def _discrete_at(self, sample, k):
        """u_h, and G_h or curl u_h."""
        values, count = self._discrete.at(sample.cells, sample.straight), len(self._u)
        u_h, derivative = values[:count], values[count:]
        if self._is_eddy:
            u_h, derivative = sample.covariant(u_h), sample.contravariant(derivative)
        elif self._flux:
            flux = sample.contravariant(self._flux.at(sample.cells, sample.straight))
            derivative = -np.tensordot(np.linalg.inv(self._problem.matrix), flux, 1) / k
        else:
            derivative = sample.covariant(derivative)
        return np.concatenate([u_h, derivative])

    @np.errstate(all="ignore")
    def _convection(self, resolution):
        """∫ h (u − u_Γ)² by cell or facet, and the sums ∫ h noise² and ∫ h."""
        squares, noise, mass = np.zeros(len(self._on_boundary.corners)), 0, 0
        for rows, x, weights, values in boundary_samples(
            self._problem, self._on_boundary, resolution
        ):
            known = {}
            u, *slopes = (f(x, known=known) + 0 * values for f in (*self._u, *self._derivative))
            squares += np.bincount(rows, (weights * (u - values) ** 2).sum(axis=1), len(squares))
            noise += (
                weights * self._noise(rows, x, known, np.array(slopes), values[None]) ** 2
            ).sum()
            mass += weights.sum()
        return squares, noise, mass

    def _squared(self, vectors):
        """v · A v."""
        return (np.tensordot(self._root.T, vectors, 1) ** 2).sum(axis=0)

    def _noise(self, cells, x, known, derivative, u_h):
        """What a last digit changes in u − u_h: of u_h, of each term of u, and of x."""
        terms = sum(np.abs(term) for u in self._u for term in u.summands(x, known=known))
        moved = 0 if self._is_eddy else np.abs(x * derivative).sum(axis=0)
        return np.abs(u_h).max(axis=(0, 2))[:, None] + terms + moved

    def _stiffness(self, sample):
        """p⁴ Σ_j ∇ξ_j · A∇ξ_j bounds the energy of a polynomial of size 1, after Markov."""
        gradients = self._discrete.inverses[sample.cells, None]
        if sample.F is not None:
            gradients = np.linalg.solve(sample.F.mT, gradients)
        degree = max(self._discrete.exponents.max(), 1)
        return degree**4 * ((self._root.T @ gradients) ** 2).sum(axis=(2, 3))

    def _rounding(self, noise, energy, reaction, extremes):
        """The noise, and the change of u from the last digits of the data as typed.

        Those unbalance the flux by a share ε × the domain's aspect. That imbalance may have to
        pass through the poorest conductor, or be taken up by reaction and convection alone.
        """
        problem, values = self._problem, np.linalg.eigvalsh(self._problem.matrix)
        box, weakest = problem.box, min(extremes) * values[0]
        if reaction and (self._is_eddy or not problem.dirichlet):
            weakest = min(weakest, reaction / np.linalg.det(box.matrix) * box.length**2)
        gain = np.linalg.cond(box.matrix) * np.sqrt(max(extremes) * values[-1] / weakest)
        return float(ROUNDING * (np.sqrt(noise) + gain * np.sqrt(energy)))
