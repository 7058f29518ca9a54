"""FISTA (Beck and Teboulle 2009) on the smoothed problem of `huber.py`.

Under all-pairs weights its Laplacian is close to its diagonal, which gives each cell its step.
The method runs on the whole plan, or on groups of rows and of columns that are held equal.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .. import _kernels
from .._types import Array
from .huber import Groups, Level, smoothed_gradient, typical_norms
from .marginals import LEAST_CURVATURE
from .newton import newton_step, on_support, plan_sums
from .problem import Problem

# The Huber parameter is a share of a typical row's norm. It falls by at most this factor a step.
CONTINUATION = 0.7
# A plan may miss its marginals by this share of the tolerance.
MASS_SHARE = 0.05
# The step where no edge limits it, in units of `unit_step`: on the whole problem, and on groups.
# Those may have no edges, and a longer step would make the projection ill-conditioned.
LONGEST_STEP, LONGEST_GROUP_STEP = 1e5, 30
NEWTON_ROUNDS, CG_ROUNDS = 30, 100
# The Hessian is singular, so its diagonal gains this share of its mean for each unit of residual.
DAMPING = 0.03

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


def project(
    level: Level, start: Array, gradient: Array, steps: Array, potentials: Array, tol: float
) -> tuple[Array, Array]:
    """The plan ``max(start - steps * (gradient - u - v), 0)``, and (u, v) joined.

    It misses the marginals by about `tol` in all. `potentials` is a first guess.
    """
    plan, marginal = np.empty_like(start), level.marginal

    def residual_after(move: Array | float) -> Array:
        moved = potentials + move
        u, v = np.split(moved.astype(plan.dtype), [len(plan)])
        _kernels.descend(start, gradient, steps, u, v, plan)
        return marginal.sums(moved) - plan_sums(plan)

    if curvature := marginal.softness.sum():  # as in `translation`
        signs = np.repeat([1, -1], plan.shape)
        surplus = signs @ marginal.sums(potentials)
        potentials = potentials + signs * surplus / (curvature + LEAST_CURVATURE)
    residual = residual_after(0)
    for done in range(NEWTON_ROUNDS):
        # Under small steps a small error in the masses is a large one in the potentials.
        if (error := np.abs(residual).sum()) == 0 or (done and error < tol):
            break
        cross = on_support(plan, steps)
        degrees = plan_sums(cross).astype(np.float64)
        damping = DAMPING * min(error, 1) * (degrees.mean() or float(steps.mean()))
        diagonal = (1 + 1e-6) * degrees + marginal.softness + damping
        move, residual = newton_step(
            residual_after, residual, cross, diagonal, iterations=CG_ROUNDS
        )
        potentials = potentials + move
    return plan, potentials


class Fista:
    """After each step, `value`, `smoothing_error` and `residual` estimate the objective and its
    gap. The residual vanishes at the smoothed problem's optimum."""

    def __init__(
        self, level: Level, plan: Array, potentials: Array, huber: float, tol: float
    ) -> None:
        self.level, self.potentials, self.huber, self.tol = level, potentials, huber, tol
        self.longest = level.unit_step * (LONGEST_GROUP_STEP if level.sizes else LONGEST_STEP)
        self.plan = self.before = self.ahead = np.array(plan, level.costs.dtype, order="C")
        self.run = 0  # the steps that the momentum counts
        self.value = self.smoothing_error = self.residual = math.inf
        self.curvature = 0.0  # the largest

    def step(self) -> None:
        level, (m, n) = self.level, self.plan.shape
        ahead = self.plan - self.before
        ahead *= self.run / (self.run + 3)
        ahead += self.plan
        found = smoothed_gradient(level, ahead, self.huber)
        rows, columns = found.curvatures
        self.curvature = float(rows.max() + columns.max())
        steps = np.add.outer(rows + 1 / self.longest, columns)
        np.divide(np.outer(*level.sizes) if level.sizes else 1, steps, out=steps)
        tol = MASS_SHARE * self.tol
        plan, self.potentials = project(level, ahead, found.gradient, steps, self.potentials, tol)
        ascent, paid, least = np.empty((3, n), plan.dtype)
        u, v = np.split(self.potentials.astype(plan.dtype), [m])
        _kernels.measure_step(
            ahead, self.plan, plan, found.gradient, steps, u, v, ascent, paid, least
        )
        self.before, self.plan, self.ahead = self.plan, plan, ahead
        self.run = self.run // 2 if ascent.sum() > 0 else self.run + 1
        self.smoothing_error = found.smoothing_error
        dual_value = level.marginal.dual_value(self.potentials)
        self.value = dual_value + float(paid.sum()) + found.smoothing_error
        # The dual value gains by raising each v to its least reduced cost, or to an empty column.
        sums, softness = np.ones(m, plan.dtype) @ plan, level.marginal.softness[m:]
        rise = np.minimum(
            least, np.divide(sums, softness, out=np.full(n, np.inf), where=softness > 0)
        )
        self.residual = float(paid.sum() - rise @ (sums - softness * rise / 2))

    def objective(self) -> float:
        """The value of the plan itself, without smoothing."""
        found = smoothed_gradient(self.level, self.plan, self.huber)
        marginal_penalty = self.level.marginal.penalty(plan_sums(self.plan))
        return float(np.vdot(found.gradient, self.plan)) + found.smoothing_error + marginal_penalty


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
        self._constant = level.marginal.penalty(groups.means(level.marginal.masses)[groups.joined])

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
