"""A coarse-grid correction: solve on the groups that the sweeps have fused, and go on from there.

Sweeps spread a reduced cost about one edge further in each epoch, so they take hundreds to learn
whether a large group holds together. The problem on the groups is small, and FISTA solves it. Where
a group cannot hold, its edge duals come back clipped, and the next sweeps split it.

The groups' solution is then prolonged to the whole problem. An edge between groups has the dual
that the plan gives it. Those within groups must even out the reduced costs ``M + G - u - v``: to
zero in a block that holds mass, and to no less elsewhere. The least change that does so is an
electrical flow, from the groups' Laplacian system.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from .. import _kernels
from .._geometry.graphs import Graph
from .._machine.memory import fits
from .._machine.threads import blas_limit, interruptible
from .._types import Array
from .fista import Fused
from .huber import Groups, typical_norms
from .on_groups import Solved, solve_on_groups
from .problem import Problem
from .rounding import group_labels, least_in_groups
from .sweeps import SideDuals
from .witness import EdgeDuals, dual_costs

# The first correction needs the fused edges' residual at this many gaps, and the later ones at the
# second.
FIRST_LAG, LATER_LAG = 100, 3
# That gap is the tolerance, within this range. The groups are solved to a third of the least.
GAPS = 1e-4, 1e-3
# A correction waits until the epochs have cost as much as it will, and each later one for this
# much longer than the last.
GROWTH = 1.5
# It costs this many epochs, and as much as these many entries of an epoch: for its small solve, and
# for each entry of a Laplacian's envelope in each right-hand side.
PASSES, SMALL_WORK, FLOW_WORK = 6, 3e7, 0.5
# No matrix of the groups' problem is larger than this share of the plan.
LARGEST_SHARE = 1 / 32
# Bytes of temporaries for each cell, and for each entry of an envelope.
CELL_BYTES, ENVELOPE_BYTES = 32, 64

# The Laplacian's diagonal gains this share of its mean, which bounds the flow across weak edges.
RIDGE = 1e-6
# Right-hand sides that are solved together stay in the cache.
PANEL = 32


class CoarseCorrection:
    """Says when a correction pays, and makes it."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.gap = problem, float(np.clip(tol, *GAPS))
        self.count = self.last_tried = 0

    @cached_property
    def _envelopes(self) -> list[int]:
        return [side.graph.envelope() for side in self.problem.sides]

    def is_due(self, epoch: int, fused_residual: float, value: float) -> bool:
        """`value` is about the objective. The tests come in the order of their cost."""
        problem, (m, n) = self.problem, self.problem.shape
        work = len(problem.rows.graph) * n + len(problem.columns.graph) * m + m * n
        waited = (epoch - self.last_tried) / GROWTH ** max(self.count - 1, 0)
        spare = (waited - PASSES) * work - SMALL_WORK
        # One costly cell would close its whole block.
        if spare < 0 or problem.costly is not None:
            return False
        if not fused_residual > (LATER_LAG if self.count else FIRST_LAG) * self.gap * abs(value):
            return False
        return spare >= FLOW_WORK * (self._envelopes[0] * n + self._envelopes[1] * m)

    def apply(self, epoch: int, plan: Array, sides: Sequence[SideDuals], workers: int) -> bool:
        """Set the padded `plan` and the duals of `sides`, unless the groups are too many."""
        problem, (m, n), self.last_tried = self.problem, self.problem.shape, epoch
        groups = fused_groups(problem, sides)
        counts = list(map(len, groups.sizes))
        linked = (k * k for k, duals in zip(counts, sides, strict=True) if len(duals.fused))
        if max([counts[0] * counts[1], *linked]) > LARGEST_SHARE * m * n:
            return False
        if not fits(CELL_BYTES * m * n + ENVELOPE_BYTES * max(self._envelopes)):
            return False
        with blas_limit(1):  # its threads would fight OpenMP's
            u, v = sides[0].potential, sides[1].potential
            if not (solved := solve_on_groups(problem, groups, plan[:m, :n], u, v, GAPS[0] / 3)):
                return False
            prolong(problem, solved, plan[:m, :n], sides, workers)
        self.count += 1
        return True


def fused_groups(problem: Problem, sides: Sequence[SideDuals]) -> Groups:
    return Groups(*group_labels(problem, (sides[0].fused, sides[1].fused)))


def prolong(
    problem: Problem, solved: Solved, plan: Array, sides: Sequence[SideDuals], workers: int
) -> None:
    """Overwrite `plan`, and the duals and the marks of fused edges of `sides`."""
    fused = solved.fused
    plan[...] = fused.plan()
    for axis, duals in enumerate(sides):
        if len(duals.fused):
            _point_between_groups(fused, axis, duals, workers)
    groups = fused_groups(problem, sides)  # the solve may have joined some
    witness = EdgeDuals(sides[0].edge_duals, sides[1].edge_duals, sides[0].potential)
    reduced = dual_costs(problem, witness, workers).astype(plan.dtype, copy=False)
    _set_potentials(solved, plan, reduced, sides)
    change = np.subtract(_evened(reduced, plan, groups), reduced, out=reduced)
    for axis, duals in enumerate(sides):
        if duals.fused.any():
            _flow_within_groups(change.T if axis else change, groups, axis, duals, workers)


