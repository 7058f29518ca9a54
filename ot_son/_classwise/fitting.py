"""The steps of a fit, from the checked options to the finished `Fitted`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._checks.arrays import Array
from .._checks.domains import Domain, Domains
from .._checks.labels import UNKNOWN
from .._lazy.blocks import Compute
from .._lazy.fitted import FittedInParts
from .._lazy.parts import PartLabeller, label_in_parts, part_starts
from .._lazy.sampling import Sampled
from .._lazy.scheduling import local_workers
from .._machine.memory import require_memory
from .._machine.threads import thread_limit
from .assignment import Assignment
from .confidence import Predictor
from .constants import Constants
from .fitted import Fitted, with_class_shares
from .labelling import STAGES, label, peak_bytes


@dataclass(frozen=True)
class Settings:
    source_shares: Array
    assignment: Assignment
    constants: Constants
    reject: bool
    classifier: Any
    verbose: bool


@dataclass(frozen=True)
class Result:
    fitted: Fitted
    log: dict[str, Any]
    source_masses: Array  # of all samples
    target_masses: Array


def fit(data: Sampled, settings: Settings, compute: Compute) -> Result:
    _require_memory(data, settings)
    fitted, log = _fit_in_memory(data.domains, settings)
    if data.whole is None or data.target is None:
        return Result(fitted, log, fitted.source_masses, fitted.target_masses)
    assert isinstance(fitted.predictor, Predictor)
    with thread_limit(1):
        labeller = PartLabeller.of(fitted.predictor, settings.assignment, settings.reject)
    whole = label_in_parts(labeller, data.target, data.whole.target, compute)
    return Result(
        FittedInParts.joining(fitted, whole),
        whole.log,
        with_class_shares(data.whole.source, whole.class_masses),
        _accepted_masses(data.whole.target, whole.codes),
    )


def _require_memory(data: Sampled, settings: Settings) -> None:
    width, classes = data.domains.target.X.shape[1], len(data.domains.classes)
    if data.target and (workers := local_workers(settings.assignment.options.threads)):
        rows = int(np.diff(part_starts(data.target.shape[0])).max())
        part = peak_bytes(rows, width, classes, settings.constants)
        task = f"Labelling a block of Xt in each of {workers} threads"
        advice = "Use smaller chunks, or fewer n_threads."
        require_memory(workers * (part + 2 * data.target.block_bytes), task, advice)


def _fit_in_memory(domains: Domains, settings: Settings) -> tuple[Fitted, dict[str, Any]]:
    bar = tqdm(total=len(STAGES), disable=not settings.verbose, unit="stage")

    def begin(stage: str) -> None:
        bar.update(STAGES.index(stage) - bar.n)
        bar.set_description(stage)

    with bar, thread_limit(settings.assignment.options.threads):
        found, learnt, log = label(
            domains, settings.assignment, settings.constants, reject=settings.reject,
            classifier=settings.classifier, begin=begin,
        )  # fmt: skip
        fitted = Fitted.of(domains, settings.source_shares, found, learnt, settings.reject)
        bar.update()
    return fitted, log


def _accepted_masses(target: Domain, codes: Array) -> Array:
    masses = np.where(codes == UNKNOWN, 0, target.masses)
    return masses / masses.sum()
