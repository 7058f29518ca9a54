"""The manual's short tables and its figure, from each method's records."""

from __future__ import annotations

import json
from pathlib import Path

from .. import report
from ..runner import Record
from .scoring import READINGS, by_family, mean, with_interval
from .suite import MILD, MIXES

Results = dict[str, dict[str, list[Record]]]  # by method, and then by column of mixes

EXACT = ("SONTransport by class", "SONTransport", "l1l2", "lpl1", "Sinkhorn")
FREE = (
    "SONClassTransport",
    "SONClassTransport without the penalty",
    "logistic",
    "smoothed logistic",
)
SHORT = {FREE[0]: "class model", FREE[1]: "no penalty", FREE[3]: "smoothed", EXACT[0]: "by class"}


def setting_of(records: list[Record]) -> str:
    return ", ".join(f"{k} {v}" for k, v in json.loads(records[0]["setting"]).items())


def _reading(columns: dict[str, list[Record]]) -> str:
    """The one in which the method does best."""
    return max(READINGS, key=lambda s: sum(by_family(columns["all"], s).values()))


def write_summary(results: Results, out: Path) -> None:
    """It needs every method and mix."""
    ranked = sorted(results, key=lambda name: -mean(results[name]["all"], _reading(results[name])))
    rows = []
    for name in ranked:
        columns, score = results[name], _reading(results[name])
        cells = (f"{mean(columns[mix], score):.3f}" for mix in ("mild", *MIXES))
        rows.append([name, READINGS[score], with_interval(columns["all"], score), *cells])
    report.write_table(out / "summary-mixes", ["Method", "Scored by", "All", "Mild", *MIXES], rows)

    rows = [
        [name, with_interval(results[name]["mild"], "nearest")]
        + [f"{mean(results[name][mix], 'nearest'):.3f}" for mix in MILD]
        + [f"{mean(results[name]['mild'], 'propagated'):.3f}", setting_of(results[name]["mild"])]
        for name in EXACT
    ]
    report.write_table(out / "summary-exact", ["Method", "1-NN", *MILD, "Labels", "Setting"], rows)

    scores = [by_family(results[name]["all"], "propagated") for name in FREE]
    scores += [by_family(results[name]["mild"], "nearest") for name in EXACT]
    rows = [[family, *(f"{own[family]:.3f}" for own in scores)] for family in scores[0]]
    header = ["Family", *(SHORT.get(name, name) for name in FREE + EXACT)]
    report.write_table(out / "summary-families", header, rows)

    asked = (
        ("all", "error_auc"),
        ("all", "calibration"),
        ("same", "calibration"),
        ("all", "share_error"),
    )
    rows = [
        [name, *(f"{mean(results[name][mix], score):.3f}" for mix, score in asked)]
        for name in (FREE[0], *FREE[2:])
    ]
    header = ["Method", "Error AUC", "Calibration error", "With no shift", "Error of the shares"]
    report.write_table(out / "summary-confidence", header, rows)
    _draw(results, out)


def _draw(results: Results, out: Path) -> None:
    axes, mixes = report.panels(1, 1, (8, 3.6)), ("same", *MILD, "small", "dominant", "few")
    ax, names = axes[0, 0], (FREE[0], EXACT[0], EXACT[1], "logistic", "l1l2", "Sinkhorn")
    for k, (name, marker) in enumerate(zip(names, "ooosDv", strict=True)):
        heights = [mean(results[name][mix], _reading(results[name])) for mix in mixes]
        places = [place + 0.11 * (k - 2.5) for place in range(len(mixes))]
        label = "no adaptation (logistic)" if name == "logistic" else name
        ax.plot(places, heights, marker, color=f"C{k}" if k < 3 else f"0.{2 * k - 4}", label=label)
    ax.set_xticks(range(len(mixes)), mixes)
    ax.set(xlabel="the target's class mix", ylabel="mean accuracy")
    ax.grid(axis="y", color="0.9")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    report.save(axes, out / "summary-mixes.png")
