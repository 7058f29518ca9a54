"""Adapt scikit-learn's digits to a turned copy that lacks three classes."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

import ot_son

from . import methods, report
from .tasks import rotated_digits

IN_TARGET = (0, 1, 2, 4, 6, 7, 9)
CLASS_SIZE = 80


def main(arguments: Sequence[str] | None = None) -> None:
    out = report.parser(__doc__, data=False).parse_args(arguments).out
    (Xs, ys), (Xt, yt) = rotated_digits(IN_TARGET, size=CLASS_SIZE)
    print(f"Source: {len(Xs)} images of all ten digits. Target: {len(Xt)} other images,")
    print(f"turned by 20 degrees, of the digits {IN_TARGET}. Target labels only score.")
    rows, plans = [], {}
    for name, setting in {"none": {}, **methods.BASELINES, "SON": {}}.items():
        start = time.perf_counter()
        plan = plans[name] = methods.METHODS[name].plan(Xs, ys, Xt, **setting)
        seconds = time.perf_counter() - start
        rows.append([name, *methods.accuracies(plan, Xs, ys, Xt, yt), f"{seconds:.2f}"])
    start = time.perf_counter()
    plan = plans["SONClass"] = ot_son.SONClassTransport().fit(Xs, ys, Xt).coupling_.toarray()
    seconds = time.perf_counter() - start
    rows.append(["SONClass", *methods.accuracies(plan, Xs, ys, Xt, yt), f"{seconds:.2f}"])
    report.write_table(out / "demo", ["method", "1-NN", "propagation", "seconds"], rows)

    axes = report.panels(2, 5)
    by_class = np.ix_(np.argsort(ys, kind="stable"), np.argsort(yt, kind="stable"))
    for (top, bottom), name in zip(axes.T, list(plans)[1:], strict=True):
        plan = np.asarray(plans[name])
        top.imshow(plan[by_class], cmap="Blues", vmax=np.quantile(plan, 0.99), aspect="auto")
        top.set(title=name, xlabel="target digit", ylabel="source digit")
        top.set_xticks(CLASS_SIZE * (np.arange(len(IN_TARGET)) + 0.5), map(str, IN_TARGET))
        top.set_yticks(CLASS_SIZE * (np.arange(10) + 0.5), map(str, range(10)))
        ot_son.plot.transported(plan, Xs, Xt, ys, ax=bottom)
    report.save(axes, out / "demo.png")


if __name__ == "__main__":
    main()
