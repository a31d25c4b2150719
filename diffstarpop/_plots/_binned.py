"""Weighted sums in bins, filled chunk by chunk, so that a figure needs no more memory than a chunk."""

import numpy as np
from numpy.typing import ArrayLike


class BinnedMean:
    """The weighted mean, in bins of x, of values of shape (n,) or (n, columns). NaN values are skipped."""

    def __init__(self, edges: ArrayLike, columns: int = 1) -> None:
        self.edges = np.asarray(edges, float)
        self.centers = (self.edges[1:] + self.edges[:-1]) / 2
        self.count = np.zeros(len(self.centers), int)
        self._sums = np.zeros((2, len(self.centers), columns))

    def add(self, x: np.ndarray, values: np.ndarray, weight: np.ndarray) -> None:
        """Count more galaxies."""
        index = np.digitize(x, self.edges) - 1
        for k in np.unique(index[(index >= 0) & (index < len(self.centers))]):
            rows = index == k
            chosen = values[rows].reshape(rows.sum(), -1)
            known = np.isfinite(chosen)
            self.count[k] += rows.sum()
            self._sums[:, k] += weight[rows] @ np.where(known, chosen, 0), weight[rows] @ known

    def mean(self, min_count: int = 1) -> np.ndarray:
        """Shape (bins, columns); NaN in bins with fewer than `min_count` galaxies."""
        total, weight = self._sums
        enough = (self.count >= min_count)[:, None] & (weight > 0)
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=enough)


class Histogram2D:
    """Weighted counts on a grid of x and y. Values off the grid are not counted."""

    def __init__(self, x_edges: ArrayLike, y_edges: ArrayLike) -> None:
        self.x_edges, self.y_edges = np.asarray(x_edges, float), np.asarray(y_edges, float)
        self.x_centers = (self.x_edges[1:] + self.x_edges[:-1]) / 2
        self.weight = np.zeros((len(self.x_edges) - 1, len(self.y_edges) - 1))
        self.count = np.zeros(len(self.x_centers), int)

    def add(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> None:
        """Count more galaxies."""
        self.weight += np.histogram2d(x, y, (self.x_edges, self.y_edges), weights=weight)[0]
        self.count += np.histogram(x[np.isfinite(y)], self.x_edges)[0]

    def percentile(self, percent: float, min_count: int = 1) -> np.ndarray:
        """That percentile of y in each bin of x; NaN in bins with fewer than `min_count` galaxies."""
        found = np.full(len(self.x_centers), np.nan)
        for k in np.flatnonzero((self.count >= min_count) & self.weight.any(axis=1)):
            cumulative = np.append(0, np.cumsum(self.weight[k]))
            found[k] = np.interp(percent / 100 * cumulative[-1], cumulative, self.y_edges)
        return found
