"""Find each sample's nearest others within its class."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, Features
from .._checks.labels import UNKNOWN, differ
from . import search
from .distances import directions, middle, row_blocks, slices, sparse_angular_blocks
from .search import Found

# Up to this many samples the search is exact in any dimension, ties included.
EXACT_SAMPLES = 100_000
# Beyond that, distant partners are ranked among this many evenly spaced samples.
RANKED_SAMPLES = 1024
# Squared distances this close, beside the squared norms, are tied as far as rounding can tell.
TIE = 1e-12


def ranked_neighbours(
    X: Features, codes: Array, near: int, ranks: Sequence[int], angular: bool, any_ties: bool
) -> Found:
    """Each sample's `near` nearest others in any order, then those at `ranks` of distance.

    Returns their indices and squared distances, which are inf across known classes. Unless
    `any_ties`, ties fall as in a search of all pairs, which keeps the graphs of explicit settings.
    """
    everyone = np.arange(len(codes))
    if sp.issparse(X):
        blocks = sparse_angular_blocks(X) if angular else row_blocks(X, X)
        return _picked(blocks, codes, everyone, everyone, near, ranks)
    X = directions(X) if angular else X
    if len(X) > EXACT_SAMPLES or (any_ties and not ranks):
        partners, squares = _by_class(X, codes, near, EXACT_SAMPLES**2)
        if ranks:
            few = everyone[:: len(X) // RANKED_SAMPLES]
            places = [rank * (len(few) - 1) // len(X) for rank in ranks]
            far = _picked(row_blocks(X, X[few]), codes, everyone, few, 0, places)
            partners, squares = np.c_[partners, far[0]], np.c_[squares, far[1]]
        return partners, squares
    if ranks or not search.suits_tree(X):
        return _picked(row_blocks(X, X), codes, everyone, everyone, near, ranks)
    # A tree breaks ties in its own way, so tied samples are compared with all others. They go
    # in the blocks of a full search, because a product's rounding depends on its block.
    partners, squares = _by_class(X, codes, near + 1, np.inf)
    noise = TIE * np.sum((X - middle(X)) ** 2, axis=1) + TIE * squares[:, -1]
    ambiguous = np.isfinite(noise) & (squares[:, -1] <= squares[:, -2] + noise)
    for rows in slices(len(X), len(X)):
        ambiguous[rows] = ambiguous[rows].any()
    tied = np.flatnonzero(ambiguous)
    partners, squares = partners[:, :near], squares[:, :near]
    if len(tied):
        blocks = row_blocks(X[tied], X)
        partners[tied], squares[tied] = _picked(blocks, codes, tied, everyone, near, ())
    return partners, squares


def _picked(
    blocks: Iterable[tuple[slice, Array]],
    codes: Array,
    asking: Array,
    among: Array,
    near: int,
    ranks: Sequence[int],
) -> Found:
    """Choose from the blocks of distances between two sets of samples."""
    partners = np.empty((len(asking), near + len(ranks)), np.int64)
    squares, places = np.empty(partners.shape), [*range(near), *ranks]
    for rows, block in blocks:
        own = asking[rows]
        block[differ(codes[own], codes[among]) | (own[:, None] == among)] = np.inf
        order = np.argpartition(block, places[max(near - 1, 0) :], axis=1)[:, places]
        partners[rows], squares[rows] = among[order], np.take_along_axis(block, order, axis=1)
    return partners, squares


def _by_class(X: Array, codes: Array, near: int, exact_pairs: float) -> Found:
    partners, squares = np.zeros((len(X), near), np.int64), np.full((len(X), near), np.inf)
    for code in np.unique(codes):
        asking = np.flatnonzero(codes == code)
        among = np.flatnonzero((codes == code) | (codes == UNKNOWN) | (code == UNKNOWN))
        k, points = min(near + 1, len(among)), X[among]
        queries = points if len(asking) == len(among) else X[asking]
        found, distances = search.nearest_k(queries, points, k, exact_pairs)
        kept = search.without_self((among[found], distances), asking)
        partners[asking, : k - 1], squares[asking, : k - 1] = kept
    return partners, squares
