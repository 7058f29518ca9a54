"""What a side asks of the plan's sums: each kind, with its penalty and its dual.

For a penalty h on the sums s, the dual value of a potential u is ``min h(s) + <u, s>``. The method
`sums` gives the s that attains this minimum.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import wrightomega, xlog1py

from .._input.arrays import MASS_TOLERANCE, same_total
from .._input.relaxation import Relaxation
from .._kernels import CLOSED
from .._types import Array

# Below this, the rounding of the masses would set the translation of the potentials.
LEAST_CURVATURE = 1e-12
# At a potential of this many times KL's penalty, less than a rounding error of the mass is left.
KL_REACH = 40
# Masses that have grown by a higher exponent than this would overflow when squared.
KL_GROWTH = 300
# The curvature of a sum that may be anything.
FREE = 1e30
# Within this share, a partial plan's mass is met, and two of its potentials are equal.
TIE = 1e-12


@dataclass(frozen=True)
class Marginal(ABC):
    masses: Array
    softness: Any = 0.0  # 1 over the weight of the penalty, or 0 for a constraint

    @abstractmethod
    def penalty(self, sums: Array) -> float:
        """For `sums` that meet its constraints."""

    @abstractmethod
    def dual_value(self, potential: Array) -> float: ...

    @abstractmethod
    def sums(self, potential: Array) -> Array: ...

    @abstractmethod
    def best_potential(self, ceiling: Array) -> Array:
        """A finite potential, at most `ceiling`, that maximises `dual_value`."""

    @abstractmethod
    def normalised(self, offsets: Array, scale: float, mass: float) -> Marginal:
        """The marginal for costs without those `offsets`, in units of `scale` and of `mass`.

        The objective has then lost ``dual_value(offsets)``.
        """

    def curvature(self, potential: Array) -> Any:
        """The rate at which each of the `sums` falls as its potential rises."""
        return self.softness

    def root(self, potential: Array, sums: Array, counts: Array, step: float) -> Array:
        """The potential at which the plan meets this marginal, if it now has those `sums`, and each
        grows by ``step * count`` with its potential."""
        move = (self.sums(potential) - sums) / (step * counts + self.softness)
        return self.best_potential(potential + move)

    def residuals(
        self, potential: Array, rows: Array, held: Array, least: Array
    ) -> tuple[float, float]:
        """For some `rows` of a plan, with their sums and their least reduced costs: the mass by
        which they miss this marginal, and what they pay that no potential could take from them."""
        return float(np.abs(self.sums(potential)[rows] - held).sum()), 0.0

    def linearised(self, potential: Array) -> Quadratic:
        """The quadratic marginal with the same sums and curvature at `potential`."""
        softness = np.broadcast_to(self.curvature(potential), len(potential))
        return Quadratic(self.sums(potential) + softness * potential, softness)

    def mass_gradient(self, potential: Array) -> Array:
        """The gradient of `dual_value` in the masses."""
        return potential

    def log_total(self, potential: Array) -> float:
        return math.log(self.sums(potential).sum())

    @property
    def empty(self) -> Array:
        """A mask of the samples whose sums must be 0."""
        return self.masses == 0


class Exact(Marginal):
    """The sums are the masses."""

    def penalty(self, sums: Array) -> float:
        return 0.0

    def dual_value(self, potential: Array) -> float:
        return float((potential * self.masses).sum())

    def sums(self, potential: Array) -> Array:
        return self.masses

    def best_potential(self, ceiling: Array) -> Array:
        return np.where(np.isfinite(ceiling), ceiling, 0)

    def normalised(self, offsets: Array, scale: float, mass: float) -> Marginal:
        return Exact(self.masses / mass)


class Quadratic(Marginal):
    """Each sum pays its squared error over twice the softness.

    The softness may be a vector, whose zeros mark the sums that are exact.
    """

    def penalty(self, sums: Array) -> float:
        squares = (sums - self.masses) ** 2
        return float((squares / np.where(self.softness, 2 * self.softness, np.inf)).sum())

    def dual_value(self, potential: Array) -> float:
        return float((potential * (self.masses - self.softness / 2 * potential)).sum())

    def sums(self, potential: Array) -> Array:
        return self.masses - self.softness * potential

    def best_potential(self, ceiling: Array) -> Array:
        return np.minimum(ceiling, self.masses / self.softness)

    def normalised(self, offsets: Array, scale: float, mass: float) -> Marginal:
        return Quadratic(np.maximum(self.sums(offsets), 0) / mass, self.softness * scale / mass)

    @property
    def empty(self) -> Array:
        return np.zeros(len(self.masses), bool)


class KL(Marginal):
    """Each sum s pays ``s log(s / mass) - s + mass``, over the softness."""

    def penalty(self, sums: Array) -> float:
        live = self.masses > 0
        if sums[~live].any():
            return math.inf
        sums, masses = sums[live], self.masses[live]
        excess = sums - masses  # the usual form would lose a small one to rounding
        logs = xlog1py(sums, np.maximum(excess / masses, np.finfo(float).eps - 1))
        return float((logs - excess).sum() / self.softness)

    def dual_value(self, potential: Array) -> float:
        live = self.masses > 0
        return float((self.masses[live] * self.mass_gradient(potential[live])).sum())

    def mass_gradient(self, potential: Array) -> Array:
        with np.errstate(over="ignore"):
            return -np.expm1(-self.softness * potential) / self.softness

    def _log_sums(self, potential: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.masses) - self.softness * potential

    def sums(self, potential: Array) -> Array:
        return np.exp(np.minimum(self._log_sums(potential), KL_GROWTH))

    def log_total(self, potential: Array) -> float:
        logs = self._log_sums(potential)
        if (highest := float(logs.max())) == -math.inf:
            return highest
        return highest + math.log(np.exp(logs - highest).sum())

    def curvature(self, potential: Array) -> Array:
        return self.softness * self.sums(potential)

    def best_potential(self, ceiling: Array) -> Array:
        return np.minimum(ceiling, KL_REACH / self.softness)

    def root(self, potential: Array, sums: Array, counts: Array, step: float) -> Array:
        # Where a line meets an exponential is Wright's omega function.
        slopes = step * counts
        emptied, unit = potential - sums / slopes, slopes / self.softness
        held = unit * wrightomega(self._log_sums(emptied) - np.log(unit)).real
        return self.best_potential(emptied + held / slopes)

    def normalised(self, offsets: Array, scale: float, mass: float) -> Marginal:
        if self._log_sums(offsets).max() > KL_GROWTH:
            raise ValueError(
                "M has costs so far below zero, beside unbalanced, that the plan's mass overflows"
            )
        return KL(self.sums(offsets) / mass, self.softness * scale)


@dataclass(frozen=True)
class Partial(Marginal):
    """The sums are at most the masses, and add up to `total`. Each unit of them pays its price.

    The dual value is a fractional knapsack: the samples fill up in the order of potential plus
    price, and the last to be used sets the `level`.
    """

    total: float = 1.0
    prices: Any = 0.0  # at most 0, and below it only for samples that fill up at a potential of 0

    def level(self, potential: Array) -> float:
        priced = potential + self.prices
        order = np.argsort(priced)
        filled = np.cumsum(self.masses[order])
        last = order[np.searchsorted(filled, min(self.total * (1 - TIE), filled[-1]))]
        return float(priced[last]) if priced[last] < np.inf else 0.0

    def _free(self, potential: Array) -> Array:
        """A mask of the samples that do not have to be full."""
        level = self.level(potential)
        return potential + self.prices >= level - TIE * (abs(level) - self.prices)

    def penalty(self, sums: Array) -> float:
        return float((self.prices * np.minimum(sums - self.masses, 0)).sum())

    def dual_value(self, potential: Array) -> float:
        level = self.level(potential)
        below = np.minimum(potential - level, -self.prices)
        return self.total * level + float((self.masses * below).sum())

    def mass_gradient(self, potential: Array) -> Array:
        return np.minimum(potential - self.level(potential), 0)

    def sums(self, potential: Array) -> Array:
        free = self._free(potential)
        share = (self.total - self.masses[~free].sum()) / (self.masses[free].sum() or 1)
        return np.where(free, share * self.masses, self.masses)

    def curvature(self, potential: Array) -> Array:
        return FREE * self._free(potential)

    def residuals(
        self, potential: Array, rows: Array, held: Array, least: Array
    ) -> tuple[float, float]:
        # The level holds a free row's potential, so only its mass can answer its reduced costs.
        free, room = self._free(potential)[rows], self.masses[rows] - held
        paid = np.maximum(held * least, -room * least)
        return float(np.abs(room[~free]).sum()), float(paid[free].sum())

    def best_potential(self, ceiling: Array) -> Array:
        return np.minimum(ceiling, self.level(ceiling) - self.prices)

    def root(self, potential: Array, sums: Array, counts: Array, step: float) -> Array:
        # As the level rises, each sum grows linearly from where it is empty to where it is full.
        empty = potential + self.prices - sums / (step * counts)
        full = empty + self.masses / (step * counts)
        usable = sums > CLOSED / 2  # the others have only forbidden cells
        points = np.concatenate([empty[usable], full[usable]])
        order = np.argsort(points)
        points = points[order]
        slopes = step * np.cumsum(np.concatenate([counts[usable], -counts[usable]])[order])
        totals = np.append(0, np.cumsum(slopes[:-1] * np.diff(points)))
        level = np.interp(self.total * (1 - TIE), totals, points)
        return np.minimum(full, level) - self.prices

    def normalised(self, offsets: Array, scale: float, mass: float) -> Marginal:
        prices = np.minimum(offsets - self.level(offsets), 0) / scale
        return Partial(np.minimum(self.masses, self.total) / mass, 0, self.total / mass, prices)


Kind = type[Marginal]


def kind_of(relaxation: Relaxation) -> Kind:
    """Return the class of the relaxed marginals, or `Exact` if neither is relaxed."""
    if relaxation.exact:
        return Exact
    if relaxation.mass is not None:
        return Partial
    return KL if relaxation.divergence == "KL" else Quadratic


def marginals_of(relaxation: Relaxation, a: Array, b: Array) -> tuple[Marginal, Marginal]:
    """The `relaxation` is in the units of the costs."""
    first, second, kind = a.sum(), b.sum(), kind_of(relaxation)
    if relaxation.mass is not None:
        if relaxation.mass > min(first, second) * (1 + MASS_TOLERANCE):
            raise ValueError(
                f"m={relaxation.mass:g} cannot be moved: a and b have the totals {first:.9g} and "
                f"{second:.9g}, and m must be at most the lesser"
            )
        total = min(relaxation.mass, first, second)
        return Partial(a, total=total), Partial(b, total=total)
    if kind is Exact:
        if not same_total(a, b):
            raise ValueError(
                f"a and b must have the same total mass, got {first:.9g} and {second:.9g}; "
                "normalise them, or relax the marginals with reg_m, unbalanced or m"
            )
        return Exact(a), Exact(b * (first / second))
    rows, columns = (
        Exact(masses) if penalty == math.inf else kind(masses, 1 / penalty)
        for masses, penalty in zip((a, b), relaxation.penalties, strict=True)
    )
    return rows, columns


def translation(rows: Marginal, u: Array, columns: Marginal, v: Array) -> float:
    """The t for which ``(u + t, v - t)`` has the highest dual value: both sides then want the same
    total. It is 0 if neither is penalised."""
    if not (rows.softness or columns.softness):
        return 0.0
    if KL in (type(rows), type(columns)):
        surplus = rows.log_total(u) - columns.log_total(v)
        return surplus / (rows.softness + columns.softness + LEAST_CURVATURE)
    surplus = rows.sums(u).sum() - columns.sums(v).sum()
    return float(surplus / (rows.softness * len(u) + columns.softness * len(v) + LEAST_CURVATURE))


def balancing_shift(rows: Marginal, r: Array, columns: Marginal, c: Array) -> float:
    """As `translation`, for ceilings of any size, which each side lowers to its best potential."""
    if not (rows.softness or columns.softness):
        return 0.0
    if KL in (type(rows), type(columns)):
        surplus = rows.log_total(r) - columns.log_total(c)
        return surplus / (rows.softness + columns.softness) if math.isfinite(surplus) else 0.0

    # Each total is piecewise linear in the shift, and bends where a sample's mass runs out.
    ends = [_ends(rows, r), _ends(columns, c)]
    bends = np.concatenate([ends[0], -ends[1], [0]])
    reach = (rows.masses.sum() + columns.masses.sum()) / max(rows.softness, columns.softness)
    if rows.softness and columns.softness:
        reach = 0.0  # the root then lies between the bends
    shifts = np.sort(np.append(bends, [bends.min() - reach, bends.max() + reach]))
    surplus = _total(rows, ends[0], shifts) - _total(columns, ends[1], -shifts)
    after = int(np.argmax(surplus <= 0))
    if after == 0:
        return float(shifts[0]) if surplus[0] <= 0 else 0.0
    share = surplus[after] / (surplus[after] - surplus[after - 1])
    return float(shifts[after] - share * (shifts[after] - shifts[after - 1]))


def _ends(marginal: Marginal, ceiling: Array) -> Array:
    """The sorted shifts of the `ceiling` at which a quadratic side's samples are empty."""
    if not marginal.softness:
        return np.zeros(0)
    return np.sort((marginal.masses / marginal.softness - ceiling)[np.isfinite(ceiling)])


def _total(marginal: Marginal, ends: Array, shifts: Array) -> Any:
    if not marginal.softness:
        return marginal.masses.sum()
    first = np.searchsorted(ends, shifts, "right")
    above = np.append(np.cumsum(ends[::-1])[::-1], 0)
    return marginal.softness * (above[first] - (len(ends) - first) * shifts)
