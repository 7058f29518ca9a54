"""Find the clusters of two unlabelled domains, and how they correspond."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd
from sklearn.utils.validation import check_is_fitted

from ._base.cells import Cells, LowRankPlan, cut_into_cells
from ._base.costs import (
    Metric,
    doubly_centred,
    finite_stand_in,
    ground_costs,
    padded,
    pairwise_costs,
    precomputed_costs,
    read_problem,
    with_mass,
)
from ._base.description import describe_clusters
from ._base.distances import slices, squared_norms
from ._base.domains import Domain, Domains
from ._base.embedding import Embedding
from ._base.graphs import Copies, Graph, neighbour_graph
from ._base.names import in_column_order
from ._base.neighbours import nearest_k
from ._base.threads import blas_limit, thread_limit
from ._base.validation import (
    MAX_ITER,
    Array,
    Features,
    MatrixLike,
    Options,
    Seed,
    count,
    is_auto,
    number,
    require_known_format,
    thread_count,
)
from ._mapping.barycentres import carrying
from ._solver import solve as solver
from ._solver.method import Size
from .functional import son_regularized

__all__ = ["SONCoclustering"]

FORMAT = 1  # of a pickled fit
# How one domain's samples are labelled: its "embedding", the fitted "points" there and their
# "labels", the features' "width" and "columns", and whether rows are scaled to "unit" length.
Lookup = dict[str, Any]
# A perfect block of the normalised plan has a singular value of 1. "auto" counts those above this.
BLOCK = 0.4
# The most clusters that "auto" can find.
MOST_CLUSTERS = 100
# Two clusters are apart if the density between them dips by this many standard errors.
DIP = 3
# A group lies in one domain alone if it is the nearest for under this share of its due partners.
CLAIMED = 0.1
# Distances within a domain are measured on this many principal components.
COMPONENTS = 96


class SONCoclustering(BaseEstimator):
    """Cluster two unlabelled domains at once, so that equal numbers are matched clusters.

    The SON penalty makes the plan between the domains nearly constant on blocks, which are the
    clusters. With the plan X and its marginals p and q, each sample is placed by the leading
    singular vectors of::

        X[i, j] / sqrt(p[i] * q[j])

    and one k-means then runs on both domains (Dhillon 2001).

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        The number of clusters in both domains together. "auto" counts the singular values above
        0.4. It finds one cluster if the density dips between no two of them.
    strength : float, default=0.3
        How strongly neighbours are made to travel alike, in the units of `SONTransport`.
    n_neighbors : int, default=8
        The neighbours of each sample in its own domain.
    reg_m : float, default=2
        How strictly both marginals are held, in the units of `SONTransport`'s `reg_m`.
    metric : str or callable, default="sqeuclidean"
        The cost, as in ``ot.dist``. With "precomputed", `fit` takes the costs.
    rank : int, default=2000
        A larger domain is cut into this many cells of equal mass, which stand for its samples.
        Precomputed costs are always taken whole.
    max_iter : int, default=100000
        The cap on the solver's iterations.
    tol : float, default=3e-3
        The certified relative gap at which the solver stops.
    n_threads : int, optional
        The most threads to use. The default is all that the process may use, up to 8.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of the solver and of k-means.

    Attributes
    ----------
    source_labels_, target_labels_ : ndarray of shape (m,) and (n,)
        Each sample's cluster. They are numbered from 0, the largest first.
    n_clusters_ : int
        The number of clusters.
    source_proportions_, target_proportions_ : ndarray of shape (n_clusters_,)
        Each cluster's share of each domain's mass.
    source_only_, target_only_ : ndarray of int
        The clusters that lie in one domain alone.
    coupling_ : ndarray or LowRankPlan of shape (m, n)
        The plan. It is kept in factors if a domain has more than `rank` samples.
    gap_, n_iter_ : float, int
        The certified gap of the plan, and the iterations taken. If there are cells, it is the gap
        of the problem between them. It says nothing of the clusters that are read from the plan.
    singular_values_ : ndarray
        The leading singular values of the normalised plan.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Dhillon (2001). Co-clustering documents and words using bipartite spectral graph partitioning.
    KDD.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, hidden = make_blobs([60, 40, 20], centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
    >>> model = SONCoclustering().fit(X[::2], X[1::2] + 2)
    >>> model.n_clusters_, bool((model.target_labels_ == hidden[1::2]).all())
    (3, True)
    """

    def __init__(
        self,
        n_clusters: int | Literal["auto"] = "auto",
        *,
        strength: float = 0.3,
        n_neighbors: int = 8,
        reg_m: float = 2.0,
        metric: Metric = "sqeuclidean",
        rank: int = 2000,
        max_iter: int = MAX_ITER,
        tol: float = 3e-3,
        n_threads: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.strength = strength
        self.n_neighbors = n_neighbors
        self.reg_m = reg_m
        self.metric = metric
        self.rank = rank
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.random_state = random_state

    def fit(
        self,
        Xs: MatrixLike | None = None,
        Xt: MatrixLike | None = None,
        *,
        source_weight: ArrayLike | None = None,
        target_weight: ArrayLike | None = None,
        cost: MatrixLike | None = None,
    ) -> SONCoclustering:
        """Find the clusters of both domains.

        Parameters
        ----------
        Xs, Xt : array-like or sparse matrix of shape (m, d) and (n, d)
            The source and the target samples.
        source_weight, target_weight : array-like of shape (m,) and (n,), optional
            Each sample's mass, in any units. A sample of weight 0 is labelled as a new one is.
        cost : array-like or sparse matrix of shape (m, n), optional
            The costs, under ``metric="precomputed"``, as in `SONTransport.fit`. Without `cost` and
            `Xt`, `Xs` is the costs.

        Returns
        -------
        SONCoclustering
            The fitted estimator.
        """
        # Validate
        wanted = None
        if not is_auto(self.n_clusters, "n_clusters"):
            wanted = count(self.n_clusters, "n_clusters")
        strength, near = number(self.strength, "strength"), count(self.n_neighbors, "n_neighbors")
        reg_m, rank = number(self.reg_m, "reg_m", positive=True), count(self.rank, "rank")
        options = Options.checked(
            max_iter=self.max_iter, tol=self.tol, n_threads=self.n_threads,
            random_state=self.random_state,
        )  # fmt: skip
        domains, precomputed, only_costs = read_problem(
            (Xs, None, source_weight), (Xt, None, target_weight), cost, self.metric
        )

        with thread_limit(options.threads):
            # Costs, between the distinct samples or between cells
            sources, targets = _points(domains, self.metric, precomputed, rank)
            source, target = sources.domain, targets.domain
            _require_room(len(source), len(target), wanted, near, options)
            M = _costs(domains, sources, targets, self.metric, precomputed)
            # Weights
            C, spread = doubly_centred(finite_stand_in(M))
            R = neighbour_graph(C.astype(float) if only_costs else source.X, source.codes, near)
            S = neighbour_graph(C.T.astype(float) if only_costs else target.X, target.codes, near)
            # Solve, without the groups that the other domain lacks
            lone = _lone_groups(M, R, S, source.masses, target.masses, wanted)
            masses = np.concatenate([source.masses, target.masses]) * (lone < 0)
            a, b = np.split(masses, [len(source)])
            plan, log = _plan(M / spread, a, b, R, S, strength, reg_m, options)
            # Read the clusters, and extend them to all the samples
            shared = wanted and wanted - (lone.max() + 1)
            labels, spectrum = spectral_labels(plan, shared, options.seed)
            lookups = [_lookup(side.X, self.metric) for side in (source, target)]
            if wanted is None and not _are_apart(lookups, np.split(labels, [len(source)])):
                labels = np.minimum(labels, 0)
            labels = np.where(lone < 0, labels, labels.max() + 1 + lone)
            for lookup, own in zip(lookups, np.split(labels, [len(source)]), strict=True):
                lookup.update(points=lookup["points"][own >= 0], labels=own[own >= 0])
            self._store_clusters(domains, *lookups)

        # Store
        whole = LowRankPlan(sources.members, plan, targets.members)
        in_cells = precomputed is None and max(whole.shape) > rank
        self.coupling_ = whole if in_cells else domains.out(whole[:])
        self.gap_, self.n_iter_, self.singular_values_ = log["gap"], log["niter"], spectrum
        self._only_costs, self._format = only_costs, FORMAT
        self._description = describe_clusters(self, domains, M.shape if in_cells else None, log)
        return self

    def _store_clusters(self, domains: Domains, sources: Lookup, targets: Lookup) -> None:
        """Label every sample, and number the clusters that have some by falling mass."""
        source, target = domains.source, domains.target
        ys, yt = _nearest_labels(sources, source.X), _nearest_labels(targets, target.X)
        size = max(sources["labels"].max(), targets["labels"].max()) + 1
        p, q = np.bincount(ys, source.masses, size), np.bincount(yt, target.masses, size)
        order = np.argsort(-(p + q).round(12), kind="stable")[: np.count_nonzero(p + q)]
        numbers = np.full(size, -1)
        numbers[order] = np.arange(len(order))
        for lookup in (sources, targets):
            kept = numbers[lookup["labels"]] >= 0
            lookup.update(points=lookup["points"][kept], labels=numbers[lookup["labels"][kept]])
        for labels, lookup, side in ((ys, sources, source), (yt, targets, target)):
            labels[:] = numbers[labels]
            if (lost := labels < 0).any():  # their cluster has no sample with weight
                labels[lost] = _nearest_labels(lookup, side.X[lost])
        self.source_labels_, self.target_labels_, self.n_clusters_ = ys, yt, len(order)
        self.source_proportions_, self.target_proportions_ = p[order], q[order]
        self.source_only_ = np.flatnonzero(q[order] == 0)
        self.target_only_ = np.flatnonzero(p[order] == 0)
        sources["columns"] = domains.columns
        targets["columns"] = domains.columns if domains.same_space else domains.target_columns
        self._lookups, self.n_features_in_ = {"Xs": sources, "Xt": targets}, source.X.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if domains.columns and all(isinstance(name, str) for name in domains.columns):
            self.feature_names_in_ = np.array(domains.columns, object)

    def fit_predict(
        self, Xs: MatrixLike | None = None, Xt: MatrixLike | None = None, **fit_params: Any
    ) -> tuple[Array, Array]:
        """Fit, and return the clusters of both domains.

        Parameters
        ----------
        Xs, Xt : array-like or sparse matrix of shape (m, d) and (n, d)
            The source and the target samples.
        **fit_params : optional
            The other arguments of `fit`.

        Returns
        -------
        source_labels, target_labels : ndarray of shape (m,) and (n,)
            Each sample's cluster.
        """
        self.fit(Xs, Xt, **fit_params)
        return self.source_labels_, self.target_labels_

    def predict(self, *, Xs: MatrixLike | None = None, Xt: MatrixLike | None = None) -> Array:
        """Give each sample the cluster of the nearest fitted sample, or cell, of its own domain.

        Parameters
        ----------
        Xs, Xt : array-like or sparse matrix of shape (k, d)
            Source samples or target samples, by name, but not both. After a fit to costs alone,
            each row holds a sample's costs to the fitted samples of the other domain.

        Returns
        -------
        ndarray of shape (k,)
            Each sample's cluster.
        """
        check_is_fitted(self)
        if (Xs is None) == (Xt is None):
            raise ValueError("Xs or Xt is required, and only one of them")
        name, given = ("Xs", Xs) if Xt is None else ("Xt", Xt)
        lookup = self._lookups[name]
        if self._only_costs:
            given = finite_stand_in(precomputed_costs(given, name))
        X = in_column_order(given, name, lookup["columns"])
        if X.shape[1] != lookup["width"]:
            raise ValueError(f"{name} has {X.shape[1]} features, but the fit had {lookup['width']}")
        with thread_limit(thread_count(self.n_threads)):
            return _nearest_labels(lookup, X)

    def describe(self) -> str:
        """Describe the fit in a paragraph for a methods section.

        Returns
        -------
        str
            What the fit did and found, its gap and the citations.
        """
        check_is_fitted(self)
        return self._description

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.input_tags.sparse = "clusterer", True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state.get("_format", FORMAT), FORMAT, "fit")
        super().__setstate__(state)


def _points(
    domains: Domains, metric: Any, precomputed: Array | None, rank: int
) -> tuple[Cells, Cells]:
    """Merge the copies of each sample, and then cut each domain into at most `rank` cells."""

    def points(side: Domain, costs: Array | None, name: str) -> Cells:
        rows = np.flatnonzero(side.masses)
        keys = (side.X if costs is None else costs)[rows]
        firsts, groups = Copies.of(keys, side.codes[rows])
        masses = np.bincount(groups, side.masses[rows])
        shares = side.masses[rows] / masses[groups]
        copies = sp.csr_matrix((shares, (rows, groups)), (len(side), len(firsts)))
        X = side.X[rows[firsts]]
        distinct = Domain(normalize(X) if metric == "cosine" else X, side.codes[firsts], masses)
        cells = cut_into_cells(distinct, rank if costs is None else len(side), name)
        return Cells(cells.domain, copies @ cells.members)

    transposed = None if precomputed is None else precomputed.T
    return points(domains.source, precomputed, "Xs"), points(domains.target, transposed, "Xt")


def _require_room(m: int, n: int, wanted: int | None, near: int, options: Options) -> None:
    if wanted and wanted > min(m, n):
        raise ValueError(
            f"n_clusters is {wanted}, but a domain has only {min(m, n)} distinct samples or cells"
        )
    size = Size(m, n, m * min(near, m - 1) // 2, n * min(near, n - 1) // 2, options.tol)
    try:
        solver.choose(size, options.method, extra=20 * size.cells)
    except MemoryError as error:
        raise MemoryError(f"{error} Or lower rank.") from None


def _costs(
    domains: Domains, sources: Cells, targets: Cells, metric: Any, precomputed: Array | None
) -> Array:
    """Return the costs between the points. Their means are matched, if that brings them closer."""
    if precomputed is not None:
        rows, columns = (np.ravel(side.members.argmax(axis=0)) for side in (sources, targets))
        return precomputed[np.ix_(rows, columns)]
    source, target = sources.domain, targets.domain
    metric = "sqeuclidean" if metric == "cosine" else metric  # on rows of unit length
    M = ground_costs(replace(domains, source=source, target=target), metric)[0]
    if sp.issparse(source.X) or sp.issparse(target.X):  # which a shift would fill
        return M
    shift = target.masses @ target.X - source.masses @ source.X
    centred = pairwise_costs(source.X + shift, target.X, metric)
    return min(M, centred, key=lambda costs: costs.min(axis=0).mean() + costs.min(axis=1).mean())


def _lone_groups(M: Array, R: Graph, S: Graph, a: Array, b: Array, wanted: int | None) -> Array:
    """Number the groups that lie in one domain alone, and give all other points -1.

    Such a group has no edge to the rest of its domain, and is nearest to hardly any of the other.
    The sources come first. At least one of the `wanted` clusters is left to both domains.
    """
    source_parts, source_groups = connected_components(R.matrix())
    groups = np.r_[source_groups, source_parts + connected_components(S.matrix())[1]]
    partners = np.r_[len(a) + M.argmin(axis=1), M.argmin(axis=0)]
    masses = np.bincount(groups, np.r_[a, b])
    claims = np.bincount(groups[partners], np.r_[a, b], len(masses))
    lone = np.flatnonzero(claims < CLAIMED * masses)
    lone = lone[np.argsort(-masses[lone], kind="stable")][: wanted and wanted - 1]
    numbers = np.full(len(masses), -1)
    numbers[lone] = np.arange(len(lone))
    return numbers[groups]


def _plan(
    M: Array, a: Array, b: Array, R: Graph, S: Graph, strength: float, reg_m: float,
    options: Options,
) -> tuple[Array, dict[str, Any]]:  # fmt: skip
    """Solve on the points with mass, for costs of unit spread."""
    M, R, S = with_mass(M, a, b), R.between(a > 0), S.between(b > 0)
    # Under relaxed marginals, a point with high costs to all the others would only shed its mass.
    M -= finite_stand_in(M).min(axis=1, keepdims=True)
    M -= finite_stand_in(M).min(axis=0)
    m, n = M.shape
    plan, log = son_regularized(
        a[a > 0], b[b > 0], M, strength, R.with_row_sum(math.sqrt(n)), S.with_row_sum(math.sqrt(m)),
        reg_m=(reg_m / a[a > 0].mean(), reg_m / b[b > 0].mean()), numItermax=options.max_iter,
        stopThr=options.tol, numThreads=options.threads, random_state=options.seed, log=True,
        warn=False,
    )  # fmt: skip
    solver.warn_if_short([log], options)
    if solver.is_empty(plan, a, b):
        raise ValueError("strength is so high, beside reg_m, that no mass is moved; lower it")
    return padded(plan, a, b, 0), log


def spectral_labels(plan: Array, n_clusters: int | None, seed: int) -> tuple[Array, Array]:
    """Return the clusters of a plan's rows and then of its columns, and its singular values.

    A row or a column without mass gets -1. Without `n_clusters`, the blocks are counted.
    """
    p, q = plan.sum(axis=1), plan.sum(axis=0)
    rows, columns = carrying(p), carrying(q)
    normalised = plan[np.ix_(rows, columns)] / np.sqrt(np.outer(p[rows], q[columns]))
    with blas_limit(1):  # so that the thread count changes no label
        components = min(2 * (n_clusters or MOST_CLUSTERS), *normalised.shape)
        U, spectrum, Vt = randomized_svd(normalised, components, random_state=0)
        n_clusters = n_clusters or min(int(np.sum(spectrum > BLOCK)), MOST_CLUSTERS)
        # Unit rows also undo the division by the marginals. More vectors part close blocks.
        places = normalize((np.r_[U, Vt.T] * spectrum)[:, : 2 * n_clusters])
        k_means = KMeans(min(n_clusters, len(places)), n_init=10, random_state=seed % 2**32)
        labels = np.full(sum(plan.shape), -1)
        labels[np.r_[rows, columns]] = k_means.fit_predict(places)
    return labels, spectrum


def _are_apart(lookups: list[Lookup], labels: list[Array]) -> bool:
    """Whether the density dips between some two clusters, in both domains together.

    In few dimensions a plan has blocks even within a single cloud. But if a density is log-concave,
    so is its projection from any ball, and a count is at least the geometric mean of the two beside
    it. The root of a count has a variance of 1/4.
    """
    for pair in combinations(range(max(own.max() for own in labels) + 1), 2):
        counts = np.zeros(3)
        for lookup, own in zip(lookups, labels, strict=True):
            Z, first, second = lookup["points"], own == pair[0], own == pair[1]
            if first.any() and second.any():
                start, end = Z[first].mean(axis=0), Z[second].mean(axis=0)
                ball = np.argsort(squared_norms(Z - (start + end) / 2))[: np.sum(first | second)]
                along = (Z[ball] - start) @ (end - start) / (np.sum((end - start) ** 2) or 1)
                counts += np.histogram(along, [-0.25, 0.25, 0.75, 1.25])[0]
        before, between, after = np.sqrt(counts)
        if math.sqrt(before * after) - between > DIP * math.sqrt(1.5 / 4):
            return True
    return False


def _lookup(X: Features, metric: Any) -> Lookup:
    embedding = Embedding.of(X, COMPONENTS)
    arrays = {key: getattr(embedding, key) for key in ("columns", "origin", "basis", "centre")}
    return {
        "embedding": arrays,
        "points": embedding(X),
        "width": X.shape[1],
        "unit": metric == "cosine",
    }


def _nearest_labels(lookup: Lookup, X: Features) -> Array:
    embedding, found = Embedding(**lookup["embedding"]), []
    for rows in slices(X.shape[0], len(embedding.centre)):
        Z = embedding(normalize(X[rows]) if lookup["unit"] else X[rows])
        found.append(nearest_k(Z, lookup["points"], 1)[0][:, 0])
    return lookup["labels"][np.concatenate(found)]
