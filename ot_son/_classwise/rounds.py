"""Alternate between assigning the targets and moving the classes toward them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks.arrays import Array
from .._checks.domains import Domain
from .._checks.labels import UNKNOWN
from .._geometry.distances import inliers, lifted, squared_norms, viewpoint
from .._machine.threads import both
from .assignment import Assignment
from .costs import CostModel, unit_rows, whitening
from .graph import shared_neighbour_graph
from .novelty import Novelty
from .recipe import Recipe


@dataclass(frozen=True)
class View:
    """From the embedding to the sphere, where it is whitened."""

    centre: Array
    height: float
    whiten: Array

    def __call__(self, Z: Array) -> Array:
        return unit_rows(lifted(Z - self.centre, self.height) @ self.whiten)


@dataclass(frozen=True)
class Learnt:
    """All that is needed to price any target."""

    view: View
    costs: CostModel
    novelty: Novelty | None


def neighbour_count(recipe: Recipe, targets: int, classes: int) -> int:
    """At most half an average class, or neighbours would have to cross classes."""
    return min(recipe.neighbours, max(targets // (2 * classes), 2))


def learn(
    source: Domain, anchors: Array, target: Domain, step: Assignment, recipe: Recipe, reject: bool
) -> tuple[Learnt, Any, Array]:
    """Return the last round's model, and the graph and the costs of these embedded targets."""
    count, n = len(step.shares), len(target)
    joint = np.r_[source.X, target.X]
    centre = joint[inliers(joint)].mean(axis=0)
    height = viewpoint(np.sqrt(squared_norms(joint - centre)), joint.shape[1])
    Zs, Zt = lifted(source.X - centre, height), lifted(target.X - centre, height)

    weights = source.masses / source.masses.sum()
    members = np.eye(count)[source.codes].T * weights
    home = members @ Zs / members.sum(axis=1, keepdims=True)
    scatter = _second_moment(Zs - home[source.codes], weights)
    drift = target.masses @ Zt - weights @ Zs
    means, covariance = home, scatter + recipe.first_drift * np.outer(drift, drift)
    plan, graph, labelled = np.zeros((count, n)), None, np.flatnonzero(target.codes != UNKNOWN)
    # Labelled targets teach the models too.
    codes = np.r_[source.codes, target.codes[labelled]]
    anchors = np.r_[anchors, len(source) + np.arange(len(labelled))[: len(anchors)]]

    for left in reversed(range(recipe.rounds)):
        whiten = whitening(covariance, recipe.shrinkage)
        taught = np.r_[Zs + (means - home)[source.codes], Zt[labelled]]
        taught, seen, centres = (unit_rows(Z @ whiten) for Z in (taught, Zt, means))
        model, costs = CostModel.fitted(
            taught, codes, centres, anchors, recipe.sharpness, seen, step.options.threads
        )
        if graph is None:
            link = partial(shared_neighbour_graph, neighbours=neighbour_count(recipe, n, count))
            plain, whitened = both(partial(link, Zt), partial(link, seen), step.options.threads)
            graph = (plain + whitened) / 2
        novelty, kept = None, np.arange(n)
        if reject:
            novelty = Novelty.fitted(source.X, source.codes, target.X, n * plan, recipe.shrinkage)
            kept = accepted(novelty, target, graph)
        if not left:
            break
        plan = np.zeros((count, n))
        masses = target.masses[kept] / target.masses[kept].sum()
        plan[:, kept] = step.rough(
            costs[:, kept], target.codes[kept], masses, recipe.strength * graph[kept][:, kept]
        )
        held, prior = plan.sum(axis=1), recipe.prior / count
        moves = (plan @ Zt - held[:, None] * home) / np.maximum(held, 1e-300)[:, None]
        means = home + moves * (held / (held + prior))[:, None]
        covariance = scatter + recipe.drift * _second_moment(moves, held)
    return Learnt(View(centre, height, whiten), model, novelty), graph, costs


def accepted(novelty: Novelty, target: Domain, graph: Any) -> Array:
    kept = np.flatnonzero(~novelty.rejects(target.X, graph) | (target.codes != UNKNOWN))
    if not len(kept):
        raise ValueError("reject=True leaves no target: none of Xt is like the source")
    return kept


def _second_moment(Z: Array, weights: Array) -> Array:
    return (Z.T * weights) @ Z
