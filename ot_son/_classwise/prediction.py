"""Probabilities, labels and novelty for fitted and new targets."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from .._geometry.neighbours import nearest_k
from .._input.labels import UNKNOWN
from .._types import Array, Features
from .fit import Labelling
from .graph import edge_weights
from .novelty import THRESHOLD, Novelty

# The most that a neighbour's cost counts for, in mean margins. A known label's is infinite.
MOST_COST = 3
# A cost, in mean margins, that no graph outweighs.
PROHIBITIVE_COST = 30


class Predictor:
    """What only new samples need is built on first use."""

    def __init__(self, found: Labelling, Xs: Features, Xt: Features) -> None:
        self.found, self.Xs, self.Xt = found, Xs, Xt

    def _targets(self, rows: Array) -> Array:
        return self.found.space.embedding(self.Xt[rows])

    @cached_property
    def novelty_scores(self) -> Novelty:
        sources = self.found.space.sources(self.Xs, self.found.source_rows)
        return Novelty.of(sources, self._targets(self.found.novelty_rows))

    @cached_property
    def _reference(self) -> tuple[Array, Array, Array]:
        """The targets that new ones are linked to: their columns, places and median edges."""
        rows, active = self.found.target_rows, self.found.active
        order, Z = np.argsort(active), self.found.model.whitened(self._targets(rows))
        squares = nearest_k(Z, Z, min(self.found.neighbours + 1, len(Z)))[1]
        return (
            order[np.searchsorted(active, rows, sorter=order)],
            Z,
            squares[:, squares.shape[1] // 2],
        )

    def prepare(self) -> None:
        """Build all that new samples need."""
        _ = self._reference, self.novelty_scores

    def novelty(self, X: Features) -> Array:
        return self.novelty_scores(self.found.space.embedding(X))

    def rejects(self, X: Features) -> Array:
        return self.novelty(X) > THRESHOLD

    def fitted_probabilities(self) -> Array:
        """Of the active targets."""
        found = self.found
        graph = found.graph / (found.strength or 1)
        around = graph @ np.minimum(found.costs.T, MOST_COST)
        weight = np.asarray(graph.sum(axis=1))
        return self._calibrated(found.costs.T, around, weight, found.plan.argmax(axis=0))

    def probabilities(self, X: Features, decided: Array | None = None) -> Array:
        """Each new sample is linked to its nearest fitted targets, without a new solve.

        The codes that are known in `decided` get the highest probability.
        """
        found, (columns, reference, median) = self.found, self._reference
        Z = found.space.embedding(X)
        costs = found.model(Z, X, np.arange(len(Z))).T
        near = min(found.neighbours, len(reference))
        partners, squares = nearest_k(found.model.whitened(Z), reference, near)
        weights = edge_weights(squares, median[partners]) * bool(found.strength)
        weights /= np.sum(1 / np.sqrt(np.arange(1, near + 1)))
        their_costs = np.minimum(found.costs[:, columns].T, MOST_COST)
        their_shares = (found.plan[:, columns] / found.plan[:, columns].sum(axis=0)).T
        links = sp.csr_matrix(
            (weights.ravel(), partners.ravel(), near * np.arange(len(Z) + 1)),
            (len(Z), len(columns)),
        )
        around, votes = links @ their_costs, links @ their_shares
        codes = (costs - self.prices() - found.strength * votes).argmin(axis=1)
        if decided is not None:
            codes = np.where(decided == UNKNOWN, codes, decided)
        return self._calibrated(costs, around, weights.sum(axis=1, keepdims=True), codes)

    def prices(self) -> Array:
        """What given proportions add to each class's odds; without them, next to nothing."""
        return np.maximum(self.found.potentials - self.found.potentials.max(), -PROHIBITIVE_COST)

    def _calibrated(self, costs: Array, around: Array, weight: Array, codes: Array) -> Array:
        """Average the log-odds with the neighbours'.

        Where the plan overrules them, its class is raised to just above the likeliest.
        """
        logs = self.prices() - (costs + around) / (1 + weight)
        logs *= self.found.model.unit
        logs[np.arange(len(logs)), codes] = logs.max(axis=1) + 1e-4
        return softmax(logs, axis=1)
