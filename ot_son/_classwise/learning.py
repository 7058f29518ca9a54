"""Learn the classes' costs from a sample of each domain, by alternating with the plan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from .._geometry.distances import (
    SquaredDistances,
    evenly_spaced,
    inliers,
    lifted,
    squared_norms,
    viewpoint,
)
from .._input.domains import Domain
from .._input.labels import UNKNOWN
from .._machine.threads import at_once
from .._mapping.barycentres import class_means
from .._types import Array, Features
from .assignment import Assignment
from .class_mix import (
    concentration,
    likeliest_shares,
    unit_rows,
    whitening,
    within_class_covariance,
)
from .classifier import Classifier, classifier_scores
from .constants import LANDMARKS, Constants
from .correction import Correction, Kernel, is_fair_sample
from .costs import ClassCosts, distance_scores, mean_margin
from .regression import Regression
from .sampling import stratified

# The sphere's viewpoint stands this many times as high as that of `knn_weights`. A lower one
# bends classes that lie along a line.
HEIGHT = 2
# Classes whose log-odds are beyond this need no more smoothing, which could only erase small ones.
SURE = 4.0
# The most alternations. Few labels change after these.
ROUNDS = 10

# A Gaussian prior on the weights, in units of each model's mean margin. It draws them toward
# each other, and weakly toward 1, which keeps them finite if no held-out source is wrong.
EVENNESS, RIDGE = 1.0, 0.05
# Every model keeps this much weight, so that their sum always tells the classes apart.
LEAST_WEIGHT = 1e-3


def learn(
    source: Domain,
    target: Domain,
    assignment: Assignment,
    constants: Constants,
    classifier: Classifier | None,
    features: Features,
    labelling: str,
) -> ClassCosts:
    """The domains are embedded and aligned. Labelled targets only correct the result.

    Only the user's `classifier` reads `features`, which are the same targets as they were given.
    """
    m, codes, masses = len(source), source.codes, source.masses
    centre = source.X[inliers(source.X)].mean(axis=0)
    height = HEIGHT * viewpoint(np.sqrt(squared_norms(source.X - centre)), len(centre))
    Z = np.r_[source.X, target.X]
    U = lifted(Z - centre, height)
    whiten = whitening(within_class_covariance(Domain(U[:m], codes, masses)), constants.shrinkage)
    W = unit_rows(U @ whiten)
    means = class_means(W[:m], codes, len(assignment.shares), masses)

    chosen, targets = stratified(codes, LANDMARKS), evenly_spaced(np.arange(len(target)), LANDMARKS)
    chosen = chosen[np.argsort(codes[chosen], kind="stable")]
    sample = Domain(U[m + targets], target.codes[targets], target.masses[targets])
    labelled = Domain(U[chosen], codes[chosen], masses[chosen])
    regression, held_out = at_once(
        lambda: Regression(labelled, sample.X, constants),
        lambda: _leave_one_out(Domain(W[:m], codes, masses), means, chosen),
    )
    to_means, to_sources = SquaredDistances(means), SquaredDistances(W[chosen])
    scores = distance_scores(to_means(W[m + targets]), to_sources(W[m + targets]), labelled.codes)
    fitted, shares = classifier[:2] if classifier else (None, None)
    if classifier:
        held_out = np.r_[held_out, [classifier.held_out]]
        scores = np.r_[scores, [classifier_scores(fitted, features[targets], shares)]]
    weights = model_weights(held_out, codes, masses)
    unadapted = np.tensordot(weights, scores, 1)

    # Under a shift the margins shrink, and the likeliest mix mostly reflects the models' bias.
    reliability = min(mean_margin(unadapted) / mean_margin(np.tensordot(weights, held_out, 1)), 1)
    concentrated = 0 if assignment.exact else concentration(source, target, constants.shrinkage)
    log_prior = concentrated * reliability**2 * np.log(likeliest_shares(unadapted, sample.masses))

    margin = constants.blend * mean_margin(np.tensordot(weights[:2], scores[:2], 1))
    weights[:2] *= 1 - constants.blend
    fixed = np.tensordot(weights, scores, 1)
    # If the target lacks classes, their sources would be matched to mislabelled samples.
    constants = replace(constants, discrepancy=(1 - concentrated) * constants.discrepancy)
    coefficients = _alternate(regression, margin, fixed + log_prior, sample, assignment, constants)

    logs = fixed + regression.on_targets(coefficients)
    factor = _tempering(logs, unadapted)
    landmarks = np.r_[chosen, m + targets]
    model = ClassCosts(
        centre, height, whiten, means, Z[landmarks], landmarks, labelled.codes, regression.gamma,
        factor * coefficients, factor * weights, fitted, shares, log_prior,
        unit=min(factor * mean_margin(logs), SURE), correction=None,
    )  # fmt: skip
    if not len(known := np.flatnonzero(target.codes != UNKNOWN)):
        return model
    share = target.masses[known].sum() / target.masses.sum()
    known = known[stratified(target.codes[known], LANDMARKS)]
    logs, their_logs = (
        factor * logs + log_prior,
        model.uncorrected(target.X[known], features, known),
    )
    kernel = Kernel.of(W[m + known], softmax(their_logs, axis=1), W[m:])
    fair = is_fair_sample(labelling, target.codes[known], their_logs, logs, share)
    correction = Correction.of(kernel, target.codes[known], W[m + targets], local=not fair)
    logs = correction(W[m + targets], logs)
    return replace(model, correction=correction, unit=min(mean_margin(logs), SURE))


def _tempering(logs: Array, calibrated: Array) -> float:
    """The factor under which `logs` are as confident on average as the `calibrated` ones.

    At an equal mean margin, least squares are the steeper between two classes.
    """

    def confidence(logs: Array) -> float:
        return float(softmax(logs, axis=1).max(axis=1).mean())

    factors = np.geomspace(0.5, 2, 9)
    confidences = [confidence(factor * logs) for factor in factors]
    return float(np.interp(confidence(calibrated), confidences, factors))


def _leave_one_out(source: Domain, means: Array, landmarks: Array) -> Array:
    """The `distance_scores` of each source without itself, unless it is all of its class."""
    codes, everyone = source.codes, np.arange(len(source))
    to_means = SquaredDistances(means)(source.X)
    to_sources = SquaredDistances(source.X[landmarks])(source.X)
    rest = 1 - source.masses / np.bincount(codes, source.masses)[codes]
    to_means[codes, everyone] /= np.where(rest > 1e-6, rest, 1) ** 2
    several = np.flatnonzero(np.bincount(codes[landmarks])[codes[landmarks]] > 1)
    to_sources[several, landmarks[several]] = np.inf
    return distance_scores(to_means, to_sources, codes[landmarks])


def _alternate(
    regression: Regression,
    margin: float,
    fixed: Array,
    target: Domain,
    assignment: Assignment,
    constants: Constants,
) -> Array:
    """Assign the targets and refit the regression in turn, until the plan repeats.

    Returns the regression's coefficients, scaled to that mean `margin`. Its values are added to
    the `fixed` log-likelihoods.
    """

    def scaled(coefficients: Array) -> Array:
        scale = margin / mean_margin(regression.on_targets(coefficients))
        return (scale * coefficients).astype(np.float32)

    coefficients, previous = scaled(regression.unmatched), np.zeros(0)
    for _ in range(ROUNDS):
        costs = -(fixed + regression.on_targets(coefficients)).T
        plan = assignment.unpenalised(costs, target.masses / target.masses.sum())
        if np.array_equal(plan, previous):
            break
        sizes, previous = len(plan) * plan.sum(axis=1), plan  # in average classes
        discrepancy = constants.discrepancy * sizes / (sizes + constants.small_class)
        coefficients = scaled(regression.coefficients(plan, discrepancy))
    return coefficients


def model_weights(scores: Array, codes: Array, masses: Array) -> Array:
    """The weights under which the scores add up to log-likelihoods; all classes count alike."""
    units = np.array([mean_margin(own) for own in scores])
    # Sums over a few classes are several times as fast along the outer axis.
    scores = np.divide(scores.swapaxes(1, 2), units[:, None, None], order="C")
    scores -= scores.mean(axis=1, keepdims=True)
    sizes, true = np.bincount(codes), (codes, np.arange(len(codes)))
    counts = masses / np.bincount(codes, masses)[codes] * sizes.mean() * (sizes[codes] > 1)

    def loss(weights: Array) -> tuple[float, Array]:
        logs = log_softmax(np.tensordot(weights, scores, 1), axis=0)
        errors, uneven = np.exp(logs), weights - weights.mean()
        errors[true] -= 1
        value = (
            EVENNESS * uneven @ uneven + RIDGE * np.sum((weights - 1) ** 2) - counts @ logs[true]
        )
        slope = np.tensordot(scores, errors * counts, 2)
        return value, slope + 2 * EVENNESS * uneven + 2 * RIDGE * (weights - 1)

    bounds = [(LEAST_WEIGHT, None)] * len(scores)
    return minimize(loss, np.ones(len(scores)), jac=True, bounds=bounds, tol=1e-10).x / units