def _zero_rows(count: int, duals: SideDuals) -> Array:
    """Of the length and the precision that the kernels take beside these duals."""
    Y = duals.edge_duals
    return np.zeros((count, Y.shape[1]), np.promote_types(Y.dtype, np.float32))


def _point_between_groups(fused: Fused, axis: int, duals: SideDuals, workers: int) -> None:
    """Set the duals of the edges whose ends differ, and mark the others as fused."""
    descent, groups, graph = fused.descent, fused.groups, duals.side.graph
    cells = descent.plan / np.outer(*groups.sizes)
    cells = cells.T if axis else cells
    own, other = groups.labels[axis], groups.labels[1 - axis]
    between = replace(graph, heads=own[graph.heads], tails=own[graph.tails])
    lengths = cdist(cells, cells, w=groups.sizes[1 - axis])[between.heads, between.tails]
    apart = lengths >= descent.huber * typical_norms(descent.level, descent.plan)[axis]
    if apart.any():
        padded = _zero_rows(len(cells), duals)
        padded[:, : len(other)] = cells[:, other]
        duals.edge_duals[apart] = 0
        gains = np.divide(graph.weights, lengths, out=np.zeros(len(graph)), where=apart)
        _kernels.pull_edges(padded, duals.edge_duals, between, gains, workers)
    duals.fused[:] = ~apart


def _set_potentials(solved: Solved, plan: Array, costs: Array, sides: Sequence[SideDuals]) -> None:
    """Set the potentials from the groups', and subtract them from the dual `costs`."""
    sides[0].potential, sides[1].potential = np.split(solved.potentials, [len(plan)])
    costs -= sides[0].potential.astype(costs.dtype)[:, None]
    costs -= sides[1].potential.astype(costs.dtype)
    # As far as they have room, a group's potentials take up its members' differences in cost, and
    # spare its edges those.
    for axis, room in enumerate(np.split(solved.room, [len(plan)])):
        if room.any():
            view, flows = (costs.T, plan.T) if axis else (costs, plan)
            held = np.maximum(flows.sum(axis=1), np.finfo(plan.dtype).tiny)
            shift, labels = (
                np.einsum("ij,ij->i", view, flows) / held,
                solved.fused.groups.labels[axis],
            )
            shares = np.divide(room, shift, out=1.0 * (room > 0), where=shift > room)
            shift *= least_in_groups(shares, labels)[labels]
            sides[axis].potential += shift
            view -= shift[:, None]


def _evened(reduced: Array, plan: Array, groups: Groups) -> Array:
    """Costs with the same block sums that are zero where the plan is not, and never negative."""
    even: Array = np.maximum(reduced, 0)
    even *= plan == 0
    wanted, held = np.maximum(groups.block_sums(reduced), 0), groups.block_sums(even)
    shares = np.divide(wanted, held, out=np.ones_like(held), where=held > wanted)
    even *= groups.repeat(shares.astype(even.dtype))
    return even


def _flow_within_groups(
    change: Array, groups: Groups, axis: int, duals: SideDuals, workers: int
) -> None:
    """Add this side's part of `change`, whose rows are this side's, to G.

    That is the variation within its groups, less half of what the other side's edges can make too.
    """
    graph = duals.side.graph
    padded = _zero_rows(graph.size, duals)
    part = padded[:, : change.shape[1]]
    part[...] = change
    part += groups.group_means(change.T, 1 - axis).T.take(groups.labels[1 - axis], axis=1)
    padded -= groups.group_means(padded, axis).take(groups.labels[axis], axis=0)
    gains = np.where(duals.fused, graph.weights, 0.0)
    gains /= gains.max()
    solve_laplacian(replace(graph, weights=gains), padded)
    _kernels.pull_edges(padded, duals.edge_duals, graph, gains / 2, workers)


def solve_laplacian(graph: Graph, sums: Array) -> None:
    """Replace `sums`, whose rows add up to zero within each connected part, by the solution."""
    weights = graph.matrix()
    degrees = weights @ np.ones(graph.size)
    laplacian = (sp.diags(degrees + RIDGE * degrees.mean()) - weights).tocsc()
    no_pivoting = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = interruptible(lambda: splu(laplacian, "MMD_AT_PLUS_A", **no_pivoting))
    for first in range(0, sums.shape[1], PANEL):
        sums[:, first : first + PANEL] = factors.solve(sums[:, first : first + PANEL].astype(float))
