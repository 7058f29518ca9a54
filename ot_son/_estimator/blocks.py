"""Apply a function of rows lazily to a Dask array. Dask is imported only if it is given one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def is_lazy(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and hasattr(X, "chunks")


def _apply(function: Callable[..., Any], block: Any, first: int, empty: Any) -> Any:
    return function(block, first) if block.shape[0] else empty


def lazily(function: Callable[..., Any], X: Any, name: str, width: int, empty: Any) -> Any:
    """``function(block, first_row)`` gives the rows of the result, which are like `empty`'s.

    The function enters the graph once, and not with each block.
    """
    import dask
    import dask.array as da

    if X.ndim != 2 or X.shape[1] != width:
        raise ValueError(f"{name} must have {width} features in each row, got shape {X.shape}")
    X = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
    shared = dask.delayed(function, traverse=False)
    firsts = np.nan_to_num(np.cumsum([0, *X.chunks[0][:-1]])).astype(int).tolist()
    parts = [
        da.from_delayed(
            dask.delayed(_apply)(shared, block, first, empty), (rows, *empty.shape[1:]), meta=empty
        )
        for block, first, rows in zip(X.to_delayed().ravel(), firsts, X.chunks[0], strict=True)
    ]
    return da.concatenate(parts)
