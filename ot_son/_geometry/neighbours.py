"""Find nearest neighbours, without comparing all the pairs of many samples."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from .. import _kernels
from .._input.labels import UNKNOWN, differ
from .._machine.devices import is_tensor, on_host, take
from .._machine.threads import interruptible, search_workers, threaded_map
from .._types import Array, Features
from .distances import (
    BLOCK,
    amid,
    directions,
    evenly_spaced,
    fingerprints,
    nearest,
    row_blocks,
    slices,
    sparse_angular_blocks,
    squared_norms,
)

# A k-d tree beats matrix products up to this dimension, from this many points on.
TREE_DIMENSION, TREE_POINTS = 12, 1024
# Queries between looks at Ctrl-C.
CHUNK = 1 << 15
# An inverted file has LISTS * sqrt(n) lists, of which a query searches PROBES. Their centres come
# from ROUNDS of k-means on TRAINING points for each.
LISTS, PROBES, ROUNDS, TRAINING = 2, 12, 5, 20
# Duplicates can fill one list. It is thinned to this many times the mean size.
FULLEST = 32
# It works in float32 if the coordinates span a range within this factor of 1.
MODERATE = 1e9

Found = tuple[Array, Array]  # indices and squared distances, nearest first

# Up to this many samples the search is exact in any dimension.
EXACT_SAMPLES = 100_000
# Beyond that, distant partners are ranked among this many evenly spaced samples.
RANKED_SAMPLES = 1024


def suits_tree(points: Array) -> bool:
    return points.shape[1] <= TREE_DIMENSION and len(points) >= TREE_POINTS


def nearest_k(
    queries: Array, points: Array, k: int, exact_pairs: float = np.inf, slack: float = 0
) -> Found:
    """The `k` nearest points, exactly if there are at most `exact_pairs` pairs.

    Beyond, a tree may return points up to ``1 + slack`` times too far, and in high dimension an
    inverted file finds most of the nearest.
    """
    if is_tensor(points):
        blocks = [block.topk(k, largest=False) for _, block in row_blocks(queries, points)]
        squares, indices = (np.concatenate([on_host(own[i]) for own in blocks]) for i in (0, 1))
        return indices, squares
    exact = len(queries) * len(points) <= exact_pairs
    if suits_tree(points):
        return _by_tree(queries, points, k, 0 if exact else slack)
    if exact or len(points) < TREE_POINTS:
        return _by_products(queries, points, k)
    return by_inverted_file(queries, points, k)


def nearest_point(queries: Features, points: Features) -> Array:
    """Return the index of each query's nearest point. Either may be sparse."""
    if sp.issparse(points):
        return nearest(queries, points)
    if not sp.issparse(queries):
        return nearest_k(queries, points, 1)[0][:, 0]
    # With c amid the points, |x - p|^2 is |p - c|^2 - 2 <x - c, p - c>, but for a term in x alone.
    centre = amid(points)
    offsets = np.ascontiguousarray((points - centre).T)
    levels = squared_norms(offsets.T) / 2 + centre @ offsets

    def of_rows(rows: slice) -> Array:
        return (levels - queries[rows] @ offsets).argmin(axis=1)

    return np.concatenate(threaded_map(of_rows, slices(queries.shape[0], len(points))))


def nearest_in_float32(queries: Array, points: Array, k: int) -> Found:
    """As `nearest_k`, at half the time in high dimension. Near ties may be ranked wrongly, but the
    distances of the points that are found are exact."""
    if suits_tree(points):
        return nearest_k(queries, points, k)
    indices = _by_products(queries, points, k, np.float32)[0]
    return indices, np.transpose([squared_norms(queries - points[rank]) for rank in indices.T])


def nearest_others(X: Array, k: int, exact_pairs: float = np.inf, slack: float = 0) -> Found:
    return without_self(nearest_k(X, X, k + 1, exact_pairs, slack), np.arange(len(X)))


