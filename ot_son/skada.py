"""An adapter for skada. Importing skada changes scikit-learn's global settings."""

from __future__ import annotations

from typing import Any

from ._inputs import MAX_ITER, TOL
from .da import SONTransport

try:
    from skada._mapping import BaseOTMappingAdapter
except ImportError as error:
    raise ImportError("ot_son.skada needs skada: pip install skada") from error

__all__ = ["SONMappingAdapter"]


class _SourceLabelsOnly(SONTransport):
    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None) -> SONTransport:
        return super().fit(Xs, ys, Xt)


class SONMappingAdapter(BaseOTMappingAdapter):
    """Map the source to the target with `SONTransport`, whose parameters these are.

    Target labels never reach the transport, whether or not the pipeline masks them.

    Attributes
    ----------
    ot_transport_ : SONTransport
        The fitted transport.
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
        tol: float = TOL,
        n_threads: int | None = None,
        random_state: Any = 0,
        metric: Any = "sqeuclidean",
        norm: str | None = None,
    ) -> None:
        super().__init__()
        self.reg_src, self.reg_tgt, self.reg_m = reg_src, reg_tgt, reg_m
        self.kernel, self.n_neighbors, self.two_stage = kernel, n_neighbors, two_stage
        self.method, self.max_iter, self.tol = method, max_iter, tol
        self.n_threads, self.random_state = n_threads, random_state
        self.metric, self.norm = metric, norm

    def _create_transport_estimator(self) -> SONTransport:
        return _SourceLabelsOnly(**self.get_params(deep=False))
