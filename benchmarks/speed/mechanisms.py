"""What each mechanism of the solver buys: the same solves with it turned off.

A mechanism stays if it saves a tenth of the time on some case. float16 is there for the memory.
"""

from __future__ import annotations

import math
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import ot_son

from .. import data, report
from ..data import Folder
from . import workloads
from .cliffs import STALLING, clouds
from .measure import timed
from .scale import redrawn_cells
from .workloads import gaussian, neighbours, plane_clusters

# A solve without its mechanism is stopped after this many times the time with it, plus a little.
PATIENCE = 5


def _nothing(*_: Any, **__: Any) -> None:
    return None


# What is replaced in ot_son._solver to turn each off, by what, and the workloads that it is for.
MECHANISMS: dict[str, tuple[str, Any, tuple[str, ...]]] = {
    "momentum": ("step_size.MOMENTUM", 0, ("Office", "digits")),
    "long steps": ("step_size.long_steps", lambda _: [1, 1], ("digits", "clusters, weak")),
    "new orders": ("momentum.SHORTEST_ORDER", math.inf, ("digits", "clusters, weak")),
    "residual balancing": ("step_size.BALANCE", (0, math.inf), ("Office", "Office, weak")),
    "movement balancing": ("step_size.GAIN", 1, ("SAGA, weak",)),
    "Newton step": (
        "proximal_point.step_both_potentials", _nothing, ("Office, weak", "clusters, weak")
    ),
    "translation": ("problem.Problem.translate", _nothing, ("2 x 18, relaxed",)),
    "coarse correction": (
        "coarse.CoarseCorrection.is_due", _nothing, ("clusters, moderate", "clusters, strong")
    ),
    "polishing": ("certificate.HostCertificate.polish", _nothing, ("clusters, nearly linear",)),
    "float32": ("method.FLOAT32_RANGE", 0, ("Office", "Gaussian, digits")),
    "float16": ("method.FLOAT16_ENTRIES", math.inf, ("digits",)),
    "compiled epochs": ("proximal_point.Small.suits", _nothing, ("batch",)),
    "weights listed together": ("batch._is_stackable", _nothing, ("batch",)),
    "short side": ("short_side.ShortSide.suits", _nothing, ("classes",)),
    "its long first step": ("short_side.BOOST", 1, ("classes", "class fit")),
    "its jitter": ("short_side.JITTER", 1, ("class fit",)),
    "smoothed gradient": ("method.Size.dense", False, ("Gaussian, digits",)),
    "its fused groups": ("smoothed.WIDEST_GROUP", 0, ("Gaussian, clusters",)),
    "its rough groups": ("smoothed.ROUGH_AFTER", -1, ("Gaussian, clusters",)),
    "its aggregates": ("smoothed.AGGREGATES_AFTER", math.inf, ("Gaussian, narrow",)),
}  # fmt: skip
FOR_MEMORY = ("float32", "float16", "smoothed gradient")


def _workloads(folder: Folder) -> dict[str, Callable[[], Any]]:
    office, small = neighbours(*workloads.amazon_caltech(folder)), workloads.small_digits(folder)
    clusters, dense = neighbours(*plane_clusters(1000)), gaussian(*workloads.digits(folder, 600))
    source, (X, y) = redrawn_cells(folder, 50_000)
    shares = np.mean(y[:, None] == np.unique(source[1]), axis=0)
    fit = ot_son.SONClassTransport(proportions=shares).fit(*source, X)
    M, R, S = ([getattr(work, name) for work in small] for name in "MRS")
    return {
        "Office": office.son,
        "Office, weak": partial(office.son, 0.01, stopThr=1e-4),
        "digits": neighbours(*data.mnist_usps(folder), 1).son,
        "clusters, nearly linear": partial(clusters.son, 1e-8, stopThr=1e-7),
        "clusters, weak": partial(clusters.son, 0.1),
        "clusters, moderate": partial(neighbours(*plane_clusters(1000, 10)).son, 10),
        "clusters, strong": partial(neighbours(*plane_clusters(1000, 10, False)).son, 1000),
        "2 x 18, relaxed": partial(ot_son.solve, **np.load(STALLING)),
        "batch": partial(ot_son.solve_batch, M, 1, R=R, S=S, tol=workloads.TOLERANCE),
        "classes": partial(ot_son.solve, fit.cost_, shares, None, 1, 0, fit.S_, tol=fit.tol),
        "SAGA, weak": partial(neighbours(*workloads.digits(folder, 200)).son, 0.03, method="saga"),
        "class fit": partial(ot_son.SONClassTransport().fit, *source, X),
        "Gaussian, digits": dense.son,
        "Gaussian, clusters": gaussian(*plane_clusters(1000, 3)).son,
        "Gaussian, narrow": partial(ot_son.solve, **clouds(500, "Gaussian", "exact"), reg=100),
    }


def _peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def mechanisms(folder: Folder, out: Path) -> None:
    calls, rows = _workloads(folder), []
    for name, (target, replacement, used) in MECHANISMS.items():
        times, memory = [], []
        for work in used:
            call, off = calls[work], patch(f"ot_son._solver.{target}", replacement)
            seconds, peak = timed(call, repeats=3)[0], name in FOR_MEMORY and _peak_bytes(call)
            with off:
                without = timed(call, PATIENCE * seconds + 0.1, repeats=3)[0] / seconds
                memory += [f"{_peak_bytes(call) / peak:.1f}x"] if peak else []
            times.append(f"{without:.1f}x" if without < math.inf else f"over {PATIENCE}x")
        rows.append([name, "; ".join(used), "; ".join(times), "; ".join(memory)])
    header = ["Without", "On", "Time", "Memory"]
    report.write_table(out / "speed-mechanisms", header, rows)
