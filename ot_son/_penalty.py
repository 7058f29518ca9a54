"""The default rule for the weights R and S, on checked data. docs/adapt.md has its formulas.

If the costs are a tensor, every pass over them or over all pairs of samples is on its device.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ._geometry.costs import doubly_centred, with_mass
from ._geometry.distances import evenly_spaced, outward, shifted, squared_distances, squared_norms
from ._geometry.graphs import (
    Copies,
    Graph,
    expander_graph,
    gaussian_kernel,
    neighbour_graph,
    uniform_kernel,
)
from ._input.arrays import weight_matrix
from ._input.backends import dense
from ._input.domains import Domain
from ._input.labels import UNKNOWN
from ._input.options import choice, count, is_auto, number
from ._input.relaxation import EXACT, Relaxation
from ._machine.devices import as_dtype, beside, is_tensor, on_host, take
from ._machine.threads import blas_limit
from ._solver.exact import exact_transport
from ._solver.marginals import KL, Partial, kind_of
from ._types import Array, MatrixLike, Weights

KERNELS = ("auto", "cost", "knn", "gaussian", "uniform")
KernelName: TypeAlias = Literal["auto", "cost", "knn", "gaussian", "uniform"]
Kernel: TypeAlias = KernelName | Callable[..., MatrixLike]
Neighbours: TypeAlias = int | Literal["auto"]

# The neighbours of a sample; 5 to 12 did about as well. The kernel "cost" joins fewer classmates.
NEIGHBOURS, CLASSMATES = 8, 5
# Within a class, memory grows with the number of neighbours beyond this, and accuracy does not.
MOST_NEIGHBOURS = 12
# The source's strength, in units of its spacing over the number of classes. It fuses a class of
# scattered samples, and leaves a densely sampled class its shape.
SOURCE_STRENGTH = 3.0
# The target's, in units of the deviation of the classes' mean costs, which is all that fused
# classes feel.
TARGET_STRENGTH = 0.6
# Below about this spacing the samples trace their classes, and smoothing would merge close ones.
DENSE_SPACING = 0.1
# The strength of both sides if there are no classes, in units of the spacing.
LABEL_FREE_STRENGTH = 0.15
# To prevent a collapse to ``outer(a, b)``, a small step from it toward cheaper cells may add at
# most this much penalty for each unit of cost that it saves. `_tilt` gives that step.
BUDGET = 0.75
# If this share of the mass is of one class, fusing that class would itself be a collapse.
DOMINANT_SHARE = 0.97
# The columns that a class of k sources serves have norms like 1 / sqrt(k), so the target's penalty
# would dissolve small classes. Their edges weaken in proportion below this share of the mass.
SMALL_CLASS = 0.1
# The samples of each domain on which the distances to the nearest source are averaged.
PROBES = 64


@dataclass(frozen=True)
class Rule:
    """What the user asks of the weights. None stands for "auto"."""

    reg_src: float | None
    reg_tgt: float | None
    kernel: Any  # never "auto"
    n_neighbors: int | None
    R: Graph | None = None  # these replace the kernel
    S: Graph | None = None

    @classmethod
    def checked(
        cls, reg_src: Any, reg_tgt: Any, kernel: Any, n_neighbors: Any, relaxation: Relaxation
    ) -> Rule:
        if not callable(kernel) and choice(kernel, "kernel", KERNELS) == "auto":
            # KL and partial plans are meant to leave outliers behind. The kernel "cost" would tie
            # those to their classes by its heaviest edges.
            kernel = "knn" if kind_of(relaxation) in (KL, Partial) else "cost"
        return cls(
            None if is_auto(reg_src, "reg_src") else number(reg_src, "reg_src"),
            None if is_auto(reg_tgt, "reg_tgt") else number(reg_tgt, "reg_tgt"),
            kernel,
            None if is_auto(n_neighbors, "n_neighbors") else count(n_neighbors, "n_neighbors"),
        )

    def fewest_edges(self, m: int, n: int) -> tuple[int, int]:
        """Of `R` and of `S`, for so many samples."""
        near = self.n_neighbors or CLASSMATES
        far = n if self.kernel in ("gaussian", "uniform") else near  # no classes cut the target's
        rows = self.R is None and self.reg_src != 0 and not callable(self.kernel)
        columns = self.S is None and self.reg_tgt != 0 and not callable(self.kernel)
        return m * min(near, m - 1) // 2 if rows else 0, n * min(far, n - 1) // 2 if columns else 0


class Penalty(NamedTuple):
    """What the default rule chose. `R` and `S` join the samples that have mass."""

    reg: float  # the deviation of the doubly centred costs
    R: Graph
    S: Graph
    reg_src: float
    reg_tgt: float
    kernel: Any  # never "auto"
    neighbours: tuple[int, int]

    def matrices(self, a: Array, b: Array) -> tuple[Weights, Weights]:
        """Return `R` and `S` for all the samples, whose masses are `a` and `b`."""
        return self.R.among(a > 0).symmetric(), self.S.among(b > 0).symmetric()


@blas_limit(1)  # the large products have threads of their own, in `threaded_map`
def default_penalty(
    M: Any, source: Domain, target: Domain, rule: Rule, relaxation: Relaxation = EXACT
) -> Penalty:
    """Apply the rule of `auto_weights` to checked data."""
    reg_src, reg_tgt, kernel, R, S = rule.reg_src, rule.reg_tgt, rule.kernel, rule.R, rule.S
    C, spread = doubly_centred(with_mass(M, source.masses, target.masses))
    source, target = source.with_mass(), target.with_mass()
    near_sources, near_targets = _neighbour_counts(rule.n_neighbors, kernel, source.codes)
    comparable = source.X is not None and target.X is not None
    separation = _separation(source, target) if comparable and None in (reg_src, reg_tgt) else 1
    source, target = _searchable(source, C), _searchable(target, C.T)

    classmates, kept = None, 1.0
    if R is None and reg_src == 0:
        R = Graph.empty(len(source))
    elif R is None and kernel == "cost":
        R = classmates = _classmate_graph(source, C, near_sources)
    elif R is None:
        R = _kernel_graph(kernel, source, near_sources)
    if S is None and reg_tgt == 0:
        S = Graph.empty(len(target))
    elif S is None and kernel == "cost":
        S = _target_graph(source, target, C, near_targets)
        kept = S.row_sum
    elif S is None:
        S = _kernel_graph(kernel, target, near_targets)
    R = R.within_classes(source.codes).with_row_sum(1)
    S = S.within_classes(target.codes).with_row_sum(1)

    if reg_src is None or reg_tgt is None:
        spacing = (classmates or _classmate_graph(source, C, CLASSMATES)).row_sum
        wanted_src, wanted_tgt, groups = _wanted_strengths(C, source, target, spacing)
        price_src, price_tgt = _prices(C, source, target, groups, R, S)
        strictness = relaxation.strictness(spread, source.masses, target.masses)
        wanted_src *= separation * _firmness(strictness[1], strictness[0])
        wanted_tgt *= separation * _firmness(strictness[0], strictness[1]) * kept
        if reg_src is None:
            budget = BUDGET / 2 if reg_tgt is None else BUDGET - reg_tgt * price_tgt
            reg_src = _affordable(wanted_src, budget, price_src)
        if reg_tgt is None:
            budget = BUDGET - reg_src * price_src
            reg_tgt = _affordable(wanted_tgt, budget, price_tgt)
    R, S = R.times(reg_src * math.sqrt(len(target))), S.times(reg_tgt * math.sqrt(len(source)))
    return Penalty(spread, R, S, reg_src, reg_tgt, kernel, (near_sources, near_targets))


def _searchable(samples: Domain, costs: Any) -> Domain:
    """Give the samples features where the `costs` are. If they have none, those are the costs."""
    if samples.X is None:
        return replace(samples, X=as_dtype(costs, "float64"))
    return samples if sp.issparse(samples.X) else replace(samples, X=beside(samples.X, costs))


def _neighbour_counts(near: int | None, kernel: Any, source_codes: Array) -> tuple[int, int]:
    if near is not None:
        return near, near
    if kernel == "cost":
        return CLASSMATES, NEIGHBOURS
    known = source_codes[source_codes != UNKNOWN]
    if (classes := len(np.unique(known))) < 2:
        return NEIGHBOURS, NEIGHBOURS
    return min(max(round(math.sqrt(len(known) / classes)), 2), MOST_NEIGHBOURS), NEIGHBOURS


def _classmate_graph(source: Domain, C: Array, near: int) -> Graph:
    """Join neighbours by the squared difference of their costs, whose mean is the mean row sum."""
    graph = neighbour_graph(source.X, source.codes, near).with_row_sum(1)
    return graph.times(graph.squared_differences(C))


def _target_graph(source: Domain, target: Domain, C: Array, near: int) -> Graph:
    """Give a third of a row sum of 1 to neighbours, and the rest to random edges.

    The former smooth the labels. The latter spread a class's surplus thinly over the other classes,
    where it misleads least. The edges of the targets that a small class serves are then weakened.
    """
    local = neighbour_graph(target.X, target.codes, near)
    far = expander_graph(target.X, target.codes)
    far = far.times(far.squared_differences(C.T))
    graph = (local.with_row_sum(1) + far.with_row_sum(2)).with_row_sum(1)
    a, b, classes = _shares(source), _shares(target), _classes(source)
    proportions = np.bincount(classes, a)
    if proportions.min().round(9) >= SMALL_CLASS:
        return graph
    solved = exact_transport(
        proportions, b, on_host(as_dtype(_tilt(C, a, b, classes)[0], "float64"))
    )
    factors = (
        np.minimum(proportions / SMALL_CLASS, 1) @ solved[0] / b if solved else np.ones(len(b))
    )
    return graph.times(np.minimum(factors[graph.heads], factors[graph.tails]))


def _kernel_graph(kernel: Any, samples: Domain, near: int) -> Graph:
    if kernel == "gaussian":
        return Graph.of(gaussian_kernel(on_host(samples.X), samples.codes))
    if kernel == "uniform":
        return Graph.of(uniform_kernel(samples.codes))
    if not callable(kernel):
        return neighbour_graph(samples.X, samples.codes, near)
    arguments = [dense(on_host(samples.X).copy())]
    try:
        inspect.signature(kernel).bind(*arguments)
    except TypeError:  # it takes two sets of samples
        arguments *= 2
    except ValueError:  # a built-in without a signature
        pass
    weights = weight_matrix(kernel(*arguments), "kernel's result")
    if weights.shape[0] != len(samples):
        raise ValueError(f"kernel returned shape {weights.shape} for {len(samples)} samples")
    return Graph.of(weights)


def _shares(samples: Domain) -> Array:
    return samples.masses / samples.masses.sum()


def _classes(source: Domain) -> Array:
    """Number the classes from 0. The unlabelled sources count as one more."""
    return np.unique(source.codes, return_inverse=True)[1]


def _separation(source: Domain, target: Domain) -> float:
    """Return a factor of at most 1, which is small if the targets are nearly copies of the sources.

    It is the mean squared distance from a target to its nearest source, over that from a source,
    with both domains centred. Near copies are best matched one to one, without any smoothing.
    """
    if source.X.shape[1] != target.X.shape[1]:
        return 1
    Xs, Xt = (Copies.of(side.X, 0 * side.codes).distinct(side.X) for side in (source, target))
    Xs_probes, Xt_probes = (
        evenly_spaced(outward(X, np.arange(X.shape[0])), PROBES) for X in (Xs, Xt)
    )
    offset = np.ravel(Xt.mean(axis=0)) - np.ravel(Xs.mean(axis=0))
    across = squared_distances(shifted(Xt[Xt_probes], offset), Xs).min(axis=1).mean()
    within = squared_distances(Xs[Xs_probes], Xs)
    within[np.arange(len(within)), Xs_probes] = np.inf
    spacing = within.min(axis=1).mean()
    return float(across / spacing) if across < spacing < np.inf else 1


def _firmness(opposite: float, own: float) -> float:
    """Return the factor of one side's strength, from the strictness of each marginal.

    A side escapes its penalty if the opposite marginal lets all the mass go to a few samples, and
    more easily still if its own lets the mass go. That costs in proportion to the strictness.
    """
    return 1 if opposite == math.inf else 1 / ((1 + 1 / opposite) * (1 + 1 / own))


def _wanted_strengths(
    C: Array, source: Domain, target: Domain, spacing: float
) -> tuple[float, float, Array]:
    """Return both strengths before the budget, and the groups of sources that may fuse.

    `spacing` is the mean squared difference between the rows of `C` at neighbouring sources.
    """
    a, classes = _shares(source), _classes(source)
    proportions, variance = np.bincount(classes, a), _tilt(C, a, _shares(target), classes)[1]
    if proportions.max() >= DOMINANT_SHARE or variance <= np.finfo(np.float32).eps:
        return LABEL_FREE_STRENGTH * spacing, LABEL_FREE_STRENGTH * spacing, np.arange(len(C))
    smoothing = min(TARGET_STRENGTH * variance**0.5, (spacing / DENSE_SPACING) ** 2)
    return SOURCE_STRENGTH * spacing / len(proportions), smoothing, classes


def _prices(
    C: Array, source: Domain, target: Domain, groups: Array, R: Graph, S: Graph
) -> tuple[float, float]:
    """Return what a tilt of the product plan pays to `R` and to `S`, as shares of what it saves.

    If those shares sum to less than 1, the tilt beats the product plan, so there is no collapse.
    """
    (m, n), a, b = C.shape, _shares(source), _shares(target)
    tilt, saving = _tilt(C, a, b, groups)
    if not saving:
        return 0, 0
    # The plan changes by -a[i] * b[j] * tilt[groups[i], j]. The columns of that change are as far
    # apart as those of a matrix with a row for each group.
    tilt *= beside(n * b, C)
    rows = take(tilt, groups)
    rows *= beside(m * a, C)[:, None]
    columns = tilt.T * beside(np.sqrt(m * np.bincount(groups, a**2)), C)
    price_src = R.rough_penalty(rows) / (m * math.sqrt(n) * saving)
    return price_src, S.rough_penalty(columns) / (n * saving)


def _tilt(C: Any, a: Array, b: Array, groups: Array) -> tuple[Any, float]:
    """Return each group's mean costs, doubly centred under the masses, and their mean square."""
    proportions = np.bincount(groups, a)
    tilt = _group_sums(C, a / proportions[groups], groups)
    tilt -= beside(proportions, C) @ tilt
    tilt -= (tilt @ beside(b, C))[:, None]
    return tilt, float(proportions @ squared_norms(tilt * beside(np.sqrt(b), C)))


def _group_sums(C: Any, weights: Array, groups: Array) -> Any:
    shape = int(groups.max()) + 1, len(groups)
    if is_tensor(C):
        rows = C * beside(weights, C)[:, None]
        return rows.new_zeros((shape[0], C.shape[1])).index_add_(0, beside(groups, C), rows)
    return sp.csc_matrix((weights.astype(C.dtype), groups, np.arange(shape[1] + 1)), shape) @ C


def _affordable(wanted: float, budget: float, price: float) -> float:
    return float(min(wanted, max(budget, 0) / price) if price else wanted)
