"""Recognise fitted samples, in any order and any batch."""

from __future__ import annotations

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


class Lookup:
    def __init__(self, prints: Array) -> None:
        """Of the samples with those `fingerprints`."""
        self.prints = prints
        self.order = np.argsort(self.prints, kind="stable")

    def find(self, X: Features, first: int = 0) -> Array:
        """Each row's fitted index, or -1. Among duplicates, that at its own place comes first.

        `first` is the place of the first row.
        """
        prints, last = fingerprints(X), len(self.prints) - 1
        own = np.minimum(first + np.arange(len(prints)), last)
        if (moved := self.prints[own] != prints).any():
            places = np.searchsorted(self.prints, prints[moved], sorter=self.order)
            own[moved] = self.order[np.minimum(places, last)]
        return np.where(self.prints[own] == prints, own, -1)
