"""The principal components that both domains share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import PCA, KernelPCA
from sklearn.utils.extmath import randomized_svd

from .._machine.threads import interruptible
from .._types import Array, Features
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
        unit = max(X.max(), -X.min()) or 1
        X /= unit
        if not (usual := ordinary(np.sqrt(squared_norms(X)))).all():
            X = X[usual]
        squares, basis = interruptible(lambda: _components(X, components))
        basis = basis / (np.sqrt(squares.sum() / X.shape[0]) or 1)
        return cls(columns, origin, basis / unit, _mean(X) @ basis)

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


def _mean(X: Features) -> Array:
    return np.asarray(X.mean(axis=0)).ravel()


def _components(X: Features, most: int) -> tuple[Array, Array]:
    """The sum of squares along each principal axis, largest first, and the axes as columns."""
    if min(X.shape) > EXACT_SIDE:
        # One more component stands in for the mean, whose removal would fill sparse features.
        span = randomized_svd(X, most + 1, n_iter=4, random_state=0)[2].T
        squares, axes = _components(X @ span, most)
        return squares, span @ axes
    with np.errstate(invalid="ignore"):  # constant features have no shares of variance
        if X.shape[1] < X.shape[0]:
            pca = PCA(min(most, X.shape[1]), svd_solver="covariance_eigh").fit(X)
            squares, axes = pca.singular_values_**2, pca.components_.T
        else:  # from the samples' inner products, which are fewer
            pca = KernelPCA(most, eigen_solver="dense", copy_X=False).fit(X)
            squares, vectors = pca.eigenvalues_, pca.eigenvectors_
            axes = X.T @ (vectors - vectors.mean(axis=0)) / np.sqrt(squares + (squares == 0))
    if not (kept := squares > max(NOISE * squares[0], 0)).any():
        return np.zeros(1), np.zeros((X.shape[1], 1))
    return squares[kept], axes[:, kept]
