"""Score how unlike every class of the source a target is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import median_abs_deviation

from .._geometry.neighbours import Found, nearest_k
from .._types import Array

Search = Callable[[Array, Array, int], Found]

# A target is rejected above this score. On real data about 5% of the known classes' exceed it.
THRESHOLD = 2.0
# Distances are means over this many neighbours, and scores are smoothed over twice as many.
NEIGHBOURS = 4
# The power of the local scale that a distance is divided by. At 1, tight clusters would stand
# out however near the sources they lay, and at 0 diffuse ones would.
LOCAL = 0.8
# The neighbours' weight in a smoothed score, and the steps that the smoothing needs.
SMOOTHING, STEPS = 0.95, 15
# A lone sample's score counts in this many median absolute deviations: noise never gets to 2.
ALONE = 4
# Logarithms of distance that differ by less than this tell nothing.
LEAST_DEVIATION = 0.02


@dataclass
class Novelty:
    """An unseen class is far from the sources, beside both the distances within it and those
    from the nearest sources to their own nearest targets.

    A shift makes all targets remote, so scores count from the median target. That takes at
    least half of them to be of known classes.
    """

    source: Array
    target: Array
    coverage: Array  # each source's distance to the targets
    floor: float  # keeps the logarithms of duplicates finite
    smoothed: Array  # each target's remoteness
    together: tuple[float, float] = (0, 1)  # the origin and the unit of a smoothed score
    alone: tuple[float, float] = (0, 1)  # and of a lone sample's

    @classmethod
    def of(cls, source: Array, target: Array) -> Novelty:
        coverage = _neighbours(source, target, NEIGHBOURS)[1].mean(axis=1)
        model = cls(source, target, coverage, 0.1 * float(np.median(coverage)) + 1e-9, np.zeros(0))
        remoteness, partners = model._remoteness(target)
        model.smoothed = remoteness
        for _ in range(STEPS):
            model.smoothed = model._smoothed(remoteness, partners)
        # No unseen class inflates the distance from the first decile to the median.
        decile, median = np.quantile(model._smoothed(remoteness, partners), [0.1, 0.5])
        model.together = median, max(median - decile, LEAST_DEVIATION)
        deviation = max(median_abs_deviation(remoteness), LEAST_DEVIATION)
        model.alone = float(np.median(remoteness)), ALONE * deviation
        return model

    def __call__(self, Z: Array, search: Search = nearest_k) -> Array:
        remoteness, partners = self._remoteness(Z, search)
        alone = (remoteness - self.alone[0]) / self.alone[1]
        together = (self._smoothed(remoteness, partners) - self.together[0]) / self.together[1]
        return np.maximum(alone, together)

    def distance_ratio(self) -> float:
        """The median distance from a target to the sources, over that from a source.

        Targets that are all alike count as up to twice as far: noise can lie amid the classes.
        """
        theirs = _neighbours(self.target, self.source, NEIGHBOURS)[1].mean(axis=1)
        own = np.median(_others(self.source, self.source, NEIGHBOURS)[1].mean(axis=1))
        apart = np.sqrt(2 * self.target.var(axis=0).sum()) or own
        return float(np.median(theirs) / (np.clip(apart, own / 2, own) or np.inf))

    def _remoteness(self, Z: Array, search: Search = nearest_k) -> tuple[Array, Array]:
        sources, to_sources = _neighbours(Z, self.source, NEIGHBOURS, search)
        partners, to_targets = _others(Z, self.target, 2 * NEIGHBOURS, search)
        far, covered, within = (
            np.log(distances.mean(axis=1) + self.floor)
            for distances in (to_sources, self.coverage[sources], to_targets[:, :NEIGHBOURS])
        )
        return far - LOCAL * (covered + within) / 2, partners

    def _smoothed(self, remoteness: Array, partners: Array) -> Array:
        return (1 - SMOOTHING) * remoteness + SMOOTHING * self.smoothed[partners].mean(axis=1)


def _neighbours(queries: Array, points: Array, k: int, search: Search = nearest_k) -> Found:
    indices, squares = search(queries, points, min(k, len(points)))
    return indices, np.sqrt(squares)


def _others(queries: Array, points: Array, k: int, search: Search = nearest_k) -> Found:
    """As `_neighbours`, but a query that is one of the points does not count itself."""
    indices, distances = _neighbours(queries, points, k + 1, search)
    places = np.arange(max(indices.shape[1] - 1, 1)) + (distances[:, :1] < 1e-6) * (len(points) > 1)
    return np.take_along_axis(indices, places, 1), np.take_along_axis(distances, places, 1)
