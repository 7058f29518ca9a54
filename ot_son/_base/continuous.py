"""The map for new samples that is learnt from a fit: ``out_of_sample_map="continuous"``.

Ferradans' map adds a new sample's offset from its nearest fitted sample to that sample's image. In
many dimensions the offset is noise, and far larger than the spread of the images. This map is
instead a ridge regression f of the images y on the samples, plus an interpolation of its residuals:

    f(x) + sum of w_i (y_i - f(x_i)),    w_i = |x - x_i|^-4 / (c + sum of |x - x_k|^-4)

The sums run over the nearest fitted samples. The ridge and c are chosen by leave-one-out.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import RidgeCV

from .distances import inliers, slices
from .embedding import Embedding
from .neighbours import nearest_k, nearest_others
from .validation import Array, Features, dense

# The principal components of the samples that the regression reads.
COMPONENTS = 96
NEIGHBOURS = 5
# The ridges that are tried, for each sample, where the samples have a mean squared norm of 1.
RIDGES = np.logspace(-9, 1, 21)
# The values of c that are tried, over the median sum. At the last, only near copies count.
DAMPINGS = np.array([1e-6, 0.03, 0.1, 0.3, 1, 3, 10, 100])
# A sparse image keeps its largest entries: as many as the neighbours' images have, or this many.
FEWEST_ENTRIES = 512


class ContinuousMap:
    """It treats each row alone, so that blocks of samples give what the whole does."""

    def __init__(self, X: Features, images: Features, embedding: Embedding | None = None) -> None:
        """Learn from distinct samples and their images. The default `embedding` is their own."""
        self.embedding = embedding or Embedding.of(X, COMPONENTS)
        Z, self.images, self.damping = self.embedding(X), images, 1.0
        usual = np.flatnonzero(inliers(Z))
        self.centre = Z[usual].mean(axis=0)
        self.Z = Z = Z - self.centre
        self.columns = np.unique(images.indices) if sp.issparse(images) else slice(None)
        self.used = images[:, self.columns]
        self.mean = np.ravel(self.used[usual].mean(axis=0))
        self.slopes = np.zeros((Z.shape[1], len(self.mean)))
        if len(usual) < 2:
            return
        Y = Embedding.of(images, COMPONENTS)(images)  # on which errors are cheap to measure
        ridge = RidgeCV(len(usual) * RIDGES).fit(Z[usual], Y[usual])
        gram = Z[usual].T @ Z[usual] + ridge.alpha_ * np.eye(Z.shape[1])
        self.slopes = np.linalg.solve(gram, (self.used[usual].T @ Z[usual]).T)

        residuals = Y - ridge.predict(Z).reshape(Y.shape)
        partners, squares = nearest_others(Z, min(NEIGHBOURS, len(Z) - 1))
        dampings = DAMPINGS * np.median(_closeness(squares).sum(axis=1))
        errors = (residuals - _weights(partners, squares, c, len(Z)) @ residuals for c in dampings)
        self.damping = dampings[np.argmin([np.sum(error[usual] ** 2) for error in errors])]

    def __call__(self, X: Features, *, sparse: bool = False) -> Features:
        Z = self.embedding(X) - self.centre
        found = nearest_k(Z, self.Z, min(NEIGHBOURS, len(self.Z)))
        weights = _weights(*found, self.damping, len(self.Z))
        Z -= weights @ self.Z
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


def thinned(moved: Array, like: Features) -> sp.csr_matrix:
    """Keep each row's largest entries, of which the rows of `like` set the number."""
    most = max(NEIGHBOURS * like.size // like.shape[0], FEWEST_ENTRIES)
    if most < moved.shape[1]:
        np.put_along_axis(moved, np.argpartition(-abs(moved), most)[:, most:], 0, axis=1)
    return sp.csr_matrix(moved)


def _closeness(squares: Array) -> Array:
    return np.clip(squares, 1e-30, 1e100) ** -2


def _weights(partners: Array, squares: Array, damping: float, size: int) -> sp.csr_matrix:
    closeness = _closeness(squares)
    weights = closeness / (damping + closeness.sum(axis=1, keepdims=True))
    starts = partners.shape[1] * np.arange(len(partners) + 1)
    return sp.csr_matrix((weights.ravel(), partners.ravel(), starts), (len(partners), size))
