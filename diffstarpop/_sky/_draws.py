"""Random numbers for places: each is a function of the seed, a 64-bit key and its use, and of nothing else.

The mixer is SplitMix64's. Most keys belong to candidates that never become halos, so it runs in numpy.
"""

from enum import IntEnum

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Use(IntEnum):
    """The first of the numbers of each use. The values fix every box and lightcone: never renumber."""

    SHORT_WAVES = 0
    LONG_WAVES = 1
    COUNT = 2
    MASS = 3
    KEEP = 4
    RADIUS = 5
    PLACE = 10
    VELOCITY = 20


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


class Draws:
    """The numbers of some keys, of any shape."""

    def __init__(self, seed: int, keys: Integers) -> None:
        self._state = _mixed(_mixed(np.array([seed + 1], np.uint64)) + _mixed(keys.astype(np.uint64)))

    def uniform(self, use: int) -> Floats:
        """In the open interval (0, 1)."""
        bits = _mixed(self._state + np.uint64((use + 1) * 0x9E3779B97F4A7C15 % 2**64))
        return ((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52

    def cube(self, use: int) -> Floats:
        """Three uniform numbers for each key, along a new first axis."""
        return np.stack([self.uniform(use + axis) for axis in range(3)])

    def poisson(self, use: int, mean: Floats) -> Integers:
        """Counts of that mean, for keys of one dimension: the inverse of their distribution."""
        uniform, counts = self.uniform(use), np.zeros(len(mean), np.int64)
        rows = np.flatnonzero(uniform > np.exp(-mean))
        # This lies below the answer, by little.
        counts[rows] = np.maximum(
            mean[rows] + np.sqrt(mean[rows]) * scipy.special.ndtri(uniform[rows]) - 2, 1
        )
        while len(rows := rows[scipy.special.pdtr(counts[rows], mean[rows]) < uniform[rows]]):
            counts[rows] += 1
        return counts
