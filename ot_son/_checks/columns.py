"""Match the columns of data frames and AnnData objects by name."""

from __future__ import annotations

from collections import Counter
from typing import Any, TypeAlias

import scipy.sparse as sp

from .arrays import Features, features
from .labels import folded
from .warning import warn

Names: TypeAlias = list[Any] | None
# A message lists at most this many names.
LISTED = 5


def column_names(X: Any) -> Names:
    held = (getattr(X, name, None) for name in ("column_names", "columns", "var_names"))
    return next((list(names) for names in held if names is not None), None)


def _respelt(found: list[Any], wanted: list[Any]) -> list[Any]:
    """A name takes the spelling of the only one that it equals but for case and outer spaces."""
    own, theirs = Counter(found) - Counter(wanted), Counter(wanted) - Counter(found)
    counts = [Counter(map(folded, names.elements())) for names in (own, theirs)]
    spelling = {folded(k): k for k in theirs if counts[0][folded(k)] == counts[1][folded(k)] == 1}
    return [spelling.get(folded(name), name) if name in own else name for name in found]


def _numbered(names: list[Any]) -> list[tuple[Any, int]]:
    """Each name with the number of times that it has come, which tells repeated ones apart."""
    seen: Counter[Any] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append((name, seen[name]))
    return numbered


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
    """None if the columns stay. Those that `wanted` lacks fill the remaining places in order."""
    if found is None or wanted is None or found == wanted or len(found) != len(wanted):
        return None
    found = _respelt(found, wanted)
    places = {key: place for place, key in enumerate(_numbered(found))}
    shared = [places.pop(key, None) for key in _numbered(wanted)]
    if places or len(set(found)) < len(found):
        warn(
            f"{name} has other column names than the source, or repeats some"
            f"{odd_names(found, wanted)}. Those are matched by position, and the rest by name."
        )
    spare = iter(places.values())
    return [next(spare) if place is None else place for place in shared]


def reordered(X: Features, order: list[int] | None) -> Features:
    if order is None:
        return X
    return X[:, order].sorted_indices() if sp.issparse(X) else X.take(order, axis=1)
