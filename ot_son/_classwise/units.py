"""Decide whether the features share a unit, as pixels do, or need one each, as a table's do."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from sklearn.utils.sparsefuncs import mean_variance_axis

from .._checks.arrays import Array, Features, dense
from .._geometry.distances import squared_distances
from .._geometry.sampling import stratified
from .._geometry.scatter import class_means

# Sources that the two choices are compared on, and the neighbours that each is scored by.
VALIDATION_SAMPLES, NEIGHBOURS = 500, 3
# Deviations within this factor of each other are left alone. If the largest exceeds even the
# median by it, the units are presumed to differ, and otherwise to be the same.
DISPARATE = 5
# The presumption falls if it makes this many times the errors of the other choice, where
# errors below the floor count as equal.
CLEARLY, ERROR_FLOOR = 1.25, 0.03


def feature_weights(source: Features, codes: Array, target: Features) -> Array | None:
    """The factors that standardise the features, or None if they are better left as they are."""
    # Both domains count: a pixel that is blank in the source need not be so in the target.
    variances = _variances(source) + _variances(target)
    deviations = np.sqrt(variances[variances > 0])
    if not len(deviations) or deviations.max() <= DISPARATE * deviations.min():
        return None
    weights, rows = np.zeros(len(variances)), stratified(codes, VALIDATION_SAMPLES)
    weights[variances > 0] = deviations.max() / deviations
    X, codes = source[rows], codes[rows]
    given, standardised = _error(X, codes), _error(scaled(X, weights), codes)
    disparate = deviations.max() > DISPARATE * np.quantile(deviations, 0.5, method="lower")
    return weights if standardised < given * (CLEARLY if disparate else 1 / CLEARLY) else None


def scaled(X: Features, weights: Array) -> Features:
    return (X @ sp.diags(weights)).tocsr() if sp.issparse(X) else X * weights


def _variances(X: Features) -> Array:
    """Exactly 0 for a constant feature."""
    varying = np.ravel(dense(X.max(axis=0) - X.min(axis=0))) > 0
    return varying * (mean_variance_axis(X, axis=0)[1] if sp.issparse(X) else X.var(axis=0))


def _error(X: Features, codes: Array) -> float:
    """The leave-one-out error of the nearest neighbours and the nearest class mean, by class."""
    sizes, everyone = np.bincount(codes), np.arange(len(codes))
    if not (validated := sizes[codes] > 1).any():
        return ERROR_FLOOR
    squares = squared_distances(X, X)
    # The squared distance to a mean follows from those between the samples.
    to_members = class_means(squares, codes, len(sizes)).T
    to_means = to_members - class_means(to_members, codes, len(sizes)).diagonal() / 2
    to_means[everyone, codes] *= (sizes / np.maximum(sizes - 1, 1))[codes] ** 2
    squares[everyone, everyone] = np.inf
    near = min(NEIGHBOURS, len(codes) - 1)
    nearest = np.argpartition(squares, near - 1, axis=1)[:, :near]
    wrong = np.mean(codes[nearest] != codes[:, None], axis=1) + (to_means.argmin(axis=1) != codes)
    return ERROR_FLOOR + float(np.average(wrong, weights=validated / sizes[codes])) / 2
