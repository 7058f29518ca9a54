"""Domain adaptation with the interface of ``ot.da``."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ot
from ot.da import BaseTransport, distribution_estimation_uniform

from . import _strengths
from ._arrays import Array, Output, choice, finite_array, masses, number, to_numpy
from ._costs import Contrast, centre_cheapest, cost_matrix, penalise_mismatches
from ._inputs import MASS_TOLERANCE, MAX_ITER, TOL, Options, relaxation
from ._labels import Labels, domain_labels
from ._mapping import gather_labels, move_samples
from ._solvers.base import Size
from ._solvers.choice import choose
from .functional import son_regularized
from .structure import ClassStructure, class_structure, two_stage
from .weights import scale_weights

__all__ = ["SONTransport"]


class SONTransport(BaseTransport):
    """Class-aware domain adaptation by transport with a sum-of-norms penalty.

    A drop-in for ``ot.da.SinkhornL1l2Transport``. It fits with source labels, without
    them, and with some target labels.

    Parameters
    ----------
    reg_src, reg_tgt : float or "auto"
        How strongly similar sources, and similar targets, are made to travel alike. Both
        are free of the data's units and size; 0 turns a side off. "auto" sets them from
        the source's classes and the costs.
    kernel : {"auto", "knn", "gaussian", "uniform"} or callable
        Which samples are similar. "auto" is "knn" with a few long-range edges added on
        the target. A callable ``kernel(X)`` or ``kernel(X, X)`` returns dense or sparse
        non-negative weights. Edges between different known classes are removed.
    n_neighbors : int or "auto"
        Neighbours of each sample, for the kernels "auto" and "knn". "auto" is the square
        root of the class size on a labelled source, from 2 to 12, and otherwise 8.
    reg_m : float or pair of floats, optional
        Relax the source marginal, so that a class absent from the target can shed its
        mass. A sample sheds all of it when it costs `reg_m` standard deviations of the
        costs more than the going rate. A pair is (source, target), with inf for exact.
    two_stage : bool or callable
        Refine the plan within each matched pair of clusters, by exact transport or by
        ``two_stage(a, b, M)``. See `ot_son.two_stage`.
    method, max_iter, tol, n_threads, random_state, verbose
        As in `ot_son.solve`.
    max_inner_iter : int, optional
        Accepted from ``ot.da`` scripts and unused: there is no inner loop.
    log : bool
        Keep the solver's log in `log_`.
    metric, norm, distribution_estimation, out_of_sample_map
        As in ``ot.da``.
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
        The certified gap, and the iterations taken.
    R_, S_, reg_, reg_m_
        ``son_regularized(mu_s, mu_t, cost_, reg_, R_, S_, reg_m=reg_m_)`` is the plan,
        before any second stage.
    reg_src_, reg_tgt_ : float
        The strengths used.
    structure_ : ClassStructure
        The clusters in the plan, found on first use.

    Notes
    -----
    NaN and ``None`` are unknown labels, and so is -1 in `yt`. In `ys`, -1 is a class,
    unless `yt` has known labels and `ys` is not just -1 and +1. Labels with a fractional
    part are regression targets, and give the label-free fit.

    Examples
    --------
    >>> Xs, ys, Xt = [[0.0], [0.1], [5.0], [5.1]], [0, 0, 1, 1], [[6.0], [1.0]]
    >>> SONTransport().fit(Xs, ys, Xt).transform(Xs).round(3).ravel().tolist()
    [1.0, 1.0, 6.0, 6.0]
    """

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
        limit_max: float = 10,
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

    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None) -> SONTransport:
        """Find the plan from the source `Xs` to the target `Xt`; the labels are optional."""
        options, out = self._checked_options(), Output.of(Xs=Xs, Xt=Xt)
        source, target = finite_array(Xs, "Xs", 2).copy(), finite_array(Xt, "Xt", 2).copy()
        if source.shape[1] != target.shape[1]:
            raise ValueError(f"Xs has {source.shape[1]} features, but Xt has {target.shape[1]}")
        m, n = len(source), len(target)
        source_codes, target_codes = (labels.codes for labels in domain_labels(ys, yt, m, n))
        a, b = self._masses(Xs, Xt, m, n)
        neighbours = _strengths.neighbour_counts(self.n_neighbors, source_codes)
        self._require_memory(m, n, neighbours, options)

        costs, divisor = cost_matrix(source, target, self.metric, self.norm)
        contrast = Contrast.of(costs, source_codes)
        source_rule = partial(_strengths.source_strength, source, source_codes, contrast.scatter)
        target_rule = partial(_strengths.target_strength, contrast.class_gap, n)
        reg_src = _strength(self.reg_src, "reg_src", source_rule)
        reg_tgt = _strength(self.reg_tgt, "reg_tgt", target_rule)
        R = self._weights(source, source_codes, reg_src * math.sqrt(n), neighbours[0], target=False)
        S = self._weights(target, target_codes, reg_tgt * math.sqrt(m), neighbours[1], target=True)
        penalise_mismatches(costs, source_codes, target_codes, float(self.limit_max))
        reg_m = None
        if min(strictness := self._relaxation()) < math.inf:
            reg_m = tuple(contrast.spread * np.divide(strictness, (a.mean(), b.mean())))
            if max(reg_m) < math.inf:
                centre_cheapest(costs)
        plan, log = self._solve(a, b, costs, contrast.spread, R, S, reg_m, options)

        self.coupling_, self.cost_, self.norm_cost_ = out(plan), out(costs), divisor
        self.xs_, self.xt_, self.mu_s, self.mu_t = out(source), out(target), out(a), out(b)
        self.R_, self.S_, self.reg_, self.reg_m_ = R, S, contrast.spread, reg_m
        self.reg_src_, self.reg_tgt_ = reg_src, reg_tgt
        self.gap_, self.n_iter_ = log["gap"], log["niter"]
        self.log_ = log if self.log else {}
        self.__dict__.pop("structure_", None)
        if "structure" in log:
            self.structure_ = log["structure"]
        return self

    def _checked_options(self) -> Options:
        _strengths.check_kernel(self.kernel)
        choice(self.out_of_sample_map, "out_of_sample_map", ("ferradans",))
        number(self.limit_max, "limit_max", infinite=True)
        if not callable(self.distribution_estimation):
            raise TypeError("distribution_estimation must be callable")
        if not (callable(self.two_stage) or self.two_stage in (True, False)):
            raise ValueError(f"two_stage must be a bool or a callable, got {self.two_stage!r}")
        return Options.checked(
            self.method, self.random_state, self.verbose, True,
            max_iter=self.max_iter, tol=self.tol, n_threads=self.n_threads,
        )  # fmt: skip

    def _relaxation(self) -> tuple[float, float]:
        source, target = relaxation(self.reg_m)
        return source, target if np.ndim(self.reg_m) else math.inf

    def _masses(self, Xs: Any, Xt: Any, m: int, n: int) -> tuple[Array, Array]:
        estimate = self.distribution_estimation
        if estimate is distribution_estimation_uniform:  # which fails on lists and integers
            return ot.unif(m), ot.unif(n)
        a = masses(estimate(Xs), "distribution_estimation(Xs)", m)
        b = masses(estimate(Xt), "distribution_estimation(Xt)", n)
        if min(self._relaxation()) == math.inf and abs(a.sum() / b.sum() - 1) > MASS_TOLERANCE:
            raise ValueError("distribution_estimation must give Xs and Xt the same total mass")
        return a, b

    def _require_memory(
        self, m: int, n: int, neighbours: tuple[int, int], options: Options
    ) -> None:
        """Refuse before building costs or graphs, from the fewest edges that they can have."""
        edges = [0, 0]
        for side, (size, strength) in enumerate(((m, self.reg_src), (n, self.reg_tgt))):
            if strength != 0 and not callable(self.kernel):
                all_pairs = side == 1 and self.kernel in ("gaussian", "uniform")
                partners = size - 1 if all_pairs else min(neighbours[side], size - 1)
                edges[side] = size * partners // 2
        choose(Size(m, n, edges[0], edges[1], options.tol), options.method, extra=8 * m * n)

    def _weights(self, X: Array, codes: Array, row_sum: float, near: int, *, target: bool) -> Any:
        kernel = self.kernel if row_sum else "knn"
        weights = _strengths.kernel_weights(kernel, X, codes, near, target=target)
        return scale_weights(weights, row_sum)

    def _solve(
        self, a: Array, b: Array, M: Array, reg: float, R: Any, S: Any, reg_m: Any, options: Options
    ) -> tuple[Array, dict[str, Any]]:
        second = {"solver": self.two_stage} if callable(self.two_stage) else {}
        plan, log = (two_stage if self.two_stage else son_regularized)(
            a, b, M, reg, R, S, reg_m=reg_m, method=options.method, numItermax=options.max_iter,
            stopThr=options.tol, numThreads=options.threads, random_state=options.rng,
            verbose=options.verbose, log=True, **second,
        )  # fmt: skip
        if not plan.any():
            raise ValueError("reg_m is so small that no mass is moved; raise it")
        del log["warmstart"]
        return plan, log

    def transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Any:
        """Map source samples to the target.

        Fitted samples go to the mean of the targets that they are sent to. New samples,
        and those without mass, move as the nearest fitted sample with mass does.
        `batch_size` has no effect: the search is always done in blocks.
        """
        plan, source, target = self._fitted()
        return self._move(plan, source, target, Xs, "Xs")

    def inverse_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Any:
        """Map the target samples `Xt` to the source, as `transform` does the reverse."""
        plan, source, target = self._fitted()
        return self._move(plan.T, target, source, Xt, "Xt")

    def transform_labels(self, ys: Any = None) -> Any:
        """Each target's share of mass from each class of `ys`, in sorted order of the classes."""
        plan, source, target = self._fitted()
        shares = _indicators(ys, "ys", len(source), minus_one_is_class=True)
        return Output.of(plan=self.coupling_)(gather_labels(plan.T, target, shares))

    def inverse_transform_labels(self, yt: Any = None) -> Any:
        """Each source's share of mass sent to each known class of `yt`, in sorted order."""
        plan, source, target = self._fitted()
        shares = _indicators(yt, "yt", len(target), minus_one_is_class=False)
        return Output.of(plan=self.coupling_)(gather_labels(plan, source, shares))

    def _fitted(self) -> tuple[Array, Array, Array]:
        if not self.__sklearn_is_fitted__():
            raise _not_fitted_error()
        plan, source, target = (
            to_numpy(getattr(self, name), name).astype(np.float64, copy=False)
            for name in ("coupling_", "xs_", "xt_")
        )
        return plan, source, target

    def _move(self, plan: Array, fitted: Array, others: Array, given: Any, name: str) -> Any:
        samples = finite_array(given, name, 2)
        if samples.shape[1] != fitted.shape[1]:
            raise ValueError(f"{name} has {samples.shape[1]} features, not {fitted.shape[1]}")
        return Output.of(samples=given)(move_samples(plan, fitted, others, samples))

    @cached_property
    def structure_(self) -> ClassStructure:
        if not self.__sklearn_is_fitted__():
            raise AttributeError("structure_ exists after fit")
        return class_structure(self.coupling_)

    @property
    def nx(self) -> Any:
        """POT's backend. It is derived rather than stored, because some cannot be pickled."""
        return Output.of(plan=self.coupling_).nx if self.__sklearn_is_fitted__() else None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        # POT's version edits the warning filters, which is not safe among threads.
        params = {name: getattr(self, name) for name in self._get_param_names()}
        for name, value in list(params.items()):
            if deep and hasattr(value, "get_params") and not isinstance(value, type):
                params.update({f"{name}__{key}": v for key, v in value.get_params().items()})
        return params

    def __repr__(self) -> str:
        changed = (
            f"{name}={getattr(self, name)!r}"
            for name, parameter in inspect.signature(type(self)).parameters.items()
            if repr(getattr(self, name, parameter.default)) != repr(parameter.default)
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coupling_")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(required=False), TransformerTags())

    def get_metadata_routing(self) -> Any:
        """Ask a scikit-learn pipeline that routes metadata to pass `Xt` and `yt` to `fit`."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for name in ("Xt", "yt"):
            request.fit.add_request(param=name, alias=True)
        return request


def _strength(given: Any, name: str, automatic: Callable[[], float]) -> float:
    if isinstance(given, str):
        choice(given, name, ("auto",))
        return automatic()
    return number(given, name)


def _indicators(given: Any, name: str, size: int, *, minus_one_is_class: bool) -> Array:
    if given is None:
        raise ValueError(f"{name} is required")
    labels = Labels.read(given, name, size, minus_one_is_class=minus_one_is_class)
    if labels.continuous or not labels.classes:
        raise ValueError(f"{name} must hold class labels, but is continuous or all unknown")
    return labels.indicators()


def _not_fitted_error() -> Exception:
    message = "this SONTransport is not fitted yet: call fit first"
    try:
        from sklearn.exceptions import NotFittedError
    except ImportError:
        return ValueError(message)
    return NotFittedError(message)
