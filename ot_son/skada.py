"""Adapters and a classifier for skada. Importing skada changes scikit-learn's global settings."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, clone
from sklearn.utils.validation import check_is_fitted

from ._input.frames import column_names, row_names
from ._input.labels import UNKNOWN, Labels, classes_or_none
from ._input.names import in_column_order, in_row_order
from ._types import Array
from .da import SONClassTransport, SONTransport

try:
    from skada._mapping import BaseOTMappingAdapter
    from skada.base import DAEstimator
    from skada.utils import check_X_domain
except ImportError as error:
    raise ImportError("ot_son.skada needs skada: pip install skada") from error

__all__ = ["SONClassMappingAdapter", "SONClassifier", "SONMappingAdapter"]


def _unmasked(ys: Any) -> Any:
    """skada masks a class label with -1, unless the classes are just -1 and +1."""
    labels = classes_or_none(ys, "y", 0 if ys is None else len(ys), minus_one_is_class=True)
    if labels is None or -1 not in labels.classes or labels.classes == [-1, 1]:
        return ys
    return np.where(np.asarray(ys) == -1, None, ys)


def _require_fitted_targets(domain: Array, fitted: list[int] | None) -> None:
    """A fit serves only the target that it has seen. Old stored fits did not note which."""
    if fitted is not None and len(others := np.setdiff1d(domain[domain < 0], fitted)):
        raise ValueError(
            f"sample_domain has the target domain {others[0]}, but the fit had {fitted}. Fit again "
            "with that domain's samples, or give them a fitted number if they are of that domain."
        )


# Pickles of 0.5.0 and before name these.
_SourceLabelsOnly, _SourceClassesOnly = SONTransport, SONClassTransport


class _Adapter(BaseOTMappingAdapter):
    """Fit a transport from the source rows to the target rows, and move the former."""

    _transport: ClassVar[Any]
    _columns: list[Any] | None = None
    _sources: tuple[int, ...] = ()  # the domains that were fitted apart
    _targets: list[int] | None = None  # the one that was fitted, if sample_domain named it

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(self._transport().get_params() | state)  # older releases stored fewer

    def _create_transport_estimator(self) -> Any:
        return self._transport(**self.get_params(deep=False))

    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, *, sample_domain: ArrayLike | None = None
    ) -> _Adapter:
        """Fit the transport from the source samples to the target samples.

        Parameters
        ----------
        X : array-like of shape (k, d)
            The samples.
        y : array-like of shape (k,), optional
            The labels. Those of the target are not read.
        sample_domain : array-like of shape (k,), optional
            The domain of each sample, which is negative for a target.

        Returns
        -------
        estimator
            This estimator.
        """
        self._columns, y = column_names(X), in_row_order(y, "y", row_names(X))
        X, domain = self._checked(X, sample_domain)
        if len(targets := np.unique(domain[domain < 0])) > 1:
            raise ValueError(
                f"sample_domain has the target domains {targets.tolist()}, but the source can be "
                "moved to only one. Fit a pipeline for each, or use SONClassifier, which does. To "
                "pool them, give them one number."
            )
        self._targets = None if sample_domain is None else targets.tolist()
        Xs: Any = X[domain >= 0]
        own = domain[domain >= 0]
        ys: Any = None if y is None else _unmasked(np.asarray(y)[domain >= 0])
        self._sources = self._sources_apart(ys, own)
        if self._sources:
            Xs, ys = ([whole[own == k] for k in self._sources] for whole in (Xs, ys))
        self.ot_transport_ = clone(self._create_transport_estimator()).fit(Xs, ys, X[domain < 0])
        return self

    def _sources_apart(self, ys: Any, domain: Array) -> tuple[int, ...]:
        return ()

    def _checked(
        self, X: Any, sample_domain: Any, allow_source: bool = True
    ) -> tuple[Array, Array]:
        domain = in_row_order(sample_domain, "sample_domain", row_names(X))
        X, domain = check_X_domain(
            in_column_order(X, "X", self._columns), domain, allow_source=allow_source
        )
        return X, np.asarray(domain)

    def transform(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        sample_domain: ArrayLike | None = None,
        allow_source: bool = False,
        **params: Any,
    ) -> Array:
        """Move the source samples to the target, and leave the target samples.

        Parameters
        ----------
        X : array-like of shape (k, d)
            The samples.
        sample_domain : array-like of shape (k,), optional
            The domain of each sample, which is negative for a target.
        allow_source : bool, default=False
            Accept source samples.
        y, **params : optional
            They are unused.

        Returns
        -------
        ndarray of shape (k, d)
            The samples. A source domain that was not fitted is moved as the pooled sources are.
        """
        check_is_fitted(self)
        X, domain = self._checked(X, sample_domain, allow_source)
        if sample_domain is not None:
            _require_fitted_targets(domain, self._targets)
        moved, pooled = X.copy(), (domain >= 0) & ~np.isin(domain, self._sources)
        if pooled.any():
            moved[pooled] = self.ot_transport_.transform(X[pooled])
        for k, name in enumerate(self._sources):
            if (rows := domain == name).any():
                moved[rows] = self.ot_transport_._forward(X[rows], k)
        return moved


class SONMappingAdapter(_Adapter):
    """Map the source to the target with `SONTransport`, whose parameters these are.

    Target labels never reach the transport, whether or not the pipeline masks them.
    Source labels that skada has masked with -1 are unknown. There must be one target domain.

    Parameters
    ----------
    reg_src, reg_tgt, kernel, n_neighbors, reg_m, rank, two_stage, metric, norm : optional
        The problem, as in `SONTransport` and with its defaults.
    labelling : optional
        It is unused, since no target label reaches the transport.
    method, max_iter, max_inner_iter, tol, n_threads, random_state, verbose, log : optional
        The solver's options, likewise.
    distribution_estimation, mapping, out_of_sample_map, limit_max : optional
        The masses, the maps of fitted and of new samples, and the cost between classes, likewise.

    Attributes
    ----------
    ot_transport_ : SONTransport
        The fitted transport.
    """

    # The estimator's own constructor, so that the two cannot drift apart.
    __init__, _transport = SONTransport.__init__, SONTransport


class SONClassMappingAdapter(_Adapter):
    """Map the source to the target with `SONClassTransport`, whose parameters these are.

    Target labels never reach the transport. Each source domain gets its own shift.
    Source labels that skada has masked with -1 are unknown. There must be one target domain.

    Parameters
    ----------
    proportions, align, reject, labelling, classifier, strength, n_neighbors : optional
        The model, as in `SONClassTransport` and with its defaults.
    max_iter, tol, n_threads, random_state, verbose, log : optional
        The solver's options, likewise.
    distribution_estimation, out_of_sample_map : optional
        The masses and the map of new samples, likewise.

    Attributes
    ----------
    ot_transport_ : SONClassTransport
        The fitted transport.
    """

    __init__, _transport = SONClassTransport.__init__, SONClassTransport

    def _sources_apart(self, ys: Any, domain: Array) -> tuple[int, ...]:
        """Sources are pooled if one of them has no labels, which its own shift would need."""
        labelled = Labels.read(ys, "y", len(domain)).codes != UNKNOWN
        names = tuple(np.unique(domain).tolist())
        return names if 1 < len(names) == len(np.unique(domain[labelled])) else ()


class SONClassifier(ClassifierMixin, DAEstimator):
    """A pipeline's last step, which predicts as `SONClassTransport` does and has its parameters.

    It reads labels as `SONClassMappingAdapter` does, and makes a fit for each target domain. With
    several, predictions need their `sample_domain`. Under ``allow_source=True``, which skada's
    scorers pass, source samples are moved to the first target and predicted there.

    Parameters
    ----------
    proportions, align, reject, labelling, classifier, strength, n_neighbors : optional
        The model, as in `SONClassTransport` and with its defaults.
    max_iter, tol, n_threads, random_state, verbose, log : optional
        The solver's options, likewise.
    distribution_estimation, out_of_sample_map : optional
        The masses and the map of new samples, likewise.

    Attributes
    ----------
    ot_transports_ : dict
        The fitted `SONClassTransport` of each target domain.
    ot_transport_ : SONClassTransport
        That of the first target domain, which has the number nearest to 0.
    classes_ : ndarray of shape (K,)
        The classes, sorted.
    """

    __init__ = SONClassTransport.__init__
    __metadata_request__score: ClassVar = {"sample_weight": True}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "ot_transport_" in state:  # 0.5.0 made a single fit
            state = {"ot_transports_": {-1: state["ot_transport_"]}} | state
        super().__setstate__(SONClassTransport().get_params() | state)  # older ones stored fewer

    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_domain: ArrayLike | None = None
    ) -> SONClassifier:
        """Fit the transport from the source samples to the target samples.

        Parameters
        ----------
        X : array-like of shape (k, d)
            The samples.
        y : array-like of shape (k,), optional
            The labels. Those of the target are not read.
        sample_domain : array-like of shape (k,), optional
            The domain of each sample, which is negative for a target.

        Returns
        -------
        estimator
            This estimator.
        """
        columns, y = column_names(X), in_row_order(y, "y", row_names(X))
        X, domain = SONClassMappingAdapter()._checked(X, sample_domain)
        if y is None or not (domain < 0).any():
            raise ValueError("y, and target rows with a negative sample_domain, are required")
        adapters = {}
        for target in np.unique(domain[domain < 0])[::-1].tolist():
            rows = (domain >= 0) | (domain == target)
            adapters[target] = SONClassMappingAdapter(**self.get_params(deep=False))
            adapters[target].fit(X[rows], np.asarray(y)[rows], sample_domain=domain[rows])
        self._adapter = adapters[max(adapters)]
        self._adapter._columns = columns
        self._adapter._targets = None if sample_domain is None else list(adapters)
        self.ot_transports_ = {target: own.ot_transport_ for target, own in adapters.items()}
        self.ot_transport_ = self._adapter.ot_transport_
        self.classes_ = self.ot_transport_.classes_
        return self

    def _by_target(self, method: str, X: Any, sample_domain: Any, allow_source: bool) -> Array:
        """Call that method of each row's own fit."""
        check_is_fitted(self)
        X, domain = self._adapter._checked(X, sample_domain, allow_source)
        X = self._adapter.transform(
            X, sample_domain=None if sample_domain is None else domain, allow_source=allow_source
        )
        fits = self.ot_transports_
        if len(fits) == 1:
            return getattr(self.ot_transport_, method)(X)
        domain = np.where(domain < 0, domain, max(fits))
        if sample_domain is None or not np.isin(domain, list(fits)).all():
            raise ValueError(
                f"sample_domain must say which of the targets {list(fits)} a row is in"
            )
        parts = [getattr(fits[name], method)(X[domain == name]) for name in np.unique(domain)]
        return np.concatenate(parts)[np.argsort(np.argsort(domain, kind="stable"))]

    def predict(
        self, X: ArrayLike, sample_domain: ArrayLike | None = None, *, allow_source: bool = False
    ) -> Array:
        """Predict the class of each sample.

        Parameters
        ----------
        X : array-like of shape (k, d)
            The samples.
        sample_domain : array-like of shape (k,), optional
            The domain of each sample, which is negative for a target.
        allow_source : bool, default=False
            Accept source samples.

        Returns
        -------
        ndarray of shape (k,)
            The classes.
        """
        return self._by_target("predict", X, sample_domain, allow_source)

    def predict_proba(
        self, X: ArrayLike, sample_domain: ArrayLike | None = None, *, allow_source: bool = False
    ) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like of shape (k, d)
            The samples.
        sample_domain : array-like of shape (k,), optional
            The domain of each sample, which is negative for a target.
        allow_source : bool, default=False
            Accept source samples.

        Returns
        -------
        ndarray of shape (k, K)
            The calibrated probabilities.
        """
        return self._by_target("predict_proba", X, sample_domain, allow_source)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_domain: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        allow_source: bool = False,
    ) -> float:
        """Return the accuracy of `predict`, on the samples whose class is known.

        Parameters
        ----------
        X : array-like of shape (k, d)
            The samples.
        y : array-like of shape (k,)
            Their classes.
        sample_domain : array-like of shape (k,), optional
            The domain of each sample, which is negative for a target.
        sample_weight : array-like of shape (k,), optional
            The weight of each sample.
        allow_source : bool, default=False
            Accept source samples.

        Returns
        -------
        float
            The accuracy.
        """
        guesses = self.predict(X, sample_domain, allow_source=allow_source)
        return self.ot_transport_._accuracy(guesses, y, sample_weight, row_names(X))
