"""Notice values such as -999 or 1e36, which stand for missing data and would swamp the rest."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Features, dense
from .preparation import spaced_rows

# A value is wild this many scales from its column's median. Of the benchmark families, only the
# gas sensors and one image have any.
WILD = 40
# A column's scale is this quantile of its distances from the median.
QUANTILE = 0.9
# A message lists at most this many rows.
LISTED = 10


def wild_rows(domains: list[Features], masses: list[Array]) -> list[Array]:
    """In each domain, the rows that have mass and a wild value. The domains share the scales."""
    samples = [X[spaced_rows(own)] for X, own in zip(domains, masses, strict=True)]
    centres, scales = zip(*map(_centre_and_scale, samples), strict=True)
    scale, reach = np.max(scales, axis=0), np.full(domains[0].shape[1], np.inf)
    if scale.any():  # a pixel or a word that is nearly always blank says little of its own scale
        least = np.where(scale > 0, np.median(scale[scale > 0]), scale.max())
        reach = WILD * np.maximum(scale, least)
    found = (_beyond(X, mid - reach, mid + reach) for X, mid in zip(domains, centres, strict=True))
    return [rows[own[rows] > 0] for rows, own in zip(found, masses, strict=True)]


def _centre_and_scale(X: Features) -> tuple[Array, Array]:
    centre, scale = np.zeros((2, X.shape[1]))
    varying = np.ravel((X != 0).sum(axis=0)) > (1 - QUANTILE) * X.shape[0]
    if not varying.any():
        return centre, scale
    # A vectorised sort of contiguous columns is several times as fast as np.quantile.
    columns = np.sort(np.ascontiguousarray(dense(X[:, varying]).T))
    centre[varying] = columns[:, (X.shape[0] - 1) // 2]
    distances = np.sort(abs(columns - centre[varying, None]))
    scale[varying] = distances[:, int(QUANTILE * (X.shape[0] - 1))]
    return centre, scale


def _beyond(X: Features, low: Array, high: Array) -> Array:
    if not sp.issparse(X):
        return np.flatnonzero(((low > X) | (high < X)).any(axis=1))
    places = np.flatnonzero((X.data < low[X.indices]) | (X.data > high[X.indices]))
    return np.unique(np.searchsorted(X.indptr, places, side="right") - 1)


def wild_message(name: str, rows: Array) -> str:
    more = f" and {len(rows) - LISTED} more" if len(rows) > LISTED else ""
    return (
        f"{name} has values far beyond the rest of their columns, in rows "
        f"{rows[:LISTED].tolist()}{more}. If they stand for missing data, fill them, or give "
        "those rows a weight of 0."
    )
