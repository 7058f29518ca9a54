"""Correct the classes' probabilities by labelled targets, and choose the targets to label.

The residual, a target's class indicator less its probabilities, is taken for a Gaussian process
(Rasmussen and Williams 2006). The correction is its posterior mean. It reaches far only if the
labelled targets look like a fair sample, since people also label just the mistakes of a fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import log_softmax, logsumexp

from .._base.distances import SquaredDistances, squared_norms
from .._base.labels import UNKNOWN
from .._base.validation import Array

# A label's own noise has a range this many times shorter than the rest of the kernel. At no range
# at all, the correction would not pass through the labels.
NOISE_RATE = 30
# Labels that are no fair sample correct a neighbourhood, whose range is this many times shorter.
LOCAL_RATE = 15
# Fewer labels than this cannot show whether they are a fair sample.
FEWEST_FAIR = 5
# A logarithm of a likelihood ratio that counts as evidence (Kass and Raftery 1995).
EVIDENCE = 2
# On the kernel's diagonal, for equal samples with different labels.
JITTER = 1e-4
# The correction can overshoot below 0. A class keeps this share of its probability.
LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Kernel:
    """Between some `points` of the whitened sphere and any others."""

    points: Array
    probabilities: Array  # of the points' classes, before any correction
    length: float

    @classmethod
    def of(cls, W: Array, probabilities: Array, targets: Array) -> Kernel:
        """Its length is the root-mean-square distance among those whitened `targets`."""
        return cls(W, probabilities, max(float(np.sqrt(2 * targets.var(axis=0).sum())), 1e-6))

    def __call__(self, W: Array, probabilities: Array, dtype: type = np.float64) -> Array:
        """Targets have like residuals if they are near, or have like probabilities.

        The latter lets a few labels swap two classes everywhere. The noise has the variance that
        the probabilities predict, so an error where they were unsure moves little else.
        """
        distances = self._distances(W, dtype)
        both: list[Array] = [p.astype(dtype) for p in (self.probabilities, probabilities)]
        noise = np.outer(*(np.sqrt(np.maximum(1 - squared_norms(p), 0)) for p in both))
        return np.exp(-distances) + both[0] @ both[1].T + noise * np.exp(-NOISE_RATE * distances)

    def local(self, W: Array, dtype: type = np.float64) -> Array:
        """Targets have like residuals only if they are very near."""
        return np.exp(-LOCAL_RATE * self._distances(W, dtype))

    def _distances(self, W: Array, dtype: type) -> Array:
        squares = SquaredDistances(self.points, self.length**-2, dtype)(W)
        return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)

    def gram(self) -> Array:
        return self(self.points, self.probabilities) + JITTER * np.eye(len(self.points))


@dataclass(frozen=True)
class Correction:
    kernel: Kernel  # on the labelled targets
    coefficients: Array
    local: bool  # whether it reaches only the neighbourhood of each label

    @classmethod
    def of(cls, kernel: Kernel, codes: Array, *, local: bool) -> Correction:
        residuals = np.eye(kernel.probabilities.shape[1])[codes] - kernel.probabilities
        gram = kernel.local(kernel.points) + JITTER * np.eye(len(codes)) if local else kernel.gram()
        return cls(kernel, scipy.linalg.solve(gram, residuals), local)

    def __call__(self, W: Array, logs: Array, dtype: type = np.float64) -> Array:
        """The corrected log-probabilities of the targets `W`, from their uncorrected log-odds."""
        logs = log_softmax(logs, axis=1)
        corrected = np.exp(logs)
        cross = self.kernel.local(W, dtype) if self.local else self.kernel(W, corrected, dtype)
        corrected += cross.T @ self.coefficients.astype(dtype)
        with np.errstate(divide="ignore"):
            return np.maximum(np.log(np.maximum(corrected, 0)), logs + np.log(LEAST_SHARE))


def is_fair_sample(codes: Array, their_logs: Array, all_logs: Array) -> bool:
    """Whether the targets with the labels `codes` look drawn at random from all the targets.

    The logs are the uncorrected log-odds of the classes. Mistakes and unsure targets are drawn
    about in proportion to their doubt, which is 1 less their highest probability. The labels are
    fair unless there is evidence of such a draw. If most of them contradict the fit, there must
    be evidence against it.
    """
    if len(codes) < FEWEST_FAIR or not np.ptp(codes):
        return False
    mean_doubt = logsumexp(_log_doubts(all_logs)) - np.log(len(all_logs))
    evidence_of_fairness = np.sum(mean_doubt - _log_doubts(their_logs))
    contradict = np.mean(their_logs.argmax(axis=1) != codes) > 0.5
    return bool(evidence_of_fairness > (EVIDENCE if contradict else -EVIDENCE))


def _log_doubts(logs: Array) -> Array:
    return logsumexp(np.sort(log_softmax(logs, axis=1))[:, :-1], axis=1)


def log_unlabelled_shares(costs: Array, known: Array) -> Array:
    """For each class, the logarithm of the share of its targets that have no label.

    By Bayes' rule, it is added to the log-odds of a target without a label. Otherwise a class that
    is labelled in full would also claim its neighbours.
    """
    unlabelled = np.bincount(costs.argmin(axis=0)[known == UNKNOWN], minlength=len(costs)) + 1
    labelled = np.bincount(known[known != UNKNOWN], minlength=len(costs))
    return np.log(unlabelled / (unlabelled + labelled))


def most_informative(kernel: Kernel, masses: Array, labelled: Kernel | None, count: int) -> Array:
    """Of the kernel's points, those whose labels would in turn most lower the posterior variance
    of all, weighted by their `masses` (Cohn, Ghahramani and Jordan 1996)."""
    covariance, chosen = kernel.gram(), np.empty(count, int)
    if labelled:
        cross = labelled(kernel.points, kernel.probabilities)
        covariance -= cross.T @ scipy.linalg.solve(labelled.gram(), cross)
    for k in range(count):
        gains = masses @ covariance**2 / np.maximum(covariance.diagonal(), JITTER)
        gains[chosen[:k]] = -1
        chosen[k] = best = gains.argmax()
        covariance -= np.outer(covariance[best], covariance[best] / covariance[best, best])
    return chosen
