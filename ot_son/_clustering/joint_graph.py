"""One graph over the points of both domains, and the spectrum of its normalised Laplacian.

A plan must carry surplus mass between far clusters, and cannot say which of two perfect blocks are
the closer. So its entries are only the edges across the domains, and all edges fade with distance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._geometry.distances import squared_distances
from .._geometry.graphs import Graph
from .._geometry.neighbours import nearest_others
from .._types import Array
from .scene import Scene

# The weight of the plan at each point, beside that of its own domain's neighbours.
ACROSS = 0.5
# The weight of a Gaussian kernel on all pairs, which orders separate parts by their distance.
TIE_BREAK = 1e-5
# The blocks of the Krylov space in which the eigenvectors of a large graph are sought.
KRYLOV_BLOCKS = 5


class Neighbours(NamedTuple):
    graph: Graph  # in which a mutual choice weighs twice a one-sided one
    reach: Array  # twice each point's squared distance to its middle neighbour, or the median

    @classmethod
    def of(cls, points: Array, count: int) -> Neighbours:
        size = len(points)
        if not (count := min(count, size - 1)):
            return cls(Graph.empty(size), np.ones(size))
        partners, squares = nearest_others(points, count)
        reach = 2 * squares[:, (count - 1) // 2]  # the last neighbour may be beyond a small cluster
        reach = np.maximum(reach, np.median(reach) or 1)
        choosers = np.arange(size).repeat(count)
        return cls(Graph.joining(size, choosers, partners.ravel(), np.ones(partners.size)), reach)


class Spectrum(NamedTuple):
    values: Array  # the lowest, in rising order
    vectors: Array  # as columns


def normalised(plan: Array) -> Array:
    """Divide each entry by the geometric mean of its row's sum and its column's."""
    rows, columns = (np.sqrt(np.maximum(plan.sum(axis=k), 1e-150)) for k in (1, 0))
    return plan / rows[:, None] / columns


def joint_graph(scene: Scene, plan: Array, count: int) -> Array:
    """Return the weights between all the points, sources first. Each has `count` neighbours."""
    m, n = plan.shape
    sources, targets = Neighbours.of(scene.sources, count), Neighbours.of(scene.targets, count)
    costs = scene.costs - min(scene.costs.min(), 0)
    weights = np.empty((m + n, m + n))
    weights[:m, :m] = _within(scene.sources, sources)
    weights[m:, m:] = _within(scene.targets, targets)

    # Costs have units of their own, so they take only the ratios from the domains' reaches.
    usual = 2 * min(_median_kth(costs, count // 2), _median_kth(costs.T, count // 2))
    first, second = (np.sqrt(own.reach / own.reach.min()) for own in (sources, targets))
    across = normalised(plan)
    across *= ACROSS * (m + n) / 2 / across.sum()
    across *= np.exp(costs / np.outer(-usual * first, second))
    across += _all_pairs(costs)
    weights[:m, m:], weights[m:, :m] = across, across.T
    return weights


def _within(points: Array, neighbours: Neighbours) -> Array:
    squares, graph = squared_distances(points, points), neighbours.graph
    heads, tails, reach = graph.heads, graph.tails, neighbours.reach
    fading = np.exp(-squares[heads, tails] / np.sqrt(reach[heads] * reach[tails]))
    edges = fading * graph.weights / (2 * graph.row_sum or 1)
    weights = _all_pairs(squares)
    weights[heads, tails] += edges
    weights[tails, heads] += edges
    return weights


def _all_pairs(costs: Array) -> Array:
    """No weight is quite 0, so that a far outlier has a degree."""
    kernel = np.exp(costs / -(costs.mean(where=costs < np.inf) or 1)) + 1e-100
    kernel *= TIE_BREAK * sum(costs.shape) / 2 / kernel.sum()
    return kernel


def _median_kth(costs: Array, k: int) -> float:
    """The median over the rows of their k-th lowest cost, kept finite and above rounding errors."""
    k = min(max(k, 1), costs.shape[1]) - 1
    highest = costs.max(where=costs < np.inf, initial=0) or 1
    return float(np.clip(np.median(np.partition(costs, k)[:, k]), 1e-12 * highest, highest))


def spectrum_of(weights: Array, count: int) -> Spectrum:
    """Return the `count` lowest eigenpairs of ``I - D^-1/2 W D^-1/2``."""
    size, roots = len(weights), np.sqrt(weights.sum(axis=1))
    laplacian = weights / roots[:, None]
    laplacian /= -roots
    laplacian.flat[:: size + 1] += 1
    if 2 * KRYLOV_BLOCKS * count > size:
        lowest = [0, min(count, size) - 1]
        values, vectors = scipy.linalg.eigh(laplacian, subset_by_index=lowest, overwrite_a=True)
        return Spectrum(np.maximum(values, 0), vectors)

    # Each separate part has an eigenvalue near 0. Only blocks under the inverse resolve those.
    laplacian.flat[:: size + 1] += TIE_BREAK
    factor = scipy.linalg.cho_factor(laplacian.T, overwrite_a=True, check_finite=False)
    basis, images = np.zeros((size, 0)), []
    block = np.random.default_rng(0).normal(size=(size, count))
    for _ in range(KRYLOV_BLOCKS):
        for _ in range(2):  # once leaves rounding errors
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.c_[basis, block]
        block = scipy.linalg.cho_solve(factor, block, check_finite=False)
        images.append(block)
    inverses, mixes = np.linalg.eigh(basis.T @ np.hstack(images))
    values = 1 / inverses[: -count - 1 : -1] - TIE_BREAK
    return Spectrum(np.maximum(values, 0), basis @ mixes[:, : -count - 1 : -1])
