"""The estimator's weights, and the rule that sets their strengths. See docs/weights.md."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, choice, count
from .._checks.labels import UNKNOWN
from . import graphs
from .neighbours import Neighbourhood

KERNELS = ("auto", "knn", "gaussian", "uniform")
# The three constants of the default, chosen on the development tasks of docs/accuracy.md.
SOURCE_STRENGTH = 0.2
TARGET_STRENGTH = 0.9
LONG_RANGE = 0.4
# Without source classes there is nothing to measure, and both sides get a mild pull.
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


@dataclass(frozen=True)
class Penalty:
    """The scaled weights of both sides, and the strengths that they were scaled to."""

    R: Any
    S: Any
    reg_src: float
    reg_tgt: float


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


def source_strength(source: Neighbourhood, scatter: float) -> float:
    """Large, scattered classes take more weight to gather; incoherent ones are not forced."""
    size = _class_size(source.codes)
    if size is None:
        return UNLABELLED_STRENGTH * _small_side(len(source))
    need = min(max((scatter / FULL_SCATTER) ** 2, LEAST_SHARE), 1)
    return SOURCE_STRENGTH * math.sqrt(size) * need * _cohesion(source)


def _cohesion(source: Neighbourhood) -> float:
    """The mean cosine to a sample's last neighbour, over that to its first.

    It is low where a class is a set of distinct objects, each with a few close views.
    """
    _, squares = source.search(min(_class_neighbours(source.codes), len(source) - 1))
    cosines = np.ma.masked_invalid(1 - squares / 2)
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


def check_kernel(kernel: Any) -> None:
    if not callable(kernel):
        choice(kernel, "kernel", KERNELS)


def kernel_weights(
    kernel: Any, samples: Neighbourhood, near: int, row_sum: float, *, target: bool
) -> Any:
    if row_sum == 0:
        return sp.csr_matrix((len(samples),) * 2)
    if callable(kernel):
        weights = graphs.custom_graph(kernel, samples.X, samples.codes)
    elif kernel == "gaussian":
        weights = graphs.gaussian_graph(samples.X, samples.codes)
    elif kernel == "uniform":
        weights = graphs.uniform_graph(samples.codes)
    else:
        long_range = LONG_RANGE if kernel == "auto" and target else 0
        weights = graphs.neighbour_graph(samples, near, long_range)
    return graphs.scaled(weights, row_sum)
