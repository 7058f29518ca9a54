"""The constants that bear on accuracy. ``benchmarks.accuracy constants`` varies them."""

from __future__ import annotations

from dataclasses import dataclass

# The costs are learnt from at most about this many samples of each domain.
SAMPLE = 4000


@dataclass(frozen=True)
class Constants:
    components: int = 96  # further ones add noise
    # Of the within-class covariance, toward a multiple of the identity. The source alone would
    # choose less, but its directions of least variance do not carry over to another domain.
    shrinkage: float = 0.5
    # The directions in which the classes have moved count as scatter, with this weight.
    drift: float = 0.25
    # A class's own move is shrunk toward the common one, as if by this many average classes.
    pooling: float = 3.0
    # The target's own class mix is used as a prior once its classes spread less than this
    # share of the source's. A shift alone can shrink them almost so far.
    concentration: float = 0.5
    neighbours: int = 8
    strength: float = 0.6  # the graph's mean row sum, in units of the mean margin of cost
