"""The tasks. Each is named "family source-target case"."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .. import data
from ..data import Domain, Folder
from ..tasks import Task, only

Pairs = dict[str, tuple[Domain, Domain]]
MOST_SAMPLES = 400
MISSING_SHARE = 0.3
THINNEST_SHARE = 0.2
HIPC_PAIRS = ("W2_1-W2_4", "W2_1-FTV_7", "IU_1-FTV_1", "FTV_1-W2_5")


def _named(load: Callable[[Folder, str], Domain], folder: Folder, names: Sequence[str]) -> Pairs:
    ends = {name: name.split("-") for name in names}
    return {name: (load(folder, s), load(folder, t)) for name, (s, t) in ends.items()}


def _both_ways(pair: tuple[Domain, Domain]) -> Pairs:
    return {"1-2": pair, "2-1": (pair[1], pair[0])}


def _gas(folder: Folder) -> Pairs:
    pairs = _named(lambda f, batch: data.gas(f, int(batch)), folder, ("1-2", "2-3", "3-5", "6-9"))
    for name, ((Xs, ys), (Xt, yt)) in pairs.items():
        mean, deviation = Xs.mean(axis=0), Xs.std(axis=0)
        pairs[name] = ((Xs - mean) / deviation, ys), ((Xt - mean) / deviation, yt)
    return pairs


FAMILIES: dict[str, Callable[[Folder], Pairs]] = {
    "surf": lambda f: _named(data.office, f, ("caltech-amazon", "amazon-webcam", "dslr-webcam")),
    "digits": lambda f: _both_ways(data.mnist_usps(f)),
    "coil": lambda f: _both_ways(data.coil(f)),
    "googlenet": lambda f: _named(data.googlenet, f, ("amazon-webcam", "dslr-amazon")),
    "gas": _gas,
    "hipc": lambda f: _named(data.hipc, f, HIPC_PAIRS),
    "voc": lambda f: _both_ways(data.msrc_voc(f)),
    "reuters": lambda f: _both_ways(data.reuters(f)),
}


def drawn(domain: Domain, rng: np.random.Generator, size: int = MOST_SAMPLES) -> Domain:
    rows = rng.permutation(len(domain[1]))[:size]
    return domain[0][rows], domain[1][rows]


def _cases(target: Domain, rng: np.random.Generator) -> Iterator[tuple[str, Domain]]:
    X, y = target
    classes = rng.permutation(np.unique(y))
    yield "found", target
    if len(classes) > 2:
        yield "missing", only(target, classes[round(MISSING_SHARE * len(classes)) :])
    shares = np.geomspace(1, THINNEST_SHARE, len(classes))
    members = (rng.permutation(np.flatnonzero(y == label)) for label in rng.permutation(classes))
    kept = np.concatenate(
        [rows[: round(share * len(rows))] for rows, share in zip(members, shares, strict=True)]
    )
    yield "skewed", (X[kept], y[kept])


def families(folder: Folder, draws: int) -> Iterator[Task]:
    for family, load in FAMILIES.items():
        for pair, (whole_source, whole_target) in load(folder).items():
            for draw in range(draws):
                rng = np.random.default_rng([zlib.crc32(f"{family} {pair}".encode()), draw])
                source = drawn(whole_source, rng)
                for case, target in _cases(only(whole_target, source[1]), rng):
                    name = f"{family} {pair} {case}"
                    yield Task(name, source, drawn(target, rng), draw, development=draw == 0)
