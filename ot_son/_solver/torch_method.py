"""The proximal-point method on PyTorch tensors, on the device that holds the costs.

The edges are coloured so that no two of a colour share a sample. A colour is then one parallel
step, and a sweep is still exact coordinate ascent. There is only the stage with momentum, in
float32, and without a coarse correction. If that stalls, the kernels take over.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from .. import _kernels
from .._input.options import Options
from .._machine.devices import DeviceMatrix, beside, on_host, take
from .._types import Array
from .method import EDGE_BYTES, Size, Start, weights_suit_float16
from .momentum import MOMENTUM_EPOCHS, WithMomentum, spaced
from .newton import meeting_both, meeting_one
from .problem import Problem, Side
from .rounding import FusedEdges
from .step_size import ResidualBalancing, first_step
from .sweeps import padded
from .torch_certificate import dual_costs
from .witness import EdgeDuals

Tensor = Any
# Bytes a cell for the plan, the centre and the state, and for a check's float64 matrices.
CELL_BYTES = 12 + 40


class SideTensors:
    """The duals of one side. The columns are treated as the rows of the transposed state."""

    def __init__(self, side: Side, length: int, dtype: Any, place: Tensor, rng: Any) -> None:
        graph, self.side, self.length = side.graph, side, length
        self.potential = np.zeros(graph.size)
        # They are padded as the kernels' are, so that either method can resume the other.
        self.edge_duals = place.new_zeros((len(graph), padded(length)), dtype=dtype)
        self.fused = place.new_zeros(len(graph), dtype=torch.bool)
        self.heads, self.tails = beside(graph.heads, place), beside(graph.tails, place)
        self.radii = beside(graph.weights, place).float()[:, None]
        colours = np.empty(len(graph), np.int64)
        _kernels.colour_edges(graph, rng.permutation(len(graph)).astype(np.int64), colours)
        by_colour = beside(np.argsort(colours, kind="stable"), place)
        self.colours = list(by_colour.split(np.bincount(colours).tolist())) if len(graph) else []

    def resume(self, saved: dict[str, Any]) -> None:
        if self.side.graph.is_at(saved["heads"], saved["tails"]):
            self.edge_duals.copy_(beside(saved["memory"], self.edge_duals))
            self.fused.copy_(beside(saved["fused"], self.fused))

    def saved(self) -> dict[str, Any]:
        ends = {"heads": self.side.graph.heads, "tails": self.side.graph.tails}
        return ends | {"memory": self.edge_duals, "fused": on_host(self.fused)}

    def sweep(self, state: Tensor, step: float) -> None:
        """Step each edge, and meet the marginal."""
        duals = self.edge_duals[:, : self.length]
        for edges in self.colours:
            heads, tails, radii = self.heads[edges], self.tails[edges], self.radii[edges]
            first, second, old = state[heads], state[tails], duals[edges].float()
            new = first.clamp(min=0).sub_(second.clamp(min=0)).mul_(0.5 / step).add_(old)
            norms = torch.linalg.vector_norm(new, dim=1, keepdim=True)
            self.fused[edges] = (norms < radii)[:, 0]
            new = new.mul_(torch.where(norms > radii, radii / norms, 1.0)).to(duals.dtype)
            duals[edges] = new
            old.sub_(new)
            state[heads], state[tails] = first.add_(old, alpha=step), second.sub_(old, alpha=step)

        def measured(shifts: Array) -> tuple[Array, Array]:
            shifted = state + beside(shifts, state).float()[:, None]
            counts, peaks = (shifted > 0).sum(dim=1), shifted.amax(dim=1)
            sums = torch.where(counts > 0, shifted.clamp_(min=0).sum(dim=1), peaks)
            return on_host(sums.double()), on_host(counts.clamp_(min=1).double())

        potential = meeting_one(self.side.marginal, self.potential, step, measured)
        state += beside(step * (potential - self.potential), state).float()[:, None]
        self.potential = potential

    def edge_residuals(self, state: Tensor) -> Array:
        fused, residuals = on_host(self.fused), np.zeros(2)
        for kind, own in enumerate((np.flatnonzero(~fused), np.flatnonzero(fused))):
            if len(own):
                edges = beside(own[spaced(len(own))], state)
                ends = (
                    state[self.heads[edges]].clamp_(min=0),
                    state[self.tails[edges]].clamp_(min=0),
                )
                differences = ends[0] - ends[1]
                charged = self.radii[edges, 0] * torch.linalg.vector_norm(differences, dim=1)
                bounds = (differences * self.edge_duals[edges, : self.length]).sum(dim=1)
                residuals[kind] = max(float((charged - bounds).mean()), 0) * len(own)
        return residuals


class TorchProximalPoint(WithMomentum):
    """Its state is that of `sweeps.Sweeps`, without the padding."""

    name = "torch"
    iteration = "proximal point, PyTorch"

    @staticmethod
    def peak_bytes(size: Size) -> float:
        duals = (2 if size.suits_float16 else 4) * size.edge_entries
        return duals + CELL_BYTES * size.cells + EDGE_BYTES * size.edges

    def __init__(self, problem: Problem, options: Options, start: Start | None) -> None:
        self.problem, self.rng, start = problem, np.random.default_rng(options.seed), start or {}
        (m, n), place, resumed = problem.shape, problem.M, "rows" in start
        size = Size(m, n, len(problem.rows.graph), len(problem.columns.graph), options.tol)
        is_half = size.suits_float16 and weights_suit_float16(problem)
        dtype = torch.float16 if is_half else torch.float32
        self.rows = SideTensors(problem.rows, n, dtype, place, self.rng)
        self.columns = SideTensors(problem.columns, m, dtype, place, self.rng)
        if start:
            self.plan = beside(start["plan"], place).to(torch.float32, copy=True)
            self.rows.potential, self.columns.potential = start["u"], start["v"]
        else:
            a, b = (beside(masses, place).float() for masses in problem.first_masses())
            self.plan = a[:, None] * b
        if resumed:
            self.rows.resume(start["rows"])
            self.columns.resume(start["columns"])
        self.unit = start["step"] if resumed else first_step(problem)
        self.balancing = ResidualBalancing(options.tol)
        self.centre, self.step = self.plan.clone(), self.unit * self.balancing.factor
        self.refresh(dual_costs(problem, self.witness()) if resumed else problem.costs())

    def advance(self, iterations: int) -> int:
        checked, transposed = self.epoch, self.state.new_empty(self.problem.shape[::-1])
        self._run(self.balancing, self.unit, transposed, checked + iterations)
        return self.epoch - checked

    def _epoch(self, transposed: Tensor, beta: float, next_step: float, *, shuffled: bool) -> None:
        if shuffled:
            self.rng.shuffle(self.rows.colours)
            self.rng.shuffle(self.columns.colours)
        self.problem.translate(self.rows.potential, self.columns.potential)
        self.rows.sweep(self.state, self.step)
        self.columns.sweep(transposed.copy_(self.state.T), self.step)
        self.state.copy_(transposed.T)
        if self.balancing.needs_newton:
            self._step_both_potentials()
        plan = self.state.clamp(min=0)
        ahead = plan.lerp(self.plan, -beta)
        self.state.sub_(self.centre).mul_(next_step / self.step).add_(ahead)
        self.plan, self.centre, self.step, self.epoch = plan, ahead, next_step, self.epoch + 1

    def _step_both_potentials(self) -> None:
        state, rows, columns = self.state, self.rows, self.columns

        def shift(by: Array) -> Array:
            shifts = beside(by, state).float()
            plan = state.add_(shifts[: len(state), None]).add_(shifts[len(state) :]).clamp(min=0)
            return on_host(torch.cat([plan.sum(dim=1), plan.sum(dim=0)]).double())

        rows.potential, columns.potential = meeting_both(
            rows.side.marginal, rows.potential, columns.side.marginal, columns.potential, self.step,
            DeviceMatrix((state > 0).float()), shift,
        )  # fmt: skip

    def _measure_rows(self, rows: Array) -> tuple[float, Array, Array]:
        plan, reduced = take(self.plan, rows), take(self.centre, rows) - take(self.state, rows)
        least = reduced.amin(dim=1)
        cells = float((plan * (reduced - least[:, None])).sum())
        return cells, on_host(plan.sum(dim=1).double()), on_host(least.double())

    def _measure_edges(self, transposed: Tensor) -> Array:
        return self.rows.edge_residuals(self.plan) + self.columns.edge_residuals(transposed)

    def witness(self) -> EdgeDuals:
        return EdgeDuals(self.rows.edge_duals, self.columns.edge_duals, self.rows.potential)

    def refresh(self, costs: Tensor) -> None:
        """Rebuild the state, which sheds the sweeps' rounding errors."""
        costs -= beside(self.rows.potential, costs)[:, None]
        costs -= beside(self.columns.potential, costs)
        self.state = costs.mul_(-self.step).add_(self.centre).clamp_(min=_kernels.CLOSED).float()

    def primal(self) -> tuple[Tensor, FusedEdges]:
        return self.plan, (on_host(self.rows.fused), on_host(self.columns.fused))

    def adapt(self, gap: float, stalled: bool) -> bool:
        self.balancing.after_check(self.epoch, gap)
        return not stalled and self.epoch <= MOMENTUM_EPOCHS

    def saved(self) -> Start:
        potentials = {"u": self.rows.potential, "v": self.columns.potential}
        edges = {"rows": self.rows.saved(), "columns": self.columns.saved()}
        return {"plan": self.plan, "step": self.unit} | potentials | edges
