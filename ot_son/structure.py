"""Read the classes off a plan, and refine the plan within each matched pair."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from ._geometry.distances import row_blocks
from ._input.arrays import finite_array, masses
from ._input.backends import Output
from ._input.costs import cost_array
from ._input.options import number
from ._mapping.barycentres import carrying
from ._mapping.low_rank import LowRankPlan
from ._solver.inputs import Inputs, aligned_to_costs
from ._solver.problem import normalise
from ._solver.rounding import round_plan
from ._types import Array, MatrixLike
from .functional import son_regularized

__all__ = ["ClassStructure", "class_structure", "two_stage"]

# Hellinger distance within which two rows are one cluster. Plans solved to the default
# gap are off by less than 0.03, and rows that share half their mass are 0.54 apart.
CLUSTER_TOL = 0.1
# A light row joins a heavier one that covers it only if it is closer than this.
COVER_REACH = 0.5
# A partner is clear if it gets this many times the mass of the runner-up, both ways.
CLEAR_LEAD = 1.5
# A second-stage plan that misplaces more than this share of its mass has failed.
SOLVER_SLACK = 0.01


@dataclass(frozen=True, eq=False)
class ClassStructure:
    """The blocks of a plan.

    `class_structure` returns it, and its parameters are its attributes.

    Parameters
    ----------
    source_labels, target_labels : ndarray of int, of shape (m,) and (n,)
        Each sample's cluster, numbered in order of appearance; -1 if it has no mass.
    mass : ndarray of shape (source clusters, target clusters)
        The mass moved between each two clusters.
    association : ndarray of shape (pairs, 2)
        The (source cluster, target cluster) pairs that are each other's clear partner.
    unmatched_source, unmatched_target : ndarray of int
        The clusters that have no clear partner.
    """

    source_labels: Array
    target_labels: Array
    mass: Array
    association: Array
    unmatched_source: Array
    unmatched_target: Array


def class_structure(plan: MatrixLike, *, tol: float = CLUSTER_TOL) -> ClassStructure:
    """Find the clusters of rows and of columns in a plan, and how they correspond.

    Two rows are linked if, divided by their masses, they are within `tol` in Hellinger
    distance, which runs from 0 to 1. Rows of unequal mass never become equal, so a row is
    also linked to the closest heavier row if that covers all but `tol` of its mass.
    Clusters are the connected components; columns are treated alike. Two clusters are
    associated if the mass between them is 1.5 times any other that either exchanges.

    Parameters
    ----------
    plan : array-like, sparse matrix or LowRankPlan of shape (m, n)
        A transport plan.
    tol : float, default=0.1
        The Hellinger distance within which two rows, or two columns, are linked.

    Returns
    -------
    ClassStructure
        The clusters of both sides, the mass between them, and their pairs.

    Examples
    --------
    >>> found = class_structure([[2, 2, 0], [2, 2, 0], [0, 0, 5], [1, 1, 2]])
    >>> found.source_labels.tolist(), found.target_labels.tolist()
    ([0, 0, 1, 2], [0, 0, 1])
    >>> found.association.tolist(), found.unmatched_source.tolist()
    ([[0, 0], [1, 1]], [2])
    """
    if isinstance(plan, LowRankPlan):
        return of_samples(class_structure(plan.core, tol=tol), plan)
    X, tol = finite_array(plan, "plan", 2, signed=False), number(tol, "tol")
    if not X.any():
        raise ValueError("plan has no mass")
    source, target = _clusters(X, tol), _clusters(X.T, tol)
    mass = (_members(target) @ (_members(source) @ X).T).T
    association = np.argwhere(_clear_best(mass) & _clear_best(mass.T).T)
    unmatched = (np.setdiff1d(np.arange(mass.shape[k]), association[:, k]) for k in (0, 1))
    return ClassStructure(source, target, mass, association, *unmatched)


def of_samples(found: ClassStructure, plan: Any) -> ClassStructure:
    """If `found` is that of a low-rank `plan`'s cells, give each sample its main cell's cluster."""
    if not isinstance(plan, LowRankPlan):
        return found

    def labels(members: sp.csr_matrix, of_cells: Array) -> Array:
        cells = members.tocoo()
        order, result = np.argsort(cells.data), np.full(members.shape[0], -1)
        result[cells.row[order]] = of_cells[cells.col[order]]  # the largest share comes last
        return result

    source, target = labels(plan.Q, found.source_labels), labels(plan.R, found.target_labels)
    return replace(found, source_labels=source, target_labels=target)


def _clusters(plan: Array, tol: float) -> Array:
    live = np.flatnonzero(carrying(plan.sum(axis=1)))
    held = plan.sum(axis=1)[live]
    roots = np.sqrt(plan[live] / (2 * held[:, None]))
    found = np.arange(len(live))
    for rows, squares in row_blocks(roots, roots):
        linked = squares <= tol**2 + 1e-14
        squares[held <= held[rows, None] * (1 + 1e-6)] = np.inf
        own, closest = np.arange(len(squares)), squares.argmin(axis=1)
        covered = np.minimum(plan[live[rows]], plan[live[closest]]).sum(axis=1) / held[rows]
        linked[own, closest] |= (squares[own, closest] < COVER_REACH**2) & (covered >= 1 - tol)
        heads, tails = np.nonzero(linked)
        links = (np.ones(len(heads)), (found[rows][heads], found[tails]))
        found = connected_components(sp.csr_matrix(links, (len(live),) * 2), False)[1][found]
    _, first, found = np.unique(found, return_index=True, return_inverse=True)
    labels = np.full(len(plan), -1)
    labels[live] = np.argsort(np.argsort(first))[found]
    return labels


def _members(labels: Array) -> Any:
    live = np.flatnonzero(labels >= 0)
    return sp.csr_matrix(
        (np.ones(len(live)), (labels[live], live)), (labels.max() + 1, len(labels))
    )


def _clear_best(mass: Array) -> Array:
    runner_up = np.partition(mass, -2, axis=1)[:, -2:-1] if mass.shape[1] > 1 else 0
    return (mass > 0) & (mass >= CLEAR_LEAD * runner_up)


def two_stage(
    a: ArrayLike | None,
    b: ArrayLike | None,
    M: MatrixLike,
    reg: float,
    R: MatrixLike = 1.0,
    S: MatrixLike = 1.0,
    *,
    solver: Callable[[Array, Array, Array], ArrayLike] | None = None,
    cluster_tol: float = CLUSTER_TOL,
    log: bool = False,
    **options: Any,
) -> Array | tuple[Array, dict[str, Any]]:
    """Recover the classes with `son_regularized`, then transport within each matched pair.

    Each associated pair keeps the mass that the first plan moves inside it, and `solver`
    rearranges that mass. If the two clusters' masses differ, the surplus stays where the
    first plan sent it, and so does the mass of clusters without a partner. The marginals
    are therefore those of the first plan: exact, unless `reg_m` relaxes them.

    Parameters
    ----------
    a, b : array-like of shape (m,) and (n,)
        The masses. ``[]`` or ``None`` means uniform.
    M : array-like or sparse matrix of shape (m, n)
        The costs.
    reg : float
        The strength of the penalty.
    R, S : float, array-like or sparse matrix of shape (m, m) and (n, n), default=1
        The weights of the pairs of rows, and of columns.
    solver : callable, optional
        ``solver(a, b, M)`` returns a plan for NumPy masses that sum to 1. Its result is
        rounded onto those marginals. The default is exact transport.
    cluster_tol : float, default=0.1
        The `tol` of `class_structure`.
    log : bool, default=False
        Also return the log.
    **options : optional
        The other arguments of `son_regularized`.

    Returns
    -------
    plan : array of shape (m, n)
        The refined plan.
    log : dict
        Only if `log` is set: the first stage's log, with its ``structure`` and ``first_plan``.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Examples
    --------
    >>> M = [[0, 1, 9, 9], [1, 0, 9, 9], [9, 9, 1, 0], [9, 9, 0, 1]]
    >>> (4 * two_stage([], [], M, 0.5)).round(6).argmax(axis=1).tolist()
    [0, 1, 3, 2]
    """
    if solver is not None and not callable(solver):
        raise TypeError(f"solver must be None or a callable solver(a, b, M), got {solver!r}")
    tol, out = number(cluster_tol, "cluster_tol"), Output.of(M=M, a=a, b=b)
    costs, (a, b, R, S) = cost_array(M, "M"), aligned_to_costs(M, a, b, R, S)
    a, b = masses(a, "a", len(costs)), masses(b, "b", costs.shape[1])
    first, record = son_regularized(a, b, costs, reg, R, S, log=True, **options)
    plan, found = second_stage(first, costs, solver, tol)
    record.update(structure=found, first_plan=out(first))
    return (out(plan), record) if log else out(plan)


def second_stage(
    first: Array, costs: Array, solver: Callable[..., Any] | None, tol: float = CLUSTER_TOL
) -> tuple[Array, ClassStructure]:
    """Rearrange the `first` plan within each matched pair of its clusters, and return those too."""
    found, plan = class_structure(first, tol=tol), first.copy()
    for source, target in found.association:
        rows, columns = found.source_labels == source, found.target_labels == target
        # Only those that have mass in the block take part.
        rows[rows] = (block := first[np.ix_(rows, columns)]).any(axis=1)
        columns[columns] = block.any(axis=0)
        if rows.sum() > 1 and columns.sum() > 1:
            cells = np.ix_(rows, columns)
            plan[cells] = _rearrange(first[cells], costs[cells].astype(np.float64), solver)
    return plan, found


def _rearrange(block: Array, costs: Array, solver: Callable[..., Any] | None) -> Array:
    total = block.sum()
    a, b = block.sum(axis=1) / total, block.sum(axis=0) / total
    if solver is None:
        return total * son_regularized(a, b, costs, 0, stopThr=1e-10)
    given = finite_array(solver(a.copy(), b.copy(), costs.copy()), "solver's plan", 2, signed=False)
    if given.shape != block.shape:
        raise ValueError(f"solver returned shape {given.shape} for costs of shape {block.shape}")
    error = max(np.abs(given.sum(axis=1) - a).sum(), np.abs(given.sum(axis=0) - b).sum())
    if error > SOLVER_SLACK:
        raise ValueError(f"solver returned a plan that misses its marginals by {error:.2g}")
    problem = normalise(Inputs(a, b, costs, 0, 0), 0, 1)
    allowed = np.where(np.isinf(problem.M), 0, given)
    rounded = round_plan(problem, allowed)
    return block if rounded is None else total * problem.mass * rounded
