"""Turn an iterate into a feasible plan, which is even on the groups that the fused edges join.

The kernel meets exact marginals, and leaves the others as they are. Two kinds need more, and are
brought to those cases:

- Under KL, a sample without mass must stay empty, so its cells are forbidden.
- A partial plan is an exact one with one more row and column, which hold what is not moved.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._types import Array
from .marginals import TIE, Exact
from .problem import Problem, Side

FusedEdges = tuple[Array, Array]  # masks of the edges of the rows, and of the columns


def group_labels(problem: Problem, fused: FusedEdges | None) -> list[Array]:
    """The group of each row, and of each column. Exact rows of unequal mass stay apart."""
    masks = (None, None) if fused is None else (fused[0].view(np.uint8), fused[1].view(np.uint8))
    return [_kernels.group_labels(*own) for own in zip(problem.sides, masks, strict=True)]


def least_in_groups(values: Array, labels: Array) -> Array:
    least = np.full(labels.max() + 1, np.inf)
    np.minimum.at(least, labels, values)
    return least


class Slack(NamedTuple):
    """The groups of one side of a partial plan, as a side of the exact one."""

    masses: Array  # with that of the dummy row or column last
    unmoved: Array  # the part of each group's that the iterate leaves


def slack_of(problem: Problem, labels: list[Array], *sums: Array) -> list[Slack] | None:
    """For an iterate whose groups have those `sums`. None if they cannot hold the mass of 1."""
    # The members of a group have one sum, so the lightest sets the limit.
    caps = [
        least_in_groups(side.masses, own) * np.bincount(own)
        for side, own in zip(problem.sides, labels, strict=True)
    ]
    if min(caps[0].sum(), caps[1].sum()) < 1 - TIE:
        return None
    sides = []
    for own, other, held in zip(caps, caps[::-1], sums, strict=True):
        # A group that is meant to be full errs to both sides, and by about as much.
        unmoved = own - held
        noise = float(np.max(-unmoved / np.where(own > 0, own, np.inf), initial=0))
        unmoved[unmoved <= max(min(noise, 0.5), TIE) * own] = 0
        sides.append(Slack(np.append(own, max(other.sum() - 1, 0)), unmoved))
    return sides


class Rounding:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __call__(self, iterate: Array, fused: FusedEdges | None, evaluator: Any) -> Array | None:
        """None if forbidden cells, or the groups, leave no plan. `iterate` may be padded.

        `evaluator` is the kernels' for this problem and the `fused` edges.
        """
        if self.problem.partial:
            return self._partial(iterate, fused)
        if (closed := self._without_empty_samples) is not None:
            m, n = closed.shape
            iterate = np.where(np.isinf(closed.M), 0, iterate[:m, :n])
            evaluator = _kernels.Evaluator(closed, fused, 1)
        plan = np.empty(self.problem.shape)
        return plan if evaluator.round(iterate, plan) else None

    @cached_property
    def _without_empty_samples(self) -> Problem | None:
        problem = self.problem
        if problem.balanced:
            return None
        rows, columns = (side.marginal.empty & (not side.exact) for side in problem.sides)
        if not (rows.any() or columns.any()):
            return None
        closed = rows[:, None] | columns
        costly = closed if problem.costly is None else closed | problem.costly
        return replace(problem, M=np.where(closed, np.inf, problem.M), costly=costly)

    @cached_property
    def _widened(self) -> Problem:
        """With the dummy row and column, but for the sides."""
        problem = self.problem
        costly = None if problem.costly is None else np.pad(problem.costly, (0, 1))
        return replace(problem, M=np.pad(problem.M, (0, 1)), costly=costly)

    def _partial(self, iterate: Array, fused: FusedEdges | None) -> Array | None:
        problem, (m, n) = self.problem, self.problem.shape
        wide = np.zeros((m + 1, n + 1), iterate.dtype)
        np.maximum(iterate[:m, :n], 0, out=wide[:m, :n])
        labels = group_labels(problem, fused)
        sums = np.bincount(labels[0], wide.sum(1)[:m]), np.bincount(labels[1], wide.sum(0)[:n])
        if (slack := slack_of(problem, labels, *sums)) is None:
            return None
        sides = []
        for side, own, groups, edge in zip(
            problem.sides, slack, labels, (wide.T, wide), strict=True
        ):
            sizes = np.bincount(groups)
            edge[-1, :-1] = (own.unmoved / sizes)[groups]
            masses = np.append(least_in_groups(side.masses, groups)[groups], own.masses[-1])
            sides.append(Side(Exact(masses), np.append(side.offsets, 0), side.graph))
        rows, columns = sides
        plan, exact = np.empty(wide.shape), replace(self._widened, rows=rows, columns=columns)
        if not _kernels.Evaluator(exact, fused, 1).round(wide, plan):
            return None
        # Mass between the dummy row and column means that too much has been moved.
        return plan[:m, :n] / max(plan[:m, :n].sum(), 1)


def round_plan(problem: Problem, iterate: Array) -> Array | None:
    """A feasible plan near `iterate`, or None if forbidden cells leave none."""
    return Rounding(problem)(iterate, None, _kernels.Evaluator(problem, None, 1))


def require_feasible(problem: Problem) -> None:
    if problem.costly is None or not np.isinf(problem.M).any():
        return
    if round_plan(problem, np.zeros(problem.shape, np.float32)) is not None:
        return
    if problem.partial:
        raise ValueError(
            f"m={problem.mass:g} cannot be moved: M forbids too many cells (costs of inf or 1e15). "
            "Allow more cells, or lower m."
        )
    raise ValueError(
        "M forbids so many cells (costs of inf or 1e15) that no plan meets the marginals; "
        "allow more cells, or relax the marginals with reg_m"
    )
