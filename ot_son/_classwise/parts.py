"""Label a target that is too large to hold, with the costs that a sample of it has taught.

Its rows are cut into equal parts, whatever its blocks. Each part has a graph and a solve of its
own, so the problem that is certified has no edges between parts.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._geometry.distances import fingerprints
from .._geometry.embedding import Embedding
from .._geometry.neighbours import nearest_in_float32, tree_order
from .._input.domains import Domain, Domains
from .._input.labels import UNKNOWN
from .._machine.console import warn
from .._machine.memory import require_memory
from .._machine.threads import thread_limit
from .._mapping.sample_map import GIVEN_THE_TARGET
from .._types import Array, Features
from .assignment import Assignment
from .blocks import Blocks, Compute, Rows, local_workers
from .constants import Constants
from .costs import ClassCosts
from .fit import peak_bytes
from .fitted import Fitted, askable, with_class_shares
from .graph import neighbour_count, shared_neighbour_graph
from .mapping import Lookup, Place
from .novelty import THRESHOLD, Novelty
from .prediction import Predictor

# The most rows of a part. Larger ones are no more accurate.
PART_ROWS = 1 << 16
# Rescalings of the parts' class masses toward given proportions.
SCALING_ROUNDS = 1000
BOUNDS = ("value", "lower_bound", "floor")

ALTERNATIVES = {
    "coupling_": "transform and inverse_transform map any samples",
    "cost_": "predict_proba scores any samples",
    "S_": "each part had a graph of its own",
    "transform_labels": "labels_ and predict_proba cover every target",
    "transform_values": "predict_proba weighs the classes' means for every target",
    "inverse_transform_values": "inverse_transform maps any targets",
    "inverse_transform_labels": "inverse_transform maps any targets",
}


@dataclass(frozen=True)
class Part:
    """The results for some rows, or for all."""

    codes: Array
    novelty: Array
    prints: Array
    class_masses: Array
    known_masses: Array  # the share of those that known labels fix
    log: dict[str, Any]  # its BOUNDS are weighted by the part's mass


@dataclass(frozen=True)
class PartLabeller:
    """All that a worker needs. Its methods give the same result whenever and wherever they run."""

    embedding: Embedding
    model: ClassCosts
    novelty: Novelty
    prices: Array  # of the classes; they keep the sample near any given proportions
    assignment: Assignment
    neighbours: int
    strength: float
    reject: bool

    @classmethod
    def of(cls, predictor: Predictor, assignment: Assignment, reject: bool) -> PartLabeller:
        options = replace(assignment.options, threads=1, warn=False)
        return cls(
            predictor.found.space.embedding, predictor.found.model, predictor.novelty_scores,
            predictor.prices() * assignment.exact, replace(assignment, options=options),
            predictor.found.neighbours, predictor.found.strength, reject,
        )  # fmt: skip

    def describe(self, rows: Rows, block: Any) -> list[Array]:
        """For each sample: its place for the graph, its costs, its novelty and its fingerprint."""
        found = []
        with thread_limit(1):
            for _, X in rows.pieces(block):
                Z = self.embedding(X)
                costs = self.model(Z, X, np.arange(len(Z)), np.float32).T
                novelty = self.novelty(Z, nearest_in_float32)
                found.append((self.model.whitened(Z), costs, novelty, fingerprints(X)))
        return list(map(np.concatenate, zip(*found, strict=True)))

    def label(
        self,
        blocks: list[list[Array]],
        cuts: list[slice],
        known: Array,
        masses: Array,
        shares: Array | None,
        seed: int,
    ) -> Part:
        """Solve on those `cuts` of described blocks, with the class `shares` exact if given."""
        Z, costs, novelty, prints = (
            np.concatenate([array[cut] for array, cut in zip(arrays, cuts, strict=True)])
            for arrays in zip(*blocks, strict=True)
        )
        known, masses = np.broadcast_to(known, len(Z)).astype(int), np.broadcast_to(masses, len(Z))
        count, novel = len(self.prices), (novelty > THRESHOLD) & (known == UNKNOWN) & (masses > 0)
        rejected = (known >= count) | (novel & self.reject)
        codes = np.where(known == UNKNOWN, (costs - self.prices).argmin(axis=1), known)
        codes, active = np.where(rejected, UNKNOWN, codes), np.flatnonzero((masses > 0) & ~rejected)
        fixed = np.bincount(known[active] + 1, masses[active], count + 1)[1:]
        held, log = np.zeros(count), dict.fromkeys((*BOUNDS, "niter", "gap"), 0.0)
        if len(active):
            options = replace(self.assignment.options, seed=seed)
            exact = shares is not None
            assignment = Assignment(
                self.assignment.shares if shares is None else shares, exact, options
            )
            with thread_limit(1):
                active = active[tree_order(Z[active])]
                near = neighbour_count(self.neighbours, len(active), count)
                graph = self.strength * shared_neighbour_graph(Z[active], near)
                graph.eliminate_zeros()
                priced = np.ascontiguousarray((costs[active] - self.prices * (not exact)).T)
                total = masses[active].sum()
                found = assignment.solve(
                    priced, self.model.unit, known[active], masses[active] / total, graph
                )
            codes[active], held = found.plan.argmax(axis=0), total * found.plan.sum(axis=1)
            log = {key: found.log[key] * (total if key in BOUNDS else 1) for key in log}
        return Part(codes.astype(np.int32), novelty, prints, held, fixed, log)


def part_starts(n: int) -> Array:
    count = -(-n // PART_ROWS)
    return np.arange(count + 1, dtype=np.int64) * n // count


def label_in_parts(
    labeller: PartLabeller, blocks: Blocks, target: Domain, compute: Compute
) -> Part:
    """`target` has the codes and masses. Given proportions take a second pass."""
    starts, assignment = part_starts(len(target)), labeller.assignment
    seeds = range(assignment.options.seed, assignment.options.seed + len(starts) - 1)

    def solved(shares: Any) -> list[Part]:
        return compute(_tasks(labeller, blocks, target, starts, shares, seeds), "labelling Xt")

    parts = solved([None] * len(seeds))
    if assignment.exact:
        parts = solved(_shares_of_parts(parts, assignment.shares))
    return _joined(parts, assignment.options.tol)


def _tasks(
    labeller: PartLabeller, blocks: Blocks, target: Domain, starts: Array, shares: Any,
    seeds: range,
) -> list[Any]:  # fmt: skip
    from dask import delayed

    shared, tasks = delayed(labeller, traverse=False), []
    described = [
        (rows, delayed(PartLabeller.describe)(shared, delayed(rows, traverse=False), block))
        for rows, block in blocks
    ]
    firsts = np.array([rows.first for rows, _ in described])
    for (first, end), own, seed in zip(pairwise(starts.tolist()), shares, seeds, strict=True):
        used = described[np.searchsorted(firsts, first, "right") - 1 : np.searchsorted(firsts, end)]
        cuts = [slice(max(first - rows.first, 0), end - rows.first) for rows, _ in used]
        known, masses = (_briefly(values[first:end]) for values in (target.codes, target.masses))
        arguments = [block for _, block in used], cuts, known, masses, own, seed
        tasks.append(delayed(PartLabeller.label)(shared, *arguments))
    return tasks


def _briefly(values: Array) -> Array:
    """Equal values travel as one."""
    return values[:1].copy() if (values == values[0]).all() else values


def _shares_of_parts(parts: list[Part], wanted: Array) -> list[Array | None]:
    """Class shares near those that each part found, which together are exactly those `wanted`."""
    held, fixed = (
        np.array([getattr(p, name) for p in parts]) for name in ("class_masses", "known_masses")
    )
    totals = held.sum(axis=1)
    rows = np.maximum(totals - fixed.sum(axis=1), 0)
    columns = wanted * totals.sum() - fixed.sum(axis=0)
    if columns.min() < -1e-12:
        raise ValueError("proportions leaves a class less mass than its known labels in yt have")
    columns = np.maximum(columns, 0)
    free = np.maximum(held - fixed, 0) + 1e-6 * np.outer(rows, columns)
    for _ in range(SCALING_ROUNDS):
        free *= columns / np.maximum(free.sum(axis=0), 1e-300)
        free *= (rows / np.maximum(free.sum(axis=1), 1e-300))[:, None]
    free *= np.minimum(columns / np.maximum(free.sum(axis=0), 1e-300), 1)
    lack = np.maximum(rows - free.sum(axis=1), 0), np.maximum(columns - free.sum(axis=0), 0)
    free += np.outer(lack[0], lack[1] / max(lack[1].sum(), 1e-300))
    return [own / own.sum() if own.any() else None for own in free + fixed]


def _joined(parts: list[Part], tol: float) -> Part:
    if not (total := sum(part.class_masses.sum() for part in parts)):
        raise ValueError("yt leaves no target with mass in a class of the source")
    log: dict[str, Any] = {key: sum(part.log[key] for part in parts) / total for key in BOUNDS}
    gaps = np.array([part.log["gap"] for part in parts])
    spans = [max(part.log["value"] - part.log["floor"], 0) for part in parts]
    log["gap"] = float(np.average(gaps, weights=spans)) if any(spans) else float(gaps.max())
    log |= {"converged": log["gap"] <= tol, "part_gaps": gaps}
    log["niter"] = int(max(part.log["niter"] for part in parts))
    if not log["converged"]:
        warn(
            f"SON transport stopped after {log['niter']} iterations and did not converge: the gap "
            f"is {log['gap']:.2e}, above {tol:g}. Raise max_iter or the tolerance."
        )
    codes, novelty, prints = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("codes", "novelty", "prints")
    )
    held, fixed = (
        np.sum([getattr(part, name) for part in parts], axis=0) / total
        for name in ("class_masses", "known_masses")
    )
    return Part(codes, novelty, prints, held, fixed, log)


def first_fingerprints(X: Features) -> Array:
    """The hash of formats 2 to 5. A fit in parts knows its targets by nothing else."""
    rows, word = sp.csr_matrix(X, dtype=np.float64), np.uint64
    bits = (rows.data + 0.0).view(word)
    bits = (
        (bits ^ bits >> word(32)) * (2 * rows.indices + 1).astype(word) * word(0x9E3779B97F4A7C15)
    )
    bits = (bits ^ bits >> word(30)) * word(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> word(27)) * word(0x94D049BB133111EB)
    sums = np.concatenate([np.zeros(1, word), np.cumsum(bits ^ bits >> word(31))])
    return np.diff(sums[rows.indptr])


@dataclass
class FittedInParts(Fitted):
    """The fields of `Fitted` describe the sample, but for `askable`. Its plan serves to map."""

    target_codes: Array
    target_novelty: Array
    target_prints: Array
    target_shares: Array
    sample_rows: Array  # among all the targets
    first_hash: bool  # whether `target_prints` is by `first_fingerprints`, as before format 6

    @property
    def proportions(self) -> Array:
        return self.target_shares

    @property
    def all_codes(self) -> Array:
        return self.target_codes

    def positions(self, rows: Array) -> Array:
        return self.sample_rows[rows]

    def refuse_target(self, X: Features, place: Place) -> None:
        """The target counts as the source too if it holds all of the source's sample."""
        prints = self.target_prints
        if place.total != len(prints) or not self.lookup.find(X, place)[1]:
            return
        if not np.isin(self.lookup.hashed(self.Xs), prints).all():
            raise ValueError(GIVEN_THE_TARGET)

    def novelty(self) -> Array:
        return self.target_novelty

    def require_whole(self, wanted: str, error: type[Exception] = AttributeError) -> None:
        raise error(
            f"{wanted} is not available, because this fit read a large domain in parts; "
            f"{ALTERNATIVES[wanted]}. To have it, fit on arrays in memory."
        )

    @cached_property
    def lookup(self) -> Lookup:
        hashed = first_fingerprints if self.first_hash else fingerprints
        return Lookup(self.target_prints, self.target_codes, hashed)

    def probabilities(self, X: Features, place: Place) -> Array:
        rows = self.lookup.find(X, place)[0]
        return self.predictor.probabilities(X, np.where(rows < 0, UNKNOWN, self.target_codes[rows]))


