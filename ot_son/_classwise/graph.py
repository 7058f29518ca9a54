"""The target's graph."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array
from .._geometry.distances import slices
from .._geometry.graphs import linked
from .._geometry.search import nearest_others

# All pairs of up to 10,000 samples cost less than building an index.
EXACT_PAIRS = 1e8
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
    partners, squares = nearest_others(Z, k, EXACT_PAIRS)
    circles, weights = np.c_[np.arange(count), partners].astype(np.int32), np.empty(partners.shape)
    for rows in slices(count, k * (k + 1)):
        theirs, shared = circles[partners[rows]], False
        for own in circles[rows].T:
            shared |= theirs == own[:, None, None]
        lengths = squares[rows], squares[partners[rows], k // 2]
        weights[rows] = np.sum(shared, axis=2) * edge_weights(*lengths)
    weights *= count / weights.sum()
    return linked(partners, weights)
