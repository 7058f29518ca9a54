"""The space that the classes are learnt in: the features' units, their components and the maps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from sklearn.utils.sparsefuncs import mean_variance_axis

from .._geometry.distances import evenly_spaced, shifted, squared_distances
from .._geometry.embedding import Embedding
from .._input.backends import dense
from .._input.domains import Domains, stacked
from .._mapping.barycentres import class_means
from .._types import Array, Features
from .constants import SAMPLE
from .sampling import stratified

# Sparse samples are cheap and say little each, so the embedding sees this many times as many.
SPARSE_SAMPLES = 4

# Sources that the two choices are compared on, and the neighbours that each is scored by.
VALIDATION_SAMPLES, NEIGHBOURS = 500, 3
# Deviations within this factor of each other are left alone. If the largest exceeds even the
# median by it, the units are presumed to differ, and otherwise to be the same.
DISPARATE = 5
# The presumption falls if it makes this many times the errors of the other choice, where
# errors below the floor count as equal.
CLEARLY, ERROR_FLOOR = 1.25, 0.03


@dataclass(frozen=True)
class Space:
    """The joint embedding, and an affine map there from each source toward the target."""

    embedding: Embedding
    sizes: list[int]  # of the sources
    linears: Array
    offsets: Array
    standardised: bool = False  # for the fit's description, which is stored in its place

    @classmethod
    def of(cls, domains: Domains, sources: Array, targets: Array, components: int) -> Space:
        """From those rows of the domains. No source has its map yet."""
        source, codes = domains.source.X, domains.source.codes
        most = SAMPLE * (SPARSE_SAMPLES if sp.issparse(source) else 1)
        sources = sources[stratified(codes[sources], most)]
        each = _by_domain(sources, domains.sizes)
        target = domains.target.X[evenly_spaced(targets, most)]
        X = stacked([*(_beside(source[rows], target) for rows in each if len(rows)), target])
        weights = feature_weights(X[: len(sources)], codes[np.concatenate(each)], target)
        if weights is None:
            embedding = Embedding.of(X, components)
        else:
            embedding = Embedding.of(scaled(X, weights), components).after(weights)
        offsets = np.zeros((len(domains.sizes), len(embedding.centre)))
        linears = np.tile(np.eye(offsets.shape[1]), (len(offsets), 1, 1))
        return cls(embedding, domains.sizes, linears, offsets, weights is not None)

    def by_domain(self, rows: Array) -> list[Array]:
        return _by_domain(rows, self.sizes)

    def sources(self, Xs: Features, rows: Array) -> Array:
        """Those `rows` of the stacked sources, embedded and aligned."""
        Z, domain = self.embedding(Xs[rows]), _domain_of(rows, self.sizes)
        for k, (linear, offset) in enumerate(zip(self.linears, self.offsets, strict=True)):
            Z[domain == k] = Z[domain == k] @ linear + offset
        return Z


def _domain_of(rows: Array, sizes: list[int]) -> Array:
    return np.searchsorted(np.cumsum(sizes), rows, side="right")


def _by_domain(rows: Array, sizes: list[int]) -> list[Array]:
    return [rows[_domain_of(rows, sizes) == k] for k in range(len(sizes))]


def _beside(X: Features, target: Features) -> Features:
    """X, moved in each feature until its range meets the target's.

    Beside a wide gap, the components of the classes would be taken for rounding noise.
    """
    (low, high), (least, most) = (
        [np.ravel(dense(end)) for end in (A.min(axis=0), A.max(axis=0))] for A in (X, target)
    )
    gaps = np.maximum(low - most, 0) + np.minimum(high - least, 0)
    return shifted(X, gaps) if gaps.any() else X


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
