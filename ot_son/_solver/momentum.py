"""The first stage of the proximal-point method: epochs with momentum, under `ResidualBalancing`.

The kernels and PyTorch each supply the epoch and its residuals.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from .._geometry.graphs import GOLDEN
from .._types import Array
from .marginals import KL, Exact, Kind, Partial, Quadratic
from .method import Algorithm
from .step_size import ResidualBalancing, Residuals, momentum

# Nothing proves that this stage converges, so it ends after a stall or this many epochs.
MOMENTUM_EPOCHS = 300
# A new order of the edges itself raises the residuals, so it is kept for this many epochs.
SHORTEST_ORDER = 8
# The residuals are estimated on about this many rows, and as many edges of each kind and side.
SAMPLE = 64


def spaced(count: int) -> Array:
    """Numbers below `count`, all over it. A fixed stride could meet only one class of the data."""
    if count <= SAMPLE:
        return np.arange(count, dtype=np.int64)
    return np.sort(np.arange(SAMPLE) * GOLDEN % 1 * count).astype(np.int64)


class WithMomentum(Algorithm):
    takes: ClassVar[tuple[Kind, ...]] = Exact, Quadratic, KL, Partial
    first_check = 60  # `advance` stops sooner, when its estimate calls for a check
    epoch = 0
    step: float
    rows: Any  # with a `potential`, as are the columns
    columns: Any

    @abstractmethod
    def _epoch(self, transposed: Any, beta: float, next_step: float, *, shuffled: bool) -> None:
        """Sweep the rows, then the columns in `transposed`, and extrapolate the centre by beta."""

    @abstractmethod
    def _measure_rows(self, rows: Array) -> tuple[float, Array, Array]:
        """What they pay beyond their least ``centre - state``, their sums, and those minima."""

    @abstractmethod
    def _measure_edges(self, transposed: Any) -> Array:
        """What the unfused edges, and the fused ones, charge beyond their linear bound."""

    def _residuals(self, transposed: Any) -> Residuals:
        rows, marginal = spaced(m := self.problem.shape[0]), self.problem.rows.marginal
        cells, held, least = self._measure_rows(rows)
        missed, paid = marginal.residuals(self.rows.potential, rows, held, least)
        edges, fused = self._measure_edges(transposed).tolist()
        share = len(rows) / m
        return Residuals((cells + paid) / (self.step * share), missed / share, edges, fused)

    def _corrected(self, residuals: Residuals, value: float) -> bool:
        """Make a coarse correction, if there is one and it is due. A check must then follow."""
        return False

    def _run(self, balancing: ResidualBalancing, unit: float, transposed: Any, latest: int) -> None:
        """Go on until a check is due, or to the `latest` epoch. Steps are multiples of `unit`."""
        # Some orders of the edges make the plan oscillate, so none outlasts a check, or a rise
        # of the residuals.
        checked = drawn = self.epoch
        while self.epoch < latest:
            if balancing.rising and self.epoch >= drawn + SHORTEST_ORDER:
                drawn = self.epoch
            step = unit * balancing.factor
            closing = balancing.closing_steps(self.epoch + 1, checked, latest)
            for multiple in closing or [1]:
                beta = momentum(self.epoch + 1)
                self._epoch(transposed, beta, multiple * step, shuffled=self.epoch == drawn)
            if closing:
                self._epoch(transposed, 0, step, shuffled=False)
                return
            if self.epoch < 3:  # the first residuals say nothing of the step
                continue
            value = self.problem.dual_value(self.rows.potential, self.columns.potential)
            balancing.update(residuals := self._residuals(transposed), value)
            if self._corrected(residuals, value):
                return
