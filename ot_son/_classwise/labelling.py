"""From checked domains to the certified plan between classes and targets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array
from .._checks.domains import Domain, Domains, stacked
from .._checks.labels import UNKNOWN
from .._geometry.embedding import SPARSE_SAMPLES, Embedding
from .._geometry.search import nearest_k, tree_order
from .._machine.threads import BlasLimit
from .._solver.choice import EDGE_BYTES
from .._solver.methods.base import Size
from .._solver.methods.short import ShortLines
from .assignment import Assignment, with_labels
from .graph import shared_neighbour_graph
from .recipe import SAMPLE, Recipe
from .rounds import Learnt, accepted, learn, neighbour_count
from .starts import START_SAMPLE, Start, best_start

STAGES = ("embedding", "aligning", "learning costs", "neighbours", "costs", "solving")
# Sources that the kernel regression sees; its time is cubic in them.
ANCHORS = 1000
# The share of the targets that a start must fit, without and with unseen classes.
FITTED_SHARE = {False: 0.9, True: 0.6}
# The scale of costs over which a new sample's shares go from one class to another.
SOFTNESS = 0.1


@dataclass(frozen=True)
class Labelling:
    """The solved problem, on the `active` targets, and what carries it over to others."""

    embedding: Embedding
    starts: list[Start]
    learnt: Learnt
    active: Array  # the targets with mass, in the order of the problem's columns
    rejected: Array
    costs: Array
    graph: Any
    plan: Array
    log: dict[str, Any]
    witnesses: Array  # some active targets, as the costs see them
    testimony: Array  # their pull toward each class
    neighbours: int

    def shares(self, Z: Array) -> Array:
        """For new embedded targets: what the plan would about give each, were it added."""
        seen = self.learnt.view(Z)
        near = nearest_k(seen, self.witnesses, min(self.neighbours, len(self.witnesses)))[0]
        weights = 1 / np.sqrt(np.arange(1, near.shape[1] + 1))
        costs = self.learnt.costs(seen).T - self.log["u"]
        for partners, weight in zip(near.T, weights / weights.sum(), strict=True):
            costs -= weight * self.testimony[partners]
        shares = np.exp((costs.min(axis=1, keepdims=True) - costs) / SOFTNESS)
        return shares / shares.sum(axis=1, keepdims=True)


def some(rows: Array, most: int, rng: np.random.Generator) -> Array:
    return rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))


def of_each_class(codes: Array, most: int, rng: np.random.Generator) -> Array:
    """About `most` rows in the classes' proportions, but for rare ones, which get more."""
    if len(codes) <= most:
        return np.arange(len(codes))
    classes, sizes = np.unique(codes, return_counts=True)
    quotas = np.maximum(most * sizes // len(codes), most // (4 * len(classes)) + 1)
    picks = (some(np.flatnonzero(codes == k), q, rng) for k, q in zip(classes, quotas, strict=True))
    return np.sort(np.concatenate(list(picks)))


def peak_bytes(domains: Domains, recipe: Recipe) -> float:
    """An upper estimate, beyond the domains themselves."""
    n, classes = len(domains.target), len(domains.classes)
    width = min(domains.target.X.shape[1], recipe.components) + 1
    edges = min(recipe.neighbours, n) * n * 3 // 4
    solving = ShortLines.memory(Size(classes, n, 0, edges, 1e-3)) + (EDGE_BYTES + 30) * edges
    return max(solving + 16 * n * classes, 40 * n * width) + 8 * classes * width**2


def label(
    domains: Domains, step: Assignment, recipe: Recipe, reject: bool, begin: Callable[[str], Any]
) -> Labelling:
    """`begin` is told of each of STAGES. Source codes run from 0, and each class has mass."""
    source, target, rng = domains.source, domains.target, step.options.rng
    unseen = target.codes >= len(step.shares)
    teaching = np.flatnonzero((source.codes != UNKNOWN) & (source.masses > 0))
    active = np.flatnonzero((target.masses > 0) & ~unseen)
    if not len(active):
        raise ValueError("yt leaves no target with mass in a class of the source")
    # Small matrices gain nothing from threads, and one thread makes them the same everywhere.
    with BlasLimit(1):
        begin("embedding")
        most = SAMPLE * (SPARSE_SAMPLES if sp.issparse(source.X) else 1)
        parts = [source.X[some(teaching, most, rng)], target.X[some(active, most, rng)]]
        embedding = Embedding.of(stacked(parts), recipe.components, rng)
        asked = active[of_each_class(target.codes[active], SAMPLE, rng)]
        sample = _part(target, active, asked, embedding(target.X[asked]))

        begin("aligning")
        starts = _starts(domains, teaching, embedding, sample.X, FITTED_SHARE[reject], rng)
        taught = teaching[of_each_class(source.codes[teaching], SAMPLE, rng)]
        aligned = align(starts, domains.sizes, taught, embedding(source.X[taught]))

        begin("learning costs")
        anchors = of_each_class(source.codes[taught], ANCHORS, rng)
        teachers = _part(source, teaching, taught, aligned)
        learnt, graph, costs = learn(teachers, anchors, sample, step, recipe, reject)

    begin("neighbours")
    neighbours = neighbour_count(recipe, len(active), len(step.shares))
    Z = embedding(target.X)
    if len(asked) < len(active):
        active = active[tree_order(Z[active])]
        graph = shared_neighbour_graph(learnt.view(Z[active]), neighbours)

    begin("costs")
    rejected = unseen
    if learnt.novelty:
        kept = accepted(learnt.novelty, _part(target, active, active, Z[active]), graph)
        rejected[active] = True
        active, graph = active[kept], graph[kept][:, kept]
        rejected[active] = False
    seen, graph = learnt.view(Z[active]), recipe.strength * graph
    if len(asked) < len(active) or learnt.novelty:
        costs = learnt.costs(seen)
    costs = with_labels(costs, target.codes[active], np.inf)
    masses = target.masses[active] / target.masses[active].sum()
    _require_room(step, target.codes[active], masses)
    few = some(np.arange(len(active)), SAMPLE, rng)
    witnesses = seen[few]
    del Z, seen

    begin("solving")
    found = step.solve(costs, masses, graph)
    testimony = recipe.strength * (found.plan[:, few] / masses[few]).T
    return Labelling(
        embedding, starts, learnt, active, rejected, costs, graph, found.plan, found.log,
        witnesses, testimony, neighbours,
    )  # fmt: skip


def _part(domain: Domain, whole: Array, rows: Array, Z: Array) -> Domain:
    """The `rows` of a domain, weighted so that each class has its share of the `whole`."""
    codes, masses = domain.codes[rows], domain.masses[rows]
    wanted = np.bincount(domain.codes[whole] + 1, domain.masses[whole])[codes + 1]
    masses = masses * wanted / np.bincount(codes + 1, masses)[codes + 1]
    return Domain(Z, codes, masses / masses.sum())


def _starts(
    domains: Domains,
    teaching: Array,
    embedding: Embedding,
    target: Array,
    share: float,
    rng: np.random.Generator,
) -> list[Start]:
    source, starts = domains.source, []
    target = target[some(np.arange(len(target)), START_SAMPLE, rng)]
    for rows in np.split(teaching, np.searchsorted(teaching, np.cumsum(domains.sizes)[:-1])):
        if not len(rows):
            raise ValueError("ys must label a sample with mass in each source")
        rows = rows[of_each_class(source.codes[rows], START_SAMPLE, rng)]
        starts.append(best_start(embedding(source.X[rows]), source.codes[rows], target, share))
    return starts


def align(starts: list[Start], sizes: list[int], rows: Array, Z: Array) -> Array:
    """Move the embedded sources `Z`, which are the sorted `rows`, each by its domain's start."""
    parts = np.split(Z, np.searchsorted(rows, np.cumsum(sizes)[:-1]))
    return np.concatenate([start(part) for start, part in zip(starts, parts, strict=True)])


def _require_room(step: Assignment, known: Array, masses: Array) -> None:
    labelled = np.bincount(known + 1, masses, len(step.shares) + 1)[1:]
    if step.pull is None and (labelled > step.shares + 1e-14).any():
        raise ValueError("proportions leaves a class less mass than its known labels in yt have")
