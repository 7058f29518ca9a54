"""Domain adaptation with the interface of ``ot.da``, and its plan in the style of ``ot.solve``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from ot.da import distribution_estimation_uniform
from ot.utils import OTResult

from ._classwise.correction import LABELLINGS
from ._classwise.estimator import SONClassTransport, fit_targets
from ._description import describe
from ._estimator import Means, Transport
from ._from_samples import Recipe, transport
from ._geometry.costs import LIMIT_MAX, Metric, with_mass
from ._geometry.graphs import Graph
from ._gradients import refused_values, variables_of
from ._input.arrays import same_total, weight_matrix
from ._input.backends import Output, to_numpy
from ._input.costs import read_problem
from ._input.domains import Arguments, Domain, Domains, Given, Whole, unwrapped
from ._input.frames import row_names
from ._input.labels import UNKNOWN
from ._input.names import in_row_order
from ._input.options import (
    MAX_ITER,
    TOL,
    Options,
    choice,
    number,
)
from ._input.relaxation import Relaxation
from ._machine.console import warn
from ._machine.devices import DeviceMatrix, is_tensor, work_place
from ._mapping.barycentres import gather_labels
from ._mapping.fitted_plan import FittedPlan
from ._mapping.low_rank import LowRankPlan
from ._mapping.sample_map import MAPS, MapName, SampleMap, refuse_target
from ._penalty import Kernel, Neighbours, Rule
from ._results import result
from ._solver.diagnosis import Solution
from ._solver.warmstart import Initial
from ._types import Array, Features, MatrixLike, MethodName, Penalties, Seed, Strength
from .structure import ClassStructure, class_structure, of_samples

__all__ = ["SONClassTransport", "SONTransport", "Whole", "fit_targets", "solve_sample"]

MAPPINGS = ("auto", "barycentric")
SAMPLE_A, SAMPLE_B = Arguments("X_a", "labels_a", "a"), Arguments("X_b", "labels_b", "b")
NO_GRADIENT = (
    "solve_sample's values have no gradient, because its weights depend on its inputs. Hold them "
    "fixed: R, S = auto_weights(M, labels_a, X_a=X_a, X_b=X_b), then "
    "solve(M, reg=1, R=R, S=S).value. Or hold the plan fixed, with (result.plan * M).sum()."
)


class SONTransport(Transport):
    """Class-aware domain adaptation by transport with a sum-of-norms penalty.

    A drop-in for ``ot.da.SinkhornL1l2Transport``. It fits with source labels, without them, and
    with some target labels. With the costs M between the samples, and the weights R and S of
    ``auto_weights(M, ys, X_a=Xs, X_b=Xt)``, its plan X minimises::

        <M, X> + sum R[i, k] |row_i - row_k| + sum S[j, l] |column_j - column_l|

    Parameters
    ----------
    reg_src, reg_tgt : float or "auto", default="auto"
        How strongly similar sources, and similar targets, are made to travel alike. Both
        are free of the data's units and size, and 0 turns a side off. "auto" takes them from the
        costs, low enough that the plan cannot collapse. If yours collapse it, `fit` warns.
    kernel : {"auto", "cost", "knn", "gaussian", "uniform"} or callable, default="auto"
        Which samples are similar. "auto" is "cost", which joins neighbours, and on the target also
        random pairs, by how much their costs differ. "knn" joins neighbours alone. A callable
        ``kernel(X)`` or ``kernel(X, X)`` returns dense or sparse non-negative weights. Edges
        between different known classes are removed.
    n_neighbors : int or "auto", default="auto"
        The neighbours of each sample. "auto" is 8 on the target. On the source it is 5 for "cost",
        and otherwise the square root of the class size, from 2 to 12, or 8 without labels.
    reg_m : float or pair of floats, optional
        Relax the source marginal, so that a class that the target lacks can shed its mass. A
        sample sheds all of it once its dual potential reaches `reg_m` standard deviations of the
        costs. A pair is (source, target), with inf for an exact marginal.
    rank : int, optional
        Cut each domain into at most this many cells of about equal mass, within its known classes,
        and solve between the cells' means. Each block of that plan is spread evenly over its
        samples, so time and memory are near-linear in them. It needs features, and takes no graphs.
    two_stage : bool, "classes" or callable, default=False
        Refine the plan within each matched pair of clusters, by exact transport or by
        ``two_stage(a, b, M)``. See `ot_son.two_stage`. "classes" needs `ys`, and is more
        accurate: it predicts the target's classes as `SONClassTransport` does, transports
        exactly within each, and spreads each class's surplus evenly over the targets that
        still lack mass. It keeps the marginals, and uses no strengths and no `reg_m`.
    labelling : {"auto", "fair", "corrections"}, default="auto"
        For ``two_stage="classes"``, how the targets that `yt` labels were chosen, as in
        `SONClassTransport`.
    method : {"auto", "stochastic", "spectral", "saga", "torch"}, default="auto"
        The solver, as in `son_regularized`. With "torch", the costs, the weights and the map are
        also computed on the device of the samples.
    max_iter : int, default=100000
        The cap on the solver's iterations.
    max_inner_iter : int, optional
        It is accepted from ``ot.da`` scripts, and unused: there is no inner loop.
    tol : float, default=1e-4
        The certified relative gap at which the solver stops.
    n_threads : int, optional
        The most threads to use. The default is all that the process may use, up to 8.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of the order of the solver's updates.
    verbose : bool, default=False
        Print the solver's bounds at each check, or with a `rank` show a progress bar.
    log : bool, default=False
        Keep the solver's log in `log_`.
    metric : str or callable, default="sqeuclidean"
        The cost, as in ``ot.dist``. With "precomputed", `fit` takes the costs.
    norm : {"median", "max", "log", "loglog"}, optional
        The normalisation of the costs, as in ``ot.da``.
    distribution_estimation : callable, default=uniform
        It gives the masses of a domain's samples, as in ``ot.da``.
    mapping : {"auto", "barycentric"}, default="auto"
        Where `transform` puts the fitted sources. "barycentric" is the mean of each one's targets
        under `coupling_`, as in ``ot.da``. Those means have too little spread for most classifiers.
        So if `ys` has classes, "auto" sends each class to the targets that `predict` gives it,
        by transport without a penalty. The plan is the same either way.
    out_of_sample_map : {"continuous", "ferradans"}, default="continuous"
        How new samples are moved. "continuous" is a map that is learnt from the fitted samples and
        their images. "ferradans" moves each as far as the nearest fitted sample, as in ``ot.da``.
    limit_max : float, default=10
        Moving between different known classes costs this times the largest cost. ``inf`` forbids
        it.

    Attributes
    ----------
    coupling_ : ndarray or LowRankPlan of shape (m, n)
        The plan. With a `rank` it is kept in factors, and `gap_`, `cost_`, `R_`, `S_` and `log_`
        are those of the problem between the cells.
    cost_ : ndarray of shape (m, n)
        The costs.
    mu_s, mu_t : ndarray of shape (m,) and (n,)
        The masses.
    xs_, xt_, norm_cost_, nx
        As in ``ot.da``: the samples, the divisor that `norm` applied, and the array backend.
    log_ : dict
        The log of `son_regularized` without its warm start. It is empty unless `log` is set.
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
    classes_ : ndarray of shape (K,)
        The classes of `ys`, in the order of the columns of `transform_labels`.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    structure_ : ClassStructure
        The clusters in the plan, which are found on first use.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Examples
    --------
    >>> Xs, ys, Xt = [[0.0], [0.1], [5.0], [5.1]], [0, 0, 1, 1], [[6.0], [1.0]]
    >>> SONTransport().fit(Xs, ys, Xt).transform(Xs).round(3).ravel().tolist()
    [1.0, 1.0, 6.0, 6.0]
    """

    _built: dict[str, FittedPlan]  # on first use; scikit-learn lets only fit set attributes
    _target_codes: Array | None = None
    _bounded_maps = False  # as for the fits that were stored before 0.7.0, which keep their maps
    __metadata_request__fit: ClassVar = {"cost": True, "source_graph": True, "target_graph": True}

    def __init__(
        self,
        reg_src: Strength = "auto",
        reg_tgt: Strength = "auto",
        *,
        kernel: Kernel = "auto",
        n_neighbors: Neighbours = "auto",
        reg_m: Penalties = None,
        rank: int | None = None,
        two_stage: bool | Literal["classes"] | Callable[[Array, Array, Array], ArrayLike] = False,
        labelling: Literal["auto", "fair", "corrections"] = "auto",
        method: MethodName = "auto",
        max_iter: int = MAX_ITER,
        max_inner_iter: int | None = None,
        tol: float = TOL,
        n_threads: int | None = None,
        random_state: Seed = 0,
        verbose: bool = False,
        log: bool = False,
        metric: Metric = "sqeuclidean",
        norm: Literal["median", "max", "log", "loglog"] | None = None,
        distribution_estimation: Callable[..., ArrayLike] = distribution_estimation_uniform,
        mapping: Literal["auto", "barycentric"] = "auto",
        out_of_sample_map: MapName = "continuous",
        limit_max: float = LIMIT_MAX,
    ) -> None:
        self.reg_src = reg_src
        self.reg_tgt = reg_tgt
        self.kernel = kernel
        self.n_neighbors = n_neighbors
        self.reg_m = reg_m
        self.rank = rank
        self.two_stage = two_stage
        self.labelling = labelling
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
        self.mapping = mapping
        self.out_of_sample_map = out_of_sample_map
        self.limit_max = limit_max

    def fit(
        self,
        Xs: MatrixLike | None = None,
        ys: ArrayLike | None = None,
        Xt: MatrixLike | Whole | None = None,
        yt: ArrayLike | Whole | None = None,
        *,
        source_weight: ArrayLike | None = None,
        target_weight: ArrayLike | Whole | None = None,
        cost: MatrixLike | None = None,
        source_graph: MatrixLike | None = None,
        target_graph: MatrixLike | None = None,
    ) -> SONTransport:
        """Find the plan from the source to the target.

        Parameters
        ----------
        Xs : array-like or sparse matrix of shape (m, d)
            The source samples.
        ys : array-like of shape (m,), optional
            Their classes. NaN and ``None`` are unknown, and -1 is a class. Labels with a fractional
            part are regression targets, in one column or several, and give the label-free fit.
        Xt : array-like or sparse matrix of shape (n, d)
            The target samples.
        yt : array-like of shape (n,), optional
            Their classes, where known. Here -1 is unknown too, unless `ys` has that class.
        source_weight, target_weight : array-like of shape (m,) and (n,), optional
            Each sample's mass, in any units, in place of `distribution_estimation`. Samples of
            weight 0 take no part in the fit.
        cost : array-like or sparse matrix of shape (m, n), optional
            The costs, under ``metric="precomputed"``; ``inf`` and absent cells are forbidden.
            `Xs` and `Xt` then lie in two spaces. Without `cost` and `Xt`, `Xs` is the costs, and
            their rows and columns serve as the features.
        source_graph, target_graph : array-like or sparse matrix, optional
            Non-negative weights of pairs, of shape (m, m) and (n, n), in place of `kernel`. They
            are scaled to the strengths.

        Returns
        -------
        SONTransport
            The fitted estimator.
        """
        options, by_class = self._checked_options(), self.two_stage == "classes"
        whole, precomputed, only_costs = read_problem(
            (Xs, ys, source_weight), (Xt, yt, target_weight), cost, self.metric,
            self.distribution_estimation, one_space=by_class,
        )  # fmt: skip
        recipe = self._recipe(whole, source_graph, target_graph)
        recipe = replace(recipe, precomputed=precomputed, only_costs=only_costs)

        found = transport(whole, recipe, options)

        self._remember(whole)
        out, log, penalty, members = whole.out, found.log, found.penalty, found.members
        self._built, self._target_codes, self._bounded_maps = {}, whole.target.codes, True
        self._sheds = dict(zip(("Xs", "Xt"), found.relaxation.penalised, strict=True))
        self.coupling_ = (
            LowRankPlan(members[0], found.plan, members[1]) if members else out(found.plan)
        )
        self.cost_, self.norm_cost_, self.limit_max_ = out(found.costs), found.divisor, found.limit
        self.mu_s, self.mu_t = out(whole.source.masses), out(whole.target.masses)
        self.R_, self.S_ = penalty.matrices(
            found.domains.source.masses, found.domains.target.masses
        )
        self.reg_, self.reg_src_, self.reg_tgt_ = penalty.reg, penalty.reg_src, penalty.reg_tgt
        self.reg_m_ = None if found.relaxation.exact else found.relaxation.penalties
        self.kernel_ = self.kernel if by_class else penalty.kernel
        self.gap_, self.n_iter_, self.log_ = log["gap"], log["niter"], log if self.log else {}
        if "structure" in log:
            self.structure_ = of_samples(log["structure"], self.coupling_)
        given = recipe.rule.R is not None, recipe.rule.S is not None
        self._description = describe(
            self, whole.with_mass(), found.domains.with_mass(), penalty.neighbours, given, log
        )
        return self

    def _recipe(self, domains: Domains, source_graph: Any, target_graph: Any) -> Recipe:
        relaxation = Relaxation.of_estimator(self.reg_m)
        if relaxation.exact and not same_total(domains.source.masses, domains.target.masses):
            raise ValueError("distribution_estimation must give Xs and Xt the same total mass")
        rule = replace(
            Rule.checked(self.reg_src, self.reg_tgt, self.kernel, self.n_neighbors, relaxation),
            R=_given_graph(source_graph, "source_graph", domains.source, domains.rows[0]),
            S=_given_graph(target_graph, "target_graph", domains.target, domains.rows[1]),
        )
        if self.two_stage == "classes":
            rule = _rule_by_class(domains, rule, relaxation)
        return Recipe(
            metric=self.metric, rule=rule, relaxation=relaxation, rank=self.rank, norm=self.norm,
            limit_max=number(self.limit_max, "limit_max", infinite=True), two_stage=self.two_stage,
            labelling=self.labelling,
        )  # fmt: skip

    def _checked_options(self) -> Options:
        choice(self.labelling, "labelling", LABELLINGS)
        choice(self.mapping, "mapping", MAPPINGS)
        choice(self.out_of_sample_map, "out_of_sample_map", MAPS)
        if not (callable(self.two_stage) or self.two_stage in (True, False, "classes")):
            raise ValueError(
                f'two_stage must be a bool, "classes" or a callable, got {self.two_stage!r}'
            )
        return Options.checked(
            self.method, max_iter=self.max_iter, tol=self.tol, n_threads=self.n_threads,
            random_state=self.random_state, verbose=self.verbose,
        )  # fmt: skip

    def transform(
        self,
        Xs: MatrixLike | None = None,
        ys: ArrayLike | None = None,
        Xt: MatrixLike | None = None,
        yt: ArrayLike | None = None,
        batch_size: int = 128,
    ) -> Array:
        """Map source samples to the target.

        A fitted sample goes where `mapping` says. As far as it has shed its mass under `reg_m`, it
        is only shifted with its domain. A new sample, or one of weight 0, follows
        `out_of_sample_map`. Every row is taken for a source, so the fitted target is refused.

        Parameters
        ----------
        Xs : array-like or sparse matrix of shape (k, d)
            Fitted or new source samples.
        ys, Xt, yt, batch_size : optional
            They are accepted from ``ot.da`` scripts, and unused.

        Returns
        -------
        ndarray of shape (k, d)
            The moved samples. Under precomputed costs they have the target's features. With a
            `rank`, large sparse features stay sparse.
        """
        fitted = self._fitted()
        samples = self._samples(Xs, "Xs", fitted.source.X.shape[1])
        if fitted.same_space:
            refuse_target(samples, fitted.source.X, fitted.target.X)
        with self._threads():
            spread = choice(self.mapping, "mapping", MAPPINGS) == "auto"
            moved = self._moved(samples, fitted.spread if spread else fitted.barycentric)
        return self._in_container(Xs, Output.of(samples=Xs)(moved))

    def inverse_transform(
        self,
        Xs: MatrixLike | None = None,
        ys: ArrayLike | None = None,
        Xt: MatrixLike | None = None,
        yt: ArrayLike | None = None,
        batch_size: int = 128,
    ) -> Array:
        """Map target samples to the source, each to the mean of the sources that it receives from.

        Parameters
        ----------
        Xs : array-like or sparse matrix of shape (k, d), optional
            It is taken for `Xt` if that is missing, since a ``Pipeline`` passes it first.
        ys, yt, batch_size : optional
            They are accepted from ``ot.da`` scripts, and unused.
        Xt : array-like or sparse matrix of shape (k, d)
            Fitted or new target samples.

        Returns
        -------
        ndarray of shape (k, d)
            The moved samples.
        """
        fitted, given = self._fitted(), Xs if Xt is None else Xt
        samples = self._samples(given, "Xt", fitted.target.X.shape[1])
        with self._threads():
            return Output.of(samples=given)(self._moved(samples, fitted.backward))

    def predict(self, Xt: MatrixLike) -> Array:
        """Give each target sample the class of the source whose barycentre is nearest.

        A fitted target that `yt` labelled keeps its label.

        Parameters
        ----------
        Xt : array-like or sparse matrix of shape (k, d)
            Fitted or new target samples. After a fit to costs alone, each row holds a target's
            costs to the fitted sources.

        Returns
        -------
        ndarray of shape (k,)
            The classes, from `classes_`.
        """
        fitted = self._fitted()
        if not fitted.has_labels:
            raise ValueError(
                "ys held no class labels in this fit, so there are none to predict. For "
                "regression targets, use transform_values."
            )
        samples = self._samples(Xt, "Xt", fitted.target.X.shape[1])
        with self._threads():
            return self.classes_[fitted.classes_of(samples)]

    def score(self, Xt: MatrixLike, yt: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of `predict`, on the samples whose class is known.

        Parameters
        ----------
        Xt : array-like or sparse matrix of shape (k, d)
            Fitted or new target samples.
        yt : array-like of shape (k,)
            Their classes. -1 is unknown, unless it is one of `classes_`.
        sample_weight : array-like of shape (k,), optional
            The weight of each sample.

        Returns
        -------
        float
            The accuracy.
        """
        return self._accuracy(self.predict(Xt), yt, sample_weight, row_names(Xt))

    def _averaging(self, method: str, *, forward: bool) -> tuple[Means, list[int], int]:
        fitted = self._fitted()
        plan = fitted.plan
        ends = (plan.T, fitted.target.X) if forward else (plan, fitted.source.X)
        return partial(gather_labels, *ends), [len(plan)], plan.shape[1]

    def _fitted(self) -> FittedPlan:
        self._require_fit()
        if not self._built:
            on_device = self.method == "torch" and is_tensor(self.coupling_)
            on_device = on_device and work_place(self.coupling_) is not None
            self._built["plan"] = FittedPlan(
                plan=DeviceMatrix(self.coupling_) if on_device else _on_host(self.coupling_),
                costs=DeviceMatrix(self.cost_) if on_device else to_numpy(self.cost_, "fit"),
                source=_domain(self.xs_, self._source_codes, self.mu_s),
                target=_domain(self.xt_, self._target_codes, self.mu_t),
                same_space=self._same_space,
                relaxed=(self._sheds["Xs"], self._sheds["Xt"]),
                bounded=self._bounded_maps,
            )
        return self._built["plan"]

    def _moved(self, samples: Features, mapping: SampleMap) -> Features:
        return mapping(samples, choice(self.out_of_sample_map, "out_of_sample_map", MAPS))

    @cached_property
    def structure_(self) -> ClassStructure:
        if not self.__sklearn_is_fitted__():
            raise AttributeError("structure_ exists after fit")
        return class_structure(self.coupling_)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_built"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Before 0.6.0, a sample that had shed its mass was moved as any other.
        older = {
            "rank": None,
            "labelling": "auto",
            "mapping": "barycentric",
            "_sheds": {"Xs": False, "Xt": False},
        }
        super().__setstate__(older | state | {"_built": {}})
        if "xs_" in state and "n_features_in_" not in state:  # pickled by 0.1.0
            self.n_features_in_ = self.xs_.shape[1]
        if "xs_" in state and "_same_space" not in state:  # before 0.6.0 the widths decided
            self._same_space = self.xs_.shape[1] == self.xt_.shape[1]


