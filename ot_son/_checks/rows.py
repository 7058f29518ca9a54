"""Match the rows of a series or a frame to those of its partner, by name."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Array
from .warning import warn


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "__dask_graph__")


def row_names(X: Any, axis: int = 0) -> Array | None:
    """Of pandas' objects and ``AnnData``. The columns of costs name the targets' rows."""
    if _is_pandas(X) and axis < X.ndim:
        return X.axes[axis].to_numpy(copy=True)
    return X.obs_names.to_numpy(copy=True) if hasattr(X, "obs_names") and not axis else None


def aligned(given: Any, name: str, *partners: Array | None) -> Any:
    """`given` with each axis in the order of its partner's `row_names`, if it has those names."""
    for axis, names in enumerate(partners[: given.ndim] if _is_pandas(given) else ()):
        from pandas import Index

        own = given.axes[axis]
        if names is None or len(own) != len(names) or own.equals(Index(names)):
            continue
        unique = own.unique()
        places = unique.get_indexer(names)
        numbered = own.inferred_type == "integer"
        if own.is_unique and np.array_equal(np.sort(places), np.arange(len(own))):
            if not numbered:
                given = given.take(places, axis=axis)
                continue
            problem = "integer names in another order, which may only be a renumbering"
        elif not numbered and np.any((places >= 0) & (places != unique.get_indexer(own))):
            problem = "names in another order, but some repeat or are not shared"
        else:
            continue
        warn(
            f"{name} is matched to its samples by position, though it has their {problem}. "
            "Reorder it with .loc, or pass .to_numpy() if the order is right."
        )
    return given
