"""Adaptation tasks. To add a data set, add a generator of `Task` to SUITES."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np
from scipy.ndimage import rotate

from ot_son._arrays import Array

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
DEVELOPMENT = {"real1", "real3", "A-W", "C-A", "C-D", "D-W", "D-A", "W-C"}


@dataclass(frozen=True)
class Task:
    name: str
    source: Domain
    target: Domain
    draw: int = 0
    development: bool = False
    in_mean: bool = True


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


def rotated_digits(classes: Iterable[int], draw: int = 0, size: int = 40) -> tuple[Domain, Domain]:
    """Two halves of scikit-learn's digits; the target keeps `classes`, turned by 20 degrees."""
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    rng = np.random.default_rng(draw)
    source = sample((X[::2], y[::2]), range(10), size, rng)
    images, labels = sample((X[1::2], y[1::2]), classes, size, rng)
    turned = rotate(images.reshape(-1, 8, 8), 20, axes=(1, 2), reshape=False, order=1)
    return source, (turned.reshape(-1, 64), labels)


def _network_features(mnist: Domain, usps: Domain) -> tuple[Domain, Domain]:
    """The last hidden layer of a network trained on the other half of MNIST alone."""
    from sklearn.neural_network import MLPClassifier

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        network = MLPClassifier((256, 128), max_iter=60, random_state=0)
        network.fit(mnist[0][::2], mnist[1][::2])

    def hidden(X: Array) -> Array:
        for weights, bias in zip(network.coefs_[:2], network.intercepts_[:2], strict=True):
            X = np.maximum(X @ weights + bias, 0)
        return X

    return (hidden(mnist[0][1::2]), mnist[1][1::2]), (hidden(usps[0]), usps[1])


def other(folder: Path | None, draws: int) -> Iterator[Task]:
    """Other images and learnt features, with all classes present and with three missing."""
    mnist, usps = data.mnist_usps(folder)
    pairs = {"USPS-MNIST": (usps, mnist), "network": _network_features(mnist, usps)}
    for draw in range(draws):
        rng = np.random.default_rng([9, draw])
        for case, classes in (("all", np.arange(10)), ("missing", rng.permutation(10)[:7])):
            for name, (source, target) in pairs.items():
                drawn = sample(source, range(10), 30, rng), sample(target, classes, 30, rng)
                yield Task(f"{name} {case}", *drawn, draw, development=True)
            yield Task(f"rotated {case}", *rotated_digits(classes, draw, 30), draw, True)


SUITES: dict[str, Callable[[Path | None, int], Iterable[Task]]] = {
    "digits": digits,
    "office": office,
    "other": other,
}
