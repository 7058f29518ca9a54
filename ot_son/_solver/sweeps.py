"""What the forms of the proximal-point method share: the edge duals, and their sweeps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _kernels
from .._geometry.graphs import Graph
from .._machine.memory import fits
from .._machine.threads import LANES, Team, blas_limit
from .._types import Array
from .marginals import Exact, Quadratic
from .method import FLOAT32_GAP, OnHost, Start, first_dtype
from .newton import meeting_both, meeting_one, on_support
from .problem import Problem, Side
from .witness import dual_costs

# Edges that one lane takes in a round. They are neighbours in the graph, so the rows
# they share stay in cache, and there are enough of them to hide the threads' barrier.
SPAN = 256

CACHE_LINE = 64


@dataclass(frozen=True)
class Schedule:
    """In round r, a lane takes ``edges[slice(*spans[r, lane])]``.

    Each sweep shuffles `rounds`, and `edges` within each span, in place.
    """

    edges: Array
    spans: Array
    rounds: Array


def schedule(graph: Graph, lanes: int, rng: np.random.Generator) -> Schedule:
    if lanes == 1 or not len(graph):
        return Schedule(
            np.arange(len(graph), dtype=np.int64),
            np.array([[[0, len(graph)]]], np.int64),
            np.zeros(1, np.int64),
        )
    left = rng.permutation(len(graph)) if graph.dense else _neighbours_together(graph)
    edges, spans, placed = [], [], 0
    while len(left):
        owner, lane_of = np.full(graph.size, -1, np.int64), np.full(len(left), -1, np.int64)
        enough = max(len(left) // (4 * lanes), 8 * lanes)
        _kernels.partition_edges(
            graph.heads[left], graph.tails[left], owner, lane_of, np.zeros(lanes, np.int64), enough
        )
        assigned = lane_of >= 0
        loads = np.bincount(lane_of[assigned], minlength=lanes)
        rounds = -(-loads.max() // SPAN)
        cuts = placed + np.cumsum(loads) - loads + np.outer(np.arange(rounds + 1), loads) // rounds
        spans.append(np.stack([cuts[:-1], cuts[1:]], axis=2))
        by_lane = np.argsort(lane_of[assigned].astype(np.int16), kind="stable")  # a radix sort
        edges.append(left[assigned][by_lane])
        placed += loads.sum()
        left = left[~assigned]
    table = np.concatenate(spans).astype(np.int64)
    return Schedule(
        np.concatenate(edges).astype(np.int64), table, np.arange(len(table), dtype=np.int64)
    )


def _neighbours_together(graph: Graph) -> Array:
    """The edges in an order that keeps those of nearby vertices close."""
    rank = np.argsort(graph.banded_order())
    return stable_order(np.minimum(rank[graph.heads], rank[graph.tails]), graph.size)


def stable_order(keys: Array, bound: int) -> Array:
    """For integers below `bound`. Changing a sparse matrix's format is a counting sort."""
    entries = np.ones(len(keys), bool), keys, np.arange(len(keys) + 1)
    return sp.csc_matrix(entries, (bound, len(keys))).tocsr().indices


