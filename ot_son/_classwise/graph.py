"""The graph of a domain's neighbours."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .. import _kernels
from .._geometry.neighbours import CHUNK, chunks, nearest_others
from .._machine.threads import search_workers, threaded_map
from .._types import Array

# All pairs of up to 10,000 samples cost less than building an index.
EXACT_PAIRS = 1e8
# Among more, a neighbour may be this share too far. That halves the time, and changes few labels.
SLACK = 1
# Neighbours mostly share a class only with this many targets for each class, and in all.
FULL_CLASS, FULL_TARGET = 10, 60
# An edge fades once its squared length is this many times that of its far end's median edge.
REACH = 3


def neighbour_count(most: int, targets: int, classes: int) -> int:
    """At most half an average class, or neighbours would have to cross classes."""
    return min(most, max(targets // (2 * classes), 2))


def share_of_strength(targets: int, classes: int) -> float:
    return min(targets / (FULL_CLASS * classes), 1) * min(targets / FULL_TARGET, 1)


def edge_weights(squares: Array, partner_squares: Array) -> Array:
    """For edges in order of length, given the median squared edge of each partner.

    The edges of a small, separate class to other classes get next to no weight.
    """
    reach = REACH * partner_squares + 1e-12
    return (reach / np.maximum(squares, reach)) ** 2 / np.sqrt(np.arange(1, squares.shape[1] + 1))


def shared_neighbour_graph(Z: Array, neighbours: int) -> sp.csr_matrix:
    """An edge also weighs the neighbours that its ends share. The mean row sum is 1."""
    count = len(Z)
    if (k := min(neighbours, count - 1)) == 0:
        return sp.csr_matrix((count, count))
    partners, squares = nearest_others(Z, k, EXACT_PAIRS, SLACK)
    neighbourhoods, weights = (
        np.c_[np.arange(count), partners].astype(np.int32),
        np.empty(partners.shape),
    )
    _kernels.count_shared(neighbourhoods, weights, search_workers() if count > CHUNK else 1)
    medians = squares[:, k // 2].copy()

    def weigh(rows: slice) -> None:
        weights[rows] *= edge_weights(squares[rows], medians[partners[rows]])

    threaded_map(weigh, chunks(count))
    weights *= count / weights.sum()
    return _linked(partners, weights)


def _linked(partners: Array, strengths: Array) -> sp.csr_matrix:
    """Join each sample to its partners; each end's choice gives half its strength."""
    size, each = partners.shape
    entries = 0.5 * strengths.ravel(), partners.ravel(), each * np.arange(size + 1)
    chosen = sp.csr_matrix(entries, (size, size), copy=True)
    chosen.sum_duplicates()
    return chosen + chosen.T  # without the entries of no strength
