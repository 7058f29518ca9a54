"""The space that the classes are learnt in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, Features, dense
from .._checks.domains import Domains, stacked
from .._geometry.distances import shifted
from .._geometry.embedding import Embedding
from .._geometry.sampling import evenly_spaced, stratified
from .constants import SAMPLE
from .units import feature_weights, scaled

# Sparse samples are cheap and say little each, so the embedding sees this many times as many.
SPARSE_SAMPLES = 4


@dataclass(frozen=True)
class Space:
    """The joint embedding, and an affine map there from each source toward the target."""

    embedding: Embedding
    sizes: list[int]  # of the sources
    linears: Array
    offsets: Array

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
        return cls(embedding, domains.sizes, linears, offsets)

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
