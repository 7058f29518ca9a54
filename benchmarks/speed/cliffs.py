"""Ordinary changes to the input that could make a fit many times as slow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import ot

import ot_son
from ot_son._types import Array

from .. import report
from ..data import Folder
from ..methods import spread
from .measure import timed
from .workloads import plane_clusters

REGS = np.geomspace(1e-3, 1e3, 7)
FORBIDDEN_SHARE = 0.2
STALLING = Path(__file__).parents[2] / "tests/solver/stalling.npz"


def _gaussian(X: Array) -> Array:
    D = ot.dist(X)
    return np.exp(-D / (0.1 * np.median(D))) - np.eye(len(X))


WEIGHTS: dict[str, Callable[[Array], Any]] = {
    "neighbours": ot_son.knn_weights,
    "Gaussian": _gaussian,
    "uniform": lambda X: 1 - np.eye(len(X)),
}
KINDS = ("exact", "relaxed", "forbidden")


def clouds(size: int, weights: str, kind: str, *, even: bool = False) -> dict[str, Any]:
    """Three clouds a side, with weights of mean row sum ``sqrt(size)``, as arguments of `solve`."""
    (Xs, _), (Xt, _) = plane_clusters(size, 3, even)
    R, S = (ot_son.scale_weights(WEIGHTS[weights](X), size**0.5) for X in (Xs, Xt))
    M = ot.dist(Xs, Xt)
    M /= spread(M)
    if kind == "forbidden":
        M[np.random.default_rng(0).random(M.shape) < FORBIDDEN_SHARE] = np.inf
    return {"M": M, "R": R, "S": S, "reg_m": 10.0 * size if kind == "relaxed" else None}


def _solve(**problem: Any) -> int:
    log = ot_son.solve(**problem).log
    if not log["converged"]:
        raise RuntimeError(f"the solve stopped at a gap of {log['gap']:.1e}")
    return int(log["niter"])


def _fit(
    size: int, *, shares: bool = False, repeated: bool = False, strength: Any = "auto"
) -> Callable[[], int]:
    """Four easy classes in five features."""
    rng, mix = np.random.default_rng(0), [0.4, 0.3, 0.2, 0.1]
    ys, yt = np.arange(4000) % 4, rng.choice(4, size, p=mix)
    Xs, Xt = (rng.normal(4 * np.eye(4, 5)[y]) for y in (ys, yt))
    if repeated:
        Xt[: size // 2] = Xt[0]
    proportions: Any = np.bincount(yt) / size if shares else "estimate"
    model = ot_son.SONClassTransport(proportions=proportions, strength=strength)
    return lambda: model.fit(Xs, ys, Xt + 0.3).n_iter_


def cliffs(folder: Folder, out: Path, size: int = 100_000) -> None:
    """Each change, beside the same work without it."""
    stalling = dict(np.load(STALLING))
    gaussian, fewer = clouds(size // 200, "Gaussian", "exact", even=True), size * 66 // 100
    pairs: dict[str, Sequence[Callable[[], int]]] = {
        f"the true `proportions` of {fewer:,} targets": (_fit(fewer), _fit(fewer, shares=True)),
        f"`strength=0` on {size * 8 // 5:,} targets, with given `proportions`": [
            _fit(size * 8 // 5, shares=True, strength=strength) for strength in ("auto", 0)
        ],
        **{
            f"half of {count:,} targets are one row": (_fit(count), _fit(count, repeated=True))
            for count in (size, 10 * size)
        },
        "Gaussian weights at `reg=100`, from 0.1": [
            partial(_solve, **gaussian, reg=reg) for reg in (0.1, 100)
        ],
        "a nearly exact marginal on 2 x 18, from an exact one": [
            partial(_solve, **stalling | {"reg_m": reg_m}) for reg_m in (None, stalling["reg_m"])
        ],
    }
    rows = []
    for name, calls in pairs.items():
        (without, before), (seconds, after) = map(timed, calls)
        rows.append([name, f"{without:.2g}", f"{seconds / without:.2f}x", f"{before}, {after}"])
    header = ["Change", "Seconds without", "With it", "Iterations"]
    report.write_table(out / "speed-cliffs", header, rows)


def strengths(folder: Folder, out: Path, sizes: tuple[int, ...] = (300, 1000)) -> None:
    """The worst time over the median, across REGS."""
    rows = []
    for weights, kind in product(WEIGHTS, KINDS):
        rows.append([weights, kind])
        for size in sizes:
            problem = clouds(size, weights, kind)
            times = [timed(partial(_solve, **problem, reg=reg), repeats=1)[0] for reg in REGS]
            median, worst = np.median(times), int(np.argmax(times))
            rows[-1] += [f"{median:.2g}", f"{times[worst] / median:.1f}x at {REGS[worst]:g}"]
    columns = (f"{size}: {name}" for size in sizes for name in ("median seconds", "worst"))
    report.write_table(out / "speed-strengths", ["Weights", "Marginals", *columns], rows)
