"""The space that the classes are learnt in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, Features
from .._checks.domains import Domains, stacked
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
        """From those rows of the domains. No source is moved yet."""
        source, codes = domains.source.X, domains.source.codes
        most = SAMPLE * (SPARSE_SAMPLES if sp.issparse(source) else 1)
        sources = sources[stratified(codes[sources], most)]
        parts = [source[sources], domains.target.X[evenly_spaced(targets, most)]]
        if (weights := feature_weights(parts[0], codes[sources], parts[1])) is None:
            embedding = Embedding.of(stacked(parts), components)
        else:
            embedding = Embedding.of(scaled(stacked(parts), weights), components).after(weights)
        offsets = np.zeros((len(domains.sizes), len(embedding.centre)))
        linears = np.tile(np.eye(offsets.shape[1]), (len(offsets), 1, 1))
        return cls(embedding, domains.sizes, linears, offsets)

    def _domain_of(self, rows: Array) -> Array:
        return np.searchsorted(np.cumsum(self.sizes), rows, side="right")

    def by_domain(self, rows: Array) -> list[Array]:
        return [rows[self._domain_of(rows) == k] for k in range(len(self.sizes))]

    def shifted(self, shifts: Array) -> Space:
        return replace(self, offsets=self.offsets + shifts)

    def sources(self, Xs: Features, rows: Array) -> Array:
        """Those `rows` of the stacked sources, embedded and aligned."""
        Z, domain = self.embedding(Xs[rows]), self._domain_of(rows)
        for k, (linear, offset) in enumerate(zip(self.linears, self.offsets, strict=True)):
            Z[domain == k] = Z[domain == k] @ linear + offset
        return Z