def padded(length: int) -> int:
    return -(-length // _kernels.LANES) * _kernels.LANES


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -block.ctypes.data % CACHE_LINE
    return block[skip : skip + size].view(dtype).reshape(shape)


def aligned_copy(array: Array, dtype: Any) -> Array:
    copy = aligned_zeros(array.shape, dtype)
    copy[...] = array
    return copy


def resumed_dtype(problem: Problem, start: Start) -> Any:
    """A solve that had gone on to float64 stays there."""
    was_float64 = "rows" in start and start["rows"]["memory"].dtype == np.float64
    return np.float64 if was_float64 else first_dtype(problem)


class Edges:
    """The edge duals of one side, and the marks of the fused edges: those inside their balls."""

    def __init__(self, graph: Graph, length: int, dtype: Any, order: Any = slice(None)) -> None:
        """Their edge e is the graph's edge ``order[e]``."""
        self.graph, self.order = graph, order
        self.edge_duals = aligned_zeros((len(graph), padded(length)), dtype)
        self.fused = np.zeros(len(graph), np.uint8)

    def resume(self, saved: dict[str, Any]) -> None:
        """Take over saved duals, if they belong to the same edges."""
        if self.graph.is_at(saved["heads"], saved["tails"]):
            self.edge_duals = saved["memory"][self.order].astype(self.edge_duals.dtype, copy=False)
            self.fused[:] = saved["fused"][self.order]

    def in_graph_order(self, values: Array) -> Array:
        if isinstance(self.order, slice):
            return values
        ordered = np.empty_like(values)
        ordered[self.order] = values
        return ordered

    def saved(self) -> dict[str, Any]:
        graph, (duals, fused) = self.graph, map(self.in_graph_order, (self.edge_duals, self.fused))
        return {"heads": graph.heads, "tails": graph.tails, "memory": duals, "fused": fused}


class Sweeps(OnHost):
    """With proximal centre C and potentials u and v, its state is the one matrix
    ``C - step * (M + G - u - v)``. The positive part of that is the plan, and the negative part
    is the multiplier of ``X >= 0``."""

    name = "stochastic"
    plan: Array
    centre: Array
    state: Array
    edge_sets: Sequence[Edges]
    team: Team
    epoch = 0

    def dual_costs(self) -> Array:
        return dual_costs(self.problem, self.witness(), self.team.workers)

    def adapt(self, gap: float, stalled: bool) -> bool:
        if self.centre.dtype == np.float32 and (stalled or gap < FLOAT32_GAP):
            arrays = (*(edges.edge_duals for edges in self.edge_sets), self.centre, self.state)
            growth = sum(8 * array.size - array.nbytes for array in arrays)
            if fits(growth + max(array.nbytes for array in arrays) + 6 * self.centre.nbytes):
                del arrays
                self._to_float64()
        return True

    def _to_float64(self) -> None:
        for edges in self.edge_sets:
            edges.edge_duals = aligned_copy(edges.edge_duals, np.float64)
        self.plan = aligned_copy(self.plan, np.float64)
        self.centre = aligned_copy(self.centre, np.float64)
        self.state = aligned_copy(self.state, np.float64)
        self.refresh(self.dual_costs())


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
        marginal = self.side.marginal
        if isinstance(marginal, (Exact, Quadratic)):  # which the kernel meets a row at a time
            _kernels.project_rows(
                state, marginal.masses, marginal.softness, self.potential, step, transposed, workers
            )
            return

        def measured(shifts: Array) -> tuple[Array, Array]:
            sums, counts = np.empty((2, len(shifts)))
            _kernels.measure_rows(state, shifts, sums, counts, workers)
            return sums, counts

        potential = meeting_one(marginal, self.potential, step, measured)
        shifts = (step * (potential - self.potential)).astype(state.dtype)
        _kernels.shift_rows(state, shifts, transposed, workers)
        self.potential = potential


def step_both_potentials(
    state: Array, rows: SideDuals, columns: SideDuals, step: float, workers: int = 1
) -> None:
    """Take the step of `meeting_both`, on the state and the potentials."""
    m, n = len(rows.potential), len(columns.potential)
    change = np.zeros(m + state.shape[1], state.dtype)

    def shift(by: Array) -> Array:
        change[: m + n] = by
        sums, bands = np.empty(m), np.zeros((LANES, state.shape[1]), state.dtype)
        _kernels.shifted_marginals(state, change[:m], change[m:], sums, bands, workers)
        return np.concatenate([sums, bands.sum(axis=0)[:n]])

    with blas_limit(1):  # its threads would fight OpenMP's
        rows.potential, columns.potential = meeting_both(
            rows.side.marginal, rows.potential, columns.side.marginal, columns.potential, step,
            on_support(state[:m, :n]), shift,
        )  # fmt: skip
