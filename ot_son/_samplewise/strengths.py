"""The automatic strengths. docs/weights.md states the rule, and why it cannot collapse."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array
from .._checks.domains import Domains
from .._geometry.distances import squared_norms
from .._geometry.graphs import mean_penalty

# In units of the spacing, over the number of classes. It fuses a class of scattered samples, and
# leaves a densely sampled one its shape.
SOURCE_STRENGTH = 3.0
# In units of the deviation of the costs' class means, which is all that fused classes feel.
TARGET_STRENGTH = 0.6
# Below about this spacing the samples trace their classes, and smoothing would merge close ones.
DENSE_SPACING = 0.1
# Of both sides if there are no classes, in units of the spacing.
LABEL_FREE_STRENGTH = 0.15
# The most that a tilt of the product plan may pay in penalty, as a share of what it saves.
BUDGET = 0.75
# If nearly all the mass is of one class, fusing that class would itself be a collapse.
DOMINANT_SHARE = 0.97


def automatic_strengths(
    domains: Domains, C: Array, spacing: float, weights: list[Any], given: list[float | None]
) -> list[float]:
    """Fill in the strengths that are not `given`, for `weights` with a mean row sum of 1.

    `C` is the costs' interaction, and `spacing` the mean squared difference between its rows
    at neighbouring sources.
    """
    a, b = (side.masses / side.masses.sum() for side in (domains.source, domains.target))
    groups = np.unique(domains.source.codes, return_inverse=True)[1]  # the unlabelled are one
    tilt, saving = _tilt(C, a, b, groups)
    shares = np.bincount(groups, a)
    if shares.max() < DOMINANT_SHARE and saving > np.finfo(C.dtype).eps:
        smoothing = min(TARGET_STRENGTH * saving**0.5, (spacing / DENSE_SPACING) ** 2)
        wanted = SOURCE_STRENGTH * spacing / len(shares), smoothing
    else:
        groups = np.arange(len(a))
        tilt, saving = _tilt(C, a, b, groups)
        wanted = (LABEL_FREE_STRENGTH * spacing,) * 2

    # The plan's change is -a[i] * b[j] * tilt[groups[i], j]. Its columns are as far apart as
    # those of a matrix with a row for each group.
    tilt *= len(b) * b
    rows = tilt[groups] * (len(a) * a[:, None]).astype(C.dtype)
    columns = tilt.T * np.sqrt(len(a) * len(tilt) * np.bincount(groups, a**2))
    prices = mean_penalty(weights[0], rows), mean_penalty(weights[1], columns)

    strengths = [strength or 0.0 for strength in given]
    for side in (0, 1):
        if given[side] is None:
            left = max(BUDGET * saving - np.dot(strengths, prices), 0) / given[side:].count(None)
            affordable = left / prices[side] if prices[side] else np.inf
            strengths[side] = float(min(wanted[side], affordable))
    return strengths


def _tilt(C: Array, a: Array, b: Array, groups: Array) -> tuple[Array, float]:
    """Each group's mean costs, doubly centred under the masses, and their mean square."""
    shares = np.bincount(groups, a)
    weights = (a / shares[groups]).astype(C.dtype)
    tilt = sp.csr_matrix((weights, (groups, np.arange(len(a))))) @ C
    tilt -= shares @ tilt
    tilt -= (tilt @ b)[:, None]
    return tilt, float(shares @ squared_norms(tilt * np.sqrt(b)))
