"""The weights R and S, from checked features and class codes."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, Features, dense, weight_matrix
from .._checks.labels import UNKNOWN, differ
from .._machine.memory import require_memory
from .distances import slices, squared_distances, squared_norms
from .neighbours import ranked_neighbours
from .sampling import outward

# Distant partners of each sample. Eight were no more accurate than four.
FAR_PARTNERS = 4
# Its multiples fall evenly, and never in step.
GOLDEN = (5**0.5 - 1) / 2
# A block of differences is this many times smaller than one of distances, to stay in the cache.
CACHED = 32


def neighbour_graph(
    X: Features, codes: Array, near: int, long_range: float = 0, *, angular: bool = True,
    any_ties: bool = False,
) -> sp.csr_matrix:  # fmt: skip
    size = len(codes)
    if (near := min(near, size - 1)) == 0:
        return sp.csr_matrix((size, size))
    ranks = np.zeros(0, int)
    if long_range and near < size - 1:
        ranks = np.unique(np.rint(np.geomspace(near, size - 2, FAR_PARTNERS)).astype(int))
    partners, squares = ranked_neighbours(X, codes, near, ranks.tolist(), angular, any_ties)
    allowed = np.isfinite(squares)
    weights = linked(partners[:, :near], allowed[:, :near])
    if (distant := linked(partners[:, near:], allowed[:, near:])).nnz:
        weights = (1 - long_range) * weights + long_range * weights.sum() / distant.sum() * distant
    return weights


def expander_graph(X: Features) -> sp.csr_matrix:
    """Each sample gets as many partners, as if at random, but whatever the order of the rows."""
    size = X.shape[0]
    order, partners = outward(X, np.arange(size)), np.empty((size, FAR_PARTNERS), int)
    steps = 1 + (np.arange(1, FAR_PARTNERS + 1) ** 2 * GOLDEN % 1 * (size - 1)).astype(int)
    partners[order] = order[(np.arange(size)[:, None] + steps) % size]
    return linked(partners, np.ones(partners.shape))


def linked(partners: Array, strengths: Array) -> sp.csr_matrix:
    """Join each sample to its partners; each end's choice gives half its strength."""
    size, each = partners.shape
    entries = 0.5 * strengths.ravel(), partners.ravel(), each * np.arange(size + 1)
    chosen = sp.csr_matrix(entries, (size, size), copy=True)
    chosen.sum_duplicates()
    return chosen + chosen.T  # without the entries of no strength


def gaussian_graph(X: Features, codes: Array, width: float | None = None) -> Array:
    """`width` is the squared bandwidth."""
    mask = uniform_graph(codes)
    squares = squared_distances(X, X)
    np.fill_diagonal(squares, 0)
    if width is None:
        # Duplicates are left a rounding error apart, which must not count as a distance.
        apart = squares[squares > 1e-14 * np.median(squares[squares > 0])] if squares.any() else [1]
        width = float(np.median(apart))
    mask *= np.exp((squares + squares.T) / (-2 * width))
    return mask


def uniform_graph(codes: Array) -> Array:
    size = len(codes)
    require_memory(32 * size**2, f"Weighing all pairs of {size} samples", 'Use kernel="knn".')
    weights = (~differ(codes, codes)).astype(np.float64)
    np.fill_diagonal(weights, 0)
    return weights


def custom_graph(kernel: Any, X: Features, codes: Array) -> Any:
    arguments = [dense(X.copy())]
    try:
        inspect.signature(kernel).bind(X)
    except TypeError:
        arguments *= 2
    except ValueError:  # a built-in without a signature
        pass
    weights = weight_matrix(kernel(*arguments), "kernel's result")
    if weights.shape[0] != len(codes):
        raise ValueError(f"kernel returned shape {weights.shape} for {len(codes)} samples")
    return within_classes(weights, codes)


def within_classes(weights: Any, codes: Array) -> Any:
    """A copy without the edges between different known classes."""
    if isinstance(weights, np.ndarray):
        return weights * ~differ(codes, codes)
    edges = weights.tocoo()
    heads, tails = codes[edges.row], codes[edges.col]
    edges.data = edges.data * ((heads == tails) | (heads == UNKNOWN) | (tails == UNKNOWN))
    return edges.tocsr()


def mean_squared_differences(weights: Any, rows: Array) -> sp.csr_matrix:
    """Between the `rows` at the two ends of each edge."""
    edges = sp.triu(weights + weights.T, 1, "coo")
    if sp.issparse(weights):
        rows, squares = np.ascontiguousarray(rows), np.empty(edges.nnz)
        for part in slices(edges.nnz, CACHED * rows.shape[1]):
            squares[part] = squared_norms(rows[edges.row[part]] - rows[edges.col[part]])
    else:
        squares = squared_distances(rows, rows)[edges.row, edges.col]
    upper = sp.csr_matrix((squares / rows.shape[1], (edges.row, edges.col)), edges.shape)
    return upper + upper.T


def mean_penalty(weights: Any, rows: Array) -> float:
    """The sum of norms over ordered pairs, divided by the rows' count and their length's root."""
    edges = mean_squared_differences(weights, rows)
    edges.data = np.sqrt(edges.data)
    return float(edges.multiply(weights).sum() / len(rows))


def scaled(weights: Any, row_sum: float) -> Any:
    """A copy without the diagonal, whose rows sum to `row_sum` on average."""
    if sp.issparse(weights):
        weights = sp.csr_matrix(weights - sp.diags(weights.diagonal()))
    else:
        weights = weights.copy()
        np.fill_diagonal(weights, 0)
    weights *= row_sum * weights.shape[0] / (weights.sum() or 1)
    if sp.issparse(weights):
        weights.eliminate_zeros()
    return weights
