"""The estimator that transports classes. Pickles name this module, so it must stay."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from ot.da import distribution_estimation_uniform
from sklearn.base import BaseEstimator, clone
from sklearn.utils import ClassifierTags
from sklearn.utils.parallel import Parallel, delayed

from .._estimator import Means, Transport, is_lazy, like
from .._input.arrays import features
from .._input.backends import Output
from .._input.domains import TARGET, Domains, Given, Whole, is_several, split_sources
from .._input.frames import row_names
from .._input.labels import UNKNOWN
from .._input.options import MAX_ITER, Options, choice, count, is_auto, number, thread_count
from .._machine.threads import thread_limit
from .._mapping.barycentres import weighted_means
from .._mapping.sample_map import MAPS, MapName
from .._stored import require_known_format
from .._types import Array, Features, MatrixLike, Seed, Strength
from . import stored
from .alignment import ALIGNMENTS
from .assignment import Assignment, fixed_shares, source_shares
from .blocks import computed, lazily
from .classifier import check_classifier
from .constants import Constants
from .correction import LABELLINGS
from .description import describe
from .fit import label
from .fitted import Fitted
from .graph import share_of_strength
from .mapping import Mapping, Place
from .old_formats import migrated
from .parts import FittedInParts, fit_in_parts, require_memory_for_parts
from .reading import read_domains

# Labels stop changing well before this gap.
TOL = 1e-3

Sources = MatrixLike | Sequence[MatrixLike]
RowFunction = Callable[[Features, Place], Any]


class SONClassTransport(Transport):
    """Adaptation that stays accurate when the class mix changes, in near-linear time.

    It solves the SON problem between the source's classes and the target's samples, with
    the classes' shares left free and costs that it learns in turn with the plan, and then
    transports within each class. With the K x n costs C, and the graph S of neighbouring targets,
    the plan X between the classes and the targets minimises::

        <C, X> + sum S[j, l] |column_j - column_l|

    Parameters
    ----------
    proportions : {"estimate", "source"}, array-like or dict, default="estimate"
        The target's class shares. Any but "estimate" are held exactly. An array is in the
        order of `classes_`, a dict has labels as keys, and both sum to 1. "source" is
        what every ``ot.da`` class assumes: pass it if the mix is known not to change.
    align : {"auto", None, "shift", "rotation"}, default="auto"
        How the source is moved toward the target before the costs are learnt. "auto" leaves
        domains that overlap as they are, and shifts others. Only "rotation" rotates.
        Either move may also rescale. If two fit about equally and disagree, the fit warns.
    reject : bool, default=False
        Leave unassigned the targets whose `novelty_` is above 2. At least half of the
        targets should be of known classes.
    labelling : {"auto", "fair", "corrections"}, default="auto"
        How the targets that `yt` labels were chosen. "fair" is at random or by `suggest_labels`,
        and such labels correct the fit everywhere. "corrections" are picked in any other way, and
        correct only their close neighbours. "auto" judges by the labels. It refuses five or more
        of which three quarters contradict the fit, since those could be either.
    classifier : scikit-learn classifier, optional
        One more model of the classes, with ``predict_proba``. Clones of it are fitted to the
        source's features, as an array, and weighed by their log-loss on held-out sources.
    strength : float or "auto", default="auto"
        How strongly neighbouring targets are made to share a class; "auto" is 0.6, or less
        for a small target, and 0 turns the penalty off.
    n_neighbors : int or "auto", default="auto"
        The most neighbours of a sample, in the penalty and in learning the costs; "auto" is 8.
    max_iter : int, default=100000
        The cap on the iterations of the last solve.
    tol : float, default=1e-3
        The certified relative gap at which that solve stops.
    n_threads : int, optional
        The most threads to use. The default is all that the process may use, up to 8.
    random_state : int, numpy.random.Generator or None, default=0
        Seed of the solver. Nothing else is random.
    verbose : bool, default=False
        Show a progress bar through the stages, and through the parts of a large domain.
    log : bool, default=False
        Keep the last solve's log in `log_`.
    distribution_estimation : callable, default=uniform
        It gives the masses of a domain's samples, as in ``ot.da``. The source's count within each
        class, and as the shares of ``proportions="source"``.
    out_of_sample_map : {"continuous", "ferradans"}, default="continuous"
        How new samples are moved, as in `SONTransport`.

    Attributes
    ----------
    classes_ : ndarray of shape (K,)
        The source's classes, sorted.
    labels_ : ndarray of shape (n,)
        Each target's class. A rejected target has -1, or None if -1 cannot stand beside
        the classes.
    proportions_ : ndarray of shape (K,)
        The classes' shares of the targets that are not rejected.
    alignment_ : {None, "shift", "rotation"} or list
        What was done to the source, or to each of several.
    rejected_ : ndarray of bool
        The mask of the unassigned targets.
    novelty_ : ndarray of shape (n,)
        Each target's score for being of no known class, with or without `reject`. The median
        target has about 0. It is computed on first use.
    coupling_ : scipy.sparse.csr_matrix of shape (m, n)
        The plan, built on first use. Several sources are stacked.
    mu_s, mu_t : ndarray
        Its marginals. A class that the target lacks, and a rejected target, have no mass.
    gap_, n_iter_ : float, int
        The certified gap of the plan between classes and targets, and its iterations.
    cost_, S_, reg_m_, prior_
        With ``k = mu_t > 0``, that plan is ``son_regularized(prior_, mu_t[k], cost_[:, k],
        1, 0, S_[k][:, k], reg_m=reg_m_)``. `cost_` has shape (K, n).
    xs_, xt_, log_, norm_cost_, nx, n_features_in_, feature_names_in_
        As in `SONTransport`.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Examples
    --------
    >>> Xs, ys = [[0.0], [0.2], [5.0], [5.2], [9.0], [9.2]], ["a", "a", "b", "b", "c", "c"]
    >>> model = SONClassTransport().fit(Xs, ys, [[0.3], [0.1], [0.2], [9.3]])
    >>> model.labels_.tolist(), model.proportions_.round(2).tolist()
    (['a', 'a', 'a', 'c'], [0.75, 0.0, 0.25])
    """

    __metadata_request__predict_proba: ClassVar = {"Xt": False}

    def __init__(
        self,
        *,
        proportions: Literal["estimate", "source"] | ArrayLike | dict[Any, float] = "estimate",
        align: Literal["auto", "shift", "rotation"] | None = "auto",
        reject: bool = False,
        labelling: Literal["auto", "fair", "corrections"] = "auto",
        classifier: BaseEstimator | None = None,
        strength: Strength = "auto",
        n_neighbors: int | Literal["auto"] = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        n_threads: int | None = None,
        random_state: Seed = 0,
        verbose: bool = False,
        log: bool = False,
        distribution_estimation: Callable[..., ArrayLike] = distribution_estimation_uniform,
        out_of_sample_map: MapName = "continuous",
    ) -> None:
        self.proportions = proportions
        self.align = align
        self.reject = reject
        self.labelling = labelling
        self.classifier = classifier
        self.strength = strength
        self.n_neighbors = n_neighbors
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose
        self.log = log
        self.distribution_estimation = distribution_estimation
        self.out_of_sample_map = out_of_sample_map

    def fit(
        self,
        Xs: Sources | None = None,
        ys: ArrayLike | None = None,
        Xt: MatrixLike | Whole | None = None,
        yt: ArrayLike | Whole | None = None,
        *,
        source_weight: ArrayLike | None = None,
        target_weight: ArrayLike | Whole | None = None,
    ) -> SONClassTransport:
        """Label the target from the source and its classes.

        A Dask array or a backed ``AnnData`` of over 500,000 rows or 256 MiB is never held
        whole. The costs are learnt from a sample, which `xs_` and `xt_` then hold, and the
        target is labelled in parts on the current Dask scheduler. `gap_` certifies the problem
        without edges between parts, and `coupling_`, `cost_` and `S_` are not available.

        Parameters
        ----------
        Xs : array-like or sparse matrix of shape (m, d), or a list of them
            The source samples. A list has an entry for each source domain.
        ys : array-like of shape (m,), or a list of them
            Their classes. NaN and ``None`` are unknown, and -1 is a class.
        Xt : array-like or sparse matrix of shape (n, d)
            The target samples.
        yt : array-like of shape (n,), optional
            Their classes, where known. Here -1 is unknown too, unless `ys` has that class. Known
            labels are kept, and a fair sample of them overrules the source.
        source_weight, target_weight : array-like of shape (m,) and (n,), optional
            Each sample's mass, in any units, in place of `distribution_estimation`.

        Returns
        -------
        SONClassTransport
            The fitted estimator.
        """
        options = self._checked_options()
        given = split_sources(Xs, ys, source_weight), Given.of(Xt, yt, target_weight, TARGET)
        compute = partial(computed, verbose=bool(self.verbose), threads=options.threads)
        data = read_domains(*given, self.distribution_estimation, compute)
        domains, out = data.domains, data.domains.out
        shares = source_shares(domains, self.reject)
        fixed = fixed_shares(self.proportions, domains.classes, shares)
        assignment = Assignment(shares if fixed is None else fixed, fixed is not None, options)
        constants, reject = self._checked_constants(domains), bool(self.reject)
        if data.target:
            require_memory_for_parts(data.target, len(shares), constants, options.threads)
        with thread_limit(options.threads):
            found, alignments, log = label(
                domains, assignment, constants, align=self.align, reject=reject,
                classifier=self.classifier, labelling=self.labelling, verbose=bool(self.verbose),
            )  # fmt: skip
            fitted = Fitted.of(domains, shares, found, reject)
        marginals = fitted.source_masses, fitted.target_masses
        if data.whole and data.target:
            fitted, log, marginals = fit_in_parts(
                fitted, data.target_rows, data.whole, data.target, assignment, compute
            )

        self._remember(domains)
        self.__dict__.pop("_as_stored", None)
        self.alignment_ = alignments if len(alignments) > 1 else alignments[0]
        self._fitted, self._format = fitted, stored.FORMAT
        self.classes_, self.labels_ = fitted.classes, fitted.names(fitted.all_codes)
        self.proportions_, self.rejected_ = out(fitted.proportions), fitted.all_codes == UNKNOWN
        self.mu_s, self.mu_t = map(out, marginals)
        self.prior_, self.reg_m_, self.norm_cost_ = assignment.shares, assignment.reg_m, None
        self.gap_, self.n_iter_ = log["gap"], log["niter"]
        self.log_ = log if self.log else {}
        self._description = describe(self, data.whole or domains, fitted, alignments, log)
        return self

    def _checked_constants(self, domains: Domains) -> Constants:
        near, strength = Constants.neighbours, Constants.strength
        if is_auto(self.strength, "strength"):
            targets = int(np.count_nonzero(domains.target.masses))
            strength *= share_of_strength(targets, len(domains.classes))
        else:
            strength = number(self.strength, "strength")
        if not is_auto(self.n_neighbors, "n_neighbors"):
            near = count(self.n_neighbors, "n_neighbors")
        return Constants(neighbours=near, strength=strength)

    def _checked_options(self) -> Options:
        choice(self.out_of_sample_map, "out_of_sample_map", MAPS)
        if not isinstance(self.reject, (bool, np.bool_)):
            raise TypeError(f"reject must be True or False, got {self.reject!r}")
        if not (self.align is None or (isinstance(self.align, str) and self.align in ALIGNMENTS)):
            raise ValueError(
                f'align must be "auto", None, "shift" or "rotation"; got {self.align!r}'
            )
        choice(self.labelling, "labelling", LABELLINGS)
        check_classifier(self.classifier)
        return Options.checked(
            max_iter=self.max_iter, tol=self.tol, n_threads=self.n_threads,
            random_state=self.random_state,
        )  # fmt: skip

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state = {name: state[name] for name in state if name not in ("cost_", "S_", "novelty_")}
        if "_as_stored" in state:  # an old fit keeps its models, and so its format
            state["_fitted"] = state.pop("_as_stored")
        elif "_fitted" in state:
            state["_fitted"] = stored.packed(self._fitted)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"classifier": None, "align": "auto", "labelling": "auto"} | state  # if older
        if "_fitted" in state:
            version, plain = state["_format"], state["_fitted"]
            require_known_format(version, stored.FORMAT, "fit")
            kind = FittedInParts if version > 1 and "target_codes" in plain else Fitted
            if version == stored.FORMAT:
                state["_fitted"] = stored.unpacked(plain, kind)
            else:
                state |= migrated(plain, version, kind)
        super().__setstate__(state)

    def _state(self) -> Fitted:
        self._require_fit()
        return self._fitted

    def _whole_state(self, wanted: str, error: type[Exception] = AttributeError) -> Fitted:
        self._state().require_whole(wanted, error)
        return self._fitted

    @property
    def coupling_(self) -> sp.csr_matrix:
        fitted = self._whole_state("coupling_")
        with self._threads():
            return fitted.coupling

    @cached_property
    def cost_(self) -> Array:
        costs = self._whole_state("cost_").costs()
        return Output.of(xs_=self.xs_)(costs)

    @cached_property
    def S_(self) -> sp.csr_matrix:
        return self._whole_state("S_").graph()

    @cached_property
    def novelty_(self) -> Array:
        fitted = self._state()
        with self._threads():
            return Output.of(xs_=self.xs_)(fitted.novelty())

    def _by_rows(self, function: RowFunction, given: Any, name: str, empty: Any) -> Any:
        """Apply `function` to an array, or lazily to the blocks of a Dask array."""
        width, threads = self._state().width, thread_count(self.n_threads)
        if is_lazy(given):
            return lazily(partial(_on_block, function, name, threads), given, name, width, empty)
        with self._threads():
            samples = self._samples(given, name, width)
            return function(samples, Place(0, samples.shape[0]))

    def _moved(
        self, mapping: Mapping, given: Any, name: str, check: RowFunction | None = None
    ) -> Any:
        fitted = self._state()
        function: RowFunction = mapping.ferradans
        if choice(self.out_of_sample_map, "out_of_sample_map", MAPS) == "continuous":
            function = mapping.continuous
            if is_lazy(given):
                _ = mapping.learnt  # here, and not in each worker
        if check:
            function = partial(_after_check, check, function)
        if is_lazy(given):
            return self._by_rows(function, given, name, like(np.zeros((0, fitted.width)), given))
        return Output.of(samples=given)(like(self._by_rows(function, given, name, None), given))

    def _forward(self, Xs: Any, source: int | None) -> Any:
        fitted = self._state()
        with self._threads():
            return self._moved(fitted.forwards[source], Xs, "Xs", fitted.refuse_target)

    def _state_to_predict(self, Xt: Any) -> Fitted:
        if is_lazy(Xt):
            with self._threads():
                self._state().prepare()
        return self._state()

    def predict(self, Xt: MatrixLike) -> Array:
        """Predict the class of each sample.

        Parameters
        ----------
        Xt : array-like or sparse matrix of shape (k, d)
            Fitted or new target samples. A Dask array gives a lazy result.

        Returns
        -------
        ndarray of shape (k,)
            The classes, as in `labels_`.
        """
        fitted = self._state_to_predict(Xt)
        return self._by_rows(fitted.predict, Xt, "Xt", fitted.names(np.zeros(0, int)))

    def predict_proba(self, Xt: MatrixLike) -> Array:
        """Predict the calibrated probability of each class.

        Parameters
        ----------
        Xt : array-like or sparse matrix of shape (k, d)
            Fitted or new target samples. A Dask array gives a lazy result.

        Returns
        -------
        ndarray of shape (k, K)
            The largest entry is that of `predict`. A rejected sample gets the probabilities that it
            would have if it were of a known class.
        """
        fitted = self._state_to_predict(Xt)
        found = self._by_rows(fitted.probabilities, Xt, "Xt", np.zeros((0, len(fitted.classes))))
        return found if is_lazy(Xt) else Output.of(Xt=Xt)(found)

    def suggest_labels(self, n: int) -> Array:
        """Choose the unlabelled targets that are most worth labelling.

        They stand for the most targets that the labels in `yt` say little of, and none has a weight
        of 0. Pass their classes in `yt`, and fit again.

        Parameters
        ----------
        n : int
            How many to choose.

        Returns
        -------
        ndarray of shape (n,)
            Their positions in `Xt`, the best first.
        """
        fitted, n = self._state(), count(n, "n")
        with self._threads():
            return fitted.suggestions(n)

    def score(self, Xt: MatrixLike, yt: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of `predict`, on the samples whose class is known.

        Parameters
        ----------
        Xt : array-like or sparse matrix of shape (k, d)
            Fitted or new target samples.
        yt : array-like of shape (k,)
            Their classes. -1 is unknown, unless it is one of `classes_` or the fit can reject, when
            it stands for a class that the source lacks.
        sample_weight : array-like of shape (k,), optional
            The weight of each sample.

        Returns
        -------
        float
            The accuracy. Rejecting a class that the source lacks counts as right.
        """
        return self._accuracy(np.asarray(self.predict(Xt)), yt, sample_weight, row_names(Xt))

    @property
    def _may_reject(self) -> bool:
        return self._state().may_reject

    def transform(
        self,
        Xs: Sources | None = None,
        ys: ArrayLike | None = None,
        Xt: MatrixLike | None = None,
        yt: ArrayLike | None = None,
        batch_size: int = 128,
    ) -> Array | list[Array]:
        """Map source samples to the target.

        A fitted sample goes to the mean of the targets that it is sent to, and a class that the
        target lacks moves as its domain does on the whole. A new sample follows
        `out_of_sample_map`. Every row is taken for a source, so the fitted target is refused.

        Parameters
        ----------
        Xs : array-like or sparse matrix of shape (k, d), or a list of them
            Fitted or new source samples. A list has an entry for each source domain.
        ys, Xt, yt, batch_size : optional
            They are accepted from ``ot.da`` scripts, and unused.

        Returns
        -------
        ndarray of shape (k, d), or a list of them
            The moved samples. Sparse ones stay sparse, and a Dask array gives a lazy result.
        """
        if not is_several(Xs):
            return self._in_container(Xs, self._forward(Xs, None))
        if len(Xs) != len(sizes := self._state().sizes):
            raise ValueError(f"Xs must list the {len(sizes)} fitted sources, or be one array")
        return [self._in_container(X, self._forward(X, k)) for k, X in enumerate(Xs)]

    def inverse_transform(
        self,
        Xs: MatrixLike | None = None,
        ys: ArrayLike | None = None,
        Xt: MatrixLike | None = None,
        yt: ArrayLike | None = None,
        batch_size: int = 128,
    ) -> Array:
        """Map target samples to the source, or to the first of several.

        Parameters
        ----------
        Xs : array-like or sparse matrix of shape (k, d), optional
            It is taken for `Xt` if that is missing, since a ``Pipeline`` passes it first.
        ys, yt, batch_size : optional
            They are accepted from ``ot.da`` scripts, and unused.
        Xt : array-like or sparse matrix of shape (k, d)
            Fitted or new target samples. A Dask array gives a lazy result.

        Returns
        -------
        ndarray of shape (k, d)
            The moved samples.
        """
        with self._threads():
            return self._moved(self._state().backwards, Xs if Xt is None else Xt, "Xt")

    def _averaging(self, method: str, *, forward: bool) -> tuple[Means, list[int], int]:
        fitted = self._whole_state(method, ValueError)
        means = fitted.labels_forward if forward else partial(weighted_means, fitted.coupling)
        return means, fitted.sizes, len(fitted.codes)


