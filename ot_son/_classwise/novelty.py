"""Find the targets that belong to no class of the source."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks.arrays import Array
from .._geometry.search import nearest_k
from .costs import whitening

# The share of known samples that would pass, if each were judged without its neighbours.
PASSING = 0.98
# A sample's remoteness is its distance to this many sources.
WITNESSES = 8


@dataclass(frozen=True)
class Novelty:
    whiten: Array
    witnesses: Array
    limit: float

    @classmethod
    def fitted(
        cls, source: Array, codes: Array, target: Array, shares: Array, shrinkage: float
    ) -> Novelty:
        """`shares` is the current plan between classes and these targets; it may be all zero.

        A shift makes all targets more remote than the sources are from each other, so the limit
        rises with the nearest quarter of the targets, which is taken to be of known classes.
        """
        members = np.eye(len(shares))[codes]
        means = members.T @ source / members.sum(axis=0)[:, None]
        scatter = source - means[codes]
        whiten = whitening(scatter.T @ scatter / len(source), shrinkage)
        moves = (shares @ target - shares.sum(axis=1)[:, None] * means) / (
            shares.sum(axis=1)[:, None] + WITNESSES
        )
        witnesses = (source + moves[codes]) @ whiten
        own = _remoteness(witnesses, witnesses, skip=1)
        theirs = _remoteness(target @ whiten, witnesses)
        stretch = np.quantile(theirs, 0.25) / (np.quantile(own, 0.25) or np.inf)
        return cls(whiten, witnesses, float(np.quantile(own, PASSING) * max(stretch, 1)))

    def rejects(self, Z: Array, graph: Any = None) -> Array:
        """With a graph, each sample's neighbours have half the say."""
        remote = _remoteness(Z @ self.whiten, self.witnesses)
        if graph is not None:
            degrees = np.asarray(graph.sum(axis=1)).ravel()
            around = graph @ np.minimum(remote, 2 * self.limit) / np.maximum(degrees, 1e-300)
            remote = (remote + np.where(degrees > 0, around, remote)) / 2
        return remote > self.limit + 1e-6


def _remoteness(Z: Array, witnesses: Array, skip: int = 0) -> Array:
    squares = nearest_k(Z, witnesses, min(WITNESSES + skip, len(witnesses)))[1]
    return np.sqrt(squares[:, min(skip, squares.shape[1] - 1) :].mean(axis=1))
