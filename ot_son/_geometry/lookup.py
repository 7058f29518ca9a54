"""Recognise fitted samples, in any order and any batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, Features
from .distances import slices


def _mixed(values: Array, columns: Array) -> Array:
    """SplitMix64's finaliser, keyed by the column. Zero stays zero, stored or not."""
    bits = (values + 0.0).view(np.uint64)
    keys = (2 * columns.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((32, keys), (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.asarray(factor, np.uint64)
    return bits ^ (bits >> np.uint64(31))


def fingerprints(X: Features) -> Array:
    """64 bits a row: among a million, a new sample is mistaken once in 1e13."""
    if sp.issparse(X):
        sums = np.r_[np.zeros(1, np.uint64), np.cumsum(_mixed(X.data, X.indices))]
        return np.diff(sums[X.indptr])
    columns = np.arange(X.shape[1])
    return np.concatenate([_mixed(X[rows], columns).sum(axis=1) for rows in slices(*X.shape)])


class Place(NamedTuple):
    """Where a block of samples stands in the array that the user passed."""

    first: int
    total: float  # NaN if the array's length is unknown


class Lookup:
    def __init__(self, prints: Array, codes: Array | None = None) -> None:
        """Of the samples with those `fingerprints`. Copies are found in their commonest class."""
        self.prints = prints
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
        prints, count = fingerprints(X), len(self.prints)
        own = slice(place.first, place.first + len(prints))
        if not abs(place.total - count) > 0 and np.array_equal(self.prints[own], prints):
            return np.arange(own.start, own.stop), True
        places = np.searchsorted(self.prints, prints, sorter=self.order)
        rows = self.order[np.minimum(places, count - 1)]
        return np.where(self.prints[rows] == prints, rows, -1), False