def _on_host(kept: Any) -> Any:
    """Return a fitted attribute as float64 on the host."""
    if sp.issparse(kept) or isinstance(kept, LowRankPlan):
        return kept
    return to_numpy(kept, "fit").astype(np.float64, copy=False)


def _domain(X: Any, codes: Array | None, masses: Any) -> Domain:
    """Return one side of a fit. Old stored fits have no `codes`."""
    codes = np.full(len(masses), UNKNOWN) if codes is None else codes
    return Domain(_on_host(X), codes, _on_host(masses))


def solve_sample(
    X_a: MatrixLike,
    X_b: MatrixLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    metric: Metric = "sqeuclidean",
    *,
    labels_a: ArrayLike | None = None,
    labels_b: ArrayLike | None = None,
    reg_src: Strength = "auto",
    reg_tgt: Strength = "auto",
    kernel: Kernel = "auto",
    n_neighbors: Neighbours = "auto",
    reg_m: Penalties = None,
    rank: int | None = None,
    unbalanced: Penalties = None,
    unbalanced_type: str = "KL",
    m: float | None = None,
    method: MethodName | None = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    n_threads: int | None = None,
    plan_init: ArrayLike | None = None,
    potentials_init: tuple[ArrayLike, ArrayLike] | None = None,
    random_state: Seed = 0,
    verbose: bool = False,
    warn: bool = True,
    grad: str | None = "envelope",
) -> OTResult:
    """Find `SONTransport`'s plan between two clouds, in the style of ``ot.solve_sample``.

    Parameters
    ----------
    X_a, X_b : array-like or sparse matrix of shape (m, d) and (n, d)
        The source and the target samples.
    a, b : array-like of shape (m,) and (n,), optional
        Their masses, which are uniform by default. Samples of mass 0 take no part.
    metric : str or callable, default="sqeuclidean"
        The cost, as in ``ot.dist``.
    labels_a, labels_b : array-like of shape (m,) and (n,), optional
        The `ys` and `yt` of `SONTransport.fit`.
    reg_src, reg_tgt, kernel, n_neighbors : default="auto"
        The strengths and the graphs, as in `SONTransport`. Under KL or `m`, the automatic kernel
        is "knn", which lets outliers go.
    reg_m : float or pair of floats, optional
        As in `SONTransport`, and so free of the data's units. If it relaxes both sides, the
        values are those of the shifted costs that the estimator has as ``cost_``.
    rank : int, optional
        The most cells of each domain, as in `SONTransport`. The result then has a ``lazy_plan``
        in place of a ``plan``. Its values, potentials and log are those of the problem between
        the cells.
    unbalanced : float or pair of floats, optional
        The marginals' penalty in the units of the costs, as in `solve`.
    unbalanced_type : {"KL", "L2"}, default="KL"
        The divergence of `unbalanced`.
    m : float, optional
        Move only this mass, with sums of at most `a` and `b`, as in ``ot.partial``.
    method, max_iter, tol, n_threads, plan_init, potentials_init : optional
        The solver's options, as in `solve`.
    random_state, verbose, warn, grad : optional
        As in `solve`.

    Returns
    -------
    ot.utils.OTResult
        As from `solve`. The log has no warm start, and adds the ``reg``, ``R`` and ``S`` that
        were used, and the ``reg_src`` and ``reg_tgt`` that they stand for. Those depend on the
        inputs, so the values refuse a backward pass. Use `solve` with `auto_weights` for one.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Examples
    --------
    >>> result = solve_sample([[0], [0.1], [5], [5.1]], [[6], [1]], labels_a=[0, 0, 1, 1])
    >>> result.plan.round(3).tolist()
    [[0.0, 0.25], [0.0, 0.25], [0.25, 0.0], [0.25, 0.0]]
    """
    options = Options.checked(
        method, max_iter=max_iter, tol=tol, n_threads=n_threads, random_state=random_state,
        verbose=verbose, warn=warn,
    )  # fmt: skip
    kind = None if unbalanced is None else unbalanced_type
    relaxation = Relaxation.checked(reg_m, unbalanced, kind, m)
    if reg_m is not None:
        relaxation = Relaxation.of_estimator(reg_m)
    variables = variables_of(
        grad, reg_m, unbalanced, X_a=X_a, X_b=X_b, a=a, b=b, reg_src=reg_src, reg_tgt=reg_tgt, m=m
    )
    out = Output.of(**{"X_a": X_a, "X_b": X_b, "a": a, "b": b} | variables)
    given = [Given.of(X_a, labels_a, a, SAMPLE_A)], Given.of(X_b, labels_b, b, SAMPLE_B)
    whole = Domains.read(*given, estimate_masses=None, refuse_fill=True)
    shape = len(whole.source), len(whole.target)
    initial = Initial.checked(plan_init, potentials_init, shape, whole.rows)
    rule = Rule.checked(reg_src, reg_tgt, kernel, n_neighbors, relaxation)

    found = transport(whole, Recipe(metric, rule, relaxation, rank, initial=initial), options)

    penalty = found.penalty
    R, S = penalty.matrices(found.domains.source.masses, found.domains.target.masses)
    used = {"reg": penalty.reg, "reg_src": penalty.reg_src, "reg_tgt": penalty.reg_tgt}
    solution = Solution(found.plan, found.log | used | {"R": R, "S": S})
    tracked = refused_values(solution, out, variables, NO_GRADIENT)
    return result(solution, out, tracked, found.members)


