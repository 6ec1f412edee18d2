"""The true error ‖C^−½(σ − σ_h)‖ of an elasticity problem, and the true values of its quantities.

σ_h = 2a dev ε(u_h) + b tr ε(u_h) I + S. A method gives a, b and S as polynomials on the straight
cells. For `certify`, a and b are the true moduli.
"""

import functools
import itertools

import numpy as np

from falsify.elasticity import AXES
from falsify.formulas import Formula, dot
from falsify.true_values import Values
from falsify.truth import ROUNDING


class ElasticIntegrand:
    """The squared error on each cell, and what rounding may do to its root."""

    def __init__(self, problem, u_h, law):
        self._problem, self._u_h, self._law = problem, u_h, law
        self._stress = problem.stress

    @np.errstate(all="ignore")  # the branch that `where` drops may be undefined
    def integrate(self, resolution, with_rounding=False):
        problem, corners, dim = self._problem, self._u_h.corners, self._problem.box.dim
        squares, noise, energy, extremes = np.zeros(len(corners)), 0, 0, []
        for sample in problem.box.samples(corners, problem.places, resolution):
            (cells, _, x, weights, _), known = sample, {}

            def values(formula, x=x, known=known, shape=weights.shape):
                return np.broadcast_to(formula(x, known=known), shape)

            mu = values(problem.k)
            bulk = values(problem.lam) + 2 * mu / dim
            exact = np.array([[values(entry) for entry in row] for row in self._stress])
            density = _density(exact - self._discrete(sample, mu, bulk), mu, bulk)
            squares += np.bincount(cells, (density * weights).sum(axis=1), len(corners))
            if with_rounding:
                sizes = sum(np.abs(term) for u in problem.u for term in u.summands(x, known=known))
                sizes += sum(
                    np.abs(x[i] * values(u.diff(i))) for u in problem.u for i in range(dim)
                )
                sizes += np.abs(self._u_h.at(cells, sample.straight)).max(axis=(0, 2))[:, None]
                noise += (sizes**2 * (bulk + 2 * mu) * self._stiffness(sample) * weights).sum()
                # A typed pressure and the rest of the traction cancel only to their last digits.
                pressures = sum(values(P) ** 2 for P in problem.pressure.values())
                energy += (
                    (_density(exact, mu, bulk) + pressures / np.minimum(mu, bulk)) * weights
                ).sum()
                extremes += [np.minimum(mu, bulk).min(), np.maximum(mu, bulk).max()]
        if not with_rounding:
            return squares, None
        # An imbalance from the data's last digits may have to bend the softest and thinnest part.
        gain = np.linalg.cond(problem.box.matrix) ** 2 * np.sqrt(max(extremes) / min(extremes))
        return squares, float(ROUNDING * (np.sqrt(noise) + gain * np.sqrt(energy)))

    def _discrete(self, sample, mu, bulk):
        """σ_h as (i, j, pieces, n)."""
        dim, rest = self._problem.box.dim, 0
        if self._law:
            mu, bulk, *rest = self._law.at(sample.cells, sample.straight)
            rest = np.reshape(rest, (dim, dim, *mu.shape))
        slopes = np.moveaxis(self._u_h.gradients_at(sample.cells, sample.straight), (2, 3), (0, 1))
        gradient = np.array([sample.covariant(row) for row in slopes])
        spherical = np.multiply.outer(np.eye(dim), np.trace(gradient))
        return (
            mu * (gradient + gradient.swapaxes(0, 1) - 2 * spherical / dim)
            + bulk * spherical
            + rest
        )

    def _stiffness(self, sample):
        """After Markov, as for diffusion."""
        gradients = self._u_h.inverses[sample.cells, None]
        if sample.F is not None:
            gradients = np.linalg.solve(sample.F.mT, gradients)
        return max(self._u_h.exponents.max(), 1) ** 4 * (gradients**2).sum(axis=(2, 3))


def _density(tau, mu, bulk):
    mean = np.trace(tau) / len(tau)
    deviator = tau - np.multiply.outer(np.eye(len(tau)), mean)
    return (deviator**2).sum(axis=(0, 1)) / (2 * mu) + mean**2 / bulk


class ElasticValues(Values):
    """With the fields and the noise of elasticity."""

    def _field(self, name, normal):
        problem, (output, axes) = self._problem, name.split("_")
        index = [AXES.index(axis) for axis in axes]
        if output == "u":
            return problem.u[index[0]]
        if output == "force":
            return dot(normal, problem.stress[index[0]])
        if index[0] < problem.box.dim:
            return problem.stress[index[0]][index[1]]
        if problem.model == "plane_stress":
            return Formula()
        return problem.lam * (problem.u[0].diff(0) + problem.u[1].diff(1))

    @functools.cached_property
    def _noise(self):
        """What the last digits of the typed data may change: a total force, and u."""
        problem, box, widths = self._problem, self._box, np.diag(self._box.matrix)
        samples = [(x, w) for _, _, x, w, _ in box.samples(box.corners, problem.places, 0)]
        mu, lam = (
            np.concatenate([(own(x) + 0 * w).ravel() for x, w in samples])
            for own in (problem.k, problem.lam)
        )
        bulk, slenderness = lam + 2 * mu / box.dim, widths.max() / widths.min()
        loads = sum(map(self._gross, problem.source))
        stresses = [*itertools.chain(*problem.stress), *problem.pressure.values()]
        loads += sum(map(self._gross, stresses)) / widths.min()
        loads *= ROUNDING * self._remoteness
        level = ROUNDING * self._remoteness * sum(map(self._gross, problem.u)) / self._volume
        stiffness = (bulk + 2 * mu).max() * self._volume / widths.min() ** 2
        compliance = (widths.max() * slenderness) ** 2 / (np.minimum(mu, bulk).min() * self._volume)
        return slenderness * loads + level * stiffness, level + loads * compliance
