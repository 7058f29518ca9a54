"""Nearest neighbours among dense points, without comparing all pairs of many."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
from scipy.spatial import KDTree

from .._checks.arrays import Array
from .._machine.threads import interruptible, search_workers
from .distances import main_axis, row_blocks, squared_distances, squared_norms

# A k-d tree beats matrix products up to this dimension, from this many points on.
TREE_DIMENSION, TREE_POINTS = 12, 1024
# Queries between looks at Ctrl-C.
CHUNK = 1 << 14
# Without faiss, points are cut into cells of at most CELL, and each cell searches PROBES cells.
CELL, PROBES = 256, 16
# With faiss, an inverted file has LISTS * sqrt(n) lists, of which a query searches LIST_PROBES.
LISTS, LIST_PROBES = 2, 12
# faiss works in float32: coordinates are clipped at this many typical extents, to square safely.
FARTHEST = 2.0**40

Found = tuple[Array, Array]  # indices and squared distances, nearest first


def suits_tree(points: Array) -> bool:
    return points.shape[1] <= TREE_DIMENSION and len(points) >= TREE_POINTS


def nearest_k(queries: Array, points: Array, k: int, exact_pairs: float = np.inf) -> Found:
    """The `k` nearest points. In high dimension, over `exact_pairs` pairs are approximated."""
    if suits_tree(points):
        return _by_tree(queries, points, k)
    if len(queries) * len(points) <= exact_pairs or len(points) <= PROBES * CELL:
        return _joined(_smallest(block, k) for _, block in row_blocks(queries, points))
    return (by_faiss if _has_faiss() else by_cells)(queries, points, k)


def _has_faiss() -> bool:
    try:
        return bool(find_spec("faiss") and import_module("faiss"))
    except Exception:  # a build for another NumPy or CPU fails in many ways
        return False


def nearest_others(X: Array, k: int, exact_pairs: float = np.inf) -> Found:
    return without_self(nearest_k(X, X, k + 1, exact_pairs), np.arange(len(X)))


def without_self(found: Found, own: Array) -> Found:
    """Drop each query's own index, or its last neighbour if duplicates have crowded that out."""
    indices, squares = found
    other = indices != own[:, None]
    other[other.all(axis=1), -1] = False
    return indices[other].reshape(len(own), -1), squares[other].reshape(len(own), -1)


def _joined(parts: Iterable[Found]) -> Found:
    indices, squares = zip(*parts, strict=True)
    return np.concatenate(indices), np.concatenate(squares)


def _chunks(X: Array) -> Iterator[Array]:
    return (X[first : first + CHUNK] for first in range(0, len(X), CHUNK))


def _smallest(block: Array, k: int) -> Found:
    if k == 1:
        indices = block.argmin(axis=1)[:, None]
        return indices, np.take_along_axis(block, indices, axis=1)
    indices = np.argpartition(block, k - 1, axis=1)[:, :k]
    squares = np.take_along_axis(block, indices, axis=1)
    order = np.argsort(squares, axis=1)
    return np.take_along_axis(indices, order, axis=1), np.take_along_axis(squares, order, axis=1)


def tree_order(X: Array) -> Array:
    """An order in which nearby points mostly stand close."""
    return interruptible(lambda: KDTree(X, 64, compact_nodes=False).indices)


def _by_tree(queries: Array, points: Array, k: int) -> Found:
    tree = interruptible(lambda: KDTree(points, 32, balanced_tree=False))
    workers, ranks = search_workers() if len(queries) >= TREE_POINTS else 1, range(1, k + 1)
    found = (
        interruptible(partial(tree.query, chunk, ranks, workers=workers))
        for chunk in _chunks(queries)
    )
    return _joined((indices, distances**2) for distances, indices in found)


def _cells(X: Array, rows: Array, size: int) -> Iterator[Array]:
    if len(rows) <= size:
        yield rows
        return
    part = X[rows]
    for half in np.array_split(rows[np.argsort(part @ main_axis(part))], 2):
        yield from _cells(X, half, size)


def by_cells(queries: Array, points: Array, k: int) -> Found:
    """Each cell of queries searches the cells of points whose centres are nearest its own."""
    cells = list(_cells(points, np.arange(len(points)), max(CELL, k)))
    centres = np.array([points[cell].mean(axis=0) for cell in cells])
    indices, squares = np.empty((len(queries), k), np.int64), np.empty((len(queries), k))
    for rows in cells if queries is points else _cells(queries, np.arange(len(queries)), CELL):
        apart = np.sum((centres - queries[rows].mean(axis=0)) ** 2, axis=1)
        near = np.concatenate([cells[cell] for cell in np.argsort(apart)[:PROBES]])
        best, squares[rows] = _smallest(squared_distances(queries[rows], points[near]), k)
        indices[rows] = near[best]
    return indices, squares


def by_faiss(queries: Array, points: Array, k: int) -> Found:
    import faiss

    centre, dimension = np.median(points[:: len(points) // 64], axis=0), points.shape[1]
    extents = np.abs(points[:: len(points) // 1024 or 1] - centre).max(axis=1)
    unit = np.median(extents[extents > 0]) if extents.any() else 1
    asked, held = (
        np.clip((X - centre) / unit, -FARTHEST, FARTHEST).astype(np.float32)
        for X in (queries, points)
    )
    workers = search_workers()

    def call(method: str, *arguments: object) -> Found:
        def limited() -> Found:
            faiss.omp_set_num_threads(workers)  # for this thread alone
            return getattr(index, method)(*arguments)

        return interruptible(limited)

    lists = faiss.IndexFlatL2(dimension)
    index = faiss.IndexIVFFlat(lists, dimension, int(LISTS * len(points) ** 0.5))
    index.nprobe, index.cp.min_points_per_centroid, index.cp.max_points_per_centroid = (
        LIST_PROBES,
        1,
        40,
    )
    call("train", held)
    for chunk in _chunks(held):
        call("add", chunk)
    squares, indices = _joined(call("search", chunk, k) for chunk in _chunks(asked))
    squares = squares.astype(np.float64) * unit**2
    clipped = np.abs(held).max(axis=1) == FARTHEST
    far = np.flatnonzero(clipped[indices].any(axis=1) | (np.abs(asked).max(axis=1) == FARTHEST))
    for column in range(k):
        squares[far, column] = squared_norms(queries[far] - points[indices[far, column]])
    if (short := indices[:, -1] < 0).any():  # the lists searched held too few points
        indices[short], squares[short] = nearest_k(queries[short], points, k)
    return indices, squares
