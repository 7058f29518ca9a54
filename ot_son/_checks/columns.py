"""Match the columns of data frames by name."""

from __future__ import annotations

import warnings
from typing import Any, TypeAlias

from .arrays import Features, features

Names: TypeAlias = list[Any] | None


def column_names(X: Any) -> Names:
    return list(X.columns) if hasattr(X, "columns") else None


def in_order(given: Any, name: str, wanted: Names) -> Features:
    """The checked features of `given`, with its columns in the order `wanted` if it has those."""
    X, found = features(given, name), column_names(given)
    if found is None or wanted is None or found == wanted or len(found) != len(wanted):
        return X
    places = {column: place for place, column in enumerate(found)}
    if len(places) == len(found) and set(places) == set(wanted):
        return X.take([places[column] for column in wanted], axis=1)
    strange = [column for column in found if column not in set(wanted)][:3]
    warnings.warn(
        f"{name} has other column names than the source, such as {strange or found[:3]}; "
        "the columns are matched by position",
        UserWarning,
        stacklevel=2,
    )
    return X
