"""The length of a descent step for a convex energy."""

from collections.abc import Callable

import numpy as np

# A step is long enough, and not too long, once the slope has shrunk to this fraction.
_FLAT = 0.1
_TRIALS = 60


def step_length(slope: Callable[[float], float], initial: float, longest: float = np.inf) -> float:
    """A t near the minimum of a convex function of t in [0, longest]. It tries t = 1 first.

    It looks only at slopes, since near the solution differences of energies are rounding noise.
    The last call of `slope` is with the returned t.

    Args:
        slope: The derivative. It may overflow beyond the minimum.
        initial: The derivative at zero, which is negative.
        longest: The limit for t, at least 1.
    """
    # The minimum lies between `low` and `high`, where the slopes are `at_low` and `at_high`.
    low, at_low = 0.0, initial
    high, at_high = np.inf, np.inf
    t, stride = 1.0, 2.0
    for _ in range(_TRIALS):
        value = slope(t)
        if abs(value) <= -_FLAT * initial or (value < 0 and t == longest):
            return t
        if value < 0:
            low, at_low = t, value
        else:
            high, at_high = t, value if np.isfinite(value) else np.inf
        if high - low < 1e-3 * low:
            break
        secant = at_low / (at_low - at_high)
        if high == np.inf:  # no bracket yet: grow ever faster
            t, stride = min(low * stride, longest), min(stride**2, 1e8)
        elif low == 0 and secant < 0.1:  # far too long: shrink ever faster
            t, stride = high / stride, min(stride**2, 1e8)
        elif 0 < 4 * low < high:  # a wide bracket: bisect the exponent
            t = float(np.sqrt(low) * np.sqrt(high))
        else:  # regula falsi, kept away from the ends
            t = low + (high - low) * float(np.clip(secant, 0.1, 0.9))
    slope(low)
    return low
