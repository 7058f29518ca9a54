"""The principal components that both domains share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import randomized_svd

from .._checks.arrays import Array, Features, dense
from .._machine.threads import interruptible
from .distances import middle, ordinary, shifted, slices, squared_norms

# With more samples and more features than this, the components are found by random projection.
EXACT_SIDE = 1500
# A component with less than this share of the first one's variance is rounding noise.
NOISE = 1e-12


@dataclass(frozen=True)
class Embedding:
    columns: Array | slice  # the features that are used
    origin: Array  # a point amid the data, as sparse as they are
    basis: Array
    centre: Array

    @classmethod
    def of(cls, X: Features, components: int) -> Embedding:
        """The embedded samples have a mean of 0 and a root-mean-square norm of 1."""
        columns = np.unique(X.indices) if sp.issparse(X) and X.nnz else slice(None)
        X = X[:, columns]
        origin = middle(X)
        X = shifted(X, origin)
        unit = abs(X).max() or 1
        X = X / unit
        X = X[ordinary(np.sqrt(squared_norms(X)))]
        basis = interruptible(lambda: _components(X, components))
        Z = X @ basis
        spread = np.sqrt(Z.var(axis=0).sum()) or 1
        return cls(columns, origin, basis / spread / unit, Z.mean(axis=0) / spread)

    def after(self, weights: Array) -> Embedding:
        """The embedding that first multiplies each feature by its weight."""
        weights = weights[self.columns]
        origin = np.divide(self.origin, weights, np.zeros(len(weights)), where=weights > 0)
        return replace(self, origin=origin, basis=self.basis * weights[:, None])

    def __call__(self, X: Features) -> Array:
        Z = np.empty((X.shape[0], len(self.centre)))
        for rows in slices(len(Z), 256 if sp.issparse(X) else X.shape[1]):
            Z[rows] = shifted(X[rows][:, self.columns], self.origin) @ self.basis - self.centre
        return Z


def _components(X: Features, most: int) -> Array:
    count, width = X.shape
    mean = np.asarray(X.mean(axis=0)).ravel()
    if min(count, width) > EXACT_SIDE:
        # One more component stands in for the mean, whose removal would fill sparse features.
        span = randomized_svd(X, most + 1, n_iter=4, random_state=0)[2].T
        return span @ _components(X @ span, most)
    if width <= count:
        variances, basis = np.linalg.eigh(dense(X.T @ X) - count * np.outer(mean, mean))
    else:
        gram = dense(X @ X.T)
        gram = gram - gram.mean(axis=0)
        variances, basis = np.linalg.eigh(gram - gram.mean(axis=1, keepdims=True))
    kept = np.flatnonzero(variances > max(NOISE * variances[-1], 0))[::-1][:most]
    if not len(kept):
        return np.zeros((width, 1))
    if width <= count:
        return basis[:, kept]
    return X.T @ (basis[:, kept] - basis[:, kept].mean(axis=0)) / np.sqrt(variances[kept])
