"""The classes of a fit and their shares, checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Array, choice, finite_array
from .domains import Domains
from .labels import HOW_TO_MARK, UNKNOWN, codes_of

# A share that is written with two decimals is off by up to this much, and their sum by up to that.
ROUNDING, MOST_SLACK = 0.00501, 0.05


def source_shares(domains: Domains, reject: bool) -> Array:
    source, count = domains.source, len(domains.classes)
    if not count:
        raise ValueError(
            "ys must hold class labels, but is missing or continuous. Use SONTransport to adapt "
            "without labels or for regression."
        )
    if domains.target_only and not reject:
        raise ValueError(
            f"yt has a class that ys lacks: {domains.target_only[0]!r}. {HOW_TO_MARK} If it is "
            "a true class, pass reject=True to leave its samples unassigned."
        )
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
    if _is_labelled(given, classes):
        given = _by_label(list(given.items()), classes)
    shares = finite_array(given, "proportions", 1, signed=False)
    slack = min(ROUNDING * len(shares), MOST_SLACK)
    if len(shares) != len(classes) or abs(shares.sum() - 1) > slack:
        raise ValueError(
            f"proportions must hold {len(classes)} shares that sum to 1, got {len(shares)} that "
            f"sum to {shares.sum():g}"
        )
    return shares / shares.sum()


def _is_labelled(given: Any, classes: list[Any]) -> bool:
    """A dict or a pandas series, unless the series has a default index that names no classes."""
    if not hasattr(given, "factorize") or not hasattr(given, "items"):
        return isinstance(given, Mapping)
    unnamed = type(given.index).__name__ == "RangeIndex" and given.index.name is None
    return not unnamed or UNKNOWN not in codes_of(list(given.index), classes)


def _by_label(items: list[tuple[Any, Any]], classes: list[Any]) -> Array:
    # A frame's ``value_counts`` puts each label in a tuple.
    names = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key, _ in items]
    given = finite_array([share for _, share in items], "proportions", 1, signed=False)
    shares = np.zeros(len(classes))
    for name, code, share in zip(names, codes_of(names, classes), given, strict=True):
        if code != UNKNOWN:
            shares[code] += share
        elif share:
            raise ValueError(f"proportions names {name!r}, which is no class of ys")
    return shares
