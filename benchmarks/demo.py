"""Adapt scikit-learn's digits to a turned copy, and cluster both, beside POT and scikit-learn."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

import ot_son

from . import methods, report
from .baselines import k_means
from .data import Domain
from .tasks import rotated_digits

MIXES = {"all ten digits": tuple(range(10)), "four digits": (0, 2, 4, 7)}
CLASS_SIZE, DEGREES = 40, 15
TASK = f"""\
The source is labelled images of ten digits. The target is others, turned by {DEGREES} degrees.
Each method moves the source, and each target gets the label of the nearest moved source.
An oracle has the best of four settings, by the target's labels. Ours have their defaults."""


def main(arguments: Sequence[str] | None = None) -> None:
    out = report.parser(__doc__, data=False).parse_args(arguments).out
    print(TASK)
    pairs = {k: rotated_digits(own, size=CLASS_SIZE, degrees=DEGREES) for k, own in MIXES.items()}
    tasks = {name: (*source, *target) for name, (source, target) in pairs.items()}
    table = ot_son.compare_tasks(tasks, n_draws=1, verbose=False)
    header, *rows = (row[: len(tasks) + 1] for row in table._cells())
    report.write_table(out / "demo", header, rows)
    for name in tasks:
        scores = {row["method"]: row["accuracy"] for row in table[name]}
        ahead = [k for k in scores if "SON" not in k and scores[k] > scores["SONTransport"]]
        print(f"With {name}, SONTransport is behind: {', '.join(ahead) or 'no baseline'}.")
    print(
        "It must move the missing digits somewhere. SONClassTransport finds that they are gone.\n"
    )

    (Xs, ys), (Xt, yt) = even = pairs["all ten digits"]
    model = ot_son.SONCoclustering(10).fit(Xs, Xt)
    found = np.r_[model.source_labels_, model.target_labels_], k_means(Xs, Xt, 10)
    ours, theirs = (adjusted_rand_score(np.r_[ys, yt], labels) for labels in found)
    print(f"Without any label, the adjusted Rand index of SONCoclustering is {ours:.2f}.")
    print(f"That of k-means is {theirs:.2f}. Our plan's certified gap is {model.gap_:.1e}.")
    draw_plans(*even, model, out)


def draw_plans(source: Domain, target: Domain, clusters: ot_son.SONCoclustering, out: Path) -> None:
    (Xs, ys), (Xt, yt) = source, target
    axes = report.panels(1, 3, (4, 3.3))
    plans = {
        "Sinkhorn, sorted by digit": methods.sinkhorn(Xs, ys, Xt, **methods.FIXED["Sinkhorn"]),
        "SONTransport, sorted by digit": methods.son(Xs, ys, Xt),
    }
    for ax, (title, plan) in zip(axes[0], plans.items(), strict=False):
        ot_son.plot.blocks(plan, source_labels=ys, target_labels=yt, ax=ax)
        ax.set_title(title)
    ot_son.plot.blocks(clusters, ax=axes[0, 2])
    axes[0, 2].set_title("SONCoclustering, without labels")
    report.save(axes, out / "demo.png")


if __name__ == "__main__":
    main()
