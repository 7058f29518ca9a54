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

from .._geometry.distances import SquaredDistances, squared_norms
from .._geometry.neighbours import nearest_k
from .._input.labels import UNKNOWN
from .._types import Array

# A label's own noise has a range this many times shorter than the rest of the kernel. At no range
# at all, the correction would not pass through the labels.
NOISE_RATE = 30
# Labels that are no fair sample correct a neighbourhood, whose range is at least this many times
# shorter. It is no longer than the distance between neighbouring targets either.
LOCAL_RATE = 15.0
# float32 does not resolve distances below this share of the kernel's length.
SHORTEST = 3e-3
# Fewer labels than this cannot show whether they are a fair sample.
FEWEST_FAIR = 5
# If this share of them contradicts the fit, either classes are swapped or they are its exceptions.
NEARLY_ALL = 0.75
LABELLINGS = ("auto", "fair", "corrections")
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

    def local(self, W: Array, rate: float, dtype: type = np.float64) -> Array:
        """Targets have like residuals only if they are very near."""
        return np.exp(-rate * self._distances(W, dtype))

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
    local_rate: float

    @classmethod
    def of(cls, kernel: Kernel, codes: Array, targets: Array, *, local: bool) -> Correction:
        """`targets` is a sample of all the whitened targets."""
        residuals = np.eye(kernel.probabilities.shape[1])[codes] - kernel.probabilities
        rate, gram = LOCAL_RATE, kernel.gram()
        if local:
            spacing = np.median(nearest_k(targets, targets, min(2, len(targets)))[1][:, -1]) ** 0.5
            rate = max(rate, kernel.length / max(spacing, SHORTEST * kernel.length))
            gram = kernel.local(kernel.points, rate) + JITTER * np.eye(len(codes))
        return cls(kernel, scipy.linalg.solve(gram, residuals), local, rate)

    def __call__(self, W: Array, logs: Array, dtype: type = np.float64) -> Array:
        """The corrected log-probabilities of the targets `W`, from their uncorrected log-odds."""
        logs = log_softmax(logs, axis=1)
        corrected = np.exp(logs)
        if self.local:
            cross = self.kernel.local(W, self.local_rate, dtype)
        else:
            cross = self.kernel(W, corrected, dtype)
        corrected += cross.T @ self.coefficients.astype(dtype)
        with np.errstate(divide="ignore"):
            return np.maximum(np.log(np.maximum(corrected, 0)), logs + np.log(LEAST_SHARE))


def is_fair_sample(
    labelling: str, codes: Array, their_logs: Array, all_logs: Array, share: float
) -> bool:
    """Whether the targets with the labels `codes` are drawn at random, or under "auto" look so.

    The logs are the uncorrected log-odds of the classes. Mistakes and unsure targets are drawn
    about in proportion to their doubt, which is 1 less their highest probability. The labels are
    fair unless there is evidence of such a draw. If most of them contradict the fit, there must
    be evidence against it.
    """
    if labelling != "auto":
        return labelling == "fair"
    if len(codes) < FEWEST_FAIR:
        return False
    if (against := np.sum(their_logs.argmax(axis=1) != codes)) >= NEARLY_ALL * len(codes):
        if share > 0.5:  # of all the targets, which is too many for exceptions
            return True
        raise ValueError(
            f"yt contradicts the fit in {against} of its {len(codes)} labels. Either whole classes "
            "have changed places, or these samples are exceptions. Say which: "
            'labelling="fair" if they were drawn at random or by suggest_labels, and '
            'labelling="corrections" if they were picked as mistakes.'
        )
    if not np.ptp(codes):
        return False
    mean_doubt = logsumexp(_log_doubts(all_logs)) - np.log(len(all_logs))
    evidence_of_fairness = np.sum(mean_doubt - _log_doubts(their_logs))
    return bool(evidence_of_fairness > (EVIDENCE if 2 * against > len(codes) else -EVIDENCE))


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
