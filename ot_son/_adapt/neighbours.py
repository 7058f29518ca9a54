"""Find each sample's nearest others within its class."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks.arrays import Array
from .._checks.labels import differ
from .geometry import directions, row_blocks


class Neighbourhood:
    """The samples of one domain. It keeps each search, so that all who ask share it."""

    def __init__(self, X: Array, codes: Array, *, angular: bool = True) -> None:
        self.X, self.codes, self.angular = X, codes, angular
        self._found: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def __len__(self) -> int:
        return len(self.codes)

    def search(self, near: int, ranks: Sequence[int] = ()) -> tuple[Array, Array]:
        """See `ranked_neighbours`."""
        if (key := (near, *ranks)) not in self._found:
            points = directions(self.X) if self.angular else self.X
            self._found[key] = ranked_neighbours(points, self.codes, near, ranks)
        return self._found[key]


def ranked_neighbours(
    X: Array, codes: Array, near: int, ranks: Sequence[int] = ()
) -> tuple[Array, Array]:
    """Each sample's `near` nearest others in any order, then those at `ranks` of distance.

    Returns their indices and squared distances, which are inf across known classes.
    """
    partners = np.empty((len(X), near + len(ranks)), np.int64)
    squares = np.empty(partners.shape)
    for rows, block in row_blocks(X, X):
        block[differ(codes[rows], codes)] = np.inf
        block[np.arange(len(block)), np.arange(len(X))[rows]] = np.inf
        order = np.argpartition(block, [near - 1, *ranks], axis=1)
        partners[rows] = order[:, [*range(near), *ranks]]
        squares[rows] = np.take_along_axis(block, partners[rows], axis=1)
    return partners, squares
