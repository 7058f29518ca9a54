"""Four models of the source's classes. Each scores every class for a sample; high is likely."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._checks.arrays import Array
from .._checks.domains import Domain
from .._geometry.distances import slices, squared_norms
from .._geometry.sampling import stratified

MODELS = ("class means", "Gaussians", "kernel regression", "nearest source")
# Sources that the last two models see; the regression's time is cubic in them.
LANDMARKS = 1000
# A class's own covariance gets this many times the mean within-class variance added.
ADDED_VARIANCE = 3
# The Gaussian kernel's exponent at the mean squared distance, and the regression's ridge.
SHARPNESS, RIDGE = 1.5, 0.1
# A block of the kernel is this many times smaller than one of distances, to stay in the cache.
CACHED = 4


def unit_rows(Z: Array) -> Array:
    return Z / np.maximum(np.sqrt(squared_norms(Z)), 1e-300)[:, None]


def class_means(Z: Array, codes: Array, count: int, masses: Array | None = None) -> Array:
    """A class without samples gets 0."""
    masses = np.ones(len(codes)) if masses is None else masses
    weights = masses / np.bincount(codes, masses)[codes]
    return sp.csr_matrix((weights, (codes, np.arange(len(codes)))), (count, len(codes))) @ Z


def whitening(source: Domain, count: int, shrinkage: float, drift: Array | None = None) -> Array:
    """The map that whitens the scatter within classes, and in the directions of `drift`'s rows."""
    residuals = source.X - class_means(source.X, source.codes, count, source.masses)[source.codes]
    covariance = (residuals.T * source.masses) @ residuals / source.masses.sum()
    if drift is not None and drift.any():  # it must not outweigh the scatter of a tiny source
        covariance += drift.T @ drift * min(covariance.trace() / np.sum(drift**2), 1)
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances + shrinkage * variances.mean()
    return axes / np.sqrt(np.maximum(variances, 1e-14))


def mean_margin(scores: Array) -> float:
    """The mean lead of each row's best class over its second, or 1 if there is none."""
    if scores.shape[1] < 2 or not len(scores):
        return 1.0
    second, best = np.partition(scores, -2, axis=1)[:, -2:].T
    margin = float(np.mean(best - second))
    return margin if margin > 1e-9 else 1.0


class CostModels:
    """They work on whitened unit vectors, and take all classes to be equally common."""

    def __init__(
        self,
        source: Domain,
        count: int,
        shrinkage: float,
        drift: Array | None = None,
        dtype: type = np.float64,
    ) -> None:
        """Each of the `count` classes has a sample in `source`. The regression is in `dtype`."""
        self.whitening = whitening(source, count, shrinkage, drift)
        Z, codes = self.whitened(source.X), source.codes
        self.means = class_means(Z, codes, count, source.masses)
        self.precisions = _precision_factors(Z - self.means[codes], codes, count)

        rows = stratified(codes, LANDMARKS)
        rows = rows[np.argsort(codes[rows], kind="stable")]
        landmarks, sizes = Z[rows], np.bincount(codes[rows])
        self.class_starts, self.centre = np.cumsum(sizes) - sizes, landmarks.mean(axis=0)
        self.sharpness = SHARPNESS / max(float(landmarks.var(axis=0).sum()), 1e-10)
        extended = self._extended(landmarks)
        self.landmarks = self.sharpness * np.c_[extended[:, :-2], extended[:, [-1, -2]]]
        kernel = self.landmarks.astype(dtype) @ extended.astype(dtype).T
        np.exp(kernel, out=kernel)
        kernel[np.diag_indices(len(rows))] += RIDGE * (sizes / sizes.mean())[codes[rows]]
        factor = scipy.linalg.cho_factor(kernel.T, lower=True, overwrite_a=True, check_finite=False)
        wanted: Array = ((codes[rows, None] == np.arange(count)) - 1 / count).astype(dtype)
        self.coefficients = scipy.linalg.cho_solve(factor, wanted, check_finite=False)

    def whitened(self, Z: Array) -> Array:
        return unit_rows(Z @ self.whitening)

    def _extended(self, points: Array) -> Array:
        """Rows whose products with `landmarks` are the kernel's exponents, even in float32."""
        centred = points - self.centre
        return np.c_[centred, squared_norms(centred) / -2, np.ones(len(points))]

    def scores(self, Z: Array, dtype: type = np.float64) -> Array:
        """Of shape (models, samples, classes). Many samples are scored twice as fast in float32."""
        scores, Z = np.empty((len(MODELS), len(Z), len(self.means))), self.whitened(Z)
        learnt = self.means, self.landmarks, self.coefficients, self.precisions
        cast: list[Array] = [a.astype(dtype, copy=False) for a in (Z, self._extended(Z), *learnt)]
        points, extended, means, landmarks, coefficients, precisions = cast
        scores[0] = 2 * points @ means.T - squared_norms(means)
        for k, (mean, factor) in enumerate(zip(means, precisions, strict=True)):
            scores[1, :, k] = -np.sqrt(squared_norms((points - mean) @ factor))
        for rows in slices(len(Z), CACHED * len(landmarks)):
            exponents = landmarks @ extended[rows].T
            nearest = np.array(
                [own.max(axis=0) for own in np.split(exponents, self.class_starts[1:])]
            )
            scores[3, rows] = -np.sqrt(np.maximum(-2 / self.sharpness * nearest.T, 1e-12))
            scores[2, rows] = np.exp(exponents, out=exponents).T @ coefficients
        return scores


def _precision_factors(residuals: Array, codes: Array, count: int) -> Array:
    """For each class, the matrix that whitens it."""
    added = ADDED_VARIANCE * max(np.mean(residuals**2), 1e-14) * np.eye(residuals.shape[1])
    members = (residuals[codes == k] for k in range(count))
    roots = (np.linalg.cholesky(own.T @ own / len(own) + added) for own in members)
    return np.array([scipy.linalg.lapack.dtrtri(root, lower=True)[0].T for root in roots])
