"""Recognise fitted samples, and say where they and new ones go."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._geometry.distances import fingerprints, squared_norms
from .._geometry.embedding import Embedding
from .._geometry.neighbours import nearest_k
from .._input.backends import dense
from .._mapping.barycentres import pooled, weighted_means
from .._mapping.continuous import ContinuousMap, nearest_fitted
from .._mapping.sample_map import following, learnt_map, with_rows
from .._types import Array, Features
from .constants import SAMPLE

# A class with less than this share of the targets that the source's mix would give it has
# only mislabelled ones, which lie among other classes.
LACKING = 0.1
# The mass of a sample that has an image, but sends nothing.
NEXT_TO_NONE = 1e-300


class Place(NamedTuple):
    """Where a block of samples stands in the array that the user passed."""

    first: int
    total: float  # NaN if the array's length is unknown


class Lookup:
    def __init__(
        self, prints: Array, codes: Array | None = None,
        hashed: Callable[[Features], Array] = fingerprints,
    ) -> None:  # fmt: skip
        """Of samples that were `hashed` to `prints`. Copies are found in their commonest class."""
        self.prints, self.hashed = prints, hashed
        self.order = np.argsort(prints, kind="stable")
        self.repeats = bool(np.any(np.diff(prints[self.order]) == 0))
        if self.repeats and codes is not None:
            cells = np.unique(prints, return_inverse=True)[1] * (codes.max() + 2) + codes + 1
            _, cells, votes = np.unique(cells, return_inverse=True, return_counts=True)
            self.order = np.lexsort((-votes[cells], prints))

    def find(self, X: Features, place: Place) -> tuple[Array, bool]:
        """Each row's fitted index or -1, and whether X is part of the fitted array itself.

        Only then does a duplicate stand for one particular fitted sample.
        """
        prints, count = self.hashed(X), len(self.prints)
        own = slice(place.first, place.first + len(prints))
        same_length = place.total == count or np.isnan(place.total)
        if same_length and np.array_equal(self.prints[own], prints):
            return np.arange(own.start, own.stop), True
        places = np.searchsorted(self.prints, prints, sorter=self.order)
        rows = self.order[np.minimum(places, count - 1)]
        return np.where(self.prints[rows] == prints, rows, -1), False


def lacking_classes(found: Array, expected: Array) -> Array:
    """Both count targets. One is ignored, unless it is half of what was expected."""
    return (found < 1 + LACKING * expected) & (found < expected / 2)


def rigid_images(X: Array, masses: Array, Y: Features, their_masses: Array) -> Array:
    """Shift and scale X, so that its weighted mean and spread are those of Y."""
    (mean, spread), (their_mean, their_spread) = _moments(X, masses), _moments(Y, their_masses)
    return (X - mean) * (their_spread / spread if spread and their_spread else 1) + their_mean


def _moments(X: Features, masses: Array) -> tuple[Array, float]:
    weights = masses / masses.sum()
    mean = X.T @ weights
    squares = squared_norms(X) - mean @ mean if sp.issparse(X) else squared_norms(X - mean)
    return mean, float(np.sqrt(max(weights @ squares, 0)))


@dataclass(frozen=True)
class Mapping:
    """It treats each row alone, so that blocks of samples give what the whole does."""

    fitted: Features
    images: Features
    lookup: Lookup
    embedding: Embedding
    references: Array  # a sample of the fitted ones that have an image
    masses: Array  # by which the images of duplicates are averaged
    unplaced: Array  # a mask of the samples that had no image of their own
    bounded: bool = False  # as in `ContinuousMap`; new samples then follow all the fitted ones

    @classmethod
    def of(cls, fitted: Features, images: Features, masses: Array, embedding: Embedding) -> Mapping:
        """Samples without mass move as the nearest reference does."""
        references = np.flatnonzero(placed := masses > 0)
        references = references[
            np.argsort(np.random.default_rng(0).random(len(references)))[:SAMPLE]
        ]
        if not placed.all():
            near = np.arange(len(placed))
            found = nearest_k(embedding(fitted[~placed]), embedding(fitted[references]), 1)[0]
            near[~placed] = references[found[:, 0]]
            images = following(images[near], fitted[near], fitted)
        lookup = Lookup(fingerprints(fitted))
        return cls(
            fitted, images, lookup, embedding, references, np.maximum(masses, NEXT_TO_NONE), ~placed
        )

    @property
    def _followed(self) -> Array:
        return np.flatnonzero(~self.unplaced) if self.bounded else self.references

    @cached_property
    def learnt(self) -> ContinuousMap:
        return learnt_map(
            self.fitted, self.images, self.masses, self._followed, self.embedding,
            bounded=self.bounded,
        )  # fmt: skip

    def continuous(self, X: Features, place: Place) -> Features:
        references, itself = self.lookup.find(X, place)
        new = (references < 0) | self.unplaced[references]
        if not new.any():
            return self._images(references, itself)
        moved = self.learnt(X[new], sparse=sp.issparse(X))
        if new.all():
            return moved
        return with_rows(self._images(references[~new], itself), moved, new)

    def ferradans(self, X: Features, place: Place) -> Features:
        references, itself = self.lookup.find(X, place)
        if (new := references < 0).any():
            rows = self._followed
            found = nearest_fitted(self.embedding(X[new]), self.embedding(self.fitted[rows]), 1)
            references[new] = rows[found[0][:, 0]]
        images = self._images(references, itself)
        return following(images, self.fitted[references], X) if new.any() else images

    def _images(self, rows: Array, itself: bool) -> Features:
        if self.lookup.repeats and not itself:
            return pooled(self.images, self.lookup.prints, self.masses, rows)
        return self.images[rows]


def source_mapping(
    plan: Any, X: Features, Y: Features, lacking: Array, embedding: Embedding
) -> Mapping:
    """Barycentres, but for the `lacking` rows, which move as their domain does on the whole."""
    masses, theirs = (np.asarray(plan.sum(axis=k)).ravel() for k in (1, 0))
    images = weighted_means(plan, Y)
    if not masses.any():
        images, lacking = X, np.ones(len(masses), bool)
    elif sp.issparse(X) and lacking.any():  # a shift would fill them, so they stay
        images = sp.diags(1.0 * ~lacking) @ sp.csr_matrix(images) + sp.diags(1.0 * lacking) @ X
    elif lacking.any():
        images = dense(images)
        images[lacking] = rigid_images(X, masses, Y, theirs)[lacking]
    return Mapping.of(X, images, masses + NEXT_TO_NONE * lacking, embedding)
