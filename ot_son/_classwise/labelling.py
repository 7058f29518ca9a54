"""From checked domains to the certified plan between classes and targets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, Features
from .._checks.domains import Domain, Domains
from .._checks.labels import UNKNOWN, class_array
from .._checks.warning import warn
from .._geometry.sampling import Subsample, outward
from .._geometry.search import tree_order
from .._machine.memory import require_memory
from .._machine.threads import BlasLimit, both
from .._solver.choice import EDGE_BYTES
from .._solver.methods.base import Size
from .._solver.methods.short import ShortLines
from .alignment import far_alignment
from .assignment import Assignment
from .class_mix import residual_shift
from .classifier import classifier_scores, fitted_clone
from .constants import SAMPLE, Constants
from .graph import neighbour_count, shared_neighbour_graph
from .learning import OwnModel, Parameters, learn
from .novelty import THRESHOLD, Novelty
from .space import Space
from .stacking import out_of_fold_scores

STAGES = ("embedding", "aligning", "learning costs", "neighbours", "costs", "solving")
# The share of the targets that an alignment must fit, without and with unseen classes.
FITTED_SHARE = {False: 0.9, True: 0.6}
# Beyond this `Novelty.distance_ratio`, most of the target is unlike the source. Uniform noise
# beside images exceeds it, and USPS beside MNIST does not.
UNLIKE = 1.8
# For each source and class: the four models' scores, and their copies while they are weighed.
SCORE_BYTES = 128


@dataclass(frozen=True)
class Learnt:
    """What prices any target, given the domains' features."""

    parameters: Parameters
    source: Subsample  # that it was learnt from
    target: Subsample
    novelty_rows: Array  # the targets that novelty is measured against, rejected ones included
    neighbours: int
    strength: float


@dataclass(frozen=True)
class Labelling:
    """The solved problem, on the `active` targets."""

    space: Space
    active: Array  # the accepted targets with mass, in the order of the problem's columns
    rejected: Array
    costs: Array
    graph: Any
    plan: Array
    potentials: Array  # of the classes


def peak_bytes(n: int, width: int, classes: int, constants: Constants) -> float:
    """An upper estimate for `n` targets of that `width`, beyond the domains themselves."""
    width, edges = min(width, constants.components) + 1, min(constants.neighbours, n) * n * 3 // 4
    solving = ShortLines.memory(Size(classes, n, 0, edges, 1e-3)) + (EDGE_BYTES + 30) * edges
    return max(solving + 16 * n * classes, 40 * n * width) + 16 * classes * width**2


def _require_memory(domains: Domains, constants: Constants) -> None:
    (n, width), classes = domains.target.X.shape, len(domains.classes)
    task = f"Learning the {classes} classes of ys"
    cells = min(len(domains.source), SAMPLE + classes) * classes
    require_memory(SCORE_BYTES * cells, task, "Merge some, or use SONTransport().")
    require_memory(
        peak_bytes(n, width, classes, constants),
        f"Labelling {n} targets with {classes} classes",
        "Fit on fewer, and predict the rest. A large Dask array is labelled in parts.",
    )


