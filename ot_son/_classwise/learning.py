"""Learn what each class costs any target, from a sample of each domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._checks.arrays import Array, Features
from .._checks.domains import Domain
from .._checks.labels import UNKNOWN
from .._geometry.distances import inliers, lifted, slices, squared_norms, viewpoint
from .._geometry.search import chunks
from .._machine.threads import both, threaded_map
from .assignment import Assignment
from .class_mix import likeliest_shares, relative_spread
from .classifier import classifier_scores
from .constants import Constants
from .cost_models import MODELS, CostModels, class_means, mean_margin
from .graph import neighbour_count, shared_neighbour_graph
from .stacking import model_weights, out_of_fold_scores

# The sphere's viewpoint stands this many times as high as that of `knn_weights`. A lower one
# bends classes that lie along a line.
HEIGHT = 2
# Classes whose log-odds are beyond this need no more smoothing, which could only erase small ones.
SURE = 4.0
# The fewest and the most samples that a thread scores at a time.
PART = 512, 2048


@dataclass(frozen=True)
class Parameters:
    """All that is learnt. With the samples that it was learnt from, it gives the `ClassCosts`."""

    centre: Array
    height: float
    shrinkage: float
    moves: Array  # of each class toward its targets, on the sphere
    drift: Array  # its rows are further directions of scatter
    model_weights: Array
    log_prior: Array
    unit: float  # of the costs: the target's mean margin of log-likelihood, at most SURE
    reliability: float  # that margin over the held-out source's, at most 1
    classifier: Any  # the user's, fitted, or None
    classifier_shares: Array

    def on_sphere(self, Z: Array) -> Array:
        return lifted(Z - self.centre, self.height)


class ClassCosts:
    """Prices the classes for embedded targets."""

    def __init__(
        self, parameters: Parameters, source: Domain, target: Domain, dtype: type = np.float64
    ) -> None:
        """The models learn from the moved `source`, and from the labelled part of `target`."""
        self.parameters, known = parameters, target.codes != UNKNOWN
        moved = parameters.on_sphere(source.X) + parameters.moves[source.codes]
        training = Domain(
            np.r_[moved, parameters.on_sphere(target.X[known])],
            np.r_[source.codes, target.codes[known]],
            np.r_[source.masses, np.full(known.sum(), source.masses.mean())],
        )
        self.models = CostModels(
            training, len(parameters.moves), parameters.shrinkage, parameters.drift, dtype
        )

    def whitened(self, Z: Array) -> Array:
        whitened = np.empty((len(Z), len(self.models.whitening)))

        def whiten(rows: slice) -> None:
            whitened[rows] = self.models.whitened(self.parameters.on_sphere(Z[rows]))

        threaded_map(whiten, chunks(len(Z)))
        return whitened

    def log_likelihoods(self, Z: Array, X: Features, dtype: type = np.float64) -> Array:
        """`X` holds the same samples in the user's features, for the user's classifier."""
        learnt = self.parameters

        def of_our_models(part: slice) -> Array:
            scores = self.models.scores(learnt.on_sphere(Z[part]), dtype)
            return np.tensordot(learnt.model_weights[: len(MODELS)], scores, 1)

        parts = chunks(len(Z), int(np.clip(-(-len(Z) // 2), *PART)))
        logs = np.concatenate(threaded_map(of_our_models, parts))
        if learnt.classifier is not None:
            scores = classifier_scores(learnt.classifier, X, learnt.classifier_shares)
            logs += learnt.model_weights[-1] * scores[0]
        return logs

    def costs(self, log_likelihoods: Array) -> Array:
        """Of shape (classes, samples), and 0 for each sample's likeliest class."""
        logs = np.add(log_likelihoods.T, self.parameters.log_prior[:, None], order="C")
        costs = np.subtract(logs.max(axis=0), logs, out=logs)
        costs /= self.parameters.unit
        return costs

    def __call__(self, Z: Array, X: Features, rows: Array, dtype: type = np.float64) -> Array:
        """The costs of the targets `Z`, which are those `rows` of X."""
        costs, own = np.empty((len(self.parameters.moves), len(Z))), self.parameters.classifier
        copied = 0 if own is None else X.size // X.shape[0]  # entries of X for each row
        for part in slices(len(Z), len(costs) + copied):
            features = None if own is None else X[rows[part]]
            costs[:, part] = self.costs(self.log_likelihoods(Z[part], features, dtype))
        return costs


