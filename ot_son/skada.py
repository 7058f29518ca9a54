"""Adapters and a classifier for skada. Importing skada changes scikit-learn's global settings."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassifierMixin, clone
from sklearn.utils.validation import check_is_fitted

from ._checks.labels import UNKNOWN, Labels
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
    labels = Labels.of_domain(ys, "y", 0 if ys is None else len(ys), minus_one_is_class=True)
    if labels.continuous or -1 not in labels.classes or labels.classes == [-1, 1]:
        return ys
    return np.where(np.asarray(ys) == -1, None, ys)


class _SourceLabelsOnly(SONTransport):
    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, **_: Any) -> Any:
        return super().fit(Xs, _unmasked(ys), Xt)


class SONMappingAdapter(BaseOTMappingAdapter):
    """Map the source to the target with `SONTransport`, whose parameters these are.

    Target labels never reach the transport, whether or not the pipeline masks them.
    Source labels that skada has masked with -1 are unknown.

    Attributes
    ----------
    ot_transport_ : SONTransport
        The fitted transport.
    """

    # The estimator's own constructor, so that the two cannot drift apart.
    __init__ = SONTransport.__init__

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(SONTransport().get_params() | state)  # 0.1.0 stored fewer of them

    def _create_transport_estimator(self) -> SONTransport:
        return _SourceLabelsOnly(**self.get_params(deep=False))


class _SourceClassesOnly(SONClassTransport):
    """Pickles of 0.4.0 and before name it."""


class SONClassMappingAdapter(BaseOTMappingAdapter):
    """Map the source to the target with `SONClassTransport`, whose parameters these are.

    Target labels never reach the transport. Each source domain gets its own shift.
    Source labels that skada has masked with -1 are unknown.

    Attributes
    ----------
    ot_transport_ : SONClassTransport
        The fitted transport.
    """

    __init__ = SONClassTransport.__init__
    _sources: tuple[int, ...] = ()  # the domains that were fitted apart

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(SONClassTransport().get_params() | state)  # 0.3.0 stored fewer

    def _create_transport_estimator(self) -> SONClassTransport:
        return SONClassTransport(**self.get_params(deep=False))

    def fit(self, X: Any, y: Any = None, *, sample_domain: Any = None) -> SONClassMappingAdapter:
        """Sources are pooled if one of them has no labels, which its own shift would need."""
        X, domain = check_X_domain(X, sample_domain)
        Xs, own = X[domain >= 0], domain[domain >= 0]
        ys: Any = None if y is None else _unmasked(np.asarray(y)[domain >= 0])
        labelled = Labels.read(ys, "y", len(own)).codes != UNKNOWN
        apart = np.unique(own).tolist()
        self._sources = tuple(apart) if 1 < len(apart) == len(np.unique(own[labelled])) else ()
        if self._sources:
            Xs, ys = ([whole[own == k] for k in apart] for whole in (Xs, ys))
        self.ot_transport_ = clone(self._create_transport_estimator()).fit(Xs, ys, X[domain < 0])
        return self

    def transform(
        self, X: Any, y: Any = None, *, sample_domain: Any = None, allow_source: bool = False,
        **params: Any,
    ) -> Any:  # fmt: skip
        """A source that was not fitted follows the nearest samples of any."""
        moved = super().transform(X, y, sample_domain=sample_domain, allow_source=allow_source)
        if self._sources:
            X, domain = check_X_domain(X, sample_domain)
            for k, name in enumerate(self._sources):
                if (rows := domain == name).any():
                    moved[rows] = self.ot_transport_._forward(X[rows], k)
        return moved


class SONClassifier(ClassifierMixin, DAEstimator):
    """A pipeline's last step, which predicts as `SONClassTransport` does and has its parameters.

    It reads domains and labels as `SONClassMappingAdapter` does. Under ``allow_source=True``,
    which skada's scorers pass, source samples are moved to the target and predicted there.

    Attributes
    ----------
    ot_transport_ : SONClassTransport
        The fitted transport.
    classes_ : ndarray
    """

    __init__ = SONClassTransport.__init__
    __metadata_request__score: ClassVar = {"sample_weight": True}

    def fit(self, X: Any, y: Any = None, sample_domain: Any = None) -> SONClassifier:
        """Rows with a negative `sample_domain` are the target, whose labels are not read."""
        self._adapter = SONClassMappingAdapter(**self.get_params(deep=False))
        self.ot_transport_ = self._adapter.fit(X, y, sample_domain=sample_domain).ot_transport_
        self.classes_ = self.ot_transport_.classes_
        return self

    def _as_targets(self, X: Any, sample_domain: Any, allow_source: bool) -> Any:
        check_is_fitted(self)
        return self._adapter.transform(X, sample_domain=sample_domain, allow_source=allow_source)

    def predict(self, X: Any, sample_domain: Any = None, *, allow_source: bool = False) -> Any:
        """The class of each sample."""
        targets = self._as_targets(X, sample_domain, allow_source)
        return self.ot_transport_.predict(targets)

    def predict_proba(
        self, X: Any, sample_domain: Any = None, *, allow_source: bool = False
    ) -> Any:
        """The calibrated probability of each class."""
        targets = self._as_targets(X, sample_domain, allow_source)
        return self.ot_transport_.predict_proba(targets)

    def score(
        self, X: Any, y: Any, sample_domain: Any = None, *, sample_weight: Any = None,
        allow_source: bool = False,
    ) -> float:  # fmt: skip
        """The accuracy of `predict`, on the samples whose class is known in `y`."""
        targets = self._as_targets(X, sample_domain, allow_source)
        return self.ot_transport_.score(targets, y, sample_weight)
