"""Turn two domains into the points that are clustered, and the costs between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from .._geometry.cells import Cells, cut_into_cells
from .._geometry.costs import doubly_centred, ground_costs, pairwise_costs
from .._geometry.distances import squared_distances
from .._geometry.embedding import Embedding
from .._geometry.graphs import Copies
from .._input.backends import dense
from .._input.costs import finite_stand_in
from .._input.domains import Domain, Domains, stacked
from .._machine.memory import require_memory
from .._types import Array, Features
from .shift import best_shift

# Wider points are projected on this many principal components. Further ones are mostly noise, which
# makes all distances alike.
COMPONENTS = 32


@dataclass(frozen=True)
class Scene:
    """The points of each domain, in a Euclidean space, and the costs from one to the other."""

    sources: Array
    targets: Array
    costs: Array

    @classmethod
    def shifted(cls, sources: Array, targets: Array) -> Scene:
        """Shift the sources onto the targets. The costs are then squared distances."""
        sources = sources + best_shift(sources, targets)
        return cls(sources, targets, squared_distances(sources, targets))


def distinct_points(
    side: Domain, costs: Array | None, *, unit: bool, rank: int, name: str
) -> Cells:
    """Merge the copies of each sample, and cut the domain into at most `rank` cells.

    With precomputed `costs`, copies are samples with equal rows of them, and there are no cells.
    """
    rows = np.flatnonzero(side.masses)
    firsts, groups = Copies.of((side.X if costs is None else costs)[rows], side.codes[rows])
    masses = np.bincount(groups, side.masses[rows])
    shares = side.masses[rows] / masses[groups]
    copies = sp.csr_matrix((shares, (rows, groups)), (len(side), len(firsts)))
    X = side.X[rows[firsts]]
    distinct = Domain(normalize(X) if unit else X, side.codes[firsts], masses)
    cells = cut_into_cells(distinct, rank if costs is None else len(side), name)
    return Cells(cells.domain, copies @ cells.members)


def scene_of_features(domains: Domains, source: Domain, target: Domain, metric: Any) -> Scene:
    """Bring the `source` points to the `target` points by a shift, and measure the costs."""
    if metric in ("sqeuclidean", "cosine"):  # the latter on rows of unit length
        sources, targets = np.split(projected(stacked([source.X, target.X])), [len(source)])
        return Scene.shifted(sources, targets)

    size = 16.0 * (len(source) + len(target)) * source.X.shape[1]
    require_memory(size, f"Shifting Xs under metric={metric!r}", "Lower rank, or use the default.")
    Xs, Xt = dense(source.X), dense(target.X)
    costs = ground_costs(replace(domains, source=source, target=target), metric)[0]
    shifted = Xs + best_shift(Xs, Xt)
    shifted_costs = pairwise_costs(shifted, Xt, metric)
    if _mean_least(shifted_costs) < _mean_least(costs):  # a metric such as Hamming's only loses
        Xs, costs = shifted, shifted_costs
    return Scene(projected(Xs), projected(Xt), costs)


def scene_of_costs(costs: Array, sources: Cells, targets: Cells, *, only_costs: bool) -> Scene:
    """Without features, a sample's doubly centred costs serve as its features."""
    rows, columns = (np.ravel(side.members.argmax(axis=0)) for side in (sources, targets))
    costs = costs[np.ix_(rows, columns)]
    if not only_costs:
        return Scene(projected(sources.domain.X), projected(targets.domain.X), costs)
    centred = doubly_centred(finite_stand_in(costs))[0].astype(np.float64)
    return Scene(projected(centred), projected(centred.T), costs)


def projected(X: Features) -> Array:
    """Return dense points of at most COMPONENTS features, in units of their own."""
    if X.shape[1] <= COMPONENTS:
        return dense(X) / (abs(X).max() or 1)  # so that no square overflows
    return Embedding.of(X, COMPONENTS)(X)


def _mean_least(costs: Array) -> float:
    return float(costs.min(axis=0).mean() + costs.min(axis=1).mean())
