"""Guess which rows and columns of a smoothed plan are fused, and solve on those groups alone."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._checks.arrays import Array
from .fista import CONTINUATION, Fista, smoothed_gradient, typical_norms
from .groups import Groups
from .problem import Problem

# A side is cut into groups of this radius, in Huber parameters, but into at most this share of its
# rows. Groups that are too fine only cost time.
RADIUS, MOST_GROUPS = 0.25, 0.25
# The groups' problem gets at most this many rounds, of this many steps.
ROUNDS, STEPS = 10, 8
# Its smoothing error is this share of the allowed gap, down to a parameter that float64 resolves.
ERROR_SHARE, LEAST_HUBER = 0.1, 1e-6
# An edge is strong if it has this share of the heaviest weight at either end, as is usual in
# algebraic multigrid.
STRONG = 0.25
# A plan within this share of its means over the aggregates moves as those do.
NEARLY_FUSED = 0.1


def cover(rows: Array, masses: Array | None, radius: float, most: int) -> tuple[Array, float]:
    """Farthest-first traversal (Gonzalez 1985), to `radius` or to `most` centres.

    Returns the labels and the radius reached. Rows of different `masses` stay apart.
    """
    gram = rows @ rows.T
    norms = gram.diagonal().copy()
    labels, nearest = np.zeros(len(rows), np.int64), np.full(len(rows), np.inf)
    for label in range(most):
        if nearest[centre := nearest.argmax()] <= radius**2:
            break
        squares = norms + norms[centre] - 2 * gram[centre]
        if masses is not None:
            squares[masses != masses[centre]] = np.inf
        squares[centre] = -np.inf
        labels[squares < nearest] = label
        np.minimum(nearest, squares, out=nearest)
    return labels, math.sqrt(max(nearest.max(), 0))


def guess_groups(problem: Problem, whole: Fista, huber: float, widest: float) -> Groups | None:
    """A side whose groups' radius would be over `widest * huber` stays whole. None if both do."""
    plan, labels = whole.plan, [np.arange(size) for size in problem.shape]
    for axis, norm in enumerate(typical_norms(whole.level, plan)):
        side, rows = problem.sides[axis], plan.T if axis else plan
        if len(side.graph):
            masses, most = side.masses if side.exact else None, math.ceil(MOST_GROUPS * len(rows))
            found, radius = cover(rows, masses, RADIUS * huber * norm, most)
            if radius < widest * huber * norm:
                labels[axis] = found
    groups = Groups(*labels)
    return groups if max(size.max() for size in groups.sizes) > 1 else None


def aggregates(whole: Fista) -> Groups:
    """The connected parts of the strong edges."""
    labels = [np.arange(size) for size in whole.plan.shape]
    for axis, weights in enumerate(whole.level.weights):
        if weights is not None:
            strong = weights > STRONG * weights.max(axis=0)
            labels[axis] = connected_components(sp.csr_matrix(strong & strong.T))[1]
    return Groups(*labels)


def move_aggregates(whole: Fista, groups: Groups) -> None:
    """If the `groups` are fused, move each as one body: a coarse-grid correction (Nash 2000).

    Their own stiff edges keep every cell's step so short that they could not otherwise move.
    """
    even = groups.spread(groups.block_sums(whole.plan))
    if np.linalg.norm(whole.plan - even) > NEARLY_FUSED * np.linalg.norm(whole.plan):
        return
    fused = Fused(whole, groups)
    coarse = fused.descent
    gradient = smoothed_gradient(whole.level, whole.plan, whole.huber).gradient
    gradient = groups.block_sums(gradient) / np.outer(*groups.sizes)
    reduced_costs = gradient - np.add.outer(*np.split(coarse.potentials, [len(gradient)]))
    violation = max(np.vdot(coarse.plan, abs(reduced_costs)), -reduced_costs.min())
    if violation > whole.tol * whole.value:
        mismatch = gradient - smoothed_gradient(coarse.level, coarse.plan, whole.huber).gradient
        coarse.level = replace(coarse.level, costs=coarse.level.costs + mismatch)
        fused.settle(whole.huber)
        whole.plan = whole.before = (whole.plan + fused.plan() - even).astype(whole.plan.dtype)
        whole.run = 0


class Fused:
    """A descent with the members of each group held equal, from where the whole one stands."""

    def __init__(self, whole: Fista, groups: Groups) -> None:
        self.groups, self.value, level = groups, math.inf, whole.level
        plan, potentials = groups.block_sums(whole.plan), groups.means(whole.potentials)
        self.descent = Fista(level.reduced(groups), plan, potentials, whole.huber, whole.tol)
        # On a relaxed side, masses that differ within a group add a constant to the objective.
        self._constant = level.marginal_penalty(groups.means(level.masses)[groups.joined])

    def plan(self) -> Array:
        return self.groups.spread(self.descent.plan)

    def settle(self, huber: float) -> None:
        """Solve the problem that is smoothed at `huber`."""
        descent = self.descent
        for _ in range(ROUNDS * STEPS):
            descent.huber = max(CONTINUATION * descent.huber, huber)
            descent.step()
            if descent.huber == huber and descent.residual < descent.tol * descent.value:
                break

    def lower(self, goal: float) -> None:
        """Smooth less and less until `value` is down to `goal`, or will not get there."""
        descent = self.descent
        for _ in range(ROUNDS):
            for _ in range(STEPS):
                if not descent.smoothing_error < ERROR_SHARE * descent.tol * goal:
                    descent.huber = max(CONTINUATION * descent.huber, LEAST_HUBER)
                descent.step()
            before, self.value = self.value, descent.objective() + self._constant
            if self.value <= goal or abs(before - self.value) < (self.value - goal) / ROUNDS:
                break
