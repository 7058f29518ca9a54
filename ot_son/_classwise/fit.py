"""From checked domains to the certified plan between classes and targets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._geometry.distances import outward
from .._geometry.graphs import Copies
from .._geometry.neighbours import tree_order
from .._input.domains import Domain, Domains
from .._input.labels import UNKNOWN, class_array
from .._input.options import Options
from .._machine.console import stages, warn
from .._machine.memory import require_memory
from .._machine.threads import at_once, blas_limit
from .._solver.choice import column_graph_bytes
from .._types import Array, Features
from .alignment import align_sources
from .assignment import Assignment
from .classifier import Classifier, fitted_clone, out_of_fold_scores
from .constants import SAMPLE, Constants
from .costs import ClassCosts
from .graph import neighbour_count, share_of_strength, shared_neighbour_graph
from .learning import learn
from .novelty import THRESHOLD, Novelty
from .sampling import Subsample
from .space import Space

STAGES = ("embedding", "aligning", "learning costs", "neighbours", "costs", "solving")
# The share of the targets that an alignment must fit, without and with unseen classes.
FITTED_SHARE = {False: 0.9, True: 0.6}
# Beyond this `Novelty.distance_ratio`, most of the target is unlike the source. Uniform noise
# beside images exceeds it, and USPS beside MNIST does not.
UNLIKE = 1.8
# For each source and class: the models' scores and the regression's arrays, with their copies.
SCORE_BYTES = 128
# A plan of which only the labels are kept needs no smaller gap.
ROUGH_GAP = 1e-2


@dataclass(frozen=True)
class Labelling:
    """The solved problem, on the `active` targets, and what prices any other."""

    space: Space
    active: Array  # the accepted targets with mass, in the order of the problem's columns
    rejected: Array
    costs: Array
    graph: Any
    plan: Array
    potentials: Array  # of the classes
    model: ClassCosts
    source_rows: Array  # the sample that it was learnt from
    target_rows: Array
    novelty_rows: Array  # the targets that novelty is measured against, rejected ones included
    neighbours: int
    strength: float


def peak_bytes(n: int, width: int, classes: int, constants: Constants) -> float:
    """An upper estimate for `n` targets of that `width`, beyond the domains themselves."""
    width, edges = min(width, constants.components) + 1, min(constants.neighbours, n) * n * 3 // 4
    solving = column_graph_bytes(classes, n, edges) + 30 * edges
    return max(solving + 16 * n * classes, 40 * n * width)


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
    align: str | None = "auto",
    reject: bool = False,
    classifier: Any = None,
    labelling: str = "auto",
    verbose: bool = False,
) -> tuple[Labelling, list[str | None], dict[str, Any]]:
    """Also returns the name of each source's alignment, and the solver's log.

    Source codes run from 0, and each class has mass.
    """
    _require_memory(domains, constants)
    domains = replace(domains, source=_without_copies(domains.source, domains.sizes))
    source, target, count = domains.source, domains.target, len(assignment.shares)
    rejected = target.codes >= count
    sources = np.flatnonzero((source.codes != UNKNOWN) & (source.masses > 0))
    active = np.flatnonzero((target.masses > 0) & ~rejected)
    if not len(active):
        raise ValueError("yt leaves no target with mass in a class of the source")
    sources, targets = at_once(
        lambda: _to_learn_from(source, sources, domains.outliers[0]),
        lambda: _to_learn_from(target, active, domains.outliers[1]),
    )
    with stages(STAGES, verbose) as begin:
        # Small matrices gain nothing from threads, and one thread makes them the same everywhere.
        with blas_limit(1):
            space = Space.of(domains, sources, targets, constants.components)
            Z, training = space.embedding(target.X), Subsample.of(source, sources, SAMPLE)
            sample = Subsample.of(target, targets, SAMPLE)
            novelty_rows = sample.rows

            begin("aligning")
            shares = assignment.shares if assignment.exact and not reject else None
            space, alignments = align_sources(
                space, source, sources, sample.at(Z[sample.rows]), align,
                shares=shares, fitted_share=FITTED_SHARE[reject], shrinkage=constants.shrinkage,
            )  # fmt: skip
            embedded = training.at(space.sources(source.X, training.rows))
            if reject:
                rejected[active] = _novel(embedded.X, Z, novelty_rows, active, target.codes)
                active, targets = active[~rejected[active]], targets[~rejected[targets]]
                sample = Subsample.of(target, targets, SAMPLE)

            begin("learning costs")
            trained = _trained(classifier, domains, sources, training, space) if count > 1 else None
            features = target.X[sample.rows] if trained else None
            model = learn(
                embedded, sample.at(Z[sample.rows]), assignment, constants, trained, features,
                labelling,
            )  # fmt: skip

        begin("neighbours")
        large = len(sample.rows) < len(active)
        active = active if large else targets
        near = neighbour_count(constants.neighbours, len(active), count)
        whitened = model.whitened(Z.take(active, axis=0))  # several times as fast as indexing
        if large:
            order = tree_order(whitened)
            active, whitened = active[order], whitened.take(order, axis=0)
        graph = constants.strength * shared_neighbour_graph(whitened, near)
        graph.eliminate_zeros()
        del whitened

        begin("costs")
        costs = model(Z.take(active, axis=0), target.X, active, np.float32 if large else np.float64)
        del Z

        begin("solving")
        masses = target.masses[active] / target.masses[active].sum()
        solution = assignment.solve(costs, model.unit, target.codes[active], masses, graph)
    found = Labelling(
        space, active, rejected, costs, graph, solution.plan, solution.log["u"], model,
        training.rows, sample.rows, novelty_rows, near, constants.strength,
    )  # fmt: skip
    return found, alignments, solution.log


def predicted_classes(domains: Domains, labelling: str, threads: int | None) -> Array:
    """The targets' known codes, and else the predicted. The source must have a class."""
    source, target, count = domains.source, domains.target, len(domains.classes)
    if (target.codes != UNKNOWN).all():
        return target.codes
    sizes = np.bincount(source.codes + 1, minlength=count + 1)[1:]
    constants = Constants()
    quick = Options("auto", 1000, ROUGH_GAP, threads, seed=0, verbose=False, warn=False)
    strength = constants.strength * share_of_strength(len(target), count)
    found = label(
        replace(domains, source=_evenly(source), target=_evenly(target)),
        Assignment(sizes / sizes.sum(), False, quick),
        replace(constants, strength=strength),
        labelling=labelling,
    )[0]
    codes = target.codes.copy()
    codes[found.active] = found.plan.argmax(axis=0)
    return codes


