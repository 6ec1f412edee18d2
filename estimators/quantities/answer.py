"""What is known of a quantity on one level."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Interval:
    """The exact value lies between `lower` and `upper`, by a proof.

    Attributes:
        lower: One end.
        upper: The other.
        scale: The product of the norms of the solution and of the adjoint.
        shares: Each owned cell's share of the half-width. Their roots serve as indicators.
        notices: The little that the proof leaves out.
    """

    lower: float
    upper: float
    scale: float
    shares: np.ndarray
    notices: tuple[str, ...] = ()


@dataclass(frozen=True)
class NoInterval:
    """Why a quantity has none, as a clause."""

    reason: str
