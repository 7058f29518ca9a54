"""Hand a result back in the kind of container that the caller gave or asked for."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import scipy.sparse as sp
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin

from .._checks.arrays import Array, Features, dense
from .._checks.warning import warn


def is_lazy(X: Any) -> bool:
    return hasattr(X, "to_delayed") and hasattr(X, "chunks")


def like(result: Features, given: Any) -> Any:
    """Dense, or a CSR array or matrix, as `given` is, or its blocks, or an ``AnnData``'s `X`."""
    given = given.X if hasattr(given, "var_names") else given
    given = given._meta if is_lazy(given) else given
    if isinstance(given, sp.sparray):
        return sp.csr_array(result)
    on_disk = getattr(given, "format", None) in ("csr", "csc")  # a backed AnnData's sparse matrix
    return sp.csr_matrix(result) if sp.issparse(given) or on_disk else dense(result)


class _Container(TransformerMixin, BaseEstimator):
    """Puts a result in the container that ``set_output`` asks for.

    The estimators cannot inherit the mixin: its wrapper refuses POT's ``transform(Xs=...)``.
    """

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def transform(self, given: Any, result: Any) -> Any:
        return result

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        return self.owner.get_feature_names_out(input_features)


def in_container(owner: Any, given: Any, result: Any) -> Any:
    """`result` as the owner's ``set_output`` or the global configuration wants it."""
    own = getattr(owner, "_sklearn_output_config", {})
    kind = own.get("transform", get_config()["transform_output"])
    if not is_lazy(result):
        container = _Container(owner).set_output(transform=kind)
        return container.transform(given.obs if hasattr(given, "var_names") else given, result)
    if kind == "default":
        return result
    if kind == "pandas":
        if sp.issparse(result._meta):
            raise ValueError('Xs has sparse blocks, which need set_output(transform="default")')
        with suppress(ImportError):
            return result.to_dask_dataframe(list(owner.get_feature_names_out()))
    warn(
        f"set_output asks for {kind}, but the result stays a Dask array. A lazy frame needs "
        'transform="pandas" and dask[dataframe].'
    )
    return result
