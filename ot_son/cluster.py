"""Find the clusters of two unlabelled domains, and how they correspond."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ._clustering.lookup import Lookup, lookup_of, nearest_labels, renumber
from ._clustering.partition import BLOCK, clusters_of
from ._clustering.plan import plan_of, require_room, singular_values
from ._clustering.scene import distinct_points, scene_of_costs, scene_of_features
from ._description import describe_clusters
from ._geometry.costs import Metric
from ._input.costs import finite_stand_in, precomputed_costs, read_problem
from ._input.domains import Domains
from ._input.names import in_column_order
from ._input.options import MAX_ITER, Options, count, is_auto, number, thread_count
from ._machine.threads import thread_limit
from ._mapping.low_rank import LowRankPlan
from ._stored import require_known_format
from ._types import Array, MatrixLike, Seed

__all__ = ["SONCoclustering"]

FORMAT = 1  # of a pickled fit


def _not_in_a_pipeline(method: Callable[..., Any]) -> Any:
    """A ``Pipeline`` would pass `Xt` as its y, untouched. Only the caller's name shows that."""

    @wraps(method)
    def guarded(*arguments: Any, **named: Any) -> Any:
        if sys._getframe(1).f_globals.get("__name__") == Pipeline.__module__:
            raise ValueError(
                "SONCoclustering cannot be a step of a Pipeline, whose earlier steps would not "
                "reach Xt. Apply those steps to both domains, and then call fit(Xs, Xt)."
            )
        return method(*arguments, **named)

    return guarded


class SONCoclustering(BaseEstimator):
    """Cluster two unlabelled domains at once, so that equal numbers are matched clusters.

    It shifts the source onto the target, and solves for the SON plan, which is nearly constant on
    blocks. The plan joins the neighbour graphs of the two domains into one graph, whose edges fade
    with distance. Spectral clustering of that graph gives the clusters.

    Distances are those of the features as given, so standardise features whose units differ. It
    cannot be a step of a ``Pipeline``.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        The number of clusters in both domains together. "auto" takes it from the gaps in the
        graph's spectrum. It finds one cluster in a symmetric cloud whose density has no dip.
    strength : float, default=0.3
        How strongly neighbours are made to travel alike, in the units of `SONTransport`.
    n_neighbors : int, default=8
        The neighbours of each sample in its own domain.
    reg_m : float, default=2
        How strictly both marginals are held, in the units of `SONTransport`'s `reg_m`.
    metric : str or callable, default="sqeuclidean"
        The cost, as in ``ot.dist``. With "precomputed", `fit` takes the costs.
    rank : int, default=1500
        A larger domain is cut into this many cells of equal mass, which stand for its samples.
        Precomputed costs are always taken whole.
    max_iter : int, default=100000
        The cap on the solver's iterations.
    tol : float, default=3e-3
        The certified relative gap at which the solver stops.
    n_threads : int, optional
        The most threads to use. The default is all that the process may use, up to 8.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of the solver. Nothing else is random.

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
        The leading singular values of ``X[i, j] / sqrt(p[i] * q[j])``, for the plan X and its
        marginals p and q. A perfect block has one of 1.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Ng, Jordan and Weiss (2001). On Spectral Clustering: Analysis and an algorithm. NIPS.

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
        rank: int = 1500,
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

    @_not_in_a_pipeline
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

        unit = self.metric == "cosine"
        transposed = None if precomputed is None else precomputed.T

        with thread_limit(options.threads):
            sources = distinct_points(domains.source, precomputed, unit=unit, rank=rank, name="Xs")
            targets = distinct_points(domains.target, transposed, unit=unit, rank=rank, name="Xt")
            source, target = sources.domain, targets.domain
            if wanted and wanted > (most := len(source) + len(target)):
                raise ValueError(
                    f"n_clusters is {wanted}, but there are only {most} distinct samples or cells"
                )
            require_room(len(source), len(target), near, options, has_cells=precomputed is None)
            if precomputed is None:
                scene = scene_of_features(domains, source, target, self.metric)
            else:
                scene = scene_of_costs(precomputed, sources, targets, only_costs=only_costs)
            plan, log = plan_of(
                scene, source.masses, target.masses, near=near, strength=strength, reg_m=reg_m,
                options=options,
            )  # fmt: skip
            spectrum = singular_values(plan)
            labels = clusters_of(scene, plan, near, wanted, int(np.sum(spectrum > BLOCK)))
            target_columns = domains.columns if domains.same_space else domains.target_columns
            self._store_clusters(
                domains,
                lookup_of(source.X, labels[: len(source)], domains.columns, unit=unit),
                lookup_of(target.X, labels[len(source) :], target_columns, unit=unit),
            )

        whole = LowRankPlan(sources.members, plan, targets.members)
        in_cells = precomputed is None and max(whole.shape) > rank
        self.coupling_ = whole if in_cells else domains.out(whole[:])
        self.gap_, self.n_iter_, self.singular_values_ = log["gap"], log["niter"], spectrum
        self._only_costs, self._format = only_costs, FORMAT
        self._description = describe_clusters(self, domains, plan.shape if in_cells else None, log)
        return self

    def _store_clusters(self, domains: Domains, sources: Lookup, targets: Lookup) -> None:
        """Label every sample, and number the clusters that have some by falling mass."""
        source, target = domains.source, domains.target
        ys, yt = nearest_labels(sources, source.X), nearest_labels(targets, target.X)
        size = max(sources["labels"].max(), targets["labels"].max()) + 1
        p, q = np.bincount(ys, source.masses, size), np.bincount(yt, target.masses, size)
        order = np.argsort(-(p + q).round(12), kind="stable")[: np.count_nonzero(p + q)]
        numbers = np.full(size, -1)
        numbers[order] = np.arange(len(order))
        self.source_labels_ = renumber(sources, numbers, ys, source.X)
        self.target_labels_ = renumber(targets, numbers, yt, target.X)
        self.n_clusters_ = len(order)
        self.source_proportions_, self.target_proportions_ = p[order], q[order]
        self.source_only_ = np.flatnonzero(q[order] == 0)
        self.target_only_ = np.flatnonzero(p[order] == 0)
        self._lookups, self.n_features_in_ = {"Xs": sources, "Xt": targets}, source.X.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if domains.columns and all(isinstance(name, str) for name in domains.columns):
            self.feature_names_in_ = np.array(domains.columns, object)

    @_not_in_a_pipeline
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
            return nearest_labels(lookup, X)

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
