"""The user's classifier, as one more cost model."""

from __future__ import annotations

from collections.abc import Mapping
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


def fitted_clone(classifier: Any, X: Features, codes: Array, classes: Array) -> tuple[Any, Array]:
    """A clone that is fitted to the user's labels, and the class shares that it has learnt.

    One that refuses those, as for dates, gets their codes, unless its parameters name labels.
    """
    parameters = {k.rpartition("__")[2]: v for k, v in classifier.get_params().items()}
    weights = parameters.get("class_weight")
    even = isinstance(weights, str) or parameters.get("fit_prior") is False
    even |= any(parameters.get(name) is not None for name in ("priors", "class_prior"))
    shares = np.ones(len(classes)) if even else np.bincount(codes)
    for labels in (classes[codes], codes)[: 1 if isinstance(weights, Mapping) else 2]:
        try:
            return clone(classifier).fit(X, labels), shares / shares.sum()
        except (TypeError, ValueError) as error:
            failure = error
    raise ValueError(
        f"classifier failed to fit the source, or a fold of it: {failure}"
    ) from failure


def classifier_scores(fitted: Any, X: Features, shares: Array) -> Array:
    """Its log-probabilities without the class `shares` that it learnt, as one model's scores."""
    probabilities = np.asarray(fitted.predict_proba(X), float) / shares
    if not np.isfinite(probabilities).all():
        raise ValueError("classifier gave probabilities that are NaN or infinite")
    probabilities /= np.maximum(probabilities.sum(axis=1, keepdims=True), 1e-300)
    return np.log(np.maximum(probabilities, LEAST_PROBABILITY))[None]
