"""The solver and `SONTransport`, beside their peers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import ot
from sklearn.decomposition import PCA

import ot_son

from .. import data, methods, report
from ..data import Folder
from . import measure, workloads
from .measure import timed
from .scale import cells
from .workloads import Workload, gaussian, neighbours

# A rival method is stopped after this many times the automatic choice's time.
PATIENCE = 3


def ratio(seconds: float, ours: float) -> str:
    rounded = float(f"{seconds / ours:.3g}")
    return f"{rounded:g}x" if seconds < math.inf else f"over {PATIENCE}x"


def _dense_digits(folder: Folder) -> Workload:
    return gaussian(*workloads.digits(folder, 1000))


def _large(folder: Folder, m: int, n: int) -> Workload:
    return neighbours(*workloads.synthetic_digits(folder, m, n))


def _cases(folder: Folder) -> Iterator[dict[str, Workload]]:
    """Groups of workloads that share their costs, and so their peers' times."""
    pairs = {"Amazon-Caltech": workloads.amazon_caltech, "MNIST-USPS": data.mnist_usps}
    for name, load in pairs.items():
        domains = load(folder)
        yield {f"{name}, source weight {s}": neighbours(*domains, s) for s in (0.3, 3)}
    yield {"Gaussian weights, digits": _dense_digits(folder)}


def peers(folder: Folder, out: Path) -> None:
    rows = []
    for group in _cases(folder):
        first = next(iter(group.values()))
        theirs = [timed(peer)[0] for peer in (first.lpl1, first.l1l2, first.sinkhorn)]
        for name, work in group.items():
            ours, log = timed(work.son)
            ratios = [ratio(seconds, ours) for seconds in theirs]
            spectral = timed(partial(work.son, method="spectral"), PATIENCE * ours)[0]
            rows.append([name, f"{ours:.2f}", log["niter"], *ratios, ratio(spectral, ours)])
    header = ["Work", "Seconds", "Epochs", "lpl1", "l1l2", "Sinkhorn", "`spectral`"]
    report.write_table(out / "speed-peers", header, rows)


def estimator(folder: Folder, out: Path) -> None:
    """From features to plan, over the time of exact transport.

    Sinkhorn has its faster method, which its default map for new samples would overrule.
    """
    amazon, caltech = data.office(folder, "amazon"), data.office(folder, "caltech")
    pairs = {"Amazon-Caltech": (amazon, caltech), "Caltech-Amazon": (caltech, amazon)}
    pairs |= {f"{size} cells": cells(folder, size=size) for size in (2000, 3000)}
    pairs |= {
        "4 even clusters": workloads.plane_clusters(1000, 4),
        "5 uneven clusters": workloads.plane_clusters(1000, 5, even=False),
    }
    rows = []
    for name, ((Xs, ys), (Xt, _)) in pairs.items():
        unit = methods.spread(ot.dist(Xs, Xt))
        models = {
            "`EMDTransport`": ot.da.EMDTransport(max_iter=10**8),
            "`SinkhornTransport`": ot.da.SinkhornTransport(
                unit, method="sinkhorn", out_of_sample_map="ferradans"
            ),
            "`SONTransport`": ot_son.SONTransport(),
            "`tol=1e-3`": ot_son.SONTransport(tol=1e-3),
            "`SONClassTransport`": ot_son.SONClassTransport(),
        }
        exact, *others = (timed(partial(model.fit, Xs, ys, Xt))[0] for model in models.values())
        others.append(timed(partial(methods.lpl1, Xs, ys, Xt, **methods.FIXED["lpl1"]))[0])
        rows.append([name, f"{exact:.2f}", *(ratio(seconds, exact) for seconds in others)])
    header = ["Work", "`EMDTransport`, seconds", *list(models)[1:], "lpl1"]
    report.write_table(out / "speed-estimator", header, rows)


def conic(folder: Folder, out: Path) -> None:
    from .conic import seconds_to

    work = neighbours(*workloads.digits(folder, 60))
    solve = partial(work.son, stopThr=1e-4)
    ours = timed(solve)[0]
    theirs = [seconds_to(work, solver, 1e-4) for solver in ("SCS", "CLARABEL")]
    theirs += [timed(partial(solve, method=name))[0] for name in ("stochastic", "spectral", "saga")]
    header = ["Work", "Seconds", "SCS", "Clarabel", "`stochastic`", "`spectral`", "`saga`"]
    row = ["60 x 60, to 1e-4", f"{ours:.4f}", *(ratio(seconds, ours) for seconds in theirs)]
    report.write_table(out / "speed-conic", header, [row])


def memory(folder: Folder, out: Path) -> None:
    cases: dict[str, tuple[Callable[..., Workload], int, int]] = {
        "neighbours": (partial(_large, m=2000, n=1800), 2000, 1800),
        "neighbours, large": (partial(_large, m=10_000, n=10_000), 10_000, 10_000),
        "Gaussian weights, digits": (_dense_digits, 1000, 1000),
    }
    rows = []
    for name, (build, m, n) in cases.items():
        seconds, iterations, peak = measure.in_fresh_process(measure.solve_and_weigh, build, folder)
        a_cell = f"{1e9 * seconds / (m * n):.0f}"
        rows.append([name, f"{m} x {n}", f"{seconds:.2f}", iterations, a_cell, f"{peak:.2f}"])
    header = ["Work", "Size", "Seconds", "Iterations", "ns a cell", "Peak GB"]
    report.write_table(out / "speed-memory", header, rows)


