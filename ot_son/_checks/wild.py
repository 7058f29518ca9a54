"""Notice values such as -999 or 1e36, which stand for missing data and would swamp the rest."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .._geometry.lookup import fingerprints
from .arrays import Array, Features, dense
from .preparation import spaced_rows

# A value is wild this many scales from its column's median. Of the benchmark families, only the
# gas sensors and one image have any.
WILD = 40
# A column's scale is this quantile of the distances of its distinct values from their median. A
# fill value thus counts once, however many cells it fills.
QUANTILE = 0.9
# A message lists at most this many rows.
LISTED = 10
# The customary codes for a missing value.
NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999)


def wild_cells(domains: list[Features], masses: list[Array]) -> list[sp.coo_matrix]:
    """Return each domain's wild values, in rows with mass. The domains share the scales."""
    samples = [X[spaced_rows(own)] for X, own in zip(domains, masses, strict=True)]
    centres, scales = zip(*map(_centre_and_scale, samples), strict=True)
    scale, reach = np.max(scales, axis=0), np.full(domains[0].shape[1], np.inf)
    if scale.any():  # a pixel or a word that is nearly always blank says little of its own scale
        least = np.where(scale > 0, np.median(scale[scale > 0]), scale.max())
        reach = WILD * np.maximum(scale, least)
    return [
        _beyond(X, np.maximum(centre - reach, _above_codes(X)), centre + reach, own)
        for X, centre, own in zip(domains, centres, masses, strict=True)
    ]


def _centre_and_scale(X: Features) -> tuple[Array, Array]:
    centre, scale = np.zeros((2, X.shape[1]))
    varying = np.ravel((X != 0).sum(axis=0)) > (1 - QUANTILE) * X.shape[0]
    if not varying.any():
        return centre, scale
    # A vectorised sort of contiguous columns is several times as fast as np.quantile.
    columns = np.sort(np.ascontiguousarray(dense(X[:, varying]).T))
    repeated = columns[:, 1:] == columns[:, :-1]
    columns[:, 1:][repeated] = np.inf
    columns.sort()
    each, last = np.arange(len(columns)), np.count_nonzero(~repeated, axis=1)
    centre[varying] = columns[each, last // 2]
    distances = np.sort(abs(columns - centre[varying, None]))
    scale[varying] = distances[each, np.maximum(QUANTILE * last, last > 0).astype(int)]
    return centre, scale


def _above_codes(X: Features) -> Array:
    """Return a lower bound for each column, which is 0 if its only negative value is a code."""
    lowest, bounds = np.ravel(dense(X.min(axis=0))), np.full(X.shape[1], -np.inf)
    for column in np.flatnonzero(_is_nines(lowest) & (lowest < 0)):
        values = dense(X[:, [column]])
        if (values > 0).any() and not (values[values < 0] > lowest[column]).any():
            bounds[column] = 0
    return bounds


def _is_nines(values: Array) -> Array:
    return np.isin(np.minimum(abs(values), 1e9).astype(np.float32), np.array(NINES, np.float32))


def _beyond(X: Features, low: Array, high: Array, masses: Array) -> sp.coo_matrix:
    if sp.issparse(X):
        places = np.flatnonzero((X.data < low[X.indices]) | (X.data > high[X.indices]))
        rows, columns = np.searchsorted(X.indptr, places, side="right") - 1, X.indices[places]
        values = X.data[places]
    else:
        rows, columns = np.divmod(np.flatnonzero((low > X) | (high < X)), X.shape[1])
        values = X[rows, columns]
    kept = masses[rows] > 0
    return sp.coo_matrix((values[kept], (rows[kept], columns[kept])), X.shape)


def has_fill_value(X: Features, wild: sp.coo_matrix) -> bool:
    """Whether a `wild` value is written in nines, or recurs in rows that are otherwise unequal.

    The values of a heavy tail do neither.
    """
    if not wild.nnz:
        return False
    rows, places = np.unique(wild.row, return_inverse=True)
    distinct = np.unique(fingerprints(X[rows]), return_inverse=True)[1]
    values = np.unique(np.c_[wild.data, distinct[places]], axis=0)[:, 0]
    return bool(_is_nines(values).any() or (np.diff(values) == 0).any())


def wild_message(name: str, rows: Array) -> str:
    more = f" and {len(rows) - LISTED} more" if len(rows) > LISTED else ""
    return (
        f"{name} has values far beyond the rest of their columns, in rows "
        f"{rows[:LISTED].tolist()}{more}. If they stand for missing data, fill them, or give "
        "those rows a weight of 0."
    )
