"""The memory for patches whose factors are kept. It does not grow with the mesh."""

# In bytes, on all ranks together. What does not fit is factorised again when it is needed.
KEPT = 3e9


class HighWater:
    """The most that this rank's factors have taken so far, those of the batch at hand included."""

    size = 0.0
