"""What data frames and ``AnnData`` objects call their rows and columns."""

from __future__ import annotations

import re
from typing import Any

from .._types import Array

# What pandas, polars, Arrow and R call a column of row names that had no name.
SAVED_INDEX = re.compile(r"|Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1")
# A message lists at most this many names.
LISTED = 5


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "__dask_graph__")


def row_names(X: Any, axis: int = 0) -> Array | None:
    """Of pandas' objects and ``AnnData``. The columns of costs name the targets' rows."""
    if is_pandas(X) and axis < X.ndim:
        return X.axes[axis].to_numpy(copy=True)
    return X.obs_names.to_numpy(copy=True) if hasattr(X, "obs_names") and not axis else None


def column_names(X: Any) -> list[Any] | None:
    held = (getattr(X, name, None) for name in ("column_names", "columns", "var_names"))
    return next((list(names) for names in held if names is not None), None)


def refuse_row_numbers(X: Any, name: str) -> None:
    """Refuse the column that a data frame's index becomes in a file, or by ``reset_index``."""
    for position, column in enumerate(column_names(X) or ()):
        is_index = isinstance(column, str) and bool(SAVED_INDEX.fullmatch(column))
        if column in ("index", "level_0") and is_pandas(X):  # unless it is a true feature
            values = X.iloc[:, position]
            is_index = values.dtype.kind in "iu" and values.is_unique
        if is_index:
            raise ValueError(
                f"{name} has the column {column!r}, which holds the row names of a saved data "
                "frame. Drop it, or read the file with index_col=0. If it is a feature, rename it."
            )


def is_numbering(names: Any) -> bool:
    """Whether the names are just 0, 1, 2, ..., which pandas and AnnData give where none exist."""
    return all(str(name) == str(k) for k, name in enumerate(names))


def place(given: Any, faults: Any, first_row: int = 0) -> str:
    """Say where the first of the `faults` is, under the names that `given` has for its axes."""
    index = [int(axis[0]) for axis in faults.nonzero()]
    if faults.ndim > 2:
        return f"first in problem {index[0]}, row {index[1]}, column {index[2]}"
    text, rows = f"first in row {first_row + index[0]}", row_names(given)
    if rows is not None and not is_numbering(rows):
        text += f" ({rows.tolist()[index[0]]!r})"
    if faults.ndim == 2:
        columns = column_names(given)
        text += f", column {columns[index[1]] if columns else index[1]!r}"
    return text
