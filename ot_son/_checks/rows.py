"""Match the rows of a series or a frame to those of its partner, by name."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Array, is_numbering, is_pandas, row_names

__all__ = ["aligned", "row_names"]


def aligned(given: Any, name: str, *partners: Array | None) -> Any:
    """Return `given` with each axis in the order of its partner's `row_names`.

    If the names show another order but cannot settle it, that is an error.
    """
    for axis, names in enumerate(partners[: given.ndim] if is_pandas(given) else ()):
        from pandas import Index

        own = given.axes[axis]
        if names is None or len(own) != len(names) or own.equals(Index(names)):
            continue
        unique = own.unique()
        places = unique.get_indexer(names)
        if own.is_unique and np.array_equal(np.sort(places), np.arange(len(own))):
            if own.inferred_type != "integer":
                given = given.take(places, axis=axis)
                continue
            problem = "integer names in another order, which may only be a renumbering"
        elif is_numbering(own) or is_numbering(names):
            continue
        elif np.any((places >= 0) & (places != unique.get_indexer(own))):
            problem = "names in another order, but some repeat or are not shared"
        else:
            continue
        raise ValueError(
            f"{name} cannot be matched to its samples: it has their {problem}. "
            "Reorder it with .loc, or pass .to_numpy() if the order is right."
        )
    return given
