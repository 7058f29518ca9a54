"""Bring a source that lies far from the target close to it, by the simplest map that does.

A free map could also hide a changed class mix. So each kind of map must leave the targets
clearly nearer to the sources than the simpler kinds do, and none is tried without need.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._checks.arrays import Array
from .._geometry.distances import inliers, squared_distances
from .._geometry.search import nearest_k, nearest_others
from .._solver.exact import exact_transport

# Samples of each domain that the maps are fitted to.
START_SAMPLE = 500
# Two samples of one distribution have a mismatch of 1. A map must divide it by this much.
CLEARLY = 1.3
# Maps that turn or shear have many parameters, so they must do better still, in few dimensions.
STRICTLY, FEW_DIMENSIONS = 1.6, 12
# A map that leaves a mismatch may be explaining a class's drift, and must gain this much.
OVERWHELMINGLY = 2.5
MATCHING_ROUNDS = 25
# With more classes than this, the mean of the rest barely moves when one is missing.
FEW_CLASSES = 12


@dataclass(frozen=True)
class Start:
    linear: Array
    offset: Array

    def __call__(self, Z: Array) -> Array:
        return Z @ self.linear + self.offset


class Matching:
    """Two clouds. Only the `share` of the targets that lie nearest to a source count."""

    def __init__(self, source: Array, target: Array, share: float) -> None:
        self.source, self.target = source, target
        self.counted = max(round(share * len(target)), 1)
        self.target_spacing = _spacing(target)

    def _pairs(self, start: Start) -> tuple[Array, Array, Array]:
        found, squares = nearest_k(self.target, start(self.source), 1)
        targets = np.sort(np.argsort(squares[:, 0])[: self.counted])
        return found[targets, 0], targets, squares[targets, 0]

    def mismatch(self, start: Start, *, lenient: bool = False) -> float:
        """The distance from targets to sources, over that within each domain.

        Unless `lenient`, it is also high if one domain is much the denser.
        """
        close, wide = sorted((_spacing(start(self.source)), self.target_spacing))
        within = (
            np.hypot(close, wide) / np.sqrt(2) if lenient else np.sqrt(max(close, wide / 10) * wide)
        )
        return float(np.sqrt(self._pairs(start)[2]).mean() / (within + 1e-7))

    def refined(self, start: Start, *, turn: bool = False) -> Start:
        """Iterate closest points. The scale is kept: left free, it runs away."""
        before = np.zeros(0)
        for _ in range(MATCHING_ROUNDS):
            sources, targets, _ = self._pairs(start)
            if np.array_equal(sources, before):
                break
            before, linear = sources, start.linear
            P, Q = self.source[sources], self.target[targets]
            if turn:
                left, _, right = np.linalg.svd((P - P.mean(axis=0)).T @ Q)
                left[:, -1] *= np.sign(np.linalg.det(left @ right))  # never a reflection
                linear = left @ right * np.linalg.norm(linear[0])
            start = _through_means(linear, P, Q)
        return start

    def affine(self) -> Start:
        """The least-squares fit to a balanced plan."""
        source, target = self.source - self.source.mean(axis=0), self.target
        costs = squared_distances(source, target - target.mean(axis=0))
        a, b = (np.full(size, 1 / size) for size in costs.shape)
        found = exact_transport(a, b, costs / (costs.mean() or 1))
        images = found[0] @ target / a[:, None] if found else source
        linear = np.linalg.lstsq(source, images, rcond=None)[0]
        return _through_means(linear, self.source, target)

    def candidates(self, given: Start, codes: Array) -> Iterator[tuple[list[Start], float]]:
        """Groups of maps, simplest first, each with the gain that it must show."""
        source, target, same = self.source, self.target, given.linear
        centred = _through_means(same, source, target)
        yield [self.refined(given)], CLEARLY
        yield [self.refined(centred)], CLEARLY
        scaled = _through_means(same * _size_ratio(source, target), source, target)
        yield [self.refined(scaled)], CLEARLY
        if len(classes := np.unique(codes)) <= FEW_CLASSES:
            crowded = target[[nearest_others(target, len(target) // 10 + 1)[1][:, -1].argmin()]]
            starts = (_through_means(same, source[codes == k], crowded) for k in classes)
            yield [self.refined(start) for start in starts], STRICTLY
        if len(same) <= min(FEW_DIMENSIONS, len(source) / 10, len(target) / 10):
            yield [self.refined(scaled, turn=True)], STRICTLY
            yield [self.affine()], STRICTLY


def _spacing(Z: Array) -> float:
    return float(np.sqrt(nearest_others(Z, 1)[1]).mean())


def _size_ratio(source: Array, target: Array) -> float:
    first, second = (Z.var(axis=0).sum() for Z in (source, target))
    return float(np.sqrt(second / first)) if min(first, second) > 1e-20 else 1.0


def _through_means(linear: Array, source: Array, target: Array) -> Start:
    return Start(linear, target.mean(axis=0) - source.mean(axis=0) @ linear)


def best_start(source: Array, codes: Array, target: Array, share: float) -> Start:
    best = given = Start(np.eye(source.shape[1]), np.zeros(source.shape[1]))
    rows, columns = inliers(source), inliers(target)
    if min(rows.sum(), columns.sum()) < 2:
        return given
    clouds = Matching(source[rows], target[columns], share)
    if clouds.mismatch(given, lenient=True) <= CLEARLY:
        return given
    least = clouds.mismatch(given)
    for starts, gain in clouds.candidates(given, codes[rows]):
        mismatches = [clouds.mismatch(start) for start in starts]
        if (gain if min(mismatches) <= CLEARLY else OVERWHELMINGLY) * min(mismatches) < least:
            best, least = starts[np.argmin(mismatches)], min(mismatches)
        if least <= 1:
            break
    return best
