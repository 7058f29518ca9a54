"""The rule that sets `SONTransport`'s strengths. See docs/weights.md."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks.arrays import Array, choice, count
from .._checks.labels import UNKNOWN
from .._geometry.distances import LIFT
from .._geometry.neighbours import Neighbourhood

# The constants of the default; docs/accuracy.md names the tasks that they were chosen on.
SOURCE_STRENGTH = 0.3
TARGET_STRENGTH = 0.9
LONG_RANGE = 0.4
# On a target whose classes are predicted, the weight between neighbours, between distant
# samples of one class (if the prediction is fully trusted), and between any distant samples.
# The last blurs the classes a little, which keeps an absent class from landing on another.
NEAR, TRUSTED_NEAR, TRUSTED_FAR, ANY_FAR = 0.8, 1.4, 0.8, 0.2
# It grows by this much for each unit of confusion beyond this level.
FAR_GROWTH, HIGH_CONFUSION = 1.0, 0.5
# A prediction with which transport disagrees on this share of the mass is not trusted.
DISTRUST = 0.5
# The penalty flattens the classes. It is used in full only if exact transport sends
# FULL_CONFUSION of the mass to the wrong class. A source whose squared distances to the nearest
# neighbour are below FULL_BLUR of typical ones shows its shape well, and is smoothed less.
FULL_CONFUSION, FULL_BLUR = 0.3, 0.15
LEAST_NEED = 0.002
# Without source classes, both sides get at most a mild pull.
UNLABELLED_STRENGTH = 0.3
# Neighbours where the class size is unknown; 5 to 12 did about as well.
NEIGHBOURS = 8
# Within a class, memory grows with the count and accuracy does not.
MOST_NEIGHBOURS = 12
# Raw pixels and SURF scatter at least this much. Tighter classes, as learnt features give,
# would collapse to points under the full strength.
FULL_SCATTER = 0.6
# Neither tight nor incoherent classes cut the strength to less than this share.
LEAST_SHARE = 0.25


def _class_size(codes: Array) -> float | None:
    known = codes[codes != UNKNOWN]
    classes = len(np.unique(known))
    return len(known) / classes if classes > 1 else None


def neighbour_counts(given: Any, source_codes: Array) -> tuple[int, int]:
    """The neighbours of a source, and of a target."""
    if not isinstance(given, str):
        return (count(given, "n_neighbors"),) * 2
    choice(given, "n_neighbors", ("auto",))
    return _class_neighbours(source_codes), NEIGHBOURS


def _class_neighbours(codes: Array) -> int:
    size = _class_size(codes)
    return NEIGHBOURS if size is None else min(max(round(math.sqrt(size)), 2), MOST_NEIGHBOURS)


def need(confusion: float) -> float:
    return min(max((confusion / FULL_CONFUSION) ** 3, LEAST_NEED), 1)


def blur(source: Neighbourhood) -> float:
    nearest = _source_squares(source).min(axis=1, initial=np.inf)
    if not (found := np.isfinite(nearest)).any():
        return 1.0
    # Two samples at the median radius and at a right angle are this far apart, squared.
    typical = 2 / (1 + LIFT / source.X.shape[1])
    return min(nearest[found].mean() / typical / FULL_BLUR, 1)


def target_mix(confusion: float, disagreement: float) -> tuple[float, float, float]:
    """The weights of near edges, of distant ones within classes, and of any distant ones."""
    trust = max(1 - disagreement / DISTRUST, 0)
    far = ANY_FAR + FAR_GROWTH * max(confusion - HIGH_CONFUSION, 0)
    return NEAR + trust * TRUSTED_NEAR, trust * TRUSTED_FAR, far


def _source_squares(source: Neighbourhood) -> Array:
    near = min(_class_neighbours(source.codes), len(source) - 1)
    return source.search(near)[1] if near else np.zeros((1, 0))


def source_strength(source: Neighbourhood, scatter: float) -> float:
    """Large, scattered classes take more weight to gather; incoherent ones are not forced."""
    size = _class_size(source.codes)
    if size is None:
        return UNLABELLED_STRENGTH * _small_side(len(source))
    loose = min(max((scatter / FULL_SCATTER) ** 2, LEAST_SHARE), 1)
    return SOURCE_STRENGTH * math.sqrt(size) * loose * _cohesion(source)


def _cohesion(source: Neighbourhood) -> float:
    """The mean cosine to a sample's last neighbour, over that to its first.

    It is low where a class is a set of distinct objects, each with a few close views.
    """
    cosines = np.ma.masked_invalid(1 - _source_squares(source) / 2)
    if not cosines.count() or (first := cosines.max(axis=1).mean()) <= 0:
        return LEAST_SHARE
    return max(float(cosines.min(axis=1).mean() / first), LEAST_SHARE)


def target_strength(class_gap: float | None, size: int) -> float:
    """Smooth the target in proportion to the contrast between classes that must survive."""
    strength = UNLABELLED_STRENGTH if class_gap is None else TARGET_STRENGTH * min(class_gap, 1)
    return strength * _small_side(size)


def _small_side(size: int) -> float:
    """Among a handful of samples, neighbours must cross classes, so their pull is halved."""
    return 1 - min(NEIGHBOURS, size) / (2 * size)
