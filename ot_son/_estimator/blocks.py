"""Apply a function of rows lazily to a Dask array. Dask is imported only if it is given one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .containers import like


def _apply(function: Callable[..., Any], block: Any, first: int, empty: Any) -> Any:
    return like(function(block, first), empty) if block.shape[0] else empty


def lazily(function: Callable[..., Any], X: Any, name: str, width: int, empty: Any) -> Any:
    """``function(block, first_row)`` gives the rows of the result, which are like `empty`'s.

    The function enters the graph once, and not with each block.
    """
    import dask
    import dask.array as da

    if X.ndim != 2 or X.shape[1] != width:
        raise ValueError(f"{name} must have {width} features in each row, got shape {X.shape}")
    X = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
    shared, first, parts = dask.delayed(function, traverse=False), 0, []
    for block, rows in zip(X.to_delayed().ravel(), X.chunks[0], strict=True):
        part = dask.delayed(_apply)(shared, block, first, empty)
        parts.append(da.from_delayed(part, (rows, *empty.shape[1:]), meta=empty))
        first = first + (block.shape[0] if math.isnan(rows) else rows)  # lazy if unknown
    return da.concatenate(parts)
