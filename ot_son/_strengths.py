"""The estimator's weights, and the rule that sets their strengths. See docs/weights.md."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np

from ._arrays import Array, choice, count, weight_matrix
from ._geometry import directions, ranked_neighbours
from ._labels import UNKNOWN, differ
from .weights import gaussian_weights, knn_weights, uniform_weights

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


def source_strength(X: Array, codes: Array, scatter: float) -> float:
    """Large, scattered classes take more weight to gather; incoherent ones are not forced."""
    size = _class_size(codes)
    if size is None:
        return UNLABELLED_STRENGTH * _small_side(len(codes))
    need = min(max((scatter / FULL_SCATTER) ** 2, LEAST_SHARE), 1)
    return SOURCE_STRENGTH * math.sqrt(size) * need * _cohesion(X, codes)


def _cohesion(X: Array, codes: Array) -> float:
    """The mean cosine to a sample's last neighbour, over that to its first.

    It is low where a class is a set of distinct objects, each with a few close views.
    """
    near = min(_class_neighbours(codes), len(X) - 1)
    _, squares = ranked_neighbours(directions(X), codes, near)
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


def kernel_weights(kernel: Any, X: Array, codes: Array, n_neighbors: int, *, target: bool) -> Any:
    labels = np.where(codes == UNKNOWN, np.nan, codes)
    if callable(kernel):
        return _custom_weights(kernel, X, codes)
    if kernel == "gaussian":
        return gaussian_weights(X, labels)
    if kernel == "uniform":
        return uniform_weights(X, labels)
    long_range = LONG_RANGE if kernel == "auto" and target else 0
    return knn_weights(X, labels, n_neighbors=n_neighbors, long_range=long_range)


def _custom_weights(kernel: Any, X: Array, codes: Array) -> Any:
    arguments = [X.copy()]
    try:
        inspect.signature(kernel).bind(X)
    except TypeError:
        arguments *= 2
    except ValueError:  # a built-in without a signature
        pass
    weights = weight_matrix(kernel(*arguments), "kernel's result")
    if weights.shape[0] != len(X):
        raise ValueError(f"kernel returned shape {weights.shape} for {len(X)} samples")
    if isinstance(weights, np.ndarray):
        return weights * ~differ(codes, codes)
    edges = weights.tocoo()
    heads, tails = codes[edges.row], codes[edges.col]
    edges.data = edges.data * ((heads == tails) | (heads == UNKNOWN) | (tails == UNKNOWN))
    return edges.tocsr()