def without_self(found: Found, own: Array) -> Found:
    """Drop each query's own index, or its last neighbour if duplicates have crowded that out."""
    indices, squares = found
    late = np.flatnonzero(indices[:, 0] != own)  # most come first among their own neighbours
    other = indices[late] != own[late, None]
    other[other.all(axis=1), -1] = False
    kept = indices[:, 1:].copy(), squares[:, 1:].copy()
    for whole, part in zip(found, kept, strict=True):
        part[late] = whole[late][other].reshape(len(late), part.shape[1])
    return kept


def tree_order(X: Array) -> Array:
    """An order in which nearby points mostly stand close."""
    return interruptible(lambda: KDTree(X, 64, compact_nodes=False, balanced_tree=False).indices)


def chunks(count: int, size: int = CHUNK) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _by_tree(queries: Array, points: Array, k: int, slack: float) -> Found:
    kept = _first_copies(points, k)
    tree = interruptible(lambda: KDTree(points[kept], 32, balanced_tree=False))
    workers, found = search_workers() if len(queries) >= TREE_POINTS else 1, _none(len(queries), k)
    for rows in chunks(len(queries)):
        query = partial(tree.query, queries[rows], range(1, k + 1), slack, workers=workers)
        distances, indices = interruptible(query)
        found[0][rows], found[1][rows] = kept[indices], distances**2
    return found


def _first_copies(points: Array, most: int) -> Array:
    """The rows, with at most `most` of any one point: a tree cannot split copies, and scans all."""
    order = np.argsort(prints := fingerprints(points), kind="stable")
    kept = np.ones(len(points), bool)
    kept[order[most:]] = prints[order[most:]] != prints[order[:-most]]
    return np.flatnonzero(kept)


def _none(count: int, k: int) -> Found:
    return np.zeros((count, k), np.int64), np.full((count, k), np.inf)


class _Points:
    """Some points, with their indices. Counting from a `centre` amid them keeps the digits."""

    def __init__(self, points: Array, names: Array, centre: Array, dtype: type = float) -> None:
        self.names, self.centre, self.dtype = names.astype(np.int64), centre, dtype
        self.X = self._centred(points)
        self.halves = squared_norms(self.X) / 2

    def _centred(self, X: Array) -> Array:
        return np.subtract(X, self.centre, out=np.empty(X.shape, self.dtype))

    def offer(self, queries: Array, rows: Array, found: Found) -> None:
        """Merge them into what is `found` for those `rows` of the queries."""
        for part in slices(len(rows), len(self.X)):
            self.merge(self._centred(queries[rows[part]]), rows[part], found)

    def merge(self, centred: Array, rows: Array, found: Found) -> None:
        products, halves = centred @ self.X.T, squared_norms(centred) / 2
        rows = rows.astype(np.int64, copy=False)
        _kernels.keep_nearest(products, halves, self.halves, rows, self.names, *found)


def _by_products(queries: Array, points: Array, k: int, dtype: type = float) -> Found:
    found, rows = _none(len(queries), k), np.arange(len(queries))
    everyone = _Points(points, np.arange(len(points)), amid(points), dtype)
    if queries is points and len(points) ** 2 <= BLOCK:
        everyone.merge(everyone.X, rows, found)  # a symmetric product, at half the work
    else:
        parts = slices(len(queries), len(points))
        threaded_map(lambda part: everyone.offer(queries, rows[part], found), parts)
    return found[0], np.maximum(found[1], 0)


def _membership(choices: Array, count: int) -> sp.csr_matrix:
    """Row c marks the samples that have c among their `choices`."""
    starts = np.arange(0, choices.size + 1, choices.shape[1])
    entries = np.ones(choices.size), choices.ravel(), starts
    return sp.csc_matrix(entries, (count, len(choices))).tocsr()


def _members(choices: Array, count: int) -> list[Array]:
    table = _membership(choices, count)
    return np.split(table.indices.astype(np.int64), table.indptr[1:-1])


def _k_means(points: Array, count: int, dtype: type) -> Array:
    sample = evenly_spaced(points, TRAINING * count)
    centres = evenly_spaced(sample, count)
    for _ in range(ROUNDS):
        table = _membership(_by_products(sample, centres, 1, dtype)[0], len(centres))
        sizes = np.diff(table.indptr)
        centres = (table @ sample)[sizes > 0] / sizes[sizes > 0, None]
    return centres


