"""Predictions of a fit in format 1, whose cost models later fits no longer use."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax

from .._checks.arrays import Array, Features
from .._classwise.fit import Labelling
from .._classwise.fitted import Fitted
from .._geometry.distances import lifted, slices, squared_norms
from .._geometry.scatter import unit_rows
from .._geometry.search import nearest_k

# The constants of that model, which are part of the format.
CUT, FREE_DEVIATIONS, MOST_DEVIATIONS, SOFTNESS, NOVELTY_NEIGHBOURS = 3, 3, 10, 0.1, 8


@dataclass
class Format1Fit(Fitted):
    learnt: dict[str, Any]
    exact_parts: ClassVar[int] = 1 << 13

    @cached_property
    def predictor(self) -> Any:
        return Format1Predictor(self.found, self.learnt)


class Format1Predictor:
    """Stands in for `Predictor`. `stored` has the fields of the old classes, under their names."""

    def __init__(self, found: Labelling, stored: dict[str, Any]) -> None:
        self.found, self.stored = found, stored

    def prepare(self) -> None:
        """Everything is stored."""

    def novelty(self, X: Features) -> Array:
        raise AttributeError("novelty_ is not in a fit that ot_son 0.3 or older made; fit again")

    def rejects(self, X: Features) -> Array:
        model = self.stored["novelty"]
        Z, sources = self.found.space.embedding(X) @ model["whiten"], model["witnesses"]
        squares = nearest_k(Z, sources, min(NOVELTY_NEIGHBOURS, len(sources)))[1]
        return np.sqrt(squares.mean(axis=1)) > model["limit"] + 1e-6

    def fitted_probabilities(self) -> Array:
        return (self.found.plan / self.found.plan.sum(axis=0)).T

    def probabilities(self, X: Features) -> Array:
        view, targets = self.stored["view"], self.stored["witnesses"]
        Z = lifted(self.found.space.embedding(X) - view["centre"], view["height"])
        Z = unit_rows(Z @ view["whiten"])
        near = nearest_k(Z, targets, min(self.stored["neighbours"], len(targets)))[0]
        weights = 1 / np.sqrt(np.arange(1, near.shape[1] + 1))
        blocks = slices(len(Z), 4 * len(self.stored["costs"]["anchors"]))
        costs = np.concatenate([self._costs(Z[rows]) for rows in blocks]) - self.found.potentials
        for partners, weight in zip(near.T, weights / weights.sum(), strict=True):
            costs -= weight * self.stored["testimony"][partners]
        return softmax(-costs / SOFTNESS, axis=1)

    def _costs(self, Z: Array) -> Array:
        model = self.stored["costs"]
        kernel = np.exp(np.minimum(model["sharpness"] * (Z @ model["anchors"].T - 1), 0))
        pairs = zip(model["means"], model["shapes"], strict=True)
        deviations = np.sqrt([squared_norms((Z - mean) @ shape) for mean, shape in pairs])
        each = np.stack([-model["means"] @ Z.T, -(kernel @ model["coefficients"]).T, deviations])
        each -= each.min(axis=1, keepdims=True)
        total = np.tensordot(model["says"] / model["margins"][:3], each, 1)
        total = np.minimum((total - total.min(axis=0)) / model["margins"][3], CUT)
        return (total + np.clip(each[2] - FREE_DEVIATIONS, 0, MOST_DEVIATIONS)).T
