"""Adaptation tasks. To add a data set, add a generator of `Task` to SUITES."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import rotate

from . import data
from .data import Domain

DIGITS_IN_TARGET = {
    "real1": (1, 2, 3, 5, 6, 7, 8),
    "real2": (0, 2, 4, 5, 6, 7, 9),
    "real3": (0, 1, 3, 5, 7, 9),
    "real4": (0, 1, 3, 4, 6, 8, 9),
}
OFFICE = {"A": "amazon", "C": "caltech", "D": "dslr", "W": "webcam"}
OFFICE_IN_TARGET = (1, 2, 4, 6, 8, 9, 10)
# The tasks on which the estimator's default and the baselines' fixed settings are chosen.
DEVELOPMENT = {"real1", "real3", "A-W", "C-A", "C-D", "D-W", "D-A", "W-C", "W-D"}


@dataclass(frozen=True)
class Task:
    name: str
    source: Domain
    target: Domain
    draw: int = 0
    development: bool = False
    in_mean: bool = True
    # If given, a clone of `classifier` learns from the moved source, and is scored on these.
    held_out: Domain | None = None
    classifier: Any = None


def only(domain: Domain, classes: Iterable[int]) -> Domain:
    kept = np.isin(domain[1], list(classes))
    return domain[0][kept], domain[1][kept]


def sample(domain: Domain, classes: Iterable[int], size: int, rng: np.random.Generator) -> Domain:
    X, y = domain
    picks = [rng.choice(np.flatnonzero(y == label), size, replace=False) for label in classes]
    order = rng.permutation(np.concatenate(picks))
    return X[order], y[order]


def digits(folder: Path | None, draws: int) -> Iterator[Task]:
    mnist, usps = data.mnist_usps(folder)
    for index, (name, classes) in enumerate(DIGITS_IN_TARGET.items()):
        for draw in range(draws):
            rng = np.random.default_rng([index, draw])
            source, target = sample(mnist, range(10), 20, rng), sample(usps, classes, 20, rng)
            yield Task(name, source, target, draw, name in DEVELOPMENT)


def office(folder: Path | None, draws: int) -> Iterator[Task]:
    domains = {key: data.office(folder, name) for key, name in OFFICE.items()}
    for source, target in permutations(OFFICE, 2):
        name = f"{source}-{target}"
        kept = only(domains[target], OFFICE_IN_TARGET)
        yield Task(name, domains[source], kept, development=name in DEVELOPMENT)
    yield Task("W-C balanced", domains["W"], domains["C"], in_mean=False)


def turned(domain: Domain, degrees: float = 20) -> Domain:
    """Of square images."""
    X, y = domain
    side = math.isqrt(X.shape[1])
    images = rotate(X.reshape(-1, side, side), degrees, axes=(1, 2), reshape=False, order=1)
    return images.reshape(X.shape), y


def rotated_digits(
    classes: Iterable[int], draw: int = 0, size: int = 40, degrees: float = 20
) -> tuple[Domain, Domain]:
    """Two halves of scikit-learn's digits; the target keeps `classes`, and is turned."""
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    rng = np.random.default_rng(draw)
    source = sample((X[::2], y[::2]), range(10), size, rng)
    return source, turned(sample((X[1::2], y[1::2]), classes, size, rng), degrees)


SUITES: dict[str, Callable[[Path | None, int], Iterable[Task]]] = {
    "digits": digits,
    "office": office,
}
