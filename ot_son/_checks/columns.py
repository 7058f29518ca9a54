"""Match the columns of data frames and AnnData objects by name."""

from __future__ import annotations

from collections import Counter
from typing import Any, TypeAlias

import scipy.sparse as sp

from .arrays import LISTED, Features, column_names, features, is_numbering
from .labels import folded

Names: TypeAlias = list[Any] | None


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


def in_order(given: Any, name: str, wanted: Names) -> Features:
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
