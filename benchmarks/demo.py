"""Compare the methods on scikit-learn's digits and a turned copy, under two class mixes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import ot_son

from . import methods, report
from .data import Domain
from .tasks import rotated_digits

MIXES = {"even": tuple(range(10)), "changed": (0, 2, 4, 7)}
CLASS_SIZE, DEGREES = 40, 15
ADVICE = """
SONTransport has exact marginals, which suit an even mix. Under a changed one they put the missing
digits amid the others, which misleads 1-NN. Then use two_stage="classes" to keep the marginals, or
SONClassTransport to estimate the mix. The README says how to choose.
"""


def main(arguments: Sequence[str] | None = None) -> None:
    out = report.parser(__doc__, data=False).parse_args(arguments).out
    print(
        f"The source has all ten digits. The target has other images, turned by {DEGREES} degrees."
    )
    print(f"The even mix has all ten too, and the changed one has {MIXES['changed']}.\n")
    pairs = {k: rotated_digits(own, size=CLASS_SIZE, degrees=DEGREES) for k, own in MIXES.items()}
    tasks = {name: (*source, *target) for name, (source, target) in pairs.items()}
    table = ot_son.compare_tasks(tasks, n_draws=1, verbose=False)
    for name in tasks:
        print(f"The {name} mix:\n\n{table[name]}\n")
    header, *rows = (row[: len(tasks) + 1] for row in table._cells())
    report.write_table(out / "demo", header, rows)
    print(ADVICE)
    draw_plans(*pairs["changed"], out)


def draw_plans(source: Domain, target: Domain, out: Path) -> None:
    (Xs, ys), (Xt, yt) = source, target
    plans = {
        name: methods.METHODS[name].plan(Xs, ys, Xt, **setting)
        for name, setting in {**methods.FIXED, "SON": {}}.items()
    }
    plans["SONClass"] = ot_son.SONClassTransport().fit(Xs, ys, Xt).coupling_.toarray()
    axes, digits = report.panels(2, len(plans)), np.unique(yt)
    by_class = np.ix_(np.argsort(ys, kind="stable"), np.argsort(yt, kind="stable"))
    for (top, bottom), name in zip(axes.T, plans, strict=True):
        plan = np.asarray(plans[name])
        highest = np.quantile(plan[plan > 0], 0.9)
        top.imshow(plan[by_class], cmap="Blues", vmax=highest, aspect="auto")
        top.set(title=name, xlabel="target digit", ylabel="source digit")
        top.set_xticks(CLASS_SIZE * (np.arange(len(digits)) + 0.5), map(str, digits))
        top.set_yticks(CLASS_SIZE * (np.arange(10) + 0.5), map(str, range(10)))
        ot_son.plot.transported(plan, Xs, Xt, ys, ax=bottom)
    report.save(axes, out / "demo.png")


if __name__ == "__main__":
    main()
