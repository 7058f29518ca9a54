"""The dual variables of the proximal-point method, and the steps of ascent on them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _kernels
from .._checks.arrays import Array
from .._machine.threads import BlasLimit
from .newton import marginals, newton_step, on_support
from .problem import Side
from .schedule import Schedule
from .sweeps import Edges

# In a Newton step each row counts this share of one more cell, so that parts which no cell joins
# move finitely. It takes this many conjugate gradients at most.
DAMPING, CG_ROUNDS = 0.01, 30


class SideDuals(Edges):
    """The columns are treated as the rows of the transposed state."""

    def __init__(self, side: Side, length: int, dtype: Any, schedule: Schedule) -> None:
        super().__init__(side.graph, length, dtype)
        self.side, self.schedule, self.potential = side, schedule, np.zeros(len(side.masses))

    def sweep(
        self, state: Array, transposed: Array, step: float, seed: int | None, workers: int
    ) -> None:
        """Step each edge, meet the marginal, and transpose `state` into `transposed`.

        Without a `seed` the edges keep their order.
        """
        _kernels.sweep_edges(
            state, self.edge_duals, self.graph, self.schedule, self.fused, step, seed, workers
        )
        _kernels.project_rows(
            state, self.side.masses, self.side.inv_reg_m, self.potential, step, transposed, workers
        )


def step_both_potentials(state: Array, rows: SideDuals, columns: SideDuals, step: float) -> None:
    """A damped Newton step toward both marginals, of at most half a mean mass.

    Projections of rows and of columns in turn carry a surplus only one cell further in each epoch.
    That is slow on a sparse plan, and slower still between clusters that no cell joins.
    """
    m, n = len(rows.potential), len(columns.potential)
    state = state[:m, :n]
    wanted = np.concatenate([duals.side.marginal(duals.potential) for duals in (rows, columns)])
    softening = np.repeat([rows.side.inv_reg_m / step, columns.side.inv_reg_m / step], (m, n))
    plan, made = np.empty_like(state), np.zeros(m + n)

    def residual_after(shifts: Array) -> Array:
        if (change := (shifts - made).astype(state.dtype)).any():
            np.add(np.add(state, change[:m, None], out=state), change[m:], out=state)
            made[:] = shifts
        return wanted - softening * shifts - marginals(np.maximum(state, 0, out=plan))

    with BlasLimit(1):  # its threads would fight OpenMP's
        residual, cross = residual_after(made), on_support(plan)
        diagonal = marginals(cross) + softening + DAMPING
        longest = 0.5 / max(m, n)
        newton_step(
            residual_after, residual, cross, diagonal, iterations=CG_ROUNDS, longest=longest
        )
    rows.potential += made[:m] / step
    columns.potential += made[m:] / step
