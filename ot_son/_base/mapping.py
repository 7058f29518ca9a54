"""Carry samples and labels through a plan, from the side that its rows belong to."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from .cells import LowRankPlan
from .continuous import ContinuousMap, thinned
from .distances import evenly_spaced, fingerprints, nearest, outward
from .domains import stacked
from .embedding import Embedding
from .graphs import Copies
from .neighbours import nearest_others
from .validation import Array, Features, dense

MAPS = ("continuous", "ferradans")
MapName = Literal["continuous", "ferradans"]
# A row with less than this share of the heaviest row's mass holds only rounding errors.
NO_MASS = 1e-14
# Under a plan of low rank, new samples follow only this many of the fitted ones.
FOLLOWED = 4000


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


def _followed(masses: Array, fitted: Features, most: int | None) -> Array:
    """Return the rows that other samples may follow: those with mass, or the `most` of them."""
    rows = np.flatnonzero(carrying(masses))
    return rows if most is None or len(rows) <= most else evenly_spaced(outward(fitted, rows), most)


def _most_followed(plan: Any) -> int | None:
    return FOLLOWED if isinstance(plan, LowRankPlan) else None


def with_rows(others: Features, rows: Features, places: Array) -> Features:
    """Put the `rows` where the mask `places` is set, and the `others` in the remaining places."""
    return stacked([others, rows])[np.argsort(np.argsort(places, kind="stable"))]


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


def cell_images(plan: LowRankPlan, fitted: Features, others: Features, codes: Array) -> Features:
    """Return the barycentres of a low-rank plan, with the detail within the cells put back.

    A sample keeps its offset from its cell's mean, under the linear part of the map between the
    cells. That is shrunk by the slope at which it predicts the images of neighbouring cells, which
    is near 0 where the penalty has fused them.
    """
    Q, masses = plan.Q, plan.core.sum(axis=1)
    shares = normalize(Q @ sp.diags(masses), "l1")  # of each sample's mass
    images = weighted_means(plan.core, dense(plan.R.T @ others))
    if sp.issparse(fitted):
        return shares @ thinned(images, others)
    moved, means, live = shares @ images, Q.T @ fitted, carrying(masses)
    if live.sum() > 1:
        learnt = ContinuousMap(means[live], images[live])
        partners = nearest_others(learnt.Z, 1)[0][:, 0]
        predicted = (learnt.Z - learnt.Z[partners]) @ learnt.slopes
        actual = images[live] - images[live][partners]
        slope = np.clip(np.sum(predicted * actual) / (np.sum(predicted**2) or 1), 0, 1)
        offsets = learnt.embedding(fitted) - shares @ learnt.embedding(means)
        moved += offsets @ (slope * learnt.slopes)
    # Copies that a cut has parted would show as bands in a picture.
    firsts, groups = Copies.of(fitted, codes)
    if len(firsts) == len(groups):
        return moved
    return class_means(moved, groups, len(firsts), Q @ masses + np.finfo(float).tiny)[groups]


class PlanMap:
    """Where a plan sends the samples that its rows belong to, and how new samples follow them."""

    def __init__(
        self, plan: Any, fitted: Features, others: Features, *, same_space: bool = True,
        wanted: Array | None = None, codes: Array | None = None,
    ) -> None:  # fmt: skip
        """`wanted` has the rows' masses if their marginal is relaxed, and `codes` their classes."""
        self.fitted, self.others, self.same_space = fitted, others, same_space
        self.masses, self.most = plan.sum(axis=1), _most_followed(plan)
        self.sparse = isinstance(plan, LowRankPlan) and sp.issparse(fitted)
        if isinstance(plan, LowRankPlan):
            codes = np.zeros(len(plan), int) if codes is None else codes
            self.images = cell_images(plan, fitted, others, codes)
        else:
            self.images = weighted_means(plan, others)
        if wanted is not None and same_space:
            # The last of a sample's mass goes to the nearest other class, so the share that it has
            # shed moves only as the whole domain does. That shift would fill sparse samples.
            shift = (others.T @ plan.sum(axis=0) - fitted.T @ self.masses) / self.masses.sum()
            kept = np.minimum(self.masses / np.where(wanted > 0, wanted, 1), 1)
            alone = fitted if self.sparse else dense(fitted) + shift
            self.images = sp.diags(kept) @ self._shaped(self.images) + sp.diags(1 - kept) @ alone
            self.masses = wanted

    def _shaped(self, X: Features) -> Features:
        return sp.csr_matrix(X) if self.sparse else dense(X)

    @cached_property
    def _learnt(self) -> ContinuousMap:
        rows = _followed(self.masses, self.fitted, self.most)
        return learnt_map(self.fitted, self.images, self.masses, rows)

    def __call__(self, samples: Features, kind: str) -> Features:
        """A fitted sample with mass gets its image, and any other follows that `kind` of map."""
        live = carrying(self.masses)
        if _same(self.fitted, samples):
            if live.all():
                return self._shaped(self.images.copy())
            known, found = live, self.images[live]
        else:
            prints, theirs = fingerprints(self.fitted), fingerprints(samples)
            rows = np.flatnonzero(live)[np.argsort(prints[live])]
            rows = rows[np.searchsorted(prints[rows], theirs).clip(max=len(rows) - 1)]
            if (known := prints[rows] == theirs).any():
                found = pooled(self.images, prints, self.masses, rows[known])
        if known.all():
            return self._shaped(found)
        new = self._shaped(
            (self._ferradans if kind == "ferradans" else self._continuous)(samples[~known])
        )
        return with_rows(self._shaped(found), new, ~known) if known.any() else new

    def _ferradans(self, samples: Features) -> Features:
        """Move each sample as far as the nearest fitted one, or in another space to its image."""
        rows = _followed(self.masses, self.fitted, self.most)
        references = rows[nearest(samples, self.fitted[rows])]
        images = pooled(self.images, fingerprints(self.fitted), self.masses, references)
        if not self.same_space:
            return images
        return following(images, self.fitted[references], self._shaped(samples))

    def _continuous(self, samples: Features) -> Features:
        moved = self._learnt(samples, sparse=self.sparse)
        if self.same_space:
            return moved
        return np.clip(moved, dense(self.others.min(axis=0)), dense(self.others.max(axis=0)))


def gather_labels(plan: Any, fitted: Features, labels: Array) -> Array:
    """Return each row's mean of the columns' `labels`. A row without mass follows its nearest."""
    means, masses = weighted_means(plan, labels), plan.sum(axis=1)
    if (lost := ~carrying(masses)).any():
        rows = _followed(masses, fitted, _most_followed(plan))
        references = rows[nearest(fitted[lost], fitted[rows])]
        means[lost] = pooled(means, fingerprints(fitted), masses, references)
    return means


def class_means(Z: Array, codes: Array, count: int, masses: Array | None = None) -> Array:
    """A class without samples gets 0."""
    masses = np.ones(len(codes)) if masses is None else masses
    weights = masses / np.bincount(codes, masses)[codes]
    return sp.csr_matrix((weights, (codes, np.arange(len(codes)))), (count, len(codes))) @ Z
