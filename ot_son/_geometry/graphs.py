"""The graphs of the penalty, as lists of edges with one for each unordered pair."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .. import _kernels
from .._input.labels import UNKNOWN, differ
from .._machine.devices import as_dtype, beside, is_tensor, on_host, take
from .._machine.memory import require_memory
from .._types import Array, Features, Weights
from .distances import fingerprints, outward, slices, squared_distances
from .neighbours import ranked_neighbours

# Above this many edges a vertex, matrix products beat passes over the edges.
DENSE_DEGREE = 48
# Scaling keeps each weight at least this, so that it keeps its edge.
LIGHTEST = 1e-300
# The far partners that each sample chooses. Eight were no more accurate than four.
FAR_PARTNERS = 4
# The multiples of this number fall evenly between 0 and 1, and never in step.
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Graph:
    """Edges with ``heads < tails``, in row-major order.

    The edge (i, k) of the weights W weighs ``W[i, k] + W[k, i]``, which is positive.
    """

    size: int
    heads: Array
    tails: Array
    weights: Array
    was_array: bool = False  # whether W was dense, as `symmetric` then is

    @classmethod
    def of(cls, W: Any) -> Graph:
        """List the edges of an array, or of a CSR matrix of our own."""
        both = W + W.T
        if sp.issparse(both):
            both.sum_duplicates()
            rows = np.repeat(np.arange(W.shape[0], dtype=np.int64), np.diff(both.indptr))
            upper = np.flatnonzero(rows < both.indices)  # several times as fast as the mask
            tails = both.indices[upper].astype(np.int64)
            return cls(W.shape[0], rows[upper], tails, both.data[upper])
        linked = np.triu(both > 0, 1)
        heads, tails = (np.ascontiguousarray(ends, np.int64) for ends in np.nonzero(linked))
        return cls(len(W), heads, tails, both[linked], was_array=True)

    @classmethod
    def empty(cls, size: int) -> Graph:
        return cls(size, np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def joining(cls, size: int, first: Array, second: Array, weights: Array) -> Graph:
        """Add up the `weights` of pairs that come in any order, and any number of times."""
        keys = np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
        keys, places = np.unique(keys, return_inverse=True)
        heads, tails = np.divmod(keys, size)
        return cls(size, heads, tails, np.bincount(places, weights)).times(heads != tails)

    def __len__(self) -> int:
        return len(self.weights)

    def __add__(self, other: Graph) -> Graph:
        heads, tails = (
            np.concatenate([self.heads, other.heads]),
            np.concatenate([self.tails, other.tails]),
        )
        return Graph.joining(self.size, heads, tails, np.concatenate([self.weights, other.weights]))

    @property
    def dense(self) -> bool:
        return len(self) > DENSE_DEGREE * self.size

    @property
    def heaviest(self) -> float:
        return float(self.weights.max(initial=0))

    @property
    def row_sum(self) -> float:
        """The mean row sum of W."""
        return float(self.weights.sum() / self.size)

    def is_at(self, heads: Array, tails: Array) -> bool:
        """Whether these are its edges."""
        return np.array_equal(heads, self.heads) and np.array_equal(tails, self.tails)

    def times(self, factors: Array | float) -> Graph:
        """Multiply the weights, and drop the edges that are left without any."""
        weights = self.weights * factors
        kept = slice(None) if weights.all() else np.flatnonzero(weights)
        return Graph(self.size, self.heads[kept], self.tails[kept], weights[kept], self.was_array)

    def scaled(self, factor: float) -> Graph:
        """Multiply the weights, and keep the edges that underflow."""
        if factor == 0:
            return Graph.empty(self.size)
        return replace(self, weights=np.maximum(factor * self.weights, LIGHTEST))

    def with_row_sum(self, row_sum: float) -> Graph:
        """Scale the weights, so that the rows of W have that sum on average."""
        return self.times(row_sum / (self.row_sum or 1))

    def within_classes(self, codes: Array) -> Graph:
        """Drop the edges between different known classes."""
        heads, tails = codes[self.heads], codes[self.tails]
        return self.times((heads == tails) | (heads == UNKNOWN) | (tails == UNKNOWN))

    def between(self, kept: Array) -> Graph:
        """Return the graph on the samples in the mask `kept`."""
        edges, numbers = (
            self.times(kept[self.heads] & kept[self.tails]),
            np.cumsum(kept, dtype=np.int64) - 1,
        )
        return Graph(int(kept.sum()), numbers[edges.heads], numbers[edges.tails], edges.weights)

    def among(self, present: Array) -> Graph:
        """Return the graph on all the samples, of which its own are those in the mask `present`."""
        rows = np.flatnonzero(present)
        return replace(self, size=len(present), heads=rows[self.heads], tails=rows[self.tails])

    def squared_lengths(self, rows: Any) -> Array:
        """For each edge, return the squared distance between the `rows` at its ends."""
        if not is_tensor(rows):
            squares = np.empty(len(self))
            _kernels.edge_squares(np.ascontiguousarray(rows), self.heads, self.tails, squares)
            return squares
        rows, heads, tails = rows.contiguous(), beside(self.heads, rows), beside(self.tails, rows)
        lengths = rows.new_empty(len(self))
        for edges in slices(len(self), rows.shape[1]):
            lengths[edges] = (rows[heads[edges]] - rows[tails[edges]]).norm(dim=1)
        return on_host(as_dtype(lengths, "float64")) ** 2

    def squared_differences(self, rows: Any) -> Array:
        """Return `squared_lengths` over the rows' length. For many edges it is an estimate."""
        if self.dense and not is_tensor(rows):
            return squared_distances(rows, rows)[self.heads, self.tails] / rows.shape[1]
        return self.squared_lengths(rows) / rows.shape[1]

    def penalty(self, rows: Any) -> float:
        """Return the weighted sum of the norms of the differences between the `rows`."""
        return float(self.weights @ np.sqrt(self.squared_lengths(rows)))

    def rough_penalty(self, rows: Any) -> float:
        """As `penalty`, but faster for many edges, whose shortest lengths it misses."""
        return float(self.weights @ np.sqrt(self.squared_differences(rows) * rows.shape[1]))

    def degrees(self) -> Array:
        return np.bincount(np.r_[self.heads, self.tails], minlength=self.size)

    def matrix(self) -> sp.csr_matrix:
        """Return ``W + W.T``."""
        starts = np.searchsorted(self.heads, np.arange(self.size + 1))
        upper = sp.csr_matrix((self.weights, self.tails, starts), (self.size,) * 2)
        return upper + upper.T  # which drops the zeros

    def symmetric(self) -> Weights:
        """Return the symmetric W that has these edges."""
        if not self.was_array:
            return replace(self, weights=self.weights / 2).matrix()
        W = np.zeros((self.size, self.size))
        W[self.heads, self.tails] = W[self.tails, self.heads] = self.weights / 2
        return W

    def banded_order(self) -> Array:
        """The vertices, in an order that keeps neighbours close."""
        return np.asarray(reverse_cuthill_mckee(self.matrix(), symmetric_mode=True))

    def envelope(self) -> int:
        """In `banded_order`, a bound on the entries below the Laplacian factor's diagonal."""
        ranks, reach = np.argsort(self.banded_order()), np.zeros(self.size, np.int64)
        heads, tails = ranks[self.heads], ranks[self.tails]
        np.maximum.at(reach, np.maximum(heads, tails), np.abs(heads - tails))
        return int(reach.sum())


