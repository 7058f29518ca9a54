"""Find the shift between two unlabelled domains, whose clusters' proportions may differ."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from .._geometry.distances import evenly_spaced
from .._geometry.neighbours import nearest_k, nearest_others
from .._mapping.barycentres import class_means
from .._types import Array

# The rounds of closest pairs that refine a shift.
ROUNDS = 6
# A point is matched if the other domain is within this many squared spacings. At 1 its loss would
# be 0, and would hide the other side's.
NEAR = 1.1
# Shifts are tried between this many groups of each domain, on this many of its points.
GROUPS, TRIED_ON = 6, 200


def best_shift(sources: Array, targets: Array) -> Array:
    """Return the shift of the sources that leaves most points near one of the other domain.

    The starts are no shift, the difference of the means, and the best of those that take a group of
    sources onto a group of targets. Only the last holds if a far domain has other proportions.
    """
    means = targets.mean(axis=0) - sources.mean(axis=0)
    if min(len(sources), len(targets)) < 3:
        return means
    some_sources, some_targets = evenly_spaced(sources, TRIED_ON), evenly_spaced(targets, TRIED_ON)
    between_groups = _centres(some_targets)[:, None] - _centres(some_sources)
    rough_misfit = partial(
        _misfit, some_sources, some_targets, _spacing(some_sources, some_targets)
    )
    starts = 0 * means, means, min(between_groups.reshape(-1, len(means)), key=rough_misfit)
    misfit = partial(_misfit, sources, targets, _spacing(sources, targets))
    return min((_refined(sources, targets, start) for start in starts), key=misfit)


def _centres(points: Array) -> Array:
    groups = fcluster(ward(points), GROUPS, "maxclust") - 1
    return class_means(points, groups, groups.max() + 1)


def _spacing(sources: Array, targets: Array) -> float:
    """The median squared distance to the second neighbour."""
    seconds = [nearest_others(points, 2)[1][:, 1] for points in (sources, targets)]
    return float(np.median(np.concatenate(seconds))) or 1.0


def _misfit(sources: Array, targets: Array, spacing: float, shift: Array) -> float:
    """Multiply both sides' losses, as one may be matched in full while the other is not.

    A loss is logarithmic, so that it hardly matters how far off a cluster without a partner is.
    """
    moved = sources + shift
    forward, back = nearest_k(moved, targets, 1)[1], nearest_k(targets, moved, 1)[1]
    first, second = (np.log(np.maximum(own / spacing, NEAR)).mean() for own in (forward, back))
    return float(first * second)


def _refined(sources: Array, targets: Array, shift: Array) -> Array:
    """Pair each point with its nearest in the other domain, and follow the closer half."""
    for _ in range(ROUNDS):
        moved = sources + shift
        forward, back = nearest_k(moved, targets, 1), nearest_k(targets, moved, 1)
        steps = np.r_[targets[forward[0][:, 0]] - sources, targets - sources[back[0][:, 0]]]
        squares = np.r_[forward[1], back[1]][:, 0]
        shift = steps[squares <= np.median(squares)].mean(axis=0)
    return shift
