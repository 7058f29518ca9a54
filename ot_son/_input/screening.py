"""Notice features that would spoil a fit: unlike preprocessing, outliers and fill values."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import row_norms

from .._machine.console import warn
from .._types import Array, Features
from .backends import dense

# The rows looked at, and the fewest non-zero values that say something of a domain.
ROWS, FEWEST_VALUES = 512, 30
# Another class mix leaves the domains' ranges of row norms overlapping. Ranges this many times
# apart come from other units. In the benchmark families they are at most 6 times apart.
APART = 10
# With another kind of values, this ratio of typical norms is enough: counts exceed their
# log1p by at least 1 / log(2).
LARGER = 1.4
# A centred domain's mean is at most this share of its typical row norm.
CENTRED = 0.2

# A value is an outlier this many scales from its column's median. Of the benchmark families,
# only the gas sensors and one image have any.
OUTLYING = 40
# A column's scale is this quantile of the distances of its distinct values from their median. A
# fill value thus counts once, however many cells it fills.
QUANTILE = 0.9
# A message lists at most this many rows.
LISTED_ROWS = 10
# The customary codes for a missing value: nines, and the ends of 16-bit integers.
FILL_VALUES = (
    99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999, 32767, 32768, 65535,
)  # fmt: skip


@dataclass(frozen=True)
class Summary:
    norms: Array  # the first decile, the median and the last decile of the non-zero rows
    whole: bool
    sign: str

    @classmethod
    def of(cls, X: Features, masses: Array) -> Summary | None:
        X = X[spaced_rows(masses)]
        entries = X.data if sp.issparse(X) else X
        if len(values := entries[entries != 0]) < FEWEST_VALUES:
            return None
        unit = np.abs(values).max()
        X = X / unit  # or the squares could leave the range
        lengths = row_norms(X)
        norms = unit * np.quantile(lengths[lengths > 0], (0.1, 0.5, 0.9))
        mean = unit * np.linalg.norm(X.mean(axis=0))
        whole = bool(np.all(values == np.round(values)))
        if values.min() > 0:
            return cls(norms, whole, "non-negative")
        return cls(norms, whole, "centred" if mean <= CENTRED * norms[1] else "signed")

    def __str__(self) -> str:
        kind = "whole" if self.whole else "real"
        return f"{self.sign} {kind} numbers in rows of norm about {self.norms[1]:.3g}"


def _unlike(small: Summary, large: Summary) -> bool:
    scaled_and_raw = {small.sign, large.sign} == {"centred", "non-negative"}
    other_kind = scaled_and_raw or small.whole != large.whole
    return bool(
        large.norms[0] / APART > small.norms[2]
        or (other_kind and large.norms[1] / LARGER > small.norms[1])
    )


def spaced_rows(masses: Array) -> Array:
    """At most ROWS of the rows that have mass."""
    rows = np.flatnonzero(masses)
    return rows[:: math.ceil(len(rows) / ROWS) or 1]


def warn_if_prepared_differently(
    domains: list[Features], masses: list[Array], Xs: str, Xt: str
) -> None:
    """The last of the `domains` is the target. `Xs` and `Xt` are the arguments' names."""
    *sources, target = map(Summary.of, domains, masses)
    for source in sources:
        if source and target and (_unlike(source, target) or _unlike(target, source)):
            warn(
                f"{Xs} and {Xt} look differently prepared: {Xs} has {source}, and {Xt} has "
                f"{target}. Scale and transform both alike. A Pipeline passes Xt on untouched, "
                'unless it has transform_input=["Xt"].'
            )
            return


def outlying_cells(domains: list[Features], masses: list[Array]) -> list[sp.coo_matrix]:
    """Return each domain's outliers, in rows with mass. The domains share the scales."""
    samples = [X[spaced_rows(own)] for X, own in zip(domains, masses, strict=True)]
    centres, scales = zip(*map(_centre_and_scale, samples), strict=True)
    scale, reach = np.max(scales, axis=0), np.full(domains[0].shape[1], np.inf)
    if scale.any():  # a pixel or a word that is nearly always blank says little of its own scale
        least = np.where(scale > 0, np.median(scale[scale > 0]), scale.max())
        reach = OUTLYING * np.maximum(scale, least)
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
    for column in np.flatnonzero(_is_fill(lowest) & (lowest < 0)):
        values = dense(X[:, [column]])
        if (values > 0).any() and not (values[values < 0] > lowest[column]).any():
            bounds[column] = 0
    return bounds


def _is_fill(values: Array) -> Array:
    return np.isin(
        np.minimum(abs(values), 1e9).astype(np.float32), np.array(FILL_VALUES, np.float32)
    )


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


def has_fill_value(outliers: sp.coo_matrix) -> bool:
    """Whether one of the `outliers` is a customary code, as the values of a heavy tail are not."""
    return bool(_is_fill(outliers.data).any())


def outlier_message(name: str, rows: Array) -> str:
    more = f" and {len(rows) - LISTED_ROWS} more" if len(rows) > LISTED_ROWS else ""
    return (
        f"{name} has values far beyond the rest of their columns, in rows "
        f"{rows[:LISTED_ROWS].tolist()}{more}. If they stand for missing data, fill them, or give "
        "those rows a weight of 0."
    )