class Copies(NamedTuple):
    """The groups of equal samples of one class. A copy would be its sample's nearest neighbour."""

    firsts: Array  # the first row of each group
    groups: Array  # the group of each row

    @classmethod
    def of(cls, X: Features, codes: Array) -> Copies:
        if is_tensor(X):
            keys = on_host(X.unique(dim=0, return_inverse=True)[1]) * (np.ptp(codes) + 1) + codes
        else:
            keys = fingerprints(X) + codes.astype(np.uint64)
        _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return cls(firsts[order], np.argsort(order)[groups])

    def distinct(self, rows: Features) -> Features:
        return rows if len(self.firsts) == len(self.groups) else take(rows, self.firsts)

    def graph(self, partners: Array, allowed: Array) -> Graph:
        """Join the k-th copy of each distinct sample to the k-th copy of each of its `partners`.

        Repeating every sample thus repeats the graph. A mutual choice weighs twice a one-sided one.
        """
        rows, sizes = np.argsort(self.groups, kind="stable"), np.bincount(self.groups)
        starts, own = np.cumsum(sizes) - sizes, self.groups[rows]
        turns, chosen = np.arange(len(rows)) - starts[own], partners[own]
        ends = rows[starts[chosen] + turns[:, None] % sizes[chosen]]
        return Graph.joining(
            len(rows), rows.repeat(ends.shape[1]), ends.ravel(), allowed[own].ravel()
        )


def neighbour_graph(
    X: Features, codes: Array, near: int, long_range: float = 0, *, angular: bool = True
) -> Graph:
    """Join each sample to its `near` nearest, and give the share `long_range` to far partners."""
    copies = Copies.of(X, codes)
    X, codes, size = copies.distinct(X), copies.distinct(codes), len(copies.firsts)
    if (near := min(near, size - 1)) == 0:
        return Graph.empty(len(copies.groups))
    ranks = []
    if long_range and near < size - 1:
        ranks = np.unique(np.rint(np.geomspace(near, size - 2, FAR_PARTNERS)).astype(int)).tolist()
    partners, squares = ranked_neighbours(X, codes, near, ranks, angular=angular)
    allowed = np.isfinite(squares)
    close = copies.graph(partners[:, :near], allowed[:, :near])
    if not allowed[:, near:].any():
        return close
    far = copies.graph(partners[:, near:], allowed[:, near:])
    return close.times(1 - long_range) + far.with_row_sum(long_range * close.row_sum)


def expander_graph(X: Features, codes: Array) -> Graph:
    """Give each sample pseudo-random edges, which do not depend on the order of the rows."""
    copies = Copies.of(X, codes)
    size = len(copies.firsts)
    order, partners = (
        outward(copies.distinct(X), np.arange(size)),
        np.empty((size, FAR_PARTNERS), int),
    )
    steps = 1 + (np.arange(1, FAR_PARTNERS + 1) ** 2 * GOLDEN % 1 * (size - 1)).astype(int)
    partners[order] = order[(np.arange(size)[:, None] + steps) % size]
    return copies.graph(partners, np.ones(partners.shape)).within_classes(codes)


def gaussian_kernel(X: Features, codes: Array, width: float | None = None) -> Array:
    """`width` is the squared bandwidth."""
    mask = uniform_kernel(codes)
    squares = squared_distances(X, X)
    np.fill_diagonal(squares, 0)
    if width is None:
        # Duplicates are left a rounding error apart, which must not count as a distance.
        apart = squares[squares > 1e-14 * np.median(squares[squares > 0])] if squares.any() else [1]
        width = float(np.median(apart))
    mask *= np.exp((squares + squares.T) / (-2 * width))
    return mask


def uniform_kernel(codes: Array) -> Array:
    size = len(codes)
    require_memory(32 * size**2, f"Weighing all pairs of {size} samples", 'Use kernel="knn".')
    weights = (~differ(codes, codes)).astype(np.float64)
    np.fill_diagonal(weights, 0)
    return weights
