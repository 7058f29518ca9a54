"""The estimator's weights, and the rule that sets their strengths. See docs/weights.md."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np

from ._arrays import Array, choice, weight_matrix
from ._labels import UNKNOWN, differ
from .weights import gaussian_weights, knn_weights, uniform_weights

KERNELS = ("auto", "knn", "gaussian", "uniform")
# The three constants of the default, chosen on the development tasks of docs/accuracy.md.
SOURCE_STRENGTH = 0.12
TARGET_STRENGTH = 0.8
LONG_RANGE = 0.45
# Without source classes there is nothing to measure, and both sides get a mild pull.
UNLABELLED_STRENGTH = 0.3


def source_strength(codes: Array) -> float:
    """Larger classes have longer neighbour graphs, and take more weight to hold together."""
    known = codes[codes != UNKNOWN]
    classes = len(np.unique(known))
    if classes < 2:
        return UNLABELLED_STRENGTH * _others(len(codes))
    return SOURCE_STRENGTH * math.sqrt(len(known) / classes)


def target_strength(class_gap: float | None, size: int) -> float:
    """Smooth the target in proportion to the contrast between classes that must survive."""
    strength = UNLABELLED_STRENGTH if class_gap is None else TARGET_STRENGTH * class_gap
    return strength * _others(size)


def _others(size: int) -> float:
    """A row's weight falls on the other samples only, which matters for a handful of them."""
    return 1 - 1 / size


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
