"""The constants that bear on accuracy. ``benchmarks.accuracy constants`` varies them."""

from __future__ import annotations

from dataclasses import dataclass

# The costs are learnt from at most about this many samples of each domain.
SAMPLE = 4000
# Of those, the kernel regression sees this many of each. Its time is cubic in them.
LANDMARKS = 1000


@dataclass(frozen=True)
class Constants:
    components: int = 96  # further ones add noise
    # Of the within-class covariance, toward a multiple of the identity. The source alone would
    # choose less, but its directions of least variance do not carry over to another domain.
    shrinkage: float = 0.5
    sharpness: float = 0.6  # the Gaussian kernel's exponent at the mean squared distance
    ridge: float = 0.1
    discrepancy: float = 0.3  # the weight of a class's mean discrepancy, beside that of its labels
    # That weight is halved at this share of an average class. Above it classes count alike,
    # which brings a shrunken one back; far below, its targets are mostly mislabelled.
    small_class: float = 0.2
    blend: float = 0.75  # the regression's share of the mean margin, beside the distances'
    neighbours: int = 8
    strength: float = 0.6  # the graph's mean row sum, in units of the mean margin of cost
