"""An adapter for skada. Importing skada changes scikit-learn's global settings."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._checks.labels import Labels
from .da import SONClassTransport, SONTransport

try:
    from skada._mapping import BaseOTMappingAdapter
except ImportError as error:
    raise ImportError("ot_son.skada needs skada: pip install skada") from error

__all__ = ["SONClassMappingAdapter", "SONMappingAdapter"]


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
    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, **_: Any) -> Any:
        return super().fit(Xs, _unmasked(ys), Xt)


class SONClassMappingAdapter(BaseOTMappingAdapter):
    """Map the source to the target with `SONClassTransport`, whose parameters these are.

    Target labels never reach the transport. Several source domains are pooled.
    Source labels that skada has masked with -1 are unknown.

    Attributes
    ----------
    ot_transport_ : SONClassTransport
        The fitted transport.
    """

    __init__ = SONClassTransport.__init__

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(SONClassTransport().get_params() | state)  # 0.3.0 stored fewer

    def _create_transport_estimator(self) -> SONClassTransport:
        return _SourceClassesOnly(**self.get_params(deep=False))
