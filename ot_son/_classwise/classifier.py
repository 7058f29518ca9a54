"""The user's classifier, as one more cost model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._input.options import has_methods
from .._types import Array, Features

# Trees and neighbours give probabilities of exactly 0, which must not overrule the other models.
LEAST_PROBABILITY = 1e-3
FOLDS = 4


class Classifier(NamedTuple):
    fitted: Any
    shares: Array  # of the classes, which it has learnt
    held_out: Array  # its scores of the sources


def check_classifier(classifier: Any) -> None:
    if not (classifier is None or has_methods(classifier, "get_params", "fit", "predict_proba")):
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


def classifier_scores(fitted: Any, X: Features, shares: Any) -> Array:
    """Its log-probabilities without the class `shares` that it learnt."""
    probabilities = np.asarray(fitted.predict_proba(X), float) / shares
    if not np.isfinite(probabilities).all():
        raise ValueError("classifier gave probabilities that are NaN or infinite")
    probabilities /= np.maximum(probabilities.sum(axis=1, keepdims=True), 1e-300)
    return np.log(np.maximum(probabilities, LEAST_PROBABILITY))


def out_of_fold_scores(classifier: Any, X: Features, codes: Array, classes: Array) -> Array:
    """Each class fills the folds in turn, as ordered. A class's only sample stays in training."""
    folds, alone = np.empty(len(codes), int), np.bincount(codes)[codes] == 1
    for code in range(len(classes)):
        folds[codes == code] = np.arange(np.sum(codes == code)) % FOLDS
    scores = np.empty((len(codes), len(classes)))
    for fold in np.unique(folds):
        training = (folds != fold) | alone
        fitted, shares = fitted_clone(classifier, X[training], codes[training], classes)
        scores[folds == fold] = classifier_scores(fitted, X[folds == fold], shares)
    return scores
