"""Score predicted labels by one of scikit-learn's scorers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer, get_scorer_names

from .._types import Array


class _Predicted(ClassifierMixin, BaseEstimator):
    """What a scorer needs of a classifier, for labels that are already at hand."""

    def __init__(self, classes: Array) -> None:
        self.classes_ = classes

    def predict(self, labels: Array) -> Array:
        return labels


@dataclass(frozen=True)
class Scoring:
    """It takes class codes, and shows the scorer the user's labels, as ``pos_label`` needs."""

    scorer: Any
    names: Array  # of the codes. The last is that of a sample which got no class.

    @classmethod
    def checked(cls, scoring: Any, classes: list[Any], yt: Array) -> Scoring:
        """Refuse a `scoring` that cannot score even the true codes `yt`."""
        if not (callable(scoring) or (isinstance(scoring, str) and scoring in get_scorer_names())):
            raise ValueError(
                f'scoring must be a name from scikit-learn, such as "balanced_accuracy", or a '
                f"scorer; got {scoring!r}"
            )
        if all(isinstance(name, (Integral, float)) for name in classes):
            names = np.array([*classes, min(classes) - 1])
        else:
            names = np.array([*map(str, classes), ""])
        found = cls(get_scorer(scoring), names)
        try:
            found(yt, yt)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"scoring={scoring!r} cannot score these classes from predicted labels: {error}"
            ) from None
        return found

    def __call__(self, predicted: Array, true: Array) -> float:
        with warnings.catch_warnings():  # of classes that are never predicted, or never true
            warnings.simplefilter("ignore")
            model = _Predicted(np.unique(self.names[:-1]))
            return float(self.scorer(model, self.names[predicted], self.names[true]))
