"""The studies of the paper's appendix, and a phase diagram of exact recovery."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import ot

import ot_son

from .. import data, methods, report
from ..data import Domain, Folder
from ..tasks import only
from . import scenes
from .scenes import SETTINGS, clouds

THREE = clouds([(0, 0), (3, 0), (6, 0)], [0, 1, 2])
OUTER_TWO = clouds([(0, 4), (6, 4)], [0, 2], seed=1)
HIGH = SETTINGS["high"]["SON"]


def _finish(axes: object, rows: list[list[str]], stem: Path) -> None:
    report.write_table(stem, scenes.HEADER, rows)
    report.save(axes, stem.with_suffix(".png"))


def _compare(source: Domain, target: Domain, stem: Path, *, labelled: bool = True) -> None:
    """Every method at a low and a high setting; beside them, the last plan and its costs."""
    (Xs, ys), Xt = source, target[0]
    axes, rows = report.panels(2, 5), []
    for line, (level, settings) in zip(axes, SETTINGS.items(), strict=True):
        for ax, (name, setting) in zip(line, settings.items(), strict=False):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                method = methods.with_plan(methods.METHODS[name])
                plan = method.plan(Xs, ys * labelled, Xt, **setting)
            rows.append(scenes.draw(ax, f"{name}, {level}", np.asarray(plan), source, target))
    ot_son.plot.blocks(plan, ot.dist(Xs, Xt), ax=axes[:, -1])
    _finish(axes, rows, stem)


def regularisation(folder: Folder, out: Path) -> None:
    _compare(only(THREE, (0, 2)), OUTER_TWO, out / "study-regularisation")


def missing_target(folder: Folder, out: Path) -> None:
    _compare(THREE, OUTER_TWO, out / "study-missing-target")


def missing_source(folder: Folder, out: Path) -> None:
    _compare(OUTER_TWO, THREE, out / "study-missing-source")


def no_labels(folder: Folder, out: Path) -> None:
    _compare(THREE, OUTER_TWO, out / "study-no-labels", labelled=False)


def two_clouds(folder: Folder, out: Path) -> None:
    """One class has a cloud on either side of the other class."""
    source = clouds([(0, 0), (6, 0), (4, 0), (4, 0)], [0, 0, 1, 1], 20)
    target = clouds([(1, 4), (5, 4)], [0, 1], 40, seed=1)
    cases = [("uniform", 0.0), ("uniform", 1.0), ("uniform", 10.0), ("knn", 10.0)]
    axes, rows = report.panels(1, len(cases)), []
    for ax, (kernel, strength) in zip(axes[0], cases, strict=True):
        plan = methods.son(*source, target[0], kernel=kernel, reg_src=strength, reg_tgt=0)
        rows.append(scenes.draw(ax, f"{kernel}, reg_src {strength:g}", plan, source, target))
    _finish(axes, rows, out / "study-two-clouds")


def early_stopping(folder: Folder, out: Path) -> None:
    caps = (1, 2, 5, 10, 10_000)
    axes, rows = report.panels(2, len(caps)), []
    for (top, bottom), cap in zip(axes.T, caps, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = ot_son.SONTransport(**HIGH, method="stochastic", max_iter=cap)
            model.fit(*THREE, OUTER_TWO[0])
        title = f"epoch {model.n_iter_}, gap {model.gap_:.1e}"
        rows.append(scenes.draw(top, title, model.coupling_, THREE, OUTER_TWO))
        bottom.imshow(model.coupling_, cmap="Blues", vmin=0, aspect="auto")
    _finish(axes, rows, out / "study-early-stopping")


def path_based(folder: Folder, out: Path) -> None:
    """Half of the points are the source; the rest, shifted and less one cloud, the target."""
    X, y = data.path_based(folder)
    leftmost = min((2, 3), key=lambda label: X[y == label, 0].mean())
    source = X[::2], y[::2]
    target = Xt, yt = only((X[1::2] + np.array([32, 0]), y[1::2]), {*y} - {leftmost})
    plans = {"EMD": methods.emd(*source, Xt), "SON, default": methods.son(*source, Xt)}
    for name in ("Sinkhorn", "lpl1", "l1l2", "SON"):
        method = methods.with_plan(methods.METHODS[name])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tried = [np.asarray(method.plan(*source, Xt, **setting)) for setting in method.grid]
        scores = [np.mean(methods.Guess.of(plan, *source, Xt).nearest == yt) for plan in tried]
        plans[f"{name}, oracle"] = tried[np.argmax(scores)]
    axes = report.panels(2, 3, (4.6, 2.5))
    rows = [
        scenes.draw(ax, title, plan, source, target)
        for ax, (title, plan) in zip(axes.flat, plans.items(), strict=True)
    ]
    _finish(axes, rows, out / "study-path-based")


def recovery(classes: int, separation: float, seed: int, size: int = 8) -> tuple[bool, bool]:
    """Whether some `reg` recovers the planted blocks, and whether the theorem promises one."""
    (Xs, ys), (Xt, yt) = scenes.ring(classes, separation, size, seed)
    M, ideal = ot.dist(Xs, Xt), (ys[:, None] == yt) / (classes * size**2)
    low, high = ot_son.recovery_window(M, ys, yt)
    regs = high * np.array([0.95, 0.8, 1.1, 0.6]) if high > 0 else []
    plans = (ot_son.son_regularized([], [], M, reg, stopThr=1e-5, warn=False) for reg in regs)
    return any(np.abs(plan - ideal).sum() < 0.01 for plan in plans), low < high


def phase(folder: Folder, out: Path) -> None:
    counts, draws = np.arange(2, 9), 10
    separations = np.geomspace(2, 256, 15)
    cells = product(counts.tolist(), separations.tolist(), range(draws))
    outcomes = np.reshape([recovery(*cell) for cell in cells], (len(counts), -1, draws, 2))
    found, promised = outcomes.mean(axis=2).transpose(2, 0, 1)
    axes = report.panels(1, 1, (6.4, 3.8))
    ax = axes[0, 0]
    levels = np.log2(separations)
    shading = ax.pcolormesh(levels, counts, found, cmap="Blues", vmin=0, vmax=1.3)
    ax.figure.colorbar(shading, label="share of draws recovered exactly").ax.set_ylim(0, 1)
    onsets = [
        [separations[row >= 0.5].min(initial=np.inf) for row in shares]
        for shares in (found, promised)
    ]
    ax.plot(np.log2(onsets[1]), counts, "o-", color="C1", label="the theorem's window opens")
    ax.set_xticks(levels[::2], [f"{value:.0f}" for value in separations[::2]])
    ax.set(xlabel="distance between classes, in standard deviations", ylabel="classes")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
    broken = (outcomes[..., 1] & ~outcomes[..., 0]).sum(axis=(1, 2))
    rows = [
        (k, f"{a:.3g}", f"{b:.3g}", c) for k, a, b, c in zip(counts, *onsets, broken, strict=True)
    ]
    header = ["classes", "recovered from", "guaranteed from", "broken guarantees"]
    report.write_table(out / "study-phase", header, rows)
    report.save(axes, out / "study-phase.png")


STUDIES = {
    study.__name__: study
    for study in (
        regularisation, missing_target, missing_source, two_clouds, no_labels, early_stopping,
        phase, path_based,
    )
}  # fmt: skip


def main(arguments: Sequence[str] | None = None) -> None:
    report.run_experiments(__doc__, STUDIES, arguments)