@dataclass(frozen=True)
class OwnModel:
    """The user's classifier, the class shares that it learnt, and its out-of-fold scores."""

    fitted: Any
    shares: Array
    scores: Array


def learn(
    source: Domain,
    target: Domain,
    features: Features,
    own: OwnModel | None,
    assignment: Assignment,
    constants: Constants,
    dtype: type,
) -> tuple[ClassCosts, Array, Any]:
    """Price the classes, assign the targets, move each class toward its own, and price again.

    The domains are embedded and aligned, and `features` are the target's as given. Returns the
    model, and the costs and the graph of these targets. The last model is in `dtype`, and those
    that only steer it are in float32.
    """
    count, threads = len(assignment.shares), assignment.options.threads
    unweighed = _unweighed(source, own, count, constants.shrinkage)
    Zt, near = (
        unweighed.on_sphere(target.X),
        neighbour_count(constants.neighbours, len(target), count),
    )

    def without_weights() -> tuple[ClassCosts, Any, float]:
        model = ClassCosts(unweighed, source, target, np.float32)
        graph = sum(shared_neighbour_graph(Z, near) for Z in (Zt, model.models.whitened(Zt))) / 2
        return model, graph, relative_spread(source, target, count, constants.shrinkage)

    (parameters, source_margin), (model, graph, spread) = both(
        partial(_weighed, unweighed, source, own, threads), without_weights, threads
    )
    concentrated = 0 if assignment.exact else np.clip(1 - spread / constants.concentration, 0, 1)

    def priced(model: ClassCosts, dtype: type) -> Array:
        logs = model.log_likelihoods(target.X, features, dtype)
        margin = mean_margin(logs)
        reliability = min(margin / source_margin, 1)
        # Under a shift, the likeliest mix mostly reflects the models' bias.
        log_prior = concentrated * reliability**2 * np.log(likeliest_shares(logs, target.masses))
        model.parameters = replace(
            model.parameters, log_prior=log_prior, unit=min(margin, SURE), reliability=reliability
        )
        return model.costs(logs)

    model.parameters = parameters
    costs = priced(model, np.float32)
    plan = assignment.rough(costs, target.codes, target.masses, constants.strength * graph)
    model = ClassCosts(_moved(parameters, source, Zt, plan, constants), source, target, dtype)
    return model, priced(model, dtype), graph


def _unweighed(source: Domain, own: OwnModel | None, count: int, shrinkage: float) -> Parameters:
    """The parameters before any adaptation, and without the models' weights."""
    centre = source.X[inliers(source.X)].mean(axis=0)
    height = HEIGHT * viewpoint(np.sqrt(squared_norms(source.X - centre)), len(centre))
    still = np.zeros((count, len(centre) + 1))
    return Parameters(
        centre, height, shrinkage, still, still, np.zeros(0), np.zeros(count), 1, 1,
        *((own.fitted, own.shares) if own else (None, np.zeros(0))),
    )  # fmt: skip


def _weighed(
    parameters: Parameters, source: Domain, own: OwnModel | None, threads: int | None
) -> tuple[Parameters, float]:
    """With the weights that suit held-out sources, whose mean margin is also returned."""
    Z, count = parameters.on_sphere(source.X), len(parameters.moves)

    def score(training: Array, held_out: Array) -> Array:
        part = Domain(Z[training], source.codes[training], source.masses[training])
        models = CostModels(part, count, parameters.shrinkage, dtype=np.float32)
        return models.scores(Z[held_out], np.float32)

    scores = out_of_fold_scores(score, source.codes, threads)
    if own:
        scores = np.r_[scores, own.scores]
    weights = model_weights(scores, source.codes, source.masses)
    return replace(parameters, model_weights=weights), mean_margin(np.tensordot(weights, scores, 1))


def _moved(
    parameters: Parameters, source: Domain, Zt: Array, plan: Array, constants: Constants
) -> Parameters:
    """Move each class toward the mean of the targets that `plan` gives it."""
    count, held = len(plan), plan.sum(axis=1, keepdims=True)
    means = class_means(parameters.on_sphere(source.X), source.codes, count, source.masses)
    moves = (plan @ Zt - held * means) / np.maximum(held, 1e-300)
    common = np.sum(held * moves, axis=0)
    pooled = common + (moves - common) * held / (held + constants.pooling / count)
    return replace(parameters, moves=pooled, drift=np.sqrt(constants.drift * held) * moves)
