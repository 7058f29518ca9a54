"""The estimator that transports classes. Its public names are in ``ot_son`` and ``ot_son.da``."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from ot.da import distribution_estimation_uniform
from tqdm.auto import tqdm

from .._checks.arrays import Array, Output, choice, count, dense, features, masses, number
from .._checks.domains import Domains, Given, is_several, joined, split_sources
from .._checks.labels import Labels, label_indicators
from .._checks.options import MAX_ITER, Options
from .._estimator.base import Transport
from .._estimator.blocks import is_lazy, lazily
from .._geometry.mapping import weighted_means
from .._machine.memory import require_memory
from .._machine.threads import BlasLimit
from .assignment import Assignment
from .fitted import Fitted
from .labelling import STAGES, label, peak_bytes
from .recipe import Recipe
from .shares import fixed_shares, source_shares

# Labels stop changing well before this gap.
TOL = 1e-3


class SONClassTransport(Transport):
    """Adaptation that stays accurate when the class mix changes, in near-linear time.

    It solves the SON problem between the source's classes and the target's samples, with
    the classes' shares left free, and then transports within each class.

    Parameters
    ----------
    proportions : {"estimate", "source"}, array-like or dict
        The target's class shares. Any but "estimate" are held exactly. An array is in the
        order of `classes_`, a dict has labels as keys, and both sum to 1.
    reject : bool
        Leave unassigned the targets that are unlike every class of the source. At least
        half of the targets should be of known classes.
    strength : float or "auto"
        How strongly neighbouring targets are made to share a class; "auto" is 0.8, and 0
        turns the penalty off.
    n_neighbors : int or "auto"
        The most neighbours of a target; "auto" is 8.
    max_iter, tol, n_threads
        Of the last solve, as in `ot_son.solve`.
    random_state : int, numpy.random.Generator or None
        Seed of the solver, and of the subsamples that large domains are summarised by.
    verbose : bool
        Show a progress bar through the stages.
    log : bool
        Keep the last solve's log in `log_`.
    distribution_estimation, out_of_sample_map
        As in ``ot.da``. The source's masses count within each class, and as the shares
        that the estimate is pulled toward.

    Attributes
    ----------
    classes_ : ndarray of shape (K,)
        The source's classes, sorted.
    labels_ : ndarray of shape (n,)
        Each target's class. A rejected target has -1, or None if -1 cannot stand beside
        the classes.
    proportions_ : ndarray of shape (K,)
        The classes' shares of the targets that are not rejected.
    rejected_ : ndarray of bool
        The mask of the unassigned targets.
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

    Examples
    --------
    >>> Xs, ys = [[0.0], [0.2], [5.0], [5.2], [9.0], [9.2]], ["a", "a", "b", "b", "c", "c"]
    >>> model = SONClassTransport().fit(Xs, ys, [[0.3], [0.1], [0.2], [9.3]])
    >>> model.labels_.tolist(), model.proportions_.round(2).tolist()
    (['a', 'a', 'a', 'c'], [0.75, 0.0, 0.25])
    """

    __module__ = "ot_son.da"
    # The benchmarks vary these two in subclasses.
    _recipe, _step = Recipe(), Assignment

    def __init__(
        self,
        *,
        proportions: Any = "estimate",
        reject: bool = False,
        strength: float | str = "auto",
        n_neighbors: int | str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        n_threads: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        log: bool = False,
        distribution_estimation: Any = distribution_estimation_uniform,
        out_of_sample_map: str = "ferradans",
    ) -> None:
        self.proportions = proportions
        self.reject = reject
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
        Xs: Any = None,
        ys: Any = None,
        Xt: Any = None,
        yt: Any = None,
        *,
        source_weight: Any = None,
        target_weight: Any = None,
    ) -> SONClassTransport:
        """Label the target `Xt` from the source `Xs` and its classes `ys`.

        `Xs`, `ys` and `source_weight` can be lists, with an entry for each source domain.
        Known labels in `yt` are kept; -1, NaN and None are unknown. The weights give each
        sample's mass, in any units, in place of `distribution_estimation`.
        """
        options, recipe = self._checked_options()
        given = split_sources(Xs, ys, source_weight), Given.of(Xt, yt, target_weight)
        domains = Domains.read(*given, self.distribution_estimation)
        shares = source_shares(domains, self.reject)
        fixed = fixed_shares(self.proportions, domains.classes, shares)
        prior, pull = (shares, recipe.pull) if fixed is None else (fixed, None)
        step = self._step(prior, pull, options)
        task = f"Labelling {len(domains.target)} targets with {len(shares)} classes"
        require_memory(peak_bytes(domains, recipe), task, "Fit on fewer, and predict the rest.")
        bar = tqdm(total=len(STAGES), disable=not self.verbose, unit="stage")

        def begin(stage: str) -> None:
            bar.update(STAGES.index(stage) - bar.n)
            bar.set_description(stage)

        with bar, BlasLimit(options.threads):
            found = label(domains, step, recipe, bool(self.reject), begin)
            fitted = Fitted(domains, found, shares)
            bar.update()

        self._remember(domains)
        out, self._fitted, self._format = domains.out, fitted, 1
        self.classes_, self.labels_ = fitted.classes, fitted.names(fitted.codes)
        self.proportions_, self.rejected_ = out(fitted.proportions), found.rejected
        self.mu_s, self.mu_t = out(fitted.source_masses), out(fitted.target_masses)
        self.prior_, self.reg_m_, self.norm_cost_ = step.shares, step.reg_m, None
        self.gap_, self.n_iter_ = found.log["gap"], found.log["niter"]
        self.log_ = found.log if self.log else {}
        return self

    def _checked_options(self) -> tuple[Options, Recipe]:
        choice(self.out_of_sample_map, "out_of_sample_map", ("ferradans",))
        if not isinstance(self.reject, (bool, np.bool_)):
            raise TypeError(f"reject must be True or False, got {self.reject!r}")
        recipe = self._recipe
        if not (isinstance(self.strength, str) and choice(self.strength, "strength", ("auto",))):
            recipe = replace(recipe, strength=number(self.strength, "strength"))
        near = self.n_neighbors
        if not (isinstance(near, str) and choice(near, "n_neighbors", ("auto",))):
            recipe = replace(recipe, neighbours=count(near, "n_neighbors"))
        options = Options.checked(
            "auto", self.random_state, False, True,
            max_iter=self.max_iter, tol=self.tol, n_threads=self.n_threads,
        )  # fmt: skip
        return options, recipe

    def _state(self) -> Fitted:
        self._require_fit()
        return self._fitted

    @property
    def coupling_(self) -> sp.csr_matrix:
        return self._state().coupling

    @cached_property
    def cost_(self) -> Any:
        costs = self._state().costs()
        return Output.of(xs_=self.xs_)(costs)

    @cached_property
    def S_(self) -> sp.csr_matrix:
        return self._state().graph()

    def _rows(self, method: str, given: Any, name: str, empty: Array, *arguments: Any) -> Any:
        """Apply a method of `Fitted` to an array, or lazily to the blocks of a Dask array."""
        if is_lazy(given):
            function = partial(_on_block, self._state().prepared(method), method, name, arguments)
            return lazily(function, given, name, self.n_features_in_, empty)
        with BlasLimit(self._checked_options()[0].threads):
            return getattr(self._state(), method)(
                self._samples(given, name, self.n_features_in_), 0, *arguments
            )

    def _moved(self, method: str, given: Any, name: str, *arguments: Any) -> Any:
        moved = self._rows(method, given, name, np.zeros((0, self._state().width)), *arguments)
        if sp.issparse(given):
            return sp.csr_matrix(moved)
        return moved if is_lazy(given) else Output.of(samples=given)(dense(moved))

    def predict(self, Xt: Any) -> Any:
        """The class of each fitted or new target sample, as in `labels_`."""
        return self._rows("predict", Xt, "Xt", self._state().names(np.zeros(0, int)))

    def predict_proba(self, Xt: Any) -> Any:
        """Each sample's shares of the classes. They are mostly 0 or 1, and are not calibrated.

        A rejected sample gets the shares that it would have if it were of a known class.
        """
        shares = self._rows("shares_of", Xt, "Xt", np.zeros((0, len(self._state().classes))))
        return shares if is_lazy(Xt) else Output.of(Xt=Xt)(shares)

    def score(self, Xt: Any, yt: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict`. Rejecting a class that the source lacks is right."""
        if yt is None:
            raise ValueError("yt is required")
        classes, guesses = self._state().classes.tolist(), np.asarray(self.predict(Xt))
        guessed, true = (Labels.read(y, "yt", len(guesses)).recoded(classes) for y in (guesses, yt))
        weights = masses(sample_weight, "sample_weight", len(guesses))
        return float(np.average(guessed.codes == true.codes, weights=weights))

    def transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Any:
        """Map source samples to the target; a list of the source domains gives a list.

        Fitted samples go to the mean of the targets that they are sent to, and a class that
        the target lacks moves as its domain does on the whole. New samples move as a nearby
        fitted one does. Sparse samples stay sparse. `batch_size` has no effect.
        """
        if not is_several(Xs):
            return self._in_container(Xs, self._moved("forward", Xs, "Xs", None))
        if len(Xs) != len(sizes := self._state().sizes):
            raise ValueError(f"Xs must list the {len(sizes)} fitted sources, or be one array")
        return [self._in_container(X, self._moved("forward", X, "Xs", k)) for k, X in enumerate(Xs)]

    def inverse_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Any:
        """Map the target samples `Xt` to the source, or to the first of several.

        A first argument without `Xt` is taken for it, as a ``Pipeline`` passes it.
        """
        return self._moved("backward", Xs if Xt is None else Xt, "Xt")

    def transform_labels(self, ys: Any = None) -> Any:
        """Each target's share of mass from each class of `ys`; none if it is rejected."""
        fitted = self._state()
        if isinstance(ys, (list, tuple)) and len(ys) == len(fitted.sizes) and np.ndim(ys[0]):
            ys = joined(list(ys), "ys", fitted.sizes)
        given = label_indicators(ys, "ys", sum(fitted.sizes), minus_one_is_class=True)
        return Output.of(xs_=self.xs_)(fitted.labels_forward(given))

    def inverse_transform_labels(self, yt: Any = None) -> Any:
        """Each source's share of mass sent to each known class of `yt`; none if it has no mass.

        Several sources give a list.
        """
        fitted, out = self._state(), Output.of(xs_=self.xs_)
        given = label_indicators(yt, "yt", len(fitted.codes), minus_one_is_class=False)
        parts = np.split(weighted_means(fitted.coupling, given), np.cumsum(fitted.sizes)[:-1])
        return out(parts[0]) if len(parts) == 1 else [out(part) for part in parts]


def _on_block(
    fitted: Fitted, method: str, name: str, arguments: tuple[Any, ...], block: Any, first: int
) -> Array:
    return dense(getattr(fitted, method)(features(block, name), first, *arguments))
