"""The true values of quantities, from the closed form, each with its own uncertainty."""

import functools
import math

import numpy as np

from falsify.formulas import Formula, dot
from falsify.rules import RESOLUTIONS, Spot
from falsify.truth import ROUNDING, Truth

_ONE = Formula.of(1)


@np.errstate(all="ignore")  # the branch that `where` drops may be undefined
def true_values(problem, kind=None):
    """The `Truth` of each quantity, by name, from a kind of `Values`. A maximum's is no number."""
    values = (kind or Values)(problem)
    return {quantity.name: values.of(quantity) for quantity in problem.quantities}


class Values:
    """Integrals over the first mesh. A datum is a function of a piece's outward normal."""

    def __init__(self, problem):
        self._problem, self._box = problem, problem.box
        self._volume = self._integral(lambda _: _ONE).value
        # What ties u to its level, if no Dirichlet data do.
        self._sinks = self._gross(problem.d) + sum(
            self._gross(h, (side,)) for side, (h, _) in problem.robin.items()
        )
        self._mean = Truth(0, 0, 0)
        if not problem.dirichlet and not self._sinks:
            self._mean = _scaled(self._integral(lambda _: problem.u), 1 / self._volume)

    def of(self, quantity):
        if quantity.reduction == "maximum":
            return Truth(math.nan, 0, 0)
        weight, where = quantity.weight or _ONE, (quantity.sides, quantity.regions, quantity.places)
        if quantity.point:
            found, mass = self._at(self._field(quantity.field, None), quantity.point), 1
        else:
            found = self._integral(lambda n: weight * self._field(quantity.field, n), *where)
            mass = self._gross(weight, *where)
        size = Truth(1, 0, 0) if quantity.point else self._integral(lambda _: _ONE, *where)
        measure = size.value
        flow, level = self._noise
        if quantity.field.startswith("u"):
            doubt, noise = mass * self._mean.quadrature, mass * level
        else:
            across = 1 if quantity.sides else np.abs(self._box.matrix).sum(axis=1).max()
            doubt, noise = 0, flow * across * mass / measure
        if quantity.reduction == "mean":  # no rule is exact for the area of a curved side
            doubt += abs(found.value) * size.quadrature / measure
        found = Truth(found.value, found.quadrature + doubt, found.rounding + noise)
        return _scaled(found, 1 / measure if quantity.reduction == "mean" else 1)

    def _field(self, name, normal):
        if name == "u":
            return self._problem.u - self._mean.value
        flux = self._problem.flux
        return dot(normal, flux) if name == "outflow" else flux["xyz".index(name[-1])]

    def _at(self, u, point):
        x = np.array(self._box.clamped(point))
        moved = sum(abs(x[axis] * u.diff(axis)(x)) for axis in range(len(x)))
        return Truth(float(u(x)), 0, float(ROUNDING * (sum(map(abs, u.summands(x))) + moved)))

    def _integral(self, datum, sides=(), regions=(0, 1), places=()):
        """With twice the difference of the two finest resolutions, summed over the cells."""
        places = (*self._problem.places, *places)
        value = doubt = gross = 0
        for corners, region, normal in self._pieces(sides, regions):
            formula = datum(normal).on_side(self._box.interface, region == 0)
            (coarse, _), (fine, size) = (
                self._by_cell(formula, corners, places, RESOLUTIONS - step) for step in (2, 1)
            )
            value, gross = value + fine.sum(), gross + size
            doubt += 2 * np.abs(fine - coarse).sum()
        # Two resolutions may agree by chance, and more so at a singular point.
        doubt *= 3 if any(isinstance(place, Spot) for place in places) else 1
        return Truth(float(value), float(doubt), float(ROUNDING * self._remoteness * gross))

    def _gross(self, formula, sides=(), regions=(0, 1), places=()):
        """About the integral of the sizes of the formula's terms."""
        places = (*self._problem.places, *places)
        return sum(
            self._by_cell(formula.on_side(self._box.interface, region == 0), corners, places, 0)[1]
            for corners, region, _ in self._pieces(sides, regions)
        )

    def _pieces(self, sides, regions):
        """Yield the corners of cells or facets with one region and one normal, and those."""
        box, points, (_, cells, owners) = self._box, self._box.vertices, self._box.mesh
        if not sides:
            yield from ((box.corners[owners == region], region, None) for region in regions)
        for vertices, side, cell in zip(*box.boundary, strict=True):
            if side in sides and box.is_curved:
                yield points[vertices][None], owners[cell], box.normal(side)
            elif side in sides:
                corners = points[vertices]
                edges = corners[1:] - corners[0]
                normal = np.cross(*edges) if box.dim == 3 else edges[0, ::-1] * [1, -1]
                normal *= np.sign(normal @ (corners[0] - points[cells[cell]].mean(axis=0)))
                yield corners[None], owners[cell], normal / np.linalg.norm(normal)

    @property
    def _remoteness(self):
        """The last digit of a coordinate, in those of the domain's width."""
        return 1 + np.abs(self._box.origin / np.diag(self._box.matrix)).max()

    @functools.cached_property
    def _noise(self):
        """What the last digits of the typed data may change: a total flow, and u.

        The flow that they unbalance has to pass through the poorest conductor, and to be taken up
        by reaction and convection if there are no Dirichlet data.
        """
        problem, box, widths = self._problem, self._box, np.diag(self._box.matrix)
        k = np.concatenate(
            [
                (problem.k(x) + 0 * w).ravel()
                for _, _, x, w, _ in box.samples(box.corners, problem.places, 0)
            ]
        )
        values = np.linalg.eigvalsh(problem.matrix)
        size = self._gross(problem.u) / self._volume
        loads = self._gross(problem.source) + sum(
            self._gross(datum, (side,)) for side, datum in problem.neumann.items()
        )
        loads += sum(self._gross(flux) / w for flux, w in zip(problem.flux, widths, strict=True))
        loads *= ROUNDING * self._remoteness
        resistance = widths.max() ** 2 / (k.min() * values[0] * self._volume)
        if self._sinks and not problem.dirichlet:
            resistance += 1 / self._sinks
        level = ROUNDING * self._remoteness * size
        conductance = k.max() * values[-1] * self._volume / widths.min() ** 2 + self._sinks
        return loads + level * conductance, level + loads * resistance

    def _by_cell(self, formula, corners, places, resolution):
        """The integral on each cell, and that of the sizes of the formula's terms on all."""
        sums, gross = np.zeros(len(corners)), 0
        if not formula:
            return sums, gross
        for cells, _, x, weights, _ in self._box.samples(corners, places, resolution):
            for term in formula.summands(x):
                sums += np.bincount(cells, (term * weights).sum(axis=1), len(corners))
                gross += np.abs(term * weights).sum()
        return sums, gross


def _scaled(truth, factor):
    return Truth(*(float(factor * x) for x in (truth.value, truth.quadrature, truth.rounding)))
