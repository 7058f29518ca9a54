"""Weigh the cost models by their log-loss on held-out sources, which also calibrates them."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from .._checks.arrays import Array
from .costs import mean_margin

# A Gaussian prior on the weights, in units of each model's mean margin. It draws them toward
# each other, and weakly toward 1, which keeps them finite if no held-out source is wrong.
EVENNESS, RIDGE = 1.0, 0.05
# Every model keeps this much weight, so that their sum always tells the classes apart.
LEAST_WEIGHT = 1e-3


def model_weights(scores: Array, codes: Array, masses: Array) -> Array:
    """The weights under which the scores add up to log-likelihoods; all classes count alike."""
    units = np.array([mean_margin(own) for own in scores])
    # Sums over a few classes are several times as fast along the outer axis.
    scores = np.divide(scores.swapaxes(1, 2), units[:, None, None], order="C")
    scores -= scores.mean(axis=1, keepdims=True)
    sizes, true = np.bincount(codes), (codes, np.arange(len(codes)))
    counts = masses / np.bincount(codes, masses)[codes] * sizes.mean() * (sizes[codes] > 1)

    def loss(weights: Array) -> tuple[float, Array]:
        logs = log_softmax(np.tensordot(weights, scores, 1), axis=0)
        errors, uneven = np.exp(logs), weights - weights.mean()
        errors[true] -= 1
        value = (
            EVENNESS * uneven @ uneven + RIDGE * np.sum((weights - 1) ** 2) - counts @ logs[true]
        )
        slope = np.tensordot(scores, errors * counts, 2)
        return value, slope + 2 * EVENNESS * uneven + 2 * RIDGE * (weights - 1)

    bounds = [(LEAST_WEIGHT, None)] * len(scores)
    return minimize(loss, np.ones(len(scores)), jac=True, bounds=bounds, tol=1e-10).x / units
