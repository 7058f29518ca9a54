"""A fit that has labelled every target, but holds the features of a sample only."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._checks.arrays import Array, Features
from .._checks.labels import UNKNOWN
from .._classwise.confidence import Predictor
from .._classwise.fitted import Fitted
from .._geometry.lookup import Lookup, Place
from .parts import Part

ALTERNATIVES = {
    "coupling_": "transform and inverse_transform map any samples",
    "cost_": "predict_proba scores any samples",
    "S_": "each part had a graph of its own",
    "transform_labels": "labels_ and predict_proba cover every target",
    "inverse_transform_labels": "inverse_transform maps any targets",
}


@dataclass
class FittedInParts(Fitted):
    """The fields of `Fitted` describe the sample. Its plan serves for the mappings."""

    target_codes: Array
    target_novelty: Array
    target_prints: Array
    target_shares: Array

    @classmethod
    def joining(cls, sample: Fitted, whole: Part) -> FittedInParts:
        own = {field.name: getattr(sample, field.name) for field in fields(sample)}
        return cls(
            **own, target_codes=whole.codes, target_novelty=whole.novelty,
            target_prints=whole.prints, target_shares=whole.class_masses,
        )  # fmt: skip

    @property
    def proportions(self) -> Array:
        return self.target_shares

    @property
    def all_codes(self) -> Array:
        return self.target_codes

    def novelty(self) -> Array:
        return self.target_novelty

    def require_whole(self, wanted: str, error: type[Exception] = AttributeError) -> None:
        raise error(
            f"{wanted} is not available, because this fit read a large domain in parts; "
            f"{ALTERNATIVES[wanted]}. To have it, fit on arrays in memory."
        )

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup(self.target_prints, self.target_codes)

    def probabilities(self, X: Features, place: Place) -> Array:
        rows = self.lookup.find(X, place)[0]
        assert isinstance(self.predictor, Predictor)
        return self.predictor.probabilities(X, np.where(rows < 0, UNKNOWN, self.target_codes[rows]))