def marginals(folder: Folder, out: Path) -> None:
    """KL and partial marginals, over the same solve with exact ones."""
    works = {
        "Amazon-Caltech": neighbours(*workloads.amazon_caltech(folder)),
        "MNIST-USPS": neighbours(*data.mnist_usps(folder)),
        "5 even clusters": neighbours(*workloads.plane_clusters(1000)),
        "5 uneven clusters": neighbours(*workloads.plane_clusters(1000, even=False)),
    }
    relaxations: dict[str, dict[str, Any]] = {
        "KL at 10": {"unbalanced": 10},
        "KL at 1": {"unbalanced": 1},
        "KL at 1, sources alone": {"unbalanced": (1, math.inf)},
        "`m=0.9`": {"m": 0.9},
        "`m=0.5`": {"m": 0.5},
    }
    rows = []
    for name, work in works.items():
        # Without this shift, the costs' level would leave a KL plan nearly empty.
        work = replace(work, M=work.M - np.median(work.M.min(axis=0)))
        exact = timed(work.son, repeats=3)[0]
        times = [timed(partial(work.son, **own), repeats=3)[0] for own in relaxations.values()]
        rows.append([name, f"{exact:.2f}", *(f"{seconds / exact:.1f}x" for seconds in times)])
    report.write_table(out / "speed-marginals", ["Work", "Exact, seconds", *relaxations], rows)


def _loss_seconds(folder: Folder, calls: int = 200) -> list[float]:
    """Of `son_loss` and of ``ot.emd``, on one tensor."""
    import torch

    torch.set_num_threads(1)  # with more, idle threads slow POT's small conversions threefold
    (Xs, ys), (Xt, _) = workloads.digits(folder, 100)
    Zs, Zt = (
        torch.tensor(X).float() for X in PCA(32).fit_transform(np.r_[Xs, Xt]).reshape(2, 100, -1)
    )
    M, even = torch.cdist(Zs, Zt) ** 2, torch.full((100,), 0.01)
    ours, theirs = partial(ot_son.son_loss, M, ys, X_a=Zs, X_b=Zt), partial(ot.emd, even, even, M)
    return [timed(partial(timeit, call, number=calls))[0] / calls for call in (ours, theirs)]


def curves(folder: Folder, out: Path) -> None:
    axes = report.panels(1, 2, (4.8, 3.6))
    by_gap, by_size = axes[0]
    work, rows = neighbours(*workloads.amazon_caltech(folder)), []
    for method, last in (("auto", 6), ("spectral", 3), ("saga", 3)):
        runs = [timed(partial(work.son, method=method, stopThr=0.1**k)) for k in range(1, last + 1)]
        by_gap.loglog([t for t, _ in runs], [log["gap"] for _, log in runs], "o-", label=method)
        rows.append((method, runs[2][0], runs[2][1]["niter"]))
    table = [[name, f"{t:.2f}", count, ratio(t, rows[0][1])] for name, t, count in rows]
    header = ["Method", "Seconds", "Iterations", "Over auto"]
    report.write_table(out / "speed-methods", header, table)
    sizes = (125, 250, 500, 1000, 2000, 3000)
    works = [_large(folder, size, size) for size in sizes]
    for name in ("son", "lpl1", "l1l2", "sinkhorn"):
        by_size.loglog(sizes, [timed(getattr(work, name))[0] for work in works], "o-", label=name)
    by_gap.set(xlabel="seconds", ylabel="certified gap", title="Amazon to Caltech")
    by_size.set(xlabel="samples on each side", ylabel="seconds", title="Synthetic digits")
    by_size.set_xticks(sizes, map(str, sizes))
    by_size.set_xticks([], minor=True)
    by_gap.legend()
    by_size.legend()
    report.save(axes, out / "speed-curves.png")


def small(folder: Folder, out: Path) -> None:
    """Problems of a minibatch's size, on digits. The times are for one problem."""
    works = workloads.small_digits(folder)
    M, R, S = ([getattr(work, name) for work in works] for name in "MRS")
    (Xs, ys), (Xt, _) = workloads.digits(folder, 100)
    work = neighbours((Xs, ys), (Xt, ys), 0.1)
    relaxed = partial(ot_son.solve, work.M - work.M.min(axis=0), R=work.R, S=work.S, reg_m=100)

    def each(call: Callable[[], object]) -> Callable[[], object]:
        return lambda: [call() for _ in works]

    lpl1 = "lpl1", lambda: [work.lpl1() for work in works]
    cases: dict[str, tuple[Callable[[], object], str, Callable[[], object]]] = {
        "`son_regularized`, 64 x 64": (lambda: [work.son() for work in works], *lpl1),
        "`solve_batch`, 64 x 64": (partial(ot_son.solve_batch, M, 1, R=R, S=S, tol=1e-3), *lpl1),
        "`solve_sample`, 100 x 100, gap 1e-2": (
            each(partial(ot_son.solve_sample, Xs, Xt, labels_a=ys, tol=1e-2)),
            "`ot.solve_sample`",
            each(partial(ot.solve_sample, Xs, Xt)),
        ),
        "`solve`, 100 x 100, relaxed, `reg=0`": (
            each(partial(relaxed, reg=0)),
            "`reg=1`",
            each(partial(relaxed, reg=1)),
        ),
    }
    rows = []
    for name, (call, peer, theirs) in cases.items():
        seconds = timed(call)[0]
        rows.append(
            [name, f"{1e3 * seconds / len(works):.1f}", peer, ratio(seconds, timed(theirs)[0])]
        )
    ours, exact = measure.with_pots_torch(_loss_seconds, folder)
    rows.append(["`son_loss`, 100 x 100", f"{1e3 * ours:.1f}", "`ot.emd`", ratio(ours, exact)])
    report.write_table(out / "speed-small", ["Work", "ms", "Peer", "Over the peer"], rows)
