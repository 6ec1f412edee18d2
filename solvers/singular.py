"""Whether the values at a place grow without bound as its cells shrink.

At a singularity they follow a + b h^−α with 0 < α < 1, or a − b log h. A smooth peak has α < 0.
An unresolved layer or source has α ≥ 1 until it is resolved, and then α falls quickly.
"""

import numpy as np

from solvers.output.history import Record

# Four values are compared, with at least this ratio from each cell size to the next.
_STEP = 3.9
# The two exponents that they give lie in this range, and this close together.
_SLOWEST, _FASTEST, _SCATTER = -0.05, 0.85, 0.2
# No layer is this much thinner than the first cells, so beyond it any growth counts.
_THINNEST = 1e-7
# Growth by less than this share of the value, or of the field's size, may be noise.
_SIGNIFICANT = 0.01


def keeps_growing(series: list[Record]) -> bool:
    """Whether the entries of a point value or an extremum show a singularity."""
    series = [entry for entry in series if "cell_size" in entry]
    chosen = series[-1:]
    for entry in reversed(series):
        if len(chosen) < 4 and entry["cell_size"] >= _STEP * chosen[0]["cell_size"]:
            chosen.insert(0, entry)
    if len(chosen) < 4:
        return False

    last = chosen[-1]
    values = np.sign(last["value"]) * np.array([entry["value"] for entry in chosen])
    depths = -np.log([entry["cell_size"] for entry in chosen])
    growth = np.diff(values)
    if growth.min() <= 0 or growth[-1] < _SIGNIFICANT * max(values[-1], last["scale"]):
        return False
    slopes, middles = growth / np.diff(depths), (depths[1:] + depths[:-1]) / 2
    exponents = np.diff(np.log(slopes)) / np.diff(middles)
    may_be_layer = last["cell_size"] > _THINNEST * series[0]["cell_size"]
    if may_be_layer and (exponents.max() > _FASTEST or np.ptp(exponents) > _SCATTER):
        return False
    return bool(exponents.min() >= _SLOWEST)
