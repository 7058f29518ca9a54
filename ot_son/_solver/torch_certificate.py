"""Both bounds on PyTorch tensors. They are float64, which neither TF32 nor autocast touches.

There is no maximum flow here. The iterate is scaled under its marginals, and gains the outer
product of what the two sides lack (Altschuler, Weed and Rigollet 2017). That cannot avoid a
forbidden cell, so such problems go to the host.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from .._geometry.distances import slices
from .._machine.devices import DeviceMatrix, beside, take
from .._types import Array
from .certificate import Candidate, Certificate
from .problem import Problem
from .rounding import FusedEdges, group_labels, slack_of
from .witness import Witness, require_duals

Tensor = Any
# Rescalings of rows and columns. They leave less for the outer product, which costs far more.
SCALING_ROUNDS = 10


def dual_costs(problem: Problem, witness: Any) -> Tensor:
    """The costs plus G, for `EdgeDuals`."""
    costs = problem.costs()
    for axis, duals in enumerate((witness.rows, witness.columns)):
        require_duals(problem, axis, duals)
        graph, length = problem.sides[axis].graph, problem.shape[1 - axis]
        heads, tails, radii = (beside(x, costs) for x in (graph.heads, graph.tails, graph.weights))
        G = costs.new_zeros((graph.size, length))
        for edges in slices(len(graph), length):
            own = duals[edges, :length].double()
            own = own * (radii[edges] / torch.linalg.vector_norm(own, dim=1)).clamp_(max=1)[:, None]
            G.index_add_(0, heads[edges], own).index_add_(0, tails[edges], own, alpha=-1)
        costs += G.T if axis else G
    return costs


def _ratio(wanted: Array, held: Array) -> Array:
    return np.divide(wanted, held, out=np.zeros(len(held)), where=held > 1e-30 * wanted)


def _rescale(blocks: Tensor, rows: Array, columns: Array) -> None:
    blocks.mul_(beside(rows, blocks)[:, None]).mul_(beside(columns, blocks))


def _add_outer(blocks: Tensor, rows: Array, columns: Array) -> None:
    blocks.addcmul_(beside(rows, blocks)[:, None], beside(columns, blocks))


def _meet_both(blocks: Tensor, a: Array, b: Array) -> None:
    matrix, y = DeviceMatrix(blocks), (b > 0).astype(float)
    for _ in range(SCALING_ROUNDS):
        x = _ratio(a, matrix @ y)
        y = _ratio(b, matrix.T @ x)
    _rescale(blocks, np.minimum(x, _ratio(a, matrix @ y)), y)
    rows, columns = np.maximum(a - matrix.sum(1), 0), np.maximum(b - matrix.sum(0), 0)
    _add_outer(blocks, rows, columns / (max(rows.sum(), columns.sum()) or 1))


def _meet_rows(blocks: Tensor, a: Array, open_columns: Array) -> None:
    """A row with no mass to scale is spread over the open columns."""
    x = _ratio(a, DeviceMatrix(blocks).sum(1))
    _rescale(blocks, x, np.ones(len(open_columns)))
    _add_outer(blocks, a * (x == 0), open_columns / open_columns.sum())


def _block_sums(iterate: Tensor, labels: list[Array]) -> Tensor:
    sums = iterate.double().nan_to_num(0, 0, 0).clamp_(min=0)
    for own in labels:
        zeros = sums.new_zeros((int(own.max()) + 1, sums.shape[1]))
        sums = zeros.index_add_(0, beside(own, sums), sums).T
    return sums


class TorchCertificate(Certificate):
    def _dual_costs(self, witness: Witness) -> Tensor:
        return dual_costs(self.problem, witness)

    def _rounded(self, iterate: Tensor, fused: FusedEdges | None) -> Candidate:
        problem, (m, n) = self.problem, self.problem.shape
        labels = group_labels(problem, fused)
        blocks = _block_sums(iterate[:m, :n], labels)
        grouped = tuple(blocks.shape) != problem.shape
        blocks = self._partial(blocks, labels) if problem.partial else self._whole(blocks, labels)
        if blocks is None:
            return Candidate(None, math.inf, grouped)
        _rescale(blocks, 1 / np.bincount(labels[0]), 1 / np.bincount(labels[1]))
        plan = take(blocks, *labels).contiguous()
        del blocks
        value = float(problem.costs().mul_(plan).sum())
        value += problem.rows.graph.penalty(plan) + problem.columns.graph.penalty(plan.T)
        return Candidate(plan, value, grouped)

    def _whole(self, blocks: Tensor, labels: list[Array]) -> Tensor | None:
        """Meet the marginals that are exact, and empty the groups that must be empty."""
        sides = list(zip(self.problem.sides, labels, strict=True))
        a, b = (np.bincount(own, side.masses) for side, own in sides)
        rows, columns = (1.0 * (np.bincount(own, s.marginal.empty) == 0) for s, own in sides)
        if not (rows.any() and columns.any()):
            return None
        _rescale(blocks, rows, columns)
        if self.problem.balanced:
            _meet_both(blocks, a, b)
        elif self.problem.rows.exact:
            _meet_rows(blocks, a, columns)
        elif self.problem.columns.exact:
            _meet_rows(blocks.T, b, rows)
        return blocks

    def _partial(self, blocks: Tensor, labels: list[Array]) -> Tensor | None:
        """As in `rounding.py`, a dummy row and column hold what is not moved."""
        matrix = DeviceMatrix(blocks)
        if (slack := slack_of(self.problem, labels, matrix.sum(1), matrix.sum(0))) is None:
            return None
        wide = torch.nn.functional.pad(blocks, (0, 1, 0, 1))
        wide[:-1, -1], wide[-1, :-1] = (
            beside(slack[0].unmoved, wide),
            beside(slack[1].unmoved, wide),
        )
        _meet_both(wide, slack[0].masses, slack[1].masses)
        return wide[:-1, :-1] / max(float(wide[:-1, :-1].sum()), 1)
