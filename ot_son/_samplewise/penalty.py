"""From `SONTransport`'s parameters to its weights R and S."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import choice, weight_matrix
from .._checks.domains import Domains
from .._checks.labels import UNKNOWN
from .._classwise.prediction import predicted_classes
from .._geometry import graphs
from .._geometry.neighbours import Neighbourhood
from .._machine.threads import both
from .costs import Costs
from .misplaced import misplaced_shares
from .strengths import Strengths

KERNELS = ("auto", "knn", "gaussian", "uniform")
# The share of the target's weight that the kernel "auto" gives to distant partners.
LONG_RANGE = 0.4
# Predicting is quadratic in the classes; so many are no classes to speak of.
MOST_CLASSES = 256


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

    kernel: Any
    neighbours: tuple[int, int]
    strengths: tuple[float | None, float | None]
    graphs: tuple[Any, Any]
    same_space: bool  # whether the two domains' features can be compared

    def penalty(
        self, domains: Domains, measure: Callable[[], Costs], threads: int | None
    ) -> tuple[Costs, Penalty]:
        """The costs come from `measure`, which runs while any classes are predicted."""
        (reg_src, reg_tgt), predicted, R, S = self.strengths, None, None, None
        source, target = (
            Neighbourhood(d.X, d.codes, any_ties=strength is None)
            for d, strength in zip((domains.source, domains.target), self.strengths, strict=True)
        )
        if None in self.strengths and self._can_predict(domains):
            predicted, costs = both(
                partial(predicted_classes, domains, threads),
                partial(self._measure_ahead, measure, source, target),
                threads,
            )
            misplaced = misplaced_shares(domains, predicted, costs.matrix, costs.spread)
            rule = Strengths.for_classes(source, misplaced)
        else:
            costs = measure()
            if None in self.strengths:
                rule = Strengths.without_prediction(source)
        if reg_src is None:
            reg_src = float(rule.sources.mean())
            if self._left_to_the_rule(0):
                roots = sp.diags(np.sqrt(rule.sources))
                R = roots @ graphs.neighbour_graph(source, self.neighbours[0]) @ roots
        if reg_tgt is None:
            reg_tgt = rule.near + rule.far
            if predicted is not None and self._left_to_the_rule(1):
                near = graphs.neighbour_graph(target, self.neighbours[1])
                near = graphs.within_classes(near, predicted)
                far = graphs.within_classes(graphs.expander_graph(target.X), target.codes)
                S = graphs.scaled(near, rule.near) + graphs.scaled(far, rule.far)
        sums = reg_src * math.sqrt(len(target)), reg_tgt * math.sqrt(len(source))
        R = self._weights(0, source, sums[0]) if R is None else graphs.scaled(R, sums[0])
        S = self._weights(1, target, sums[1]) if S is None else graphs.scaled(S, sums[1])
        return costs, Penalty(R, S, reg_src, reg_tgt)

    def _measure_ahead(self, measure: Callable[[], Costs], *sides: Neighbourhood) -> Costs:
        """Also find the neighbours that the rule's graphs will ask for."""
        costs = measure()
        for side, samples in enumerate(sides):
            if self.strengths[side] is None and self._left_to_the_rule(side) and len(samples) > 1:
                samples.search(min(self.neighbours[side], len(samples) - 1))
        return costs

    def _can_predict(self, domains: Domains) -> bool:
        labelled = np.sum(domains.source.codes != UNKNOWN)
        return self.same_space and bool(1 < len(domains.classes) <= min(MOST_CLASSES, labelled - 1))

    def _left_to_the_rule(self, side: int) -> bool:
        return self.kernel == "auto" and self.graphs[side] is None

    def _weights(self, side: int, samples: Neighbourhood, row_sum: float) -> Any:
        if self.graphs[side] is not None:
            name = ("source_graph", "target_graph")[side]
            if (given := weight_matrix(self.graphs[side], name)).shape[0] != len(samples):
                raise ValueError(f"{name} has shape {given.shape} for {len(samples)} samples")
            weights = graphs.within_classes(given, samples.codes)
        elif row_sum == 0:
            return sp.csr_matrix((len(samples),) * 2)
        elif callable(self.kernel):
            weights = graphs.custom_graph(self.kernel, samples.X, samples.codes)
        elif self.kernel == "gaussian":
            weights = graphs.gaussian_graph(samples.X, samples.codes)
        elif self.kernel == "uniform":
            weights = graphs.uniform_graph(samples.codes)
        else:
            long_range = LONG_RANGE if self.kernel == "auto" and side else 0
            weights = graphs.neighbour_graph(samples, self.neighbours[side], long_range)
        return graphs.scaled(weights, row_sum)

    def fewest_edges(self, side: int, size: int) -> int:
        if self.strengths[side] == 0 or callable(self.kernel) or self.graphs[side] is not None:
            return 0
        all_pairs = side == 1 and self.kernel in ("gaussian", "uniform")
        return size * (size - 1 if all_pairs else min(self.neighbours[side], size - 1)) // 2


def check_kernel(kernel: Any) -> None:
    if not callable(kernel):
        choice(kernel, "kernel", KERNELS)
