"""From `SONTransport`'s parameters to its weights R and S."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import scipy.sparse as sp

from .._checks.arrays import Array, choice, weight_matrix
from .._checks.domains import Domains
from .._checks.options import Options
from .._geometry import graphs
from .._geometry.neighbours import Neighbourhood
from . import strengths
from .costs import Contrast
from .foresight import Foresight

KERNELS = ("auto", "knn", "gaussian", "uniform")


@dataclass(frozen=True)
class Penalty:
    """The scaled weights of both sides, and the strengths that they were scaled to."""

    R: Any
    S: Any
    reg_src: float
    reg_tgt: float


@dataclass(frozen=True)
class Wishes:
    """What the user asked for. Each pair is (source, target), and None is left to the rule."""

    kernel: Any
    neighbours: tuple[int, int]
    strengths: tuple[float | None, float | None]
    graphs: tuple[Any, Any]
    comparable: bool  # whether the two domains' features lie in one space

    def penalty(
        self, domains: Domains, costs: Array, contrast: Contrast, options: Options
    ) -> Penalty:
        source, target = (Neighbourhood(d.X, d.codes) for d in (domains.source, domains.target))
        (reg_src, reg_tgt), (m, n) = self.strengths, costs.shape
        seen, S = None, None
        if None in self.strengths:
            if self.comparable:
                searches = partial(self._search, source, target)
                seen = Foresight.of(domains, costs, contrast.spread, options.threads, searches)
            blur = strengths.blur(source)
            need = strengths.need(seen.confusion) if seen else blur**2
        if reg_src is None:
            reg_src = (
                need * (blur if seen else 1) * strengths.source_strength(source, contrast.scatter)
            )
        if reg_tgt is None:
            reg_tgt = need * strengths.target_strength(contrast.class_gap, n)
            if seen and self.kernel == "auto" and self.graphs[1] is None:
                mix = strengths.target_mix(seen.confusion, seen.disagreement)
                reg_tgt *= sum(mix)
                S = graphs.predicted_graph(target, seen.codes, self.neighbours[1], mix)
                S = graphs.scaled(S, reg_tgt * math.sqrt(m))
        R = self._weights(0, source, reg_src * math.sqrt(n))
        if S is None:
            S = self._weights(1, target, reg_tgt * math.sqrt(m))
        return Penalty(R, S, reg_src, reg_tgt)

    def _search(self, source: Neighbourhood, target: Neighbourhood) -> None:
        """Make the searches that will be needed whatever the prediction is; they are kept."""
        strengths.blur(source)
        if self.kernel == "auto" and self.graphs[1] is None and self.strengths[1] != 0:
            graphs.neighbour_graph(target, self.neighbours[1], strengths.LONG_RANGE)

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
            long_range = strengths.LONG_RANGE if self.kernel == "auto" and side else 0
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
