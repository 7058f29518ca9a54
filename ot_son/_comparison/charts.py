"""The figures of a comparison. They import matplotlib only when they are drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from .formats import Score, cell


def dot_chart(
    groups: Sequence[str], series: Mapping[str, Sequence[Score]], ax: Any, scoring: str = "accuracy"
) -> Any:
    """A band for each group, with a dot and its deviation for each of the `series`."""
    from ..plot import _axes, _legend, _literal

    ax, places, dots = _axes(ax), np.arange(len(groups)), []
    for k, (scores, marker) in enumerate(zip(series.values(), cycle("osDv^<>P*"))):
        (means, deviations), shift = np.transpose(scores), 0.8 * (k + 0.5) / len(series) - 0.4
        dots.append(ax.errorbar(means, places + shift, None, deviations, marker, ms=4, lw=1))
    for place in places[::2]:
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
    ax.set_yticks(places, map(_literal, groups))
    ax.set(xlabel=_literal(scoring), ylim=(len(groups) - 0.5, -0.5))
    _legend(ax, dots, series, loc=(1.02, 0))
    return ax


def sensitivity_chart(
    title: str,
    axes: Mapping[str, Sequence[str]],
    scores: Sequence[Score],
    default: int,
    scoring: str,
    ax: Any,
) -> Any:
    """`axes` has each parameter's value at each point of the grid.

    `scores` has the grid's, and after them the default's if that is off the grid.
    """
    from ..plot import _axes, _legend_below, _literal

    ax, (means, deviations), places = _axes(ax), np.transpose(scores), []
    for axis, (parameter, values) in zip((ax.xaxis, ax.yaxis), axes.items(), strict=False):
        ticks = list(dict.fromkeys(values))
        places.append(np.array([ticks.index(value) for value in values]))
        axis.set_ticks(range(len(ticks)), map(_literal, ticks))
        axis.set_label_text(_literal(parameter))
    size = len(places[0])
    style = {"color": "tab:red", "label": f"default: {cell(means[default])}"}
    if len(places) == 1:
        ax.errorbar(places[0], means[:size], deviations[:size], fmt="o-")
        ax.set_ylabel(_literal(scoring))
        scale, heights = ax, means
    else:
        scale, heights = _heat_map(ax, places[0], places[1], means, _literal(scoring)), places[1]
    if default < size:
        point = places[0][default], heights[default]
        (mark,) = ax.plot(*point, "o", markersize=30, fillstyle="none", **style)
    else:
        mark = scale.axhline(means[default], linestyle="--", **style)
    _legend_below(ax, [mark])
    ax.get_legend().legend_handles[0].set_markersize(8)
    ax.set_title(_literal(title))
    return ax


def _heat_map(ax: Any, columns: Any, rows: Any, means: Any, label: str) -> Any:
    """Return the axes of the colour bar, which spans all the `means`."""
    image, known = np.full((rows.max() + 1, columns.max() + 1), np.nan), means[~np.isnan(means)]
    image[rows, columns] = means[: len(rows)]
    shown = ax.imshow(image, "Blues", origin="lower", aspect="auto", alpha=0.6)
    if len(known):
        shown.set_clim(known.min() - 0.01, known.max() + 0.01)
    for (row, column), mean in np.ndenumerate(image):
        ax.text(column, row, cell(mean), ha="center", va="center", fontsize="small")
    return ax.figure.colorbar(shown, ax=ax, label=label).ax
