"""A fit that has labelled every target, but holds the features of a sample only."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._checks.arrays import Array, Features
from .._checks.domains import Domains
from .._checks.labels import UNKNOWN
from .._classwise.assignment import Assignment
from .._classwise.constants import Constants
from .._classwise.fit import peak_bytes
from .._classwise.fitted import Fitted, askable, with_class_shares
from .._geometry.lookup import Lookup, Place
from .._machine.memory import require_memory
from .._machine.threads import thread_limit
from .blocks import Blocks, Compute
from .parts import PartLabeller, label_in_parts, part_starts
from .scheduling import local_workers

ALTERNATIVES = {
    "coupling_": "transform and inverse_transform map any samples",
    "cost_": "predict_proba scores any samples",
    "S_": "each part had a graph of its own",
    "transform_labels": "labels_ and predict_proba cover every target",
    "transform_values": "predict_proba weighs the classes' means for every target",
    "inverse_transform_values": "inverse_transform maps any targets",
    "inverse_transform_labels": "inverse_transform maps any targets",
}


@dataclass
class FittedInParts(Fitted):
    """The fields of `Fitted` describe the sample, but for `askable`. Its plan serves to map."""

    target_codes: Array
    target_novelty: Array
    target_prints: Array
    target_shares: Array
    sample_rows: Array  # among all the targets

    @property
    def proportions(self) -> Array:
        return self.target_shares

    @property
    def all_codes(self) -> Array:
        return self.target_codes

    def positions(self, rows: Array) -> Array:
        return self.sample_rows[rows]

    def novelty(self) -> Array:
        return self.target_novelty

    def require_whole(self, wanted: str, error: type[Exception] = AttributeError) -> None:
        raise error(
            f"{wanted} is not available, because this fit read a large domain in parts; "
            f"{ALTERNATIVES[wanted]}. To have it, fit on arrays in memory."
        )

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup(self.target_prints, self.target_codes)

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
    )  # fmt: skip
    accepted = np.where(joined.codes == UNKNOWN, 0, whole.target.masses)
    marginals = with_class_shares(whole.source, joined.class_masses), accepted / accepted.sum()
    return fitted, joined.log, marginals
