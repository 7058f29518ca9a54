"""Domain adaptation with the interface of ``ot.da``."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from ot.da import distribution_estimation_uniform

from ._checks.arrays import Array, Features, Output, choice, dense, number, to_numpy
from ._checks.domains import Domains, Given, Whole, unwrapped
from ._checks.options import MAX_ITER, TOL, Options, same_total, thread_count
from ._checks.rows import aligned, row_names
from ._checks.warning import warn
from ._classwise.estimator import SONClassTransport
from ._estimator.base import Means, Transport
from ._geometry.mapping import are_targets, gather_labels, move_samples
from ._machine.threads import thread_limit
from ._samplewise.by_class import plan_by_class
from ._samplewise.costs import (
    LIMIT_MAX,
    CostOptions,
    finite_stand_in,
    own_costs,
)
from ._samplewise.description import describe
from ._samplewise.penalty import PenaltyOptions
from ._samplewise.posed import Posed, strictness
from ._samplewise.support import Support
from ._study import fit_targets
from .structure import ClassStructure, _second_stage, class_structure

__all__ = ["SONClassTransport", "SONTransport", "Whole", "fit_targets"]


class SONTransport(Transport):
    """Class-aware domain adaptation by transport with a sum-of-norms penalty.

    A drop-in for ``ot.da.SinkhornL1l2Transport``. It fits with source labels, without
    them, and with some target labels.

    Parameters
    ----------
    reg_src, reg_tgt : float or "auto"
        How strongly similar sources, and similar targets, are made to travel alike. Both
        are free of the data's units and size; 0 turns a side off. "auto" takes them from the
        costs, low enough that the plan cannot collapse. If yours collapse it, `fit` warns.
    kernel : {"auto", "cost", "small-world", "knn", "gaussian", "uniform"} or callable
        Which samples are similar. "cost" joins neighbours, and on the target also distant
        partners, by how much their costs differ. "small-world" is "knn" with a few distant
        partners on the target. "auto" is "cost" if both strengths are "auto", and otherwise
        "small-world". A callable ``kernel(X)`` or ``kernel(X, X)`` returns dense or sparse
        non-negative weights. Edges between different known classes are removed.
    n_neighbors : int or "auto"
        Neighbours of each sample. "auto" is 8 on the target. On the source it is 5 for "cost",
        and otherwise the square root of the class size, from 2 to 12, or 8 without labels.
    reg_m : float or pair of floats, optional
        Relax the source marginal, so that a class absent from the target can shed its
        mass. A sample sheds all of it when it costs `reg_m` standard deviations of the
        costs more than the going rate. A pair is (source, target), with inf for exact.
    two_stage : bool, "classes" or callable
        Refine the plan within each matched pair of clusters, by exact transport or by
        ``two_stage(a, b, M)``. See `ot_son.two_stage`. "classes" needs `ys`, and is more
        accurate: it predicts the target's classes as `SONClassTransport` does, transports
        exactly within each, and spreads each class's surplus evenly over the targets that
        still lack mass. It keeps the marginals, and uses no strengths and no `reg_m`.
    method, max_iter, tol, n_threads, random_state, verbose
        As in `ot_son.solve`.
    max_inner_iter : int, optional
        Accepted from ``ot.da`` scripts and unused: there is no inner loop.
    log : bool
        Keep the solver's log in `log_`.
    metric, norm, distribution_estimation, out_of_sample_map
        As in ``ot.da``. With ``metric="precomputed"``, `fit` takes the costs.
    limit_max : float
        Moving between different known classes costs this times the largest cost.
        ``inf`` forbids it.

    Attributes
    ----------
    coupling_, cost_, mu_s, mu_t, xs_, xt_, norm_cost_, nx
        As in ``ot.da``.
    log_ : dict
        The log of `son_regularized` without its warm start; empty unless `log` is set.
    gap_, n_iter_ : float, int
        The certified gap, and the iterations taken. With ``two_stage="classes"`` it is the
        largest gap of the transports within classes: it certifies neither the predicted
        classes, nor the whole plan as the optimum of any problem.
    R_, S_, reg_, reg_m_
        ``son_regularized(mu_s, mu_t, cost_, reg_, R_, S_, reg_m=reg_m_)`` is the plan,
        before any second stage. With ``two_stage="classes"`` there is no such plan, and
        the weights are empty.
    reg_src_, reg_tgt_, kernel_
        What "auto" chose, or what was given. As parameters, they give the same plan.
    limit_max_ : float
        The cost between different known classes, which ``ot.da`` writes into `limit_max`.
    classes_ : ndarray
        The classes of `ys`, in the order of the columns of `transform_labels`.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    structure_ : ClassStructure
        The clusters in the plan, found on first use.

    Notes
    -----
    NaN and ``None`` are unknown labels. In `ys`, -1 is a class. In `yt` it is that class if
    `ys` has it, and is otherwise unknown. Labels with a fractional
    part are regression targets, in one column or several, and give the label-free fit.

    Examples
    --------
    >>> Xs, ys, Xt = [[0.0], [0.1], [5.0], [5.1]], [0, 0, 1, 1], [[6.0], [1.0]]
    >>> SONTransport().fit(Xs, ys, Xt).transform(Xs).round(3).ravel().tolist()
    [1.0, 1.0, 6.0, 6.0]
    """

    __metadata_request__fit = {"cost": True, "source_graph": True, "target_graph": True}  # noqa: RUF012

    def __init__(
        self,
        reg_src: float | str = "auto",
        reg_tgt: float | str = "auto",
        *,
        kernel: Any = "auto",
        n_neighbors: int | str = "auto",
        reg_m: Any = None,
        two_stage: Any = False,
        method: str = "auto",
        max_iter: int = MAX_ITER,
        max_inner_iter: int | None = None,
        tol: float = TOL,
        n_threads: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        log: bool = False,
        metric: Any = "sqeuclidean",
        norm: str | None = None,
        distribution_estimation: Any = distribution_estimation_uniform,
        out_of_sample_map: str = "ferradans",
        limit_max: float = LIMIT_MAX,
    ) -> None:
        self.reg_src = reg_src
        self.reg_tgt = reg_tgt
        self.kernel = kernel
        self.n_neighbors = n_neighbors
        self.reg_m = reg_m
        self.two_stage = two_stage
        self.method = method
        self.max_iter = max_iter
        self.max_inner_iter = max_inner_iter
        self.tol = tol
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose
        self.log = log
        self.metric = metric
        self.norm = norm
        self.distribution_estimation = distribution_estimation
        self.out_of_sample_map = out_of_sample_map
        self.limit_max = limit_max

    def fit(
        self,
        Xs: Any = None,
        ys: Any = None,
        Xt: Any = None,
        yt: Any = None,
        *,
        source_weight: Any = None,
        target_weight: Any = None,
        cost: Any = None,
        source_graph: Any = None,
        target_graph: Any = None,
    ) -> SONTransport:
        """Find the plan from the source `Xs` to the target `Xt`; the labels are optional.

        Parameters
        ----------
        Xs, ys, Xt, yt
            As in ``ot.da``.
        source_weight, target_weight : array-like, optional
            Each sample's mass, in any units, in place of `distribution_estimation`. Samples of
            weight 0 take no part in the fit.
        cost : array-like or sparse matrix of shape (m, n), optional
            The costs, under ``metric="precomputed"``; ``inf`` and absent cells are forbidden.
            `Xs` and `Xt` may then have different features. Without `cost` and `Xt`, `Xs` is
            the costs, and their rows and columns serve as the features.
        source_graph, target_graph : array-like or sparse matrix, optional
            Non-negative weights of pairs, in place of `kernel`. They are scaled to the strengths.
        """
        options = self._checked_options()
        by_class, has_features = self.two_stage == "classes", Xt is not None
        own, *given = self._read(unwrapped(cost), (Xs, ys, source_weight), (Xt, yt, target_weight))
        same_space = own is None or (by_class and has_features)
        domains = Domains.read(
            given[:1],
            given[1],
            self.distribution_estimation,
            same_space=same_space,
            refuse_fill=True,
        )
        source, target, support = domains.source, domains.target, Support(domains)
        live, pairs = support.live, map(unwrapped, (source_graph, target_graph))
        graphs = tuple(map(support.edges, pairs, (0, 1), domains.rows))
        wanted = PenaltyOptions.checked(
            self.kernel, self.n_neighbors, (self.reg_src, self.reg_tgt), graphs, live.source.codes
        )
        if by_class:
            wanted = self._without_penalty(live, wanted, same_space)
        if min(strictness(self.reg_m)) == math.inf and not same_total(source.masses, target.masses):
            raise ValueError("distribution_estimation must give Xs and Xt the same total mass")
        limit_max = number(self.limit_max, "limit_max", infinite=True)
        measure = CostOptions(self.metric, self.norm, limit_max, own)
        posed = Posed(domains, support, measure, wanted, self.reg_m, options)
        plan, log = self._solve(posed)

        self._remember(domains)
        out = domains.out
        self.coupling_, self.cost_, self.norm_cost_ = out(plan), out(posed.costs), posed.divisor
        self.mu_s, self.mu_t = out(source.masses), out(target.masses)
        self.R_, self.S_, self.reg_, self.reg_m_ = posed.R, posed.S, posed.reg, posed.reg_m
        self.reg_src_, self.reg_tgt_ = posed.penalty.reg_src, posed.penalty.reg_tgt
        self.kernel_, self.limit_max_ = wanted.kernel, posed.limit
        self.gap_, self.n_iter_ = log["gap"], log["niter"]
        self.log_ = log if self.log else {}
        if "structure" in log:
            self.structure_ = log["structure"]
        self._description = describe(self, live, wanted, log)
        return self

    def _checked_options(self) -> Options:
        choice(self.out_of_sample_map, "out_of_sample_map", ("ferradans",))
        if not (callable(self.two_stage) or self.two_stage in (True, False, "classes")):
            raise ValueError(
                f'two_stage must be a bool, "classes" or a callable, got {self.two_stage!r}'
            )
        return Options.checked(
            self.method, self.random_state, self.verbose, True,
            max_iter=self.max_iter, tol=self.tol, n_threads=self.n_threads,
        )  # fmt: skip

    def _read(self, cost: Any, source: Any, target: Any) -> tuple[Any, Given, Given]:
        """The precomputed costs, if any, and the domains, which come as (X, y, weight)."""
        Xs, Xt = unwrapped(source[0]), unwrapped(target[0])
        if self.metric != "precomputed":
            if cost is not None:
                raise ValueError('cost needs metric="precomputed"')
            return None, Given.of(*source), Given.target(*target)
        if cost is None and (Xs is None or Xt is not None):
            raise ValueError('cost is required by metric="precomputed", unless Xs alone holds it')
        if cost is not None and not (Xs is None and Xt is None):
            ends = Given.of(*source), Given.target(*target)
            return own_costs(aligned(cost, "cost", ends[0].names, ends[1].names), "cost"), *ends
        matrix, name = (Xs, "Xs") if cost is None else (cost, "cost")
        X = finite_stand_in(own := own_costs(matrix, name))
        return (
            own,
            Given.of(X, source[1], source[2], names=row_names(matrix)),
            Given.target(X.T, target[1], target[2], names=row_names(matrix, 1)),
        )

    def _without_penalty(
        self, domains: Domains, wanted: PenaltyOptions, same_space: bool
    ) -> PenaltyOptions:
        """For the plan by class, if it can be had."""
        if not domains.classes:
            raise ValueError(
                'ys must hold class labels for two_stage="classes", but is missing or continuous'
            )
        if not same_space:
            raise ValueError('Xs and Xt are required by two_stage="classes", to predict classes')
        if min(strictness(self.reg_m)) < math.inf:
            raise ValueError(
                'reg_m cannot be used with two_stage="classes", whose marginals are exact. '
                "SONClassTransport lets the class shares change."
            )
        given = any(wanted.strengths) or any(graph is not None for graph in wanted.graphs)
        if given or (self.kernel, self.n_neighbors) != ("auto", "auto"):
            message = 'two_stage="classes" does not use strengths, a kernel, n_neighbors or graphs'
            warn(message)
        return replace(wanted, kernel=self.kernel, strengths=[0.0, 0.0], graphs=(None, None))

    def _solve(self, posed: Posed) -> tuple[Array, dict[str, Any]]:
        if self.two_stage == "classes":
            solution = plan_by_class(posed.support.live, posed.cells, posed.options)
            return posed.support.padded_cells(solution.plan, 0), solution.log
        solution = posed.solved(posed.reg_m)
        plan, log = solution.plan, solution.log
        if self.two_stage:
            solver = self.two_stage if callable(self.two_stage) else None
            log["first_plan"] = plan
            plan, log["structure"] = _second_stage(plan, posed.costs, solver)
        return plan, log

    def transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Any:
        """Map source samples to the target.

        Fitted samples go to the mean of the targets that they are sent to. New samples,
        and those without mass, move as the nearest fitted sample with mass does, or as the
        mean of several equal ones. The fitted targets stay where they are, so that a
        ``Pipeline`` can be scored on them.
        `batch_size` has no effect: the search is always done in blocks.
        """
        plan, source, target = self._fitted()
        return self._in_container(Xs, self._move(plan, source, target, Xs, "Xs"))

    def inverse_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Any:
        """Map the target samples `Xt` to the source, as `transform` does the reverse.

        A first argument without `Xt` is taken for it, as a ``Pipeline`` passes it.
        """
        plan, source, target = self._fitted()
        return self._move(plan.T, target, source, Xs if Xt is None else Xt, "Xt")

    def _averaging(self, method: str, *, forward: bool) -> tuple[Means, list[int], int]:
        plan, source, target = self._fitted()
        ends = (plan.T, target) if forward else (plan, source)
        return partial(gather_labels, *ends), [len(plan)], plan.shape[1]

    def _fitted(self) -> tuple[Array, Features, Features]:
        self._require_fit()
        plan, source, target = (
            kept if sp.issparse(kept) else to_numpy(kept, "fit").astype(np.float64, copy=False)
            for kept in (self.coupling_, self.xs_, self.xt_)
        )
        return plan, source, target

    def _move(self, plan: Array, fitted: Features, others: Features, given: Any, name: str) -> Any:
        samples = self._samples(given, name, fitted.shape[1])
        out = Output.of(samples=given)
        if name == "Xs" and self._same_space and are_targets(samples, fitted, others):
            return out(dense(samples).copy())
        with thread_limit(thread_count(self.n_threads)):
            return out(move_samples(plan, fitted, others, samples, same_space=self._same_space))

    @cached_property
    def structure_(self) -> ClassStructure:
        if not self.__sklearn_is_fitted__():
            raise AttributeError("structure_ exists after fit")
        return class_structure(self.coupling_)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "xs_" in state and "n_features_in_" not in state:  # pickled by 0.1.0
            self.n_features_in_ = self.xs_.shape[1]
        if "xs_" in state and "_same_space" not in state:  # before 0.6.0 the widths decided
            self._same_space = self.xs_.shape[1] == self.xt_.shape[1]