def _without_copies(source: Domain, sizes: list[int]) -> Domain:
    """Give the first of equal sources the mass of all. A copy would pass for a held-out sample.

    Only those of one class and one domain are merged. The domains have those `sizes`.
    """
    kinds = np.repeat(np.arange(len(sizes)), sizes) + len(sizes) * (source.codes + 1)
    firsts, groups = Copies.of(source.X, kinds)
    masses = np.zeros(len(source))
    masses[firsts] = np.bincount(groups, source.masses)
    return replace(source, masses=masses)


def _evenly(domain: Domain) -> Domain:
    return replace(domain, masses=np.full(len(domain), 1 / len(domain)))


def _to_learn_from(domain: Domain, rows: Array, outliers: Array) -> Array:
    """The `rows` in `outward` order, without the `outliers` unless their class has no others."""
    usual = ~np.isin(rows, outliers)
    codes = domain.codes[rows] + 1
    return outward(domain.X, rows[usual | (np.bincount(codes, usual) == 0)[codes]])


def _novel(source: Array, Z: Array, reference: Array, rows: Array, codes: Array) -> Array:
    """A mask of the `rows` to reject. A target with a known class is kept."""
    novelty = Novelty.of(source, Z[reference])
    if (ratio := novelty.distance_ratio()) > UNLIKE:
        warn(
            f"Xt as a whole is unlike Xs: its samples lie {ratio:.1f} times as far from the "
            "sources as from their own kind. reject=True takes half of Xt to be of known "
            "classes, so the labels that it leaves may all be wrong."
        )
    return (novelty(Z[rows]) > THRESHOLD) & (codes[rows] == UNKNOWN)


def _trained(
    classifier: Any, domains: Domains, rows: Array, training: Subsample, space: Space
) -> Classifier | None:
    """It is scored on the `training` subsample, and then learns from all the `rows`."""
    if classifier is None:
        return None
    source, classes = domains.source, class_array(domains.classes)
    X = _aligned_features(source.X, training.rows, space)
    scores = out_of_fold_scores(classifier, X, training.codes, classes)
    whole = _aligned_features(source.X, rows, space)
    return Classifier(*fitted_clone(classifier, whole, source.codes[rows], classes), scores)


def _aligned_features(Xs: Features, rows: Array, space: Space) -> Features:
    """The user's own features, unless a source was moved. A move would fill sparse ones."""
    if sp.issparse(Xs) or not space.offsets.any():
        return Xs[rows]
    X, Z = Xs[rows], space.embedding(Xs[rows])
    loadings = np.linalg.lstsq(Z - Z.mean(axis=0), X - X.mean(axis=0), rcond=None)[0]
    return X + (space.sources(Xs, rows) - Z) @ loadings