def by_inverted_file(queries: Array, points: Array, k: int) -> Found:
    """The points are listed by their nearest centre. A query searches the lists nearest to it."""
    count, extent = int(LISTS * len(points) ** 0.5), max(np.ptp(points), np.ptp(queries))
    dtype = np.float32 if 1 / MODERATE < extent < MODERATE else np.float64
    centres, most = _k_means(points, count, dtype), FULLEST * len(points) // count
    probes = _by_products(queries, centres, min(PROBES, len(centres)), dtype)[0]
    homes = probes[:, :1] if queries is points else _by_products(points, centres, 1, dtype)[0]
    kept = (evenly_spaced(rows, most) for rows in _members(homes, len(centres)))
    lists = [
        _Points(points[rows], rows, centre, dtype)
        for rows, centre in zip(kept, centres, strict=True)
    ]
    indices, squares = found = _none(len(queries), k)

    def search(part: slice) -> None:
        # The nearest list goes first, and leaves the others few points to insert.
        for choices in np.array_split(probes[part], [1], axis=1)[: probes.shape[1]]:
            for own, rows in zip(lists, _members(choices, len(lists)), strict=True):
                if len(own.X):
                    own.offer(queries, rows + part.start, found)

    parts = 2 * math.ceil(len(queries) / (2 * CHUNK))
    threaded_map(search, chunks(len(queries), math.ceil(len(queries) / parts)))
    if (short := np.isinf(squares[:, -1])).any():  # the lists searched held too few points
        indices[short], squares[short] = _by_products(queries[short], points, k)
    return indices, np.maximum(squares, 0, out=squares)


def ranked_neighbours(
    X: Features, codes: Array, near: int, ranks: Sequence[int], *, angular: bool
) -> Found:
    """Return each sample's `near` nearest others in any order, then those at `ranks` of distance.

    The squared distances are inf between different known classes.
    """
    everyone = np.arange(len(codes))
    if sp.issparse(X):
        blocks = sparse_angular_blocks(X) if angular else row_blocks(X, X)
        return _picked(blocks, codes, everyone, near, ranks)
    X = directions(X) if angular else X
    if ranks and len(X) <= EXACT_SAMPLES:
        return _picked(row_blocks(X, X), codes, everyone, near, ranks)
    partners, squares = _by_class(X, codes, near)
    if not ranks:
        return partners, squares
    few = everyone[:: len(X) // RANKED_SAMPLES]
    places = [rank * (len(few) - 1) // len(X) for rank in ranks]
    far = _picked(row_blocks(X, X[few]), codes, few, 0, places)
    return np.c_[partners, far[0]], np.c_[squares, far[1]]


def _picked(
    blocks: Iterable[tuple[slice, Array]],
    codes: Array,
    among: Array,
    near: int,
    ranks: Sequence[int],
) -> Found:
    """Choose from the blocks of distances from all the samples to those `among`."""
    partners = np.empty((len(codes), near + len(ranks)), np.int64)
    squares, places = np.empty(partners.shape), [*range(near), *ranks]
    for rows, block in blocks:
        own = np.arange(len(codes))[rows]
        block[differ(codes[own], codes[among]) | (own[:, None] == among)] = np.inf
        order = np.argpartition(block, places[max(near - 1, 0) :], axis=1)[:, places]
        partners[rows], squares[rows] = among[order], np.take_along_axis(block, order, axis=1)
    return partners, squares


def _by_class(X: Array, codes: Array, near: int) -> Found:
    partners, squares = np.zeros((len(X), near), np.int64), np.full((len(X), near), np.inf)
    for code in np.unique(codes):
        asking = np.flatnonzero(codes == code)
        among = np.flatnonzero((codes == code) | (codes == UNKNOWN) | (code == UNKNOWN))
        k, points = min(near + 1, len(among)), take(X, among)
        queries = points if len(asking) == len(among) else take(X, asking)
        found, distances = nearest_k(queries, points, k, EXACT_SAMPLES**2)
        kept = without_self((among[found], distances), asking)
        partners[asking, : k - 1], squares[asking, : k - 1] = kept
    return partners, squares
