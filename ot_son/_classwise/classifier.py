"""The user's classifier, as one more cost model."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import clone

from .._checks.arrays import Array, Features

# Trees and neighbours give probabilities of exactly 0, which must not overrule the other models.
LEAST_PROBABILITY = 1e-3


def check_classifier(classifier: Any) -> None:
    needed = ("get_params", "fit", "predict_proba")
    usable = all(hasattr(classifier, name) for name in needed) and not isinstance(classifier, type)
    if not (classifier is None or usable):
        raise TypeError(
            f"classifier must be a scikit-learn classifier with predict_proba, got {classifier!r}"
        )


def fitted_clone(classifier: Any, X: Features, codes: Array) -> Any:
    try:
        return clone(classifier).fit(X, codes)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"classifier failed to fit the source, or a fold of it: {error}"
        ) from error


def classifier_scores(fitted: Any, X: Features, shares: Array) -> Array:
    """Its log-probabilities without the class `shares` that it learnt, as one model's scores."""
    probabilities = np.asarray(fitted.predict_proba(X), float) / shares
    if not np.isfinite(probabilities).all():
        raise ValueError("classifier gave probabilities that are NaN or infinite")
    probabilities /= np.maximum(probabilities.sum(axis=1, keepdims=True), 1e-300)
    return np.log(np.maximum(probabilities, LEAST_PROBABILITY))[None]
