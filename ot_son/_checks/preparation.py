"""Notice domains that were preprocessed differently, which no fit can tell from a true shift."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import row_norms

from .arrays import Array, Features
from .warning import warn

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


def warn_if_prepared_differently(domains: list[Features], masses: list[Array]) -> None:
    """The last of the `domains` is the target."""
    *sources, target = map(Summary.of, domains, masses)
    for source in sources:
        if source and target and (_unlike(source, target) or _unlike(target, source)):
            warn(
                f"Xs and Xt look differently prepared: Xs has {source}, and Xt has {target}. "
                "Scale and transform both alike. A Pipeline passes Xt on untouched, unless it "
                'has transform_input=["Xt"].'
            )
            return
