"""Random choices with few digits, so that a case reads as if someone had typed it."""

import math
import random

import numpy as np


class Chance(random.Random):
    """Python's generator, with the draws that cases need."""

    def happens(self, probability):
        return self.random() < probability

    def between(self, low, high):
        return float(f"{self.uniform(low, high):.4g}")

    def scale(self, low, high):
        """A number whose logarithm is uniform."""
        return float(f"{math.exp(self.uniform(math.log(low), math.log(high))):.4g}")

    def vector(self, dim, low, high):
        return np.array([self.between(low, high) for _ in range(dim)])

    def direction(self, dim):
        """A vector of about unit length, parallel to no axis."""
        return np.array([self.choice((-1, 1)) * self.between(0.2, 0.9) for _ in range(dim)])

    def weighted(self, weights):
        """A key of the dictionary, as often as its value says."""
        return self.choices(list(weights), list(weights.values()))[0]
