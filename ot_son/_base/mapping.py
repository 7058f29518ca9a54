"""Carry samples and labels through a plan, from the side that its rows belong to."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from .continuous import ContinuousMap
from .distances import fingerprints, nearest
from .embedding import Embedding
from .validation import Array, Features, dense

MAPS = ("continuous", "ferradans")
MapName = Literal["continuous", "ferradans"]
# A row with less than this share of the heaviest row's mass holds only rounding errors.
NO_MASS = 1e-14


def carrying(masses: Array) -> Array:
    """Return a mask of the masses that are more than rounding errors."""
    return masses > NO_MASS * masses.max()


def weighted_means(plan: Any, values: Features) -> Features:
    """Each row's mean of `values`, under a dense or a sparse plan."""
    held = np.maximum(np.asarray(plan.sum(axis=1)).reshape(-1, 1), np.finfo(float).tiny)
    if sp.issparse(values):
        return sp.csr_matrix(sp.csr_matrix(plan).multiply(1 / held)) @ values
    return (plan @ values) / held


def _same(first: Features, second: Features) -> bool:
    if first.shape != second.shape:
        return False
    if sp.issparse(first) or sp.issparse(second):
        return not (sp.csr_matrix(first) != sp.csr_matrix(second)).nnz
    return np.array_equal(first, second)


def _references(masses: Array, fitted: Features, samples: Features) -> tuple[Array, Array]:
    """For each sample, its own row or that of the nearest with mass; and a mask of the latter."""
    live = carrying(masses)
    if _same(fitted, samples):
        references, lost = np.arange(len(masses)), ~live
    else:
        references, lost = np.empty(samples.shape[0], int), np.ones(samples.shape[0], bool)
    if lost.any():
        references[lost] = np.flatnonzero(live)[nearest(samples[lost], fitted[live])]
    return references, lost


def _of_nearest(
    values: Features, masses: Array, fitted: Features, samples: Features
) -> tuple[Array, Array]:
    """Return each sample's row of `values`, or the mean over its reference's copies; and those."""
    references, lost = _references(masses, fitted, samples)
    found = dense(values[references])
    if lost.any():
        found[lost] = dense(pooled(values, fingerprints(fitted), masses, references[lost]))
    return found, references


def pooled(images: Features, prints: Array, masses: Array, rows: Array) -> Features:
    """For each of `rows`, the mean image of all the samples that have its fingerprint."""
    distinct, groups = np.unique(prints[rows], return_inverse=True)
    places = np.minimum(np.searchsorted(distinct, prints), len(distinct) - 1)
    members = np.flatnonzero(distinct[places] == prints)
    return class_means(images[members], places[members], len(distinct), masses[members])[groups]


def following(images: Features, references: Features, samples: Features) -> Features:
    """Move each sample as far as its reference moves to its image."""
    if sp.issparse(samples):
        return sp.csr_matrix(images) + (samples - sp.csr_matrix(references))
    return dense(images) + (samples - dense(references))


def are_targets(
    samples: Features, Xs: Features, Xt: Features, targets: Array | None = None
) -> bool:
    """Whether the `samples` are fitted targets, which a ``Pipeline`` also passes to `transform`.

    Where the domains share a sample, equality proves nothing, and only the whole target counts.
    `targets` has the fingerprints of all the targets, if `Xt` is only a sample of them.
    """
    if _same(samples, Xs):
        return False
    if _same(samples, Xt):
        return True
    targets = fingerprints(Xt) if targets is None else targets
    if not np.isin(fingerprints(samples), targets).all():
        return False
    return not np.isin(fingerprints(Xs), targets).any()


def learnt_map(
    fitted: Features,
    images: Features,
    masses: Array,
    rows: Array,
    embedding: Embedding | None = None,
) -> ContinuousMap:
    """Learn from those `rows`. Equal samples count once, with the mean of their images."""
    prints = fingerprints(fitted[rows])
    firsts = np.sort(np.unique(prints, return_index=True)[1])
    return ContinuousMap(
        fitted[rows[firsts]], pooled(images[rows], prints, masses[rows], firsts), embedding
    )


class PlanMap:
    """Where a plan sends the samples that its rows belong to, and how new samples follow them."""

    def __init__(
        self, plan: Any, fitted: Features, others: Features, *, same_space: bool = True,
        wanted: Array | None = None,
    ) -> None:  # fmt: skip
        """`wanted` has the rows' masses, if their marginal is relaxed."""
        self.fitted, self.others, self.same_space = fitted, others, same_space
        self.images, self.masses = weighted_means(plan, others), plan.sum(axis=1)
        if wanted is not None and same_space:
            # The last of a sample's mass goes to the nearest other class, so the share that it has
            # shed moves only as the whole domain does.
            shift = (others.T @ plan.sum(axis=0) - fitted.T @ self.masses) / self.masses.sum()
            kept = np.minimum(self.masses / np.where(wanted > 0, wanted, 1), 1)[:, None]
            self.images = kept * dense(self.images) + (1 - kept) * (dense(fitted) + shift)
            self.masses = wanted

    @cached_property
    def _learnt(self) -> ContinuousMap:
        rows = np.flatnonzero(carrying(self.masses))
        return learnt_map(self.fitted, self.images, self.masses, rows)

    def ferradans(self, samples: Features) -> Array:
        """Move each sample as far as the nearest fitted one, or in another space to its image."""
        images, references = _of_nearest(self.images, self.masses, self.fitted, samples)
        if not self.same_space:
            return images
        return following(images, self.fitted[references], dense(samples))

    def continuous(self, samples: Features) -> Array:
        if not _same(self.fitted, samples):
            return self._extended(samples)
        moved, lost = dense(self.images.copy()), ~carrying(self.masses)
        if lost.any():
            moved[lost] = self._extended(samples[lost])
        return moved

    def _extended(self, samples: Features) -> Array:
        moved = self._learnt(samples)
        if self.same_space:
            return moved
        return np.clip(moved, dense(self.others.min(axis=0)), dense(self.others.max(axis=0)))


def gather_labels(plan: Any, fitted: Features, labels: Array) -> Array:
    """For each row, the mean of the columns' `labels`: indicators of classes, or numbers."""
    return _of_nearest(weighted_means(plan, labels), plan.sum(axis=1), fitted, fitted)[0]


def class_means(Z: Array, codes: Array, count: int, masses: Array | None = None) -> Array:
    """A class without samples gets 0."""
    masses = np.ones(len(codes)) if masses is None else masses
    weights = masses / np.bincount(codes, masses)[codes]
    return sp.csr_matrix((weights, (codes, np.arange(len(codes)))), (count, len(codes))) @ Z