def _after_check(check: RowFunction, function: RowFunction, X: Features, place: Place) -> Any:
    check(X, place)
    return function(X, place)


def _on_block(
    function: RowFunction, name: str, threads: int | None, block: Any, place: Place
) -> Features:
    with thread_limit(threads):
        return function(features(block, name), place)


def fit_targets(
    Xs: Sources,
    ys: ArrayLike | None,
    targets: Iterable[MatrixLike],
    *,
    estimator: Transport | None = None,
    target_labels: Iterable[ArrayLike | None] | None = None,
    n_jobs: int | None = None,
) -> list[Transport]:
    """Fit a copy of an estimator from one labelled reference to each target, through joblib.

    Under ``joblib.parallel_config("dask")`` the fits run on the current Dask cluster.

    Parameters
    ----------
    Xs, ys : array-like of shape (m, d) and (m,)
        The reference, as for the estimator's `fit`.
    targets : iterable of array-like of shape (n, d)
        The targets, whose sizes may differ.
    estimator : estimator, optional
        The default is ``SONClassTransport()``. It is not changed.
    target_labels : iterable, optional
        The `yt` of each target, or None where there is none.
    n_jobs : int, optional
        As in joblib.

    Returns
    -------
    list
        The fitted estimators, in the order of `targets`.

    Examples
    --------
    >>> fits = fit_targets([[0], [1], [8], [9]], [0, 0, 1, 1], [[[1], [9]], [[8], [0], [1]]])
    >>> [fit.labels_.tolist() for fit in fits]
    [[0, 1], [1, 0, 0]]
    """
    listed = (
        list(targets) if isinstance(targets, Iterable) and not hasattr(targets, "shape") else None
    )
    if listed is None or (listed and not is_several(listed)):
        raise TypeError("targets must be a list of arrays, one for each target")
    labels = [None] * len(listed) if target_labels is None else list(target_labels)
    if len(labels) != len(listed):
        raise ValueError(f"target_labels must have an entry for each of {len(listed)} targets")
    estimator = SONClassTransport() if estimator is None else estimator
    # The data travel inside each task. As arguments, joblib would scatter them to single Dask
    # workers, and lose them with a worker.
    return Parallel(n_jobs)(
        delayed(partial(clone(estimator).fit, Xs, ys, Xt, yt))()
        for Xt, yt in zip(listed, labels, strict=True)
    )
