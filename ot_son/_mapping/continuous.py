"""The map for new samples that is learnt from a fit: ``out_of_sample_map="continuous"``.

Ferradans' map adds a new sample's offset from its nearest fitted sample to that sample's image. In
many dimensions the offset is noise, and far larger than the spread of the images. This map is
instead a ridge regression f of the images y on the samples, plus an interpolation of its residuals:

    f(x) + sum of w_i (y_i - f(x_i)),    w_i = |x - x_i|^-4 / (c + sum of |x - x_k|^-4)

The sums run over the nearest fitted samples. The ridge and c are chosen by leave-one-out. Where
the samples hardly vary, the slope of f can be any size. So x is first clipped to the fitted range
of each feature, and f is constant beyond the fitted range of each principal component.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import RidgeCV

from .._geometry.distances import evenly_spaced, inliers, outward, slices, squared_norms
from .._geometry.embedding import Embedding
from .._geometry.neighbours import Found, nearest_k, nearest_others, without_self
from .._input.backends import dense
from .._types import Array, Features

# The principal components of the samples that the regression reads.
COMPONENTS = 96
NEIGHBOURS = 5
# The regression learns from at most this many samples. All of them are interpolated.
TRAINING = 4000
# Among more samples than this, the search for neighbours in many dimensions is approximate.
EXACT_SEARCH = 20_000
# The ridges that are tried, for each sample, where the samples have a mean squared norm of 1.
RIDGES = np.logspace(-9, 1, 21)
# The values of c that are tried, over the median sum. At the last, only near copies count.
DAMPINGS = np.array([1e-6, 0.03, 0.1, 0.3, 1, 3, 10, 100])
# A sparse image keeps its largest entries: as many as the neighbours' images have, or this many.
FEWEST_ENTRIES = 512


class ContinuousMap:
    """It treats each row alone, so that blocks of samples give what the whole does."""

    def __init__(
        self, X: Features, images: Features, embedding: Embedding | None = None, *,
        bounded: bool = True,
    ) -> None:  # fmt: skip
        """Learn from distinct samples and their images. The default `embedding` is their own.

        A map that is not `bounded` learns from every sample, and extrapolates without limit.
        """
        training = np.arange(X.shape[0])
        if bounded and len(training) > TRAINING:
            training = evenly_spaced(outward(X, training), TRAINING)
        self.embedding, self.bounded = embedding or Embedding.of(X[training], COMPONENTS), bounded
        Z, self.images, self.damping = self.embedding(X), images, 1.0
        self.box = np.ravel(dense(X.min(axis=0))), np.ravel(dense(X.max(axis=0)))
        usual = inliers(Z[training])
        rows = training[usual]
        self.centre = Z[rows].mean(axis=0)
        self.Z = Z = Z - self.centre
        self.range = (Z[rows].min(axis=0), Z[rows].max(axis=0)) if bounded else (-np.inf, np.inf)
        self.columns = np.unique(images.indices) if sp.issparse(images) else slice(None)
        self.used = images[:, self.columns]
        self.mean = np.ravel(self.used[rows].mean(axis=0))
        self.slopes = np.zeros((Z.shape[1], len(self.mean)))
        if len(rows) < 2:
            return
        Y = Embedding.of(images[training], COMPONENTS)(images)  # where errors are cheap to measure
        ridge = RidgeCV(len(rows) * RIDGES).fit(Z[rows], Y[rows])
        gram = Z[rows].T @ Z[rows] + ridge.alpha_ * np.eye(Z.shape[1])
        self.slopes = np.linalg.solve(gram, (self.used[rows].T @ Z[rows]).T)

        residuals = Y - ridge.predict(Z.clip(*self.range)).reshape(Y.shape)
        if len(training) == len(Z):
            partners, squares = nearest_others(Z, min(NEIGHBOURS, len(Z) - 1))
        else:
            partners, squares = without_self(self._nearest(Z[training], NEIGHBOURS + 1), training)
        dampings = DAMPINGS * np.median(_closeness(squares).sum(axis=1))
        errors = (
            residuals[training] - _weights(partners, squares, c, len(Z)) @ residuals
            for c in dampings
        )
        self.damping = dampings[np.argmin([np.sum(error[usual] ** 2) for error in errors])]

    def _nearest(self, Z: Array, count: int) -> Found:
        search = nearest_fitted if self.bounded else nearest_k
        return search(Z, self.Z, min(count, len(self.Z)))

    def nearest(self, X: Features) -> Array:
        """Return the index of each sample's nearest among those that the map has learnt from."""
        return self._nearest(self.embedding(X) - self.centre, 1)[0][:, 0]

    def __call__(self, X: Features, *, sparse: bool = False) -> Features:
        Z = self.embedding(_clipped(X, *self.box) if self.bounded else X) - self.centre
        weights = _weights(*self._nearest(Z, NEIGHBOURS), self.damping, len(self.Z))
        Z = Z.clip(*self.range) - weights @ self.Z.clip(*self.range)
        rest, parts = 1 - np.asarray(weights.sum(axis=1)), []
        for rows in slices(len(Z), len(self.mean) + 1):
            moved = (
                Z[rows] @ self.slopes + rest[rows] * self.mean + dense(weights[rows] @ self.used)
            )
            parts.append(self._thinned(moved) if sparse else moved)
        if sparse:
            return sp.vstack(parts, "csr")
        moved = np.zeros((len(Z), self.images.shape[1]))
        moved[:, self.columns] = np.concatenate(parts)
        return moved

    def _thinned(self, moved: Array) -> sp.csr_matrix:
        thin, width = thinned(moved, self.images), self.images.shape[1]
        columns = np.arange(width)[self.columns][thin.indices]
        return sp.csr_matrix((thin.data, columns, thin.indptr), (len(moved), width))


def nearest_fitted(queries: Array, fitted: Array, count: int) -> Found:
    """As `nearest_k`, by a method that does not depend on the number of queries."""
    if len(fitted) <= EXACT_SEARCH:
        return nearest_k(queries, fitted, count)
    partners = nearest_k(queries, fitted, count, exact_pairs=0)[0]  # which may round to float32
    return partners, np.transpose([squared_norms(queries - fitted[own]) for own in partners.T])


def thinned(moved: Array, like: Features) -> sp.csr_matrix:
    """Keep each row's largest entries, of which the rows of `like` set the number."""
    most = max(NEIGHBOURS * like.size // like.shape[0], FEWEST_ENTRIES)
    if most < moved.shape[1]:
        np.put_along_axis(moved, np.argpartition(-abs(moved), most)[:, most:], 0, axis=1)
    return sp.csr_matrix(moved)


def _clipped(X: Features, low: Array, high: Array) -> Features:
    """Keep each feature within its bounds. The zeros of sparse features stay."""
    if not sp.issparse(X):
        return X.clip(low, high)
    values = X.data.clip(low[X.indices], high[X.indices])
    return sp.csr_matrix((values, X.indices, X.indptr), X.shape)


def _closeness(squares: Array) -> Array:
    return np.clip(squares, 1e-30, 1e100) ** -2


def _weights(partners: Array, squares: Array, damping: float, size: int) -> sp.csr_matrix:
    closeness = _closeness(squares)
    weights = closeness / (damping + closeness.sum(axis=1, keepdims=True))
    starts = partners.shape[1] * np.arange(len(partners) + 1)
    return sp.csr_matrix((weights.ravel(), partners.ravel(), starts), (len(partners), size))