def _given_graph(given: Any, name: str, samples: Domain, rows: Array | None) -> Graph | None:
    """Return the user's edges between the samples that have mass."""
    if (given := unwrapped(given)) is None:
        return None
    weights = weight_matrix(in_row_order(given, name, rows, rows), name)
    if weights.shape[0] != len(samples):
        raise ValueError(f"{name} has shape {weights.shape} for {len(samples)} samples")
    return Graph.of(with_mass(weights, samples.masses, samples.masses))


def _rule_by_class(domains: Domains, rule: Rule, relaxation: Relaxation) -> Rule:
    """Check that the plan by class can be had, and turn the penalty off for it."""
    if not domains.with_mass().classes:
        raise ValueError(
            'ys must hold class labels for two_stage="classes", but is missing or continuous'
        )
    if not domains.same_space:
        raise ValueError('Xs and Xt are required by two_stage="classes", to predict classes')
    if not relaxation.exact:
        raise ValueError(
            'reg_m cannot be used with two_stage="classes", whose marginals are exact. '
            "SONClassTransport lets the class shares change."
        )
    has_graphs = rule.R is not None or rule.S is not None
    if rule.reg_src or rule.reg_tgt or rule.n_neighbors or rule.kernel != "cost" or has_graphs:
        warn('two_stage="classes" does not use strengths, a kernel, n_neighbors or graphs')
    return replace(rule, reg_src=0.0, reg_tgt=0.0, R=None, S=None)
