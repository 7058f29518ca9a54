"""Move a source toward the target: not at all, by a shift or, on request, by a rotation.

A free map could also hide a changed class mix. So the default is the shift that no class mix
explains, and a map that is fitted to closest points must do far better to replace it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._geometry.distances import fingerprints, inliers
from .._geometry.neighbours import nearest_k, nearest_others
from .._input.domains import Domain
from .._machine.console import warn
from .._mapping.barycentres import class_means
from .._types import Array
from .class_mix import residual_shift
from .constants import SAMPLE
from .sampling import Subsample, stratified
from .space import Space

ALIGNMENTS = ("auto", "shift", "rotation")
# Samples of each domain that the maps are fitted to.
MATCHED_SAMPLES = 500
# Two samples of one distribution have a mismatch of about 1. Below this a map fits, and two maps
# within this factor fit equally.
FITS = 1.25
# A map must divide the mismatch by this much, or it may only be hiding a class's drift.
GAIN = 1.7
# A shift that divides it by this much could pass for any class mix, so another is tried.
VERY_FAR = 3
# A rotation turns only the components that have this share of the largest deviation.
FAINT = 0.2
# A target that lands on one class by more than this share would fit any other class as well.
ONE_CLASS = 0.95
# Two maps disagree if they give this share of the targets different classes.
DISAGREEMENT = 0.25
MATCHING_ROUNDS = 25


@dataclass(frozen=True)
class Similarity:
    linear: Array  # a multiple of a rotation
    offset: Array

    def __call__(self, Z: Array) -> Array:
        return Z @ self.linear + self.offset


class Matching:
    """Two clouds. Only the `share` of the targets that lie nearest to a source count.

    `codes` has the sources' classes, and `known` the targets', mostly UNKNOWN.
    """

    def __init__(
        self, source: Array, codes: Array, target: Array, known: Array, share: float
    ) -> None:
        self.source, self.codes, self.target = source, codes, target
        self.known, self.share = known, share
        self.counted = max(round(share * len(target)), 1)
        self.gaps = [nearest_others(Z, 1)[1] for Z in (source, target)]  # squared
        first, second = (Z.var(axis=0).sum() for Z in (source, target))
        self.size_ratio = np.sqrt(second / first) if min(first, second) > 1e-20 else 1.0

    def _pairs(self, move: Similarity) -> tuple[Array, Array, Array]:
        found, squares = nearest_k(self.target, move(self.source), 1)
        targets = np.sort(np.argsort(squares[:, 0])[: self.counted])
        return found[targets, 0], targets, squares[targets, 0]

    def overlap(self) -> bool:
        """Whether the targets lie among the sources as they are.

        Their mean squared distance to a source is then about half the sum of both domains' `gaps`,
        and may be all of it. Every target counts, as a small shift moves only a few clear.
        """
        squares = nearest_k(self.target, self.source, 1)[1]
        return bool(squares.mean() <= self.gaps[0].mean() + self.gaps[1].mean() + 1e-14)

    def mismatch(self, move: Similarity) -> float:
        """The distance from targets to sources, over that within each domain.

        It is also high if one domain is much the denser.
        """
        source, target = (np.sqrt(side).mean() for side in self.gaps)
        close, wide = sorted((source * np.linalg.norm(move.linear[0]), target))
        within = np.sqrt(max(close, wide / 10) * wide)
        return float(np.sqrt(self._pairs(move)[2]).mean() / (within + 1e-7))

    def closest_points(self, linear: Array, *, turn: bool = False) -> Similarity:
        """Iterate closest points from equal means. The scale is kept: left free, it runs away."""
        move, before = _through_means(linear, self.source, self.target), np.zeros(0)
        for _ in range(MATCHING_ROUNDS):
            sources, targets, _ = self._pairs(move)
            if np.array_equal(sources, before):
                break
            before, P, Q = sources, self.source[sources], self.target[targets]
            if turn:
                left, _, right = np.linalg.svd((P - P.mean(axis=0)).T @ Q)
                left[:, -1] *= np.sign(np.linalg.det(left @ right))  # never a reflection
                linear = left @ right * np.linalg.norm(linear[0])
            move = _through_means(linear, P, Q)
        return move

    def lands_on_one_class(self, move: Similarity) -> bool:
        return bool(np.bincount(self.codes[self._pairs(move)[0]]).max() > ONE_CLASS * self.counted)

    def best(self, moves: list[Similarity], needed: float) -> tuple[Similarity | None, float]:
        """Of the equally best within the `needed` mismatch, the first that gets the most known
        labels right; and the largest share of the targets on which another such differs."""
        fits = [np.inf if self.lands_on_one_class(move) else self.mismatch(move) for move in moves]
        if min(fits) > needed:
            return None, 0
        equals = [move for move, fit in zip(moves, fits, strict=True) if fit <= FITS * min(fits)]
        nearest = [nearest_k(self.target, move(self.source), 1)[0][:, 0] for move in equals]
        labels = self.codes[np.array(nearest)]
        right = np.sum(labels == self.known, axis=1)
        labels = labels[right == right.max()]
        return equals[right.argmax()], float(np.mean(labels != labels[0], axis=1).max())


def _through_means(linear: Array, source: Array, target: Array) -> Similarity:
    return Similarity(linear, target.mean(axis=0) - source.mean(axis=0) @ linear)


def align_sources(
    space: Space, source: Domain, rows: Array, target: Domain, align: str | None, *,
    shares: Array | None, fitted_share: float, shrinkage: float,
) -> tuple[Space, list[str | None]]:  # fmt: skip
    """Give each source its map, from those `rows`, toward the embedded `target`; and name them.

    `shares` is the target's class mix, if it is known.
    """
    linears, offsets, names = space.linears.copy(), space.offsets.copy(), []
    Zt, known = _to_match(target)
    for k, members in enumerate(space.by_domain(rows)):
        if not len(members):
            raise ValueError("ys must label a sample with mass in each source")
        name = None
        if align is not None:
            sample = Subsample.of(source, members, SAMPLE)
            embedded = sample.at(space.embedding(source.X[sample.rows]))
            shift = Similarity(linears[k], residual_shift(embedded, target, shares, shrinkage))
            name, move = _best_move(*_to_match(embedded), Zt, known, fitted_share, shift, align)
            linears[k], offsets[k] = move.linear, move.offset
        names.append(name)
    return replace(space, linears=linears, offsets=offsets), names


def _to_match(domain: Domain) -> tuple[Array, Array]:
    """Return the samples that a map is fitted to, and their codes.

    Copies are left out: their distance of 0 to each other would make every map look like a misfit.
    """
    prints = fingerprints(domain.X.round(9))  # embedded copies can differ in their last digits
    rows = np.sort(np.unique(prints, return_index=True)[1])
    rows = rows[stratified(domain.codes[rows], MATCHED_SAMPLES)]
    rows = rows[inliers(domain.X[rows])]
    return domain.X[rows], domain.codes[rows]


def _best_move(
    Zs: Array, codes: Array, Zt: Array, known: Array, share: float, shift: Similarity, align: str
) -> tuple[str | None, Similarity]:
    name: str | None = None
    move, disagreement = replace(shift, offset=0 * shift.offset), 0.0
    if min(len(Zs), len(Zt)) < 2:
        return (None, move) if align == "auto" else ("shift", shift)
    clouds = Matching(Zs, codes, Zt, known, share)
    if align == "rotation" and (rotation := _best_rotation(clouds)):
        name, (move, disagreement) = "rotation", rotation
    elif align != "auto" or not clouds.overlap():
        name, (move, disagreement) = "shift", _best_shift(clouds, shift)
    if disagreement > DISAGREEMENT:
        warn(
            f"Two alignments of Xs to Xt fit about equally, but disagree on {disagreement:.0%} of "
            f"the labels. The simpler {name} was taken, so the classes may be swapped, however "
            "sure they look. Label a few targets in yt, or set SONClassTransport's align."
        )
    return name, move


def _best_shift(clouds: Matching, shift: Similarity) -> tuple[Similarity, float]:
    same, least = shift.linear, clouds.mismatch(shift)
    if VERY_FAR * least < clouds.mismatch(replace(shift, offset=0 * shift.offset)):
        shift = min([shift, *_shift_by_classes(clouds)], key=clouds.mismatch)
    if least <= GAIN:
        return shift, 0
    moves = [clouds.closest_points(scale * same) for scale in (1, clouds.size_ratio)]
    move, disagreement = clouds.best(moves, min(FITS, least / GAIN))
    return move or shift, disagreement


def _shift_by_classes(clouds: Matching) -> list[Similarity]:
    """Match the targets to the nearest class means, unless they all land on one.

    Matched to single sources in many dimensions, they would gather on the most central.
    """
    present, codes = np.unique(clouds.codes, return_inverse=True)
    if len(present) < 2:
        return []
    centres = class_means(clouds.source, codes, len(present))
    means = Matching(centres, present, clouds.target, clouds.known, clouds.share)
    move = means.closest_points(np.eye(centres.shape[1]))
    return [] if means.lands_on_one_class(move) else [move]


def _best_rotation(whole: Matching) -> tuple[Similarity, float] | None:
    """Return the rotation that fits best and its disagreement, or None on a line."""
    deviations = np.sqrt(whole.source.var(axis=0) + whole.target.var(axis=0))
    count = max(int(np.sum(deviations >= FAINT * deviations.max())), 2)
    axes = np.argsort(-deviations)[:count]
    if len(axes) < 2:
        return None
    clouds = Matching(
        whole.source[:, axes], whole.codes, whole.target[:, axes], whole.known, whole.share
    )
    starts = np.eye(count), *_principal_rotations(clouds.source, clouds.target)
    moves = [clouds.closest_points(clouds.size_ratio * start, turn=True) for start in starts]
    moves.sort(key=lambda move: -move.linear.trace())  # the smallest angle first
    move, disagreement = clouds.best(moves, np.inf)
    if move is None:
        return None
    linear = clouds.size_ratio * np.eye(len(deviations))
    linear[np.ix_(axes, axes)] = move.linear
    offset = _through_means(linear, whole.source, whole.target).offset
    offset[axes] = move.offset
    return Similarity(linear, offset), disagreement


def _principal_rotations(source: Array, target: Array) -> tuple[Array, Array]:
    """Two that take the source's principal axes to the target's, half a turn apart."""
    first, second = (np.linalg.eigh(np.cov(Z.T))[1] for Z in (source, target))
    first *= np.where(np.sum(first * second, axis=0) < 0, -1, 1)
    first[:, 0] *= np.sign(np.linalg.det(first @ second.T))
    turned = first * np.r_[np.ones(len(first) - 2), -1, -1]
    return first @ second.T, turned @ second.T
