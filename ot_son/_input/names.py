"""Match the rows and the columns of data frames, series and AnnData objects by name."""

from __future__ import annotations

from collections import Counter
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._types import Array, Features
from .arrays import features
from .frames import LISTED, column_names, is_numbering, is_pandas
from .labels import folded

Names: TypeAlias = list[Any] | None


def in_row_order(given: Any, name: str, *partners: Array | None) -> Any:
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


def _respelt(found: list[Any], wanted: list[Any]) -> list[Any]:
    """A name takes the spelling of the only one that it equals but for case and outer spaces."""
    own, theirs = Counter(found) - Counter(wanted), Counter(wanted) - Counter(found)
    counts = [Counter(map(folded, names.elements())) for names in (own, theirs)]
    spelling = {folded(k): k for k in theirs if counts[0][folded(k)] == counts[1][folded(k)] == 1}
    return [spelling.get(folded(name), name) if name in own else name for name in found]


def odd_names(found: Names, wanted: Names) -> str:
    """A clause on the names that only one side has, or nothing."""
    if found is None or wanted is None:
        return ""
    found = _respelt(found, wanted)
    extra, lacking = Counter(found) - Counter(wanted), Counter(wanted) - Counter(found)
    odd = (("has", extra), ("lacks", lacking))
    parts = [f"{verb} {list(names)[:LISTED]}" for verb, names in odd if names]
    return f": it {' and '.join(parts)}" if parts else ""


def in_column_order(given: Any, name: str, wanted: Names) -> Features:
    """The checked features of `given`, with each column that `wanted` names in its place there."""
    return reordered(features(given, name), column_order(column_names(given), wanted, name))


def column_order(found: Names, wanted: Names, name: str) -> list[int] | None:
    """Return the order that gives the `wanted` columns, or None if the columns stay."""
    if found is None or wanted is None or found == wanted or len(found) != len(wanted):
        return None
    if (found := _respelt(found, wanted)) == wanted:
        return None
    if set(found) == set(wanted) and len(set(found)) == len(found):
        places = {column: place for place, column in enumerate(found)}
        return [places[column] for column in wanted]
    if set(found).isdisjoint(wanted) and (is_numbering(found) or is_numbering(wanted)):
        return None
    raise ValueError(
        f"{name} has other column names than expected"
        f"{odd_names(found, wanted) or ': they repeat, in another order'}. Rename them, or pass "
        "arrays to match the columns by position."
    )


def reordered(X: Features, order: list[int] | None) -> Features:
    if order is None:
        return X
    return X[:, order].sorted_indices() if sp.issparse(X) else X.take(order, axis=1)
