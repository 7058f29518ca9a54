"""Run a method without the target's labels, and read labels from what it returns."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone

from .._geometry.distances import nearest
from .._input.labels import UNKNOWN
from .._mapping.barycentres import weighted_means
from .._types import Array, Features
from .baselines import Setting

# A plan that misplaces more of its mass than this has failed.
MARGINAL_SLACK = 0.05


@dataclass(frozen=True)
class Guess:
    """What a method says of the target."""

    nearest: Array | None = None  # by the nearest moved source
    labels: Array | None = None  # its own, or propagated by its plan
    shares: Array | None = None  # of the sorted classes, if it estimates them
    confidence: Array | None = None  # the probability that it gives each of its `labels`
    moved: tuple[Features, Array] | None = None  # the sources that it moves, and their labels

    @classmethod
    def of(
        cls, plan: Array | None, Xs: Features, ys: Array, Xt: Features, shares: Array | None = None
    ) -> Guess:
        if plan is None:
            return cls(nearest_labels(Xs, ys, Xt), moved=(Xs, ys))
        if not (np.isfinite(plan).all() and plan.sum(axis=0).all()):
            raise FloatingPointError("the plan is not finite, or leaves out a target")
        live = plan.sum(axis=1) > 0
        moved = weighted_means(plan[live], Xt), ys[live]
        by_nearest = nearest_labels(*moved, Xt)
        return cls(by_nearest, propagated_labels(plan, ys), shares, moved=moved)


def checked(plan: Array, a: Array | float, b: Array | float) -> Array:
    error = np.abs(plan.sum(axis=1) - a).sum() + np.abs(plan.sum(axis=0) - b).sum()
    if not error <= MARGINAL_SLACK:
        raise FloatingPointError(f"the plan misses its marginals by {error:.2g}")
    return plan


def nearest_labels(moved: Features, ys: Array, Xt: Features) -> Array:
    """Label each target by the nearest moved source."""
    if not np.isfinite(moved.data if sp.issparse(moved) else moved).all():
        raise FloatingPointError("the moved sources are not finite")
    return ys[nearest(Xt, moved)]


def propagated_labels(plan: Array, ys: Array) -> Array:
    """Label each target by the class that sends it the most mass."""
    classes = np.unique(ys)
    return classes[(plan.T @ (ys[:, None] == classes)).argmax(axis=1)]


def accuracy(predicted: Array, true: Array) -> float:
    return float(np.mean(predicted == true))


def _classes_of(labels: Array, ys: Array) -> Array:
    """Check that each label is a class of the source, or the mark of none."""
    if not (known := np.isin(labels, [*np.unique(ys), UNKNOWN])).all():
        raise ValueError(f"it predicted {labels[~known].tolist()[0]!r}, which is no class")
    return labels.astype(np.result_type(ys, np.int8))


def scored(
    plan: Callable[..., Any], setting: Setting, Xs: Features, ys: Array, Xt: Features, yt: Array,
    classifier: Any = None, score: Callable[[Array, Array], float] = accuracy,
) -> tuple[Guess | None, dict[str, Any]]:  # fmt: skip
    """The method's guess, and its two scores, its time and its error, if it failed.

    ``plan(Xs, ys, Xt, **setting)`` returns a plan, a `Guess`, or None for no adaptation.
    A `classifier` takes the place of the nearest moved source.
    """
    scores: dict[str, Any] = dict.fromkeys(("nearest", "propagated", "seconds", "error"))
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = plan(Xs, ys, Xt, **setting)
        if not isinstance(found, Guess):
            uniform = 1 / len(ys), 1 / len(yt)
            found = Guess.of(None if found is None else checked(found, *uniform), Xs, ys, Xt)
        seconds = time.perf_counter() - start
        if classifier is not None and found.moved:
            model = clone(classifier, safe=False)
            model.fit(*(part.copy() for part in found.moved))
            found = replace(found, nearest=np.reshape(model.predict(Xt.copy()), len(yt)))
        found_scores = {
            name: None if labels is None else score(_classes_of(labels, ys), yt)
            for name, labels in (("nearest", found.nearest), ("propagated", found.labels))
        }
    except Exception as error:  # a failure is a result
        return None, scores | {"error": f"{type(error).__name__}: {error}"}
    return found, scores | found_scores | {"seconds": seconds}
