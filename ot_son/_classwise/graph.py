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


def shared_neighbour_graph(Z: Array, neighbours: int) -> sp.csr_matrix:
    """An edge weighs the neighbours that its ends share, over the root of its rank.

    Edges that cross classes share few. The mean row sum is 1.
    """
    count = len(Z)
    if (k := min(neighbours, count - 1)) == 0:
        return sp.csr_matrix((count, count))
    partners = nearest_others(Z, k, EXACT_PAIRS)[0]
    circles, weights = np.c_[np.arange(count), partners].astype(np.int32), np.empty(partners.shape)
    for rows in slices(count, k * (k + 1)):
        theirs, shared = circles[partners[rows]], False
        for own in circles[rows].T:
            shared |= theirs == own[:, None, None]
        weights[rows] = np.sum(shared, axis=2)
    weights /= np.sqrt(np.arange(1, k + 1))
    weights *= count / weights.sum()
    return linked(partners, weights)
