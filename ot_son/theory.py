"""When the penalty provably recovers planted classes. docs/mathematics.md has the proof."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from ._input.arrays import finite_array, masses
from ._input.costs import cost_array
from ._input.frames import row_names
from ._input.labels import UNKNOWN, Labels
from ._input.names import in_row_order
from ._input.options import number
from ._types import Array, MatrixLike

__all__ = ["RecoveryBounds", "monotonicity_margin", "recovery_bounds", "recovery_window"]

# Masses count as equal within this relative difference.
EQUAL_MASS = 1e-9


@dataclass(frozen=True, eq=False)
class RecoveryBounds:
    """The quantities of the recovery theorem.

    `recovery_bounds` returns it, and its parameters are its attributes.

    Parameters
    ----------
    low, high : float
        For ``low < reg < high`` the optimum is unique, constant on each pair of equally
        labelled classes, and zero elsewhere.
    margin : float
        The paper's delta: the `monotonicity_margin` of `block_costs`.
    diameter : float
        The paper's Delta: the largest root-mean-square difference between two rows, or
        two columns, of the costs that belong to one class.
    block_costs : ndarray of shape (K, K)
        The mean cost between each two classes, in sorted order of their labels.
    ideal_penalty : float
        The penalty of the ideal plan, at ``reg=1``.
    """

    low: float
    high: float
    margin: float
    diameter: float
    block_costs: Array
    ideal_penalty: float

    def misplaced_mass(self, reg: float) -> float:
        """An upper bound on the optimum's mass between classes that are not paired.

        Parameters
        ----------
        reg : float
            The strength of the penalty.

        Returns
        -------
        float
            It is 0 inside the window, and inf where the theorem says nothing: up to `low`, or
            without a positive margin.
        """
        reg = number(reg, "reg")
        if reg <= self.low or self.margin <= 0:
            return math.inf
        return 0.0 if reg < self.high else reg * self.ideal_penalty / self.margin


def monotonicity_margin(costs: ArrayLike) -> float:
    """The largest delta for which a square matrix is delta-strongly cyclically monotone.

    That is the least mean of ``costs[i, j] - costs[i, i]`` along any cycle, which Karp's
    algorithm finds in cubic time.

    Parameters
    ----------
    costs : array-like of shape (K, K)
        The costs between classes, with the paired classes on the diagonal.

    Returns
    -------
    float
        It is negative if the diagonal is not the best assignment, and inf for one class.

    Examples
    --------
    >>> monotonicity_margin([[0, 3], [1, 0]])
    2.0
    """
    costs = finite_array(costs, "costs", 2)
    size = len(costs)
    if costs.shape != (size, size):
        raise ValueError(f"costs must be square, got shape {costs.shape}")
    if size == 1:
        return math.inf
    arcs = costs - costs.diagonal()[:, None]
    np.fill_diagonal(arcs, np.inf)
    walks = np.zeros((size + 1, size))  # the cheapest walk of each length to each class
    for length in range(size):
        walks[length + 1] = (walks[length][:, None] + arcs).min(axis=0)
    means = (walks[size] - walks[:size]) / (size - np.arange(size))[:, None]
    return float(means.max(axis=0).min())


def recovery_bounds(
    M: MatrixLike,
    source_labels: ArrayLike,
    target_labels: ArrayLike,
    *,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    within_classes: bool = False,
) -> RecoveryBounds:
    """Evaluate the recovery theorem for planted classes, with R = S = 1.

    Parameters
    ----------
    M : array-like of shape (m, n)
        Finite costs.
    source_labels, target_labels : array-like of shape (m,) and (n,)
        The classes. Equal labels are paired, so both sides need the same set of them.
    a, b : array-like of shape (m,) and (n,), optional
        Masses, uniform by default. Classes may differ in size, but masses must be
        positive, equal within a class, and of equal total in paired classes.
    within_classes : bool, default=False
        Take R to be 1 within each source class and 0 between them.

    Returns
    -------
    RecoveryBounds
        The window of `reg`, and the quantities that give it.

    Raises
    ------
    ValueError
        If the input is outside those assumptions.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.
    """
    rows, columns = row_names(M), row_names(M, 1)
    a, b = in_row_order(a, "a", rows), in_row_order(b, "b", columns)
    M = finite_array(cost_array(M, "M"), "M", 2)
    source = Labels.read(
        in_row_order(source_labels, "source_labels", rows), "source_labels", len(M)
    )
    target = Labels.read(
        in_row_order(target_labels, "target_labels", columns), "target_labels", len(M.T)
    )
    if source.classes != target.classes or UNKNOWN in source.codes or UNKNOWN in target.codes:
        raise ValueError("source_labels and target_labels must label all samples, with the "
                         "same set of classes")  # fmt: skip
    totals = _class_masses(a, "a", source.codes)
    if not np.allclose(totals, _class_masses(b, "b", target.codes), rtol=EQUAL_MASS, atol=0):
        raise ValueError(
            "the theorem needs each class to have the same total mass in source_labels and "
            "target_labels; pass a and b that make it so"
        )
    heights, widths = np.bincount(source.codes), np.bincount(target.codes)
    block_costs = source.indicators().T @ M @ target.indicators() / np.outer(heights, widths)
    margin = monotonicity_margin(block_costs)
    row_spans, column_spans = _diameters(M, source.codes), _diameters(M.T, target.codes)
    entries = totals / (heights * widths)
    row_slopes, row_penalty = _penalty_slopes(entries, heights, widths)
    column_slopes, column_penalty = _penalty_slopes(entries, widths, heights)
    across = not within_classes
    steepest = (across * row_slopes + column_slopes.T).max()
    high = margin / (2 * steepest) if steepest else math.inf
    return RecoveryBounds(
        low=float(max((row_spans / heights).max(), (column_spans / widths).max()) / 2),
        high=float(high or -np.finfo(float).tiny),  # no margin, no window
        margin=margin,
        diameter=float(
            max(row_spans.max() / math.sqrt(M.shape[1]), column_spans.max() / math.sqrt(len(M)))
        ),
        block_costs=block_costs,
        ideal_penalty=across * row_penalty + column_penalty,
    )


def recovery_window(
    M: MatrixLike,
    source_labels: ArrayLike,
    target_labels: ArrayLike,
    *,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    within_classes: bool = False,
) -> tuple[float, float]:
    """Return ``(low, high)``, between which `reg` guarantees exact recovery.

    Parameters
    ----------
    M : array-like of shape (m, n)
        Finite costs.
    source_labels, target_labels : array-like of shape (m,) and (n,)
        The classes, of which equal ones are paired.
    a, b, within_classes : optional
        As in `recovery_bounds`, with its defaults.

    Returns
    -------
    low, high : float
        The window is empty if ``low > high``, as when the labels' pairing is not the cheapest.

    Examples
    --------
    >>> M = [[0, 1, 9, 9], [1, 0, 9, 9], [9, 9, 1, 0], [9, 9, 0, 1]]
    >>> [round(end, 3) for end in recovery_window(M, [0, 0, 1, 1], [0, 0, 1, 1])]
    [0.354, 1.062]
    """
    bounds = recovery_bounds(
        M, source_labels, target_labels, a=a, b=b, within_classes=within_classes
    )
    return bounds.low, bounds.high


def _class_masses(given: Any, name: str, codes: Array) -> Array:
    values = masses(given, name, len(codes))
    totals = np.bincount(codes, values)
    even = (totals / np.bincount(codes))[codes]
    if not values.all() or not np.allclose(values, even, rtol=EQUAL_MASS, atol=0):
        raise ValueError(f"the theorem needs {name} to be positive, and equal within each class")
    return totals


def _diameters(lines: Array, codes: Array) -> Array:
    return np.array([pdist(lines[codes == k]).max(initial=0) for k in range(codes.max() + 1)])


def _penalty_slopes(entries: Array, counts: Array, lengths: Array) -> tuple[Array, float]:
    """One side's penalty at the ideal plan, whose block k is `counts[k]` lines of `entries[k]`.

    Also returns how much a unit edge weight favours moving class k's mass to class l.
    """
    norms = np.sqrt(lengths) * entries
    apart = np.hypot(norms[:, None], norms)
    others = ~np.eye(len(entries), dtype=bool)
    own_block = (others * counts * entries[:, None] / apart).sum(axis=1)
    slopes = others * (own_block[:, None] + counts * entries / apart)
    return slopes, float((others * np.outer(counts, counts) * apart).sum())
