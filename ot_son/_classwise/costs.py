"""What each class costs any target: the learnt arrays, and the formula that reads them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._geometry.distances import SquaredDistances, lifted, slices
from .._geometry.neighbours import chunks
from .._machine.threads import threaded_map
from .._types import Array, Features
from .class_mix import unit_rows
from .classifier import classifier_scores
from .correction import Correction

# Targets that a thread scores at a time: their block of the kernel stays in the cache.
BLOCK_ROWS = 512


def mean_margin(scores: Array) -> float:
    """The mean lead of each row's best class over its second, or 1 if there is none."""
    if scores.shape[1] < 2 or not len(scores):
        return 1.0
    second, best = np.partition(scores, -2, axis=1)[:, -2:].T
    margin = float(np.mean(best - second))
    return margin if margin > 1e-9 else 1.0


def distance_scores(to_means: Array, to_sources: Array, codes: Array) -> Array:
    """Of shape (2, samples, classes), from squared distances with a column for each sample.

    A class scores by its mean and by its nearest source. The sources' `codes` ascend.
    """
    starts = np.flatnonzero(np.diff(codes)) + 1
    nearest = np.array([members.min(axis=0) for members in np.split(to_sources, starts)])
    return -np.array([to_means.T, np.sqrt(np.maximum(nearest.T, 1e-12))], float)


@dataclass(frozen=True)
class ClassCosts:
    """The log-likelihood of a class is a weighted sum of the two `distance_scores`, a kernel
    expansion on the landmarks, the user's classifier and a prior. Labelled targets correct it."""

    centre: Array  # of the sphere
    height: float
    whitening: Array
    means: Array  # of the whitened classes
    landmarks: Array  # embedded samples: sources in the order of their classes, then targets
    landmark_rows: Array  # among the sampled sources, followed by the sampled targets
    codes: Array  # of the sources among the landmarks
    gamma: float  # of the Gaussian kernel
    coefficients: Array
    weights: Array  # of the two distance scores, and of any classifier
    classifier: Any  # the user's, fitted, or None
    classifier_shares: Any
    log_prior: Array
    unit: float  # the log-odds of a cost of 1
    correction: Correction | None

    def whitened(self, Z: Array) -> Array:
        whitened = np.empty((len(Z), len(self.whitening)))

        def whiten(rows: slice) -> None:
            whitened[rows] = self._whitened(Z[rows])

        threaded_map(whiten, chunks(len(Z)))
        return whitened

    def _whitened(self, Z: Array) -> Array:
        return unit_rows(self._on_sphere(Z) @ self.whitening)

    def _on_sphere(self, Z: Array) -> Array:
        return lifted(Z - self.centre, self.height)

    def uncorrected(self, Z: Array, X: Features, rows: Array) -> Array:
        """The log-odds that the source alone gives those targets, with a row for each."""
        return -self.unit * replace(self, correction=None)(Z, X, rows).T

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        U = self._on_sphere(self.landmarks)
        return U, unit_rows(U[: len(self.codes)] @ self.whitening)

    def __call__(self, Z: Array, X: Features, rows: Array, dtype: type = np.float64) -> Array:
        """The costs of the targets `Z`, which are those `rows` of X, with a row for each class.

        A target's likeliest class costs 0. Many targets are priced twice as fast in float32.
        """
        exponents = SquaredDistances(self._points[0], -self.gamma, dtype)
        to_means = SquaredDistances(self.means)
        to_sources = SquaredDistances(self._points[1], 1, dtype)
        coefficients: Array = self.coefficients.T.astype(dtype)
        logs = np.empty((len(self.means), len(Z)))

        def score(part: slice) -> None:
            U = self._on_sphere(Z[part])
            W, kernel = unit_rows(U @ self.whitening), exponents(U)
            scores = distance_scores(to_means(W), to_sources(W), self.codes)
            logs[:, part] = coefficients @ np.exp(kernel, out=kernel)
            logs[:, part] += np.tensordot(self.weights[:2], scores, 1).T

        threaded_map(score, chunks(len(Z), BLOCK_ROWS))
        if self.classifier is not None:
            for part in slices(len(Z), len(logs) + X.size // X.shape[0]):
                scores = classifier_scores(self.classifier, X[rows[part]], self.classifier_shares)
                logs[:, part] += self.weights[2] * scores.T
        logs += self.log_prior[:, None]
        if correction := self.correction:

            def correct(part: slice) -> None:
                logs[:, part] = correction(self._whitened(Z[part]), logs[:, part].T, dtype).T

            threaded_map(correct, chunks(len(Z), BLOCK_ROWS))
        costs = np.subtract(logs.max(axis=0), logs, out=logs)
        costs /= self.unit
        return costs
