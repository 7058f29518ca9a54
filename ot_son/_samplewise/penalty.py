"""From `SONTransport`'s parameters to its weights R and S."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, choice, count, is_auto, number
from .._checks.domains import Domain, Domains
from .._checks.labels import UNKNOWN
from .._checks.warning import warn
from .._geometry import graphs
from .strengths import automatic_strengths

KERNELS = ("auto", "cost", "small-world", "knn", "gaussian", "uniform")
# The share of the target's weight that the kernel "small-world" gives to distant partners.
LONG_RANGE = 0.4
# Neighbours of a sample; 5 to 12 did about as well. The kernel "cost" joins fewer classmates.
NEIGHBOURS, CLASSMATES = 8, 5
# Within a class, memory grows with the count and accuracy does not.
MOST_NEIGHBOURS = 12


@dataclass(frozen=True)
class Penalty:
    """The scaled weights of both sides, and the strengths that they were scaled to."""

    R: Any
    S: Any
    reg_src: float
    reg_tgt: float


@dataclass(frozen=True)
class PenaltyOptions:
    """What the user asked for. Each pair is (source, target), and None is left to the rule."""

    kernel: Any  # never "auto"
    neighbours: tuple[int, int]
    strengths: list[float | None]
    graphs: tuple[Any, ...]

    @classmethod
    def checked(
        cls, kernel: Any, n_neighbors: Any, strengths: Any, graphs: tuple[Any, ...], codes: Array
    ) -> PenaltyOptions:
        """`codes` are the source's."""
        named = zip(strengths, ("reg_src", "reg_tgt"), strict=True)
        given = [None if is_auto(x, name) else number(x, name) for x, name in named]
        if not callable(kernel) and choice(kernel, "kernel", KERNELS) == "auto":
            kernel = "cost" if given == [None, None] else "small-world"
        if not is_auto(n_neighbors, "n_neighbors"):
            return cls(kernel, (count(n_neighbors, "n_neighbors"),) * 2, given, graphs)
        near = CLASSMATES if kernel == "cost" else _root_of_class_size(codes)
        return cls(kernel, (near, NEIGHBOURS), given, graphs)

    def penalty(self, domains: Domains, C: Array) -> Penalty:
        """`C` is the costs' interaction."""
        source, target = domains.source, domains.target
        weights = [self._weights(0, source, C), self._weights(1, target, C.T)]
        strengths: Any = self.strengths
        if None in strengths:
            reused = self.kernel == "cost" and self.graphs[0] is None and strengths[0] != 0
            near = weights[0] if reused else _cost_weights(source, C, CLASSMATES)
            unit = [graphs.scaled(W, 1) for W in weights]
            strengths = automatic_strengths(domains, C, near.sum() / len(C), unit, strengths)
        R = graphs.scaled(weights[0], strengths[0] * math.sqrt(len(target)))
        S = graphs.scaled(weights[1], strengths[1] * math.sqrt(len(source)))
        return Penalty(R, S, *strengths)

    def _weights(self, side: int, samples: Domain, C: Array) -> Any:
        """In any scale. The rows of `C` belong to the `samples`."""
        X, codes, near = samples.X, samples.codes, self.neighbours[side]
        if self.graphs[side] is not None:
            return graphs.within_classes(self.graphs[side], codes)
        if self.strengths[side] == 0:
            return sp.csr_matrix((len(samples),) * 2)
        if callable(self.kernel):
            return graphs.custom_graph(self.kernel, X, codes)
        if self.kernel == "gaussian":
            return graphs.gaussian_graph(X, codes)
        if self.kernel == "uniform":
            return graphs.uniform_graph(codes)
        if self.kernel == "cost":
            return (_cost_weights, _target_cost_weights)[side](samples, C, near)
        long_range = LONG_RANGE if self.kernel == "small-world" and side else 0
        return graphs.neighbour_graph(X, codes, near, long_range)

    def warn_of_collapse(self, codes: Array) -> None:
        """Name the user's strengths that can have caused it, from the source's `codes`."""
        source, target = (strength or 0 for strength in self.strengths)
        if target and codes.min() != UNKNOWN and np.ptp(codes):  # R fuses only within classes
            source = 0
        named = {"reg_src": source, "reg_tgt": target}
        high = [f"{k}={v:g}" for k, v in named.items() if 2 * v > max(source, target)]
        if high:
            warn(
                "The plan has collapsed: the penalty outweighs the costs, so all sources land on "
                f'about one point. Lower {" and ".join(high)}, or use "auto".'
            )

    def fewest_edges(self, side: int, size: int) -> int:
        if self.strengths[side] == 0 or callable(self.kernel) or self.graphs[side] is not None:
            return 0
        all_pairs = side == 1 and self.kernel in ("gaussian", "uniform")
        return size * (size - 1 if all_pairs else min(self.neighbours[side], size - 1)) // 2


def _cost_weights(samples: Domain, C: Array, near: int) -> sp.csr_matrix:
    """Neighbours, by the squared difference of their costs, whose mean is the mean row sum."""
    edges = graphs.scaled(graphs.neighbour_graph(samples.X, samples.codes, near, any_ties=True), 1)
    return graphs.mean_squared_differences(edges, C).multiply(edges)


def _target_cost_weights(samples: Domain, C: Array, near: int) -> sp.csr_matrix:
    """A third to neighbours, which smooth the labels, and the rest to distant partners.

    Those spread a class's surplus thinly over the other classes, where it misleads least.
    """
    local = graphs.neighbour_graph(samples.X, samples.codes, near, any_ties=True)
    far = graphs.within_classes(graphs.expander_graph(samples.X), samples.codes)
    far = graphs.mean_squared_differences(far, C).multiply(far)
    return graphs.scaled(local, 1) + graphs.scaled(far, 2)


def _root_of_class_size(codes: Array) -> int:
    known = codes[codes != UNKNOWN]
    if (classes := len(np.unique(known))) < 2:
        return NEIGHBOURS
    return min(max(round(math.sqrt(len(known) / classes)), 2), MOST_NEIGHBOURS)
