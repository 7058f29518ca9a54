"""The constants that bear on accuracy. ``benchmarks.families`` varies the main ones."""

from __future__ import annotations

from dataclasses import dataclass

# The costs are learnt from at most about this many samples of each domain.
SAMPLE = 4000


@dataclass(frozen=True)
class Recipe:
    components: int = 96  # further ones add noise
    shrinkage: float = 0.4  # of the within-class covariance, toward a multiple of the identity
    # Directions in which the domains differ are discounted like scatter: at first that of the
    # overall means, then those in which the classes turn out to have moved.
    first_drift: float = 0.05
    drift: float = 0.25
    prior: float = 2.0  # a source mean counts as this many average target classes
    sharpness: float = 1.5  # of the Gaussian kernel, over the mean squared distance
    neighbours: int = 8
    strength: float = 0.8  # the graph's mean row sum, in units of a typical margin of cost
    pull: float = 0.15  # the price of an average class's vanishing, in the same units
    rounds: int = 4
