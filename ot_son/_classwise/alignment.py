"""Bring a source that lies far from the target close to it, by the simplest map that does.

A free map could also hide a changed class mix. So a map must leave the targets as near to the
sources as to each other, and far nearer than the shift that no class mix explains does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._checks.arrays import Array
from .._checks.domains import Domain
from .._checks.labels import UNKNOWN
from .._geometry.distances import inliers, squared_distances
from .._geometry.sampling import Subsample, evenly_spaced
from .._geometry.search import nearest_k, nearest_others
from .._solver.exact import exact_transport
from .class_mix import residual_shift
from .cost_models import class_means
from .space import Space

# Samples of each domain that the maps are fitted to.
MATCHED_SAMPLES = 500
# Two samples of one distribution have a mismatch of about 1. Below this, a map fits.
FITS = 1.25
# A map must divide the mismatch by this much, or it may only be hiding a class's drift.
GAIN = 1.7
# A shift that divides it by this much could pass for any class mix, so another is tried.
VERY_FAR = 3
# Maps that turn or shear have many parameters, so they are tried in few dimensions only.
FEW_DIMENSIONS = 12
# A target that lands on one class by more than this share would fit any other class as well.
ONE_CLASS = 0.95
MATCHING_ROUNDS = 25
# With more classes than this, the mean of the rest barely moves when one is missing.
FEW_CLASSES = 12


@dataclass(frozen=True)
class AffineMap:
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

    def _pairs(self, start: AffineMap) -> tuple[Array, Array, Array]:
        found, squares = nearest_k(self.target, start(self.source), 1)
        targets = np.sort(np.argsort(squares[:, 0])[: self.counted])
        return found[targets, 0], targets, squares[targets, 0]

    def mismatch(self, start: AffineMap, *, lenient: bool = False) -> float:
        """The distance from targets to sources, over that within each domain.

        Unless `lenient`, it is also high if one domain is much the denser.
        """
        close, wide = sorted((_spacing(start(self.source)), self.target_spacing))
        within = (
            np.hypot(close, wide) / np.sqrt(2) if lenient else np.sqrt(max(close, wide / 10) * wide)
        )
        return float(np.sqrt(self._pairs(start)[2]).mean() / (within + 1e-7))

    def refined(self, start: AffineMap, *, turn: bool = False) -> AffineMap:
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

    def affine(self) -> AffineMap:
        """The least-squares fit to a balanced plan."""
        source, target = self.source - self.source.mean(axis=0), self.target
        costs = squared_distances(source, target - target.mean(axis=0))
        a, b = (np.full(size, 1 / size) for size in costs.shape)
        found = exact_transport(a, b, costs / (costs.mean() or 1))
        images = found[0] @ target / a[:, None] if found else source
        linear = np.linalg.lstsq(source, images, rcond=None)[0]
        return _through_means(linear, self.source, target)

    def largest_share(self, start: AffineMap, codes: Array) -> float:
        """Of the class whose sources are nearest to the most targets."""
        return float(np.bincount(codes[self._pairs(start)[0]]).max() / self.counted)

    def candidates(self, codes: Array) -> Iterator[AffineMap]:
        """Simplest first."""
        source, target, same = self.source, self.target, np.eye(self.source.shape[1])
        yield self.refined(_through_means(same, source, target))
        scaled = _through_means(same * _size_ratio(source, target), source, target)
        yield self.refined(scaled)
        if len(classes := np.unique(codes)) <= FEW_CLASSES:
            crowded = target[[nearest_others(target, len(target) // 10 + 1)[1][:, -1].argmin()]]
            starts = (_through_means(same, source[codes == k], crowded) for k in classes)
            yield min(map(self.refined, starts), key=self.mismatch)
        if len(same) <= min(FEW_DIMENSIONS, len(source) / 10, len(target) / 10):
            yield self.refined(scaled, turn=True)
            yield self.affine()


def _spacing(Z: Array) -> float:
    return float(np.sqrt(nearest_others(Z, 1)[1]).mean())


def _size_ratio(source: Array, target: Array) -> float:
    first, second = (Z.var(axis=0).sum() for Z in (source, target))
    return float(np.sqrt(second / first)) if min(first, second) > 1e-20 else 1.0


def _through_means(linear: Array, source: Array, target: Array) -> AffineMap:
    return AffineMap(linear, target.mean(axis=0) - source.mean(axis=0) @ linear)


def far_alignment(
    space: Space, source: Domain, rows: Array, target: Array, share: float, shrinkage: float
) -> Space:
    """Give each source its map, from those `rows`, toward the embedded `target`."""
    target, maps = evenly_spaced(target, MATCHED_SAMPLES), []
    for own in space.by_domain(rows):
        if not len(own):
            raise ValueError("ys must label a sample with mass in each source")
        part = Subsample.of(source, own, MATCHED_SAMPLES)
        embedded = part.at(space.embedding(source.X[part.rows]))
        maps.append(_best_map(embedded, target, share, shrinkage))
    linears, offsets = np.array([m.linear for m in maps]), np.array([m.offset for m in maps])
    return replace(space, linears=linears, offsets=offsets)


def _best_map(source: Domain, target: Array, share: float, shrinkage: float) -> AffineMap:
    given = AffineMap(np.eye(target.shape[1]), np.zeros(target.shape[1]))
    rows, columns = inliers(source.X), inliers(target)
    if min(rows.sum(), columns.sum()) < 2:
        return given
    clouds, codes = Matching(source.X[rows], target[columns], share), source.codes[rows]
    if clouds.mismatch(given, lenient=True) <= FITS:
        return given
    unlabelled = Domain(target, np.full(len(target), UNKNOWN), np.ones(len(target)))
    shifted = replace(given, offset=residual_shift(source, unlabelled, None, shrinkage))
    least, most = clouds.mismatch(shifted), clouds.mismatch(given)
    best = shifted if GAIN * least < most else given
    if VERY_FAR * least < most and (other := _shift_by_classes(clouds, codes, share)):
        best = min(shifted, other, key=clouds.mismatch)
    needed = min(FITS, least / GAIN)
    for candidate in clouds.candidates(codes) if least > GAIN else ():
        mismatch = clouds.mismatch(candidate)
        if mismatch <= needed and clouds.largest_share(candidate, codes) <= ONE_CLASS:
            best, needed = candidate, mismatch / FITS
            if mismatch <= 1:
                break
    return best


def _shift_by_classes(clouds: Matching, codes: Array, share: float) -> AffineMap | None:
    """Match the targets to the nearest class means; None if they all land on one.

    Matched to single sources in many dimensions, they would gather on the most central.
    """
    present, codes = np.unique(codes, return_inverse=True)
    means = Matching(class_means(clouds.source, codes, len(present)), clouds.target, share)
    same = np.eye(clouds.source.shape[1])
    found = means.refined(_through_means(same, clouds.source, clouds.target))
    return found if means.largest_share(found, present) <= ONE_CLASS else None
