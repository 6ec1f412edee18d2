"""An interval for a linear quantity, from the hypercircles of a solution and of its adjoint.

Let a(u, v) = ℓ(v) and a(v, z) = ℓ̃(v) for all v in V, and Q = ℓ̃(u) + ℓ(z) − a(u, z). For any S and Z
with the traces of u and z, with e = u − S and ẽ = z − Z, and for any κ > 0,

    Q = ℓ̃(S) + ℓ(Z) − a(S, Z) + a(e, ẽ),      4 a(e, ẽ) = |||κe + ẽ/κ|||² − |||κe − ẽ/κ|||².

Each combination is the error of a combined problem. See docs/quantities.md.
"""

from typing import NamedTuple, Protocol, Self

from mpi4py import MPI

import numpy as np

from estimators.estimate import OUTWARD
from estimators.quantities.answer import Interval
from meshes.parallel import norm, total

# What a sum may lose to rounding, as a share of the sizes of its terms.
_ROUNDING = 32 * np.finfo(float).eps


class Uncertain(NamedTuple):
    """A sum that is known up to the sum of `doubts`. Arrays have a row per owned cell.

    Attributes:
        terms: Each cell's part of it.
        doubts: How far that may be off.
        sizes: The size of what was added up to it, which scales its rounding.
    """

    terms: np.ndarray
    doubts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def zero(cls, num_cells: int) -> "Uncertain":
        return cls(*np.zeros((3, num_cells)))

    def plus(self, terms: np.ndarray | float, doubts: np.ndarray | float) -> "Uncertain":
        """With further terms."""
        return Uncertain(self.terms + terms, self.doubts + doubts, self.sizes + np.abs(terms))

    def __add__(self, other: "Uncertain") -> "Uncertain":  # type: ignore[override]
        return Uncertain(*(np.array(self) + np.array(other)))


class Hypercircle(Protocol):
    """A potential S, and the gap r between it and a field in equilibrium, such that

        a(u − S, v) ≤ Σ_T (r, v)_T + slack_T |||v|||_T   for all v in V.

    Arrays have a row per owned cell, and every method is collective.
    """

    @property
    def gaps(self) -> np.ndarray:
        """An upper bound of ‖r‖_T."""

    @property
    def slack(self) -> np.ndarray: ...

    @property
    def norm(self) -> float:
        """About |||S|||."""

    @property
    def rounding_level(self) -> float:
        """The energy of noise in the last digits of S."""

    def combined_gaps(self, factor: float, other: Self, other_factor: float) -> np.ndarray:
        """An upper bound of ‖factor · r + other_factor · r̃‖_T."""

    def pairing(self, adjoint: Self) -> Uncertain:
        """ℓ̃(S) + ℓ(Z) − a(S, Z)."""


def interval[H: Hypercircle](comm: MPI.Comm, primal: H, adjoint: H, known: Uncertain) -> Interval:
    """For Q plus a part that is known from the data. Collective."""
    eta, adjoint_eta = (norm(comm, each.gaps + each.slack) for each in (primal, adjoint))
    above = below = np.zeros_like(primal.slack)
    if eta > 0 and adjoint_eta > 0:
        kappa = float(np.sqrt(adjoint_eta) / np.sqrt(eta))
        slack = kappa * primal.slack + adjoint.slack / kappa
        above, below = (
            OUTWARD * (primal.combined_gaps(kappa, adjoint, sign / kappa) + slack) ** 2 / 4
            for sign in (1, -1)
        )
    errors = Uncertain.zero(len(above)).plus((above - below) / 2, (above + below) / 2)
    rounding = primal.rounding_level * adjoint.norm + adjoint.rounding_level * primal.norm
    found = known + primal.pairing(adjoint) + errors
    return enclosing(comm, found, scale=primal.norm * adjoint.norm, rounding=rounding)


def enclosing(
    comm: MPI.Comm, number: Uncertain, *, scale: float = 0.0, rounding: float = 0.0
) -> Interval:
    """The interval of an uncertain number, widened by its rounding. Collective."""
    middle = total(comm, number.terms)
    radius = total(comm, number.doubts) + rounding + _ROUNDING * total(comm, number.sizes)
    return Interval(lower=middle - radius, upper=middle + radius, scale=scale, shares=number.doubts)
