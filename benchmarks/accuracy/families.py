"""18 families of real data, under seven class mixes of the target.

Each task is named "family source-target mix".
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Collection, Iterator
from functools import cache

import numpy as np
from sklearn.preprocessing import StandardScaler

from .. import data
from ..data import Domain, Folder
from ..tasks import Task, only
from . import loaders

Pairs = dict[str, tuple[Domain, Domain]]
MILD = ("found", "missing", "skewed")
MIXES = (*MILD, "dominant", "few", "small", "same")
MOST_SAMPLES, SMALL_TARGET = 400, 20
MISSING_SHARE, THINNEST_SHARE, DOMINANT_SHARE, FEW_SHARE = 0.3, 0.2, 0.8, 0.2
HIPC_PAIRS = ("W2_1-W2_4", "W2_1-FTV_7", "IU_1-FTV_1", "FTV_1-W2_5")


def _named(load: Callable[[Folder, str], Domain], *names: str) -> Callable[[Folder], Pairs]:
    def pairs(folder: Folder) -> Pairs:
        once, ends = cache(load), {name: name.split("-") for name in names}
        return {name: (once(folder, s), once(folder, t)) for name, (s, t) in ends.items()}

    return pairs


def _both_ways(load: Callable[[Folder], tuple[Domain, Domain]]) -> Callable[[Folder], Pairs]:
    def pairs(folder: Folder) -> Pairs:
        first, second = load(folder)
        return {"1-2": (first, second), "2-1": (second, first)}

    return pairs


FAMILIES: dict[str, Callable[[Folder], Pairs]] = {
    "surf": _named(data.office, "caltech-amazon", "amazon-webcam", "dslr-webcam"),
    "digits": _both_ways(data.mnist_usps),
    "coil": _both_ways(data.coil),
    "googlenet": _named(data.googlenet, "amazon-webcam", "dslr-amazon"),
    "gas": _named(data.gas, "1-2", "2-3", "3-5", "6-9"),
    "hipc": _named(data.hipc, *HIPC_PAIRS),
    "voc": _both_ways(data.msrc_voc),
    "reuters": _both_ways(data.reuters),
    "heart": _named(loaders.heart, "cleveland-hungarian", "cleveland-va", "hungarian-cleveland"),
    "penguins": _named(loaders.penguins, "female-male", "male-female"),
    "occupancy": _named(loaders.occupancy, "feb02-feb04", "feb02-feb11", "feb04-feb11"),
    "covertype": _named(loaders.covertype, "rawah-comanche", "comanche-rawah", "rawah-neota"),
    "defects": _named(loaders.defects, "ant-jedit", "lucene-poi", "poi-ant"),
    "cytof": _named(loaders.cytof, "Person1Day1-Person1Day2", "Person1Day1-Person2Day2"),
    "rnamix": _both_ways(loaders.rnamix),
    "music_speech": _named(loaders.music_speech, "0-1", "2-3", "4-3"),
    "emg": _named(loaders.emg, "Male0-Male1", "Male1-Female0", "Male0-Male0/Test1"),
    "spam": _both_ways(loaders.spam),
}
# Their features have different units, so both domains are z-scored by the drawn source.
STANDARDISED = {
    "gas", "heart", "penguins", "occupancy", "covertype", "defects", "music_speech", "emg",
}  # fmt: skip


def drawn(domain: Domain, rng: np.random.Generator, size: int = MOST_SAMPLES) -> Domain:
    rows = rng.permutation(len(domain[1]))[:size]
    return domain[0][rows], domain[1][rows]


def _skewed(domain: Domain, rng: np.random.Generator) -> Domain:
    X, y = domain
    members = [rng.permutation(np.flatnonzero(y == k)) for k in rng.permutation(np.unique(y))]
    shares = np.geomspace(1, THINNEST_SHARE, len(members))
    kept = np.concatenate(
        [rows[: round(share * len(rows))] for rows, share in zip(members, shares, strict=True)]
    )
    return X[kept], y[kept]


def _dominant(domain: Domain, rng: np.random.Generator) -> Domain:
    X, y = domain
    classes, sizes = np.unique(y, return_counts=True)
    inside = y == rng.choice(classes[sizes >= np.median(sizes)])
    size = min(inside.sum() / DOMINANT_SHARE, (~inside).sum() / (1 - DOMINANT_SHARE))
    parts = (inside, DOMINANT_SHARE), (~inside, 1 - DOMINANT_SHARE)
    kept = np.concatenate(
        [rng.permutation(np.flatnonzero(mask))[: round(share * size)] for mask, share in parts]
    )
    return X[kept], y[kept]


def _mixes(
    whole_source: Domain, whole_target: Domain, rng: np.random.Generator
) -> Iterator[tuple[str, Domain, Domain]]:
    """Each mix's name, its source, and the samples that its target is drawn from."""
    source = drawn(whole_source, rng)
    target = only(whole_target, source[1])
    classes = rng.permutation(np.unique(target[1]))
    yield "found", source, target
    if len(classes) > 2:
        yield "missing", source, only(target, classes[round(MISSING_SHARE * len(classes)) :])
    yield "skewed", source, _skewed(target, rng)
    yield "dominant", source, _dominant(target, rng)
    yield "few", source, only(target, classes[: max(round(FEW_SHARE * len(classes)), 1)])
    yield "small", source, drawn(target, rng, SMALL_TARGET)
    X, y = drawn(whole_source, rng, len(whole_source[1]))
    half = drawn((X[::2], y[::2]), rng)
    yield "same", half, _skewed(only((X[1::2], y[1::2]), half[1]), rng)


def _standardised(source: Domain, target: Domain) -> tuple[Domain, Domain]:
    scale = StandardScaler().fit(source[0]).transform
    return (scale(source[0]), source[1]), (scale(target[0]), target[1])


def families(folder: Folder, draws: int, mixes: Collection[str] = MIXES) -> Iterator[Task]:
    for family, load in FAMILIES.items():
        for pair, domains in load(folder).items():
            for draw in range(draws):
                rng = np.random.default_rng([zlib.crc32(f"{family} {pair}".encode()), draw])
                for mix, source, pool in _mixes(*domains, rng):
                    target = drawn(pool, rng)
                    scaled = family in STANDARDISED
                    ends = _standardised(source, target) if scaled else (source, target)
                    if mix in mixes:
                        yield Task(f"{family} {pair} {mix}", *ends, draw, draw == 0)


def mix_of(name: str) -> str:
    return name.split()[2]


def first_pairs(tasks: list[Task]) -> list[Task]:
    """The first draw of each family's first pair."""
    pairs = {task.name.split()[0]: task.name.rsplit(" ", 1)[0] for task in reversed(tasks)}
    return [t for t in tasks if t.draw == 0 and t.name.rsplit(" ", 1)[0] in pairs.values()]
