"""The classes of a fit and their shares, checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks.arrays import Array, choice, finite_array
from .._checks.domains import Domains
from .._checks.labels import UNKNOWN

# Shares that are written with a few digits miss 1 by about this much.
SUM_SLACK = 1e-3


def source_shares(domains: Domains, reject: bool) -> Array:
    source, count = domains.source, len(domains.classes)
    if not count:
        raise ValueError(
            "ys must hold class labels, but is missing or continuous. Use SONTransport to adapt "
            "without labels or for regression."
        )
    if not reject and domains.target.codes.max() >= count:
        raise ValueError("yt has a class that ys lacks; pass reject=True to leave it unassigned")
    known = source.codes != UNKNOWN
    shares = np.bincount(source.codes[known], source.masses[known], count)
    if not shares.all():
        raise ValueError(
            f"source_weight leaves no mass to class {domains.classes[shares.argmin()]!r}"
        )
    return shares / shares.sum()


def fixed_shares(given: Any, classes: list[Any], source: Array) -> Array | None:
    """The shares that `proportions` asks for, or None if they are to be estimated."""
    if isinstance(given, str):
        return source if choice(given, "proportions", ("estimate", "source")) == "source" else None
    if hasattr(given, "to_dict"):  # a pandas series, as ``value_counts`` gives
        given = given.to_dict() if set(given.index) <= set(classes) else given
    if isinstance(given, Mapping):
        if strange := [name for name in given if name not in classes]:
            raise ValueError(f"proportions names {strange[0]!r}, which is no class of ys")
        given = [given.get(name, 0) for name in classes]
    shares = finite_array(given, "proportions", 1, signed=False)
    if len(shares) != len(classes) or abs(shares.sum() - 1) > SUM_SLACK:
        raise ValueError(
            f"proportions must hold {len(classes)} shares that sum to 1, got {len(shares)} that "
            f"sum to {shares.sum():g}"
        )
    return shares / shares.sum()
