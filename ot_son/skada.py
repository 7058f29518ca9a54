"""An adapter for skada. Importing skada changes scikit-learn's global settings."""

from __future__ import annotations

from typing import Any

from .da import SONClassTransport, SONTransport

try:
    from skada._mapping import BaseOTMappingAdapter
except ImportError as error:
    raise ImportError("ot_son.skada needs skada: pip install skada") from error

__all__ = ["SONClassMappingAdapter", "SONMappingAdapter"]


class _SourceLabelsOnly(SONTransport):
    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, **_: Any) -> Any:
        return super().fit(Xs, ys, Xt)


class SONMappingAdapter(BaseOTMappingAdapter):
    """Map the source to the target with `SONTransport`, whose parameters these are.

    Target labels never reach the transport, whether or not the pipeline masks them.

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
        return super().fit(Xs, ys, Xt)


class SONClassMappingAdapter(BaseOTMappingAdapter):
    """Map the source to the target with `SONClassTransport`, whose parameters these are.

    Target labels never reach the transport. Several source domains are pooled.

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