def label(
    domains: Domains,
    assignment: Assignment,
    constants: Constants,
    *,
    reject: bool = False,
    classifier: Any = None,
    dtype: type = np.float64,
    begin: Callable[[str], Any] = lambda stage: None,
) -> tuple[Labelling, Learnt, dict[str, Any]]:
    """Also returns the solver's log. `begin` is told of each of STAGES.

    Source codes run from 0, and each class has mass. The last cost models are fitted in `dtype`.
    """
    _require_memory(domains, constants)
    source, target, count = domains.source, domains.target, len(assignment.shares)
    rejected = target.codes >= count
    sources = np.flatnonzero((source.codes != UNKNOWN) & (source.masses > 0))
    active = np.flatnonzero((target.masses > 0) & ~rejected)
    if not len(active):
        raise ValueError("yt leaves no target with mass in a class of the source")
    sources, targets = both(
        lambda: _to_learn_from(source, sources, domains.wild[0]),
        lambda: _to_learn_from(target, active, domains.wild[1]),
        assignment.options.threads,
    )
    # Small matrices gain nothing from threads, and one thread makes them the same everywhere.
    with BlasLimit(1):
        begin("embedding")
        space = Space.of(domains, sources, targets, constants.components)
        Z, training = space.embedding(target.X), Subsample.of(source, sources, SAMPLE)
        sample = Subsample.of(target, targets, SAMPLE)
        novelty_rows = sample.rows

        begin("aligning")
        share = FITTED_SHARE[reject]
        space = far_alignment(space, source, sources, Z[sample.rows], share, constants.shrinkage)
        own = _own_model(classifier, domains, sources, training, space) if count > 1 else None
        shares = assignment.shares if assignment.exact and not reject else None
        space = _recentred(space, source, sources, sample.at(Z[sample.rows]), shares, constants)
        embedded = training.at(space.sources(source.X, training.rows))
        if reject:
            rejected[active] = _novel(embedded.X, Z, novelty_rows, active, target.codes)
            active, targets = active[~rejected[active]], targets[~rejected[targets]]
            sample = Subsample.of(target, targets, SAMPLE)

        begin("learning costs")
        features = target.X[sample.rows] if own else None
        model, costs, graph = learn(
            embedded, sample.at(Z[sample.rows]), features, own, assignment, constants, dtype
        )

    near = neighbour_count(constants.neighbours, len(active), count)
    if len(sample.rows) < len(active):
        begin("neighbours")
        whitened = model.whitened(Z.take(active, axis=0))  # several times as fast as indexing
        order = tree_order(whitened)
        active, whitened = active[order], whitened.take(order, axis=0)
        graph = shared_neighbour_graph(whitened, near)
        del whitened
        begin("costs")
        costs = model(Z.take(active, axis=0), target.X, active, np.float32)
    else:
        active = targets
    del Z

    begin("solving")
    graph, masses = constants.strength * graph, target.masses[active] / target.masses[active].sum()
    graph.eliminate_zeros()
    found = assignment.solve(costs, target.codes[active], masses, graph)
    return (
        Labelling(space, active, rejected, costs, graph, found.plan, found.log["u"]),
        Learnt(model.parameters, training, sample, novelty_rows, near, constants.strength),
        found.log,
    )


def _to_learn_from(domain: Domain, rows: Array, wild: Array) -> Array:
    """The `rows` in `outward` order, without the `wild` ones unless their class has no others."""
    tame = ~np.isin(rows, wild)
    codes = domain.codes[rows] + 1
    return outward(domain.X, rows[tame | (np.bincount(codes, tame) == 0)[codes]])


def _recentred(
    space: Space, source: Domain, rows: Array, target: Domain, shares: Array | None,
    constants: Constants,
) -> Space:  # fmt: skip
    """Shift each source by what no class mix explains."""
    shifts = []
    for own in space.by_domain(rows):
        part = Subsample.of(source, own, SAMPLE)
        embedded = part.at(space.sources(source.X, part.rows))
        shifts.append(residual_shift(embedded, target, shares, constants.shrinkage))
    return space.shifted(np.array(shifts))


def _novel(source: Array, Z: Array, reference: Array, rows: Array, codes: Array) -> Array:
    """A mask of the `rows` to reject. A target with a known class is kept."""
    novelty = Novelty(source, Z[reference])
    if (ratio := novelty.distance_ratio()) > UNLIKE:
        warn(
            f"Xt as a whole is unlike Xs: its samples lie {ratio:.1f} times as far from the "
            "sources as from their own kind. reject=True takes half of Xt to be of known "
            "classes, so the labels that it leaves may all be wrong."
        )
    return (novelty(Z[rows]) > THRESHOLD) & (codes[rows] == UNKNOWN)


def _own_model(
    classifier: Any, domains: Domains, rows: Array, training: Subsample, space: Space
) -> OwnModel | None:
    """It is weighed on the `training` subsample, and then learns from all the `rows`."""
    if classifier is None:
        return None
    source, classes = domains.source, class_array(domains.classes)
    X, codes = _aligned_features(source.X, training.rows, space), training.codes

    def score(known: Array, held_out: Array) -> Array:
        fitted, shares = fitted_clone(classifier, X[known], codes[known], classes)
        return classifier_scores(fitted, X[held_out], shares)

    scores = out_of_fold_scores(score, codes, threads=1)
    whole = _aligned_features(source.X, rows, space)
    return OwnModel(*fitted_clone(classifier, whole, source.codes[rows], classes), scores)


def _aligned_features(Xs: Features, rows: Array, space: Space) -> Features:
    """The user's own features, unless a far source was moved. A move would fill sparse ones."""
    if sp.issparse(Xs) or not space.offsets.any():
        return Xs[rows]
    X, Z = Xs[rows], space.embedding(Xs[rows])
    loadings = np.linalg.lstsq(Z - Z.mean(axis=0), X - X.mean(axis=0), rcond=None)[0]
    return X + (space.sources(Xs, rows) - Z) @ loadings
