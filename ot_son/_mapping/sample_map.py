"""A map that gives fitted samples their images, and lets new samples follow them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from .._geometry.distances import fingerprints, nearest
from .._geometry.embedding import Embedding
from .._input.backends import dense
from .._input.domains import stacked
from .._types import Array, Features
from .barycentres import carrying, pooled
from .continuous import EXACT_SEARCH, ContinuousMap

MAPS = ("continuous", "ferradans")
MapName = Literal["continuous", "ferradans"]
GIVEN_THE_TARGET = (
    "Xs is the fitted target, but transform moves sources, and would move it away. To label "
    "targets, call predict(Xt). In a Pipeline, pass them to the last step alone, or use the steps "
    "of ot_son.skada, which are told each row's domain."
)


def _same(first: Features, second: Features) -> bool:
    if first.shape != second.shape:
        return False
    if sp.issparse(first) or sp.issparse(second):
        return not (sp.csr_matrix(first) != sp.csr_matrix(second)).nnz
    return np.array_equal(first, second)


def refuse_target(samples: Features, Xs: Features, Xt: Features) -> None:
    """Raise if the `samples` are `Xt`, in single or double precision, unless that is of `Xs`."""
    if samples.shape != Xt.shape:
        return
    with np.errstate(over="ignore"):
        is_target = (
            _same(samples, Xt)
            or _same(samples, Xt.astype(np.float32))
            or _same(samples.astype(np.float32), Xt)
        )
    if is_target and not np.isin(fingerprints(Xt), fingerprints(Xs)).all():
        raise ValueError(GIVEN_THE_TARGET)


def with_rows(others: Features, rows: Features, places: Array) -> Features:
    """Put the `rows` where the mask `places` is set, and the `others` in the remaining places."""
    return stacked([others, rows])[np.argsort(np.argsort(places, kind="stable"))]


def following(images: Features, references: Features, samples: Features) -> Features:
    """Move each sample as far as its reference moves to its image."""
    if sp.issparse(samples):
        return sp.csr_matrix(images) + (samples - sp.csr_matrix(references))
    return dense(images) + (samples - dense(references))


def distinct_rows(X: Features, rows: Array) -> Array:
    """Return the places in `rows` of the first copy of each sample."""
    return np.sort(np.unique(fingerprints(X)[rows], return_index=True)[1])


def learnt_map(
    fitted: Features, images: Features, masses: Array, rows: Array,
    embedding: Embedding | None = None, *, bounded: bool,
) -> ContinuousMap:  # fmt: skip
    """Learn from those `rows`. Equal samples count once, with the mean of their images."""
    firsts = distinct_rows(fitted, rows)
    means = pooled(images[rows], fingerprints(fitted)[rows], masses[rows], firsts)
    return ContinuousMap(fitted[rows[firsts]], means, embedding, bounded=bounded)


@dataclass(frozen=True)
class SampleMap:
    fitted: Features
    images: Features
    masses: Array  # a sample without any has no image
    followed: Array  # the rows that new samples follow
    other_space: Features | None = None  # the other domain, if it has other features
    sparse: bool = False  # whether the results are
    bounded: bool = True  # as in `ContinuousMap`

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
        move = self._ferradans if kind == "ferradans" else self._continuous
        new = self._shaped(move(samples[~known]))
        return with_rows(self._shaped(found), new, ~known) if known.any() else new

    def _shaped(self, X: Features) -> Features:
        return sp.csr_matrix(X) if self.sparse else dense(X)

    @cached_property
    def _learnt(self) -> ContinuousMap:
        return learnt_map(
            self.fitted, self.images, self.masses, self.followed, bounded=self.bounded
        )

    def _ferradans(self, samples: Features) -> Features:
        """Move each sample as far as the nearest fitted one, or in another space to its image."""
        rows = self.followed
        if self.bounded and len(rows) > EXACT_SEARCH:
            references = rows[distinct_rows(self.fitted, rows)][self._learnt.nearest(samples)]
        else:
            references = rows[nearest(samples, self.fitted[rows])]
        images = pooled(self.images, fingerprints(self.fitted), self.masses, references)
        if self.other_space is not None:
            return images
        return following(images, self.fitted[references], self._shaped(samples))

    def _continuous(self, samples: Features) -> Features:
        moved, others = self._learnt(samples, sparse=self.sparse), self.other_space
        if others is None:
            return moved
        return np.clip(moved, dense(others.min(axis=0)), dense(others.max(axis=0)))
