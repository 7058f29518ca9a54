"""Time and memory, as ratios to peers measured in the same run. Keep the machine idle."""

from __future__ import annotations

from collections.abc import Sequence

from .. import report
from .cliffs import cliffs, strengths
from .fusion import clusters
from .gpu import on_gpu
from .mechanisms import mechanisms
from .rank import rank, rank_accuracy
from .scale import scale
from .solver import conic, curves, estimator, marginals, memory, peers, small

EXPERIMENTS = {
    f.__name__: f
    for f in (
        peers, clusters, estimator, small, conic, memory, marginals, curves, scale, mechanisms,
        cliffs, strengths, rank, rank_accuracy, on_gpu,
    )
}  # fmt: skip


def main(arguments: Sequence[str] | None = None) -> None:
    report.run_experiments(__doc__, EXPERIMENTS, arguments)