def require_memory_for_parts(
    target: Blocks, classes: int, constants: Constants, threads: int | None
) -> None:
    if workers := local_workers(threads):
        rows = int(np.diff(part_starts(target.shape[0])).max())
        each = peak_bytes(rows, target.width, classes, constants) + 2 * target.block_bytes
        task = f"Labelling a block of Xt in each of {workers} threads"
        require_memory(workers * each, task, "Use smaller chunks, or fewer n_threads.")


def fit_in_parts(
    sample: Fitted,
    rows: Array,
    whole: Domains,
    target: Blocks,
    assignment: Assignment,
    compute: Compute,
) -> tuple[FittedInParts, dict[str, Any], tuple[Array, Array]]:
    """Extend the fit of a `sample` of those `rows`. Also returns the log, and all marginals."""
    with thread_limit(1):
        labeller = PartLabeller.of(sample.predictor, assignment, sample.may_reject)
    joined = label_in_parts(labeller, target, whole.target, compute)
    kept = {field.name: getattr(sample, field.name) for field in fields(sample)}
    kept["askable"] = askable(whole.target)
    fitted = FittedInParts(
        **kept, target_codes=joined.codes, target_novelty=joined.novelty,
        target_prints=joined.prints, target_shares=joined.class_masses, sample_rows=rows,
        first_hash=False,
    )  # fmt: skip
    accepted = np.where(joined.codes == UNKNOWN, 0, whole.target.masses)
    marginals = with_class_shares(whole.source, joined.class_masses), accepted / accepted.sum()
    return fitted, joined.log, marginals
