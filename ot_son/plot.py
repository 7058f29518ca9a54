"""Pictures of plans and of solves. Needs matplotlib; each function returns its axes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ot.utils import OTResult
from sklearn.utils.validation import check_is_fitted

from ._geometry.distances import evenly_spaced
from ._input.arrays import features, finite_array
from ._input.backends import dense
from ._input.costs import cost_array
from ._input.frames import column_names, row_names
from ._input.labels import UNKNOWN, Labels, scalars
from ._input.names import in_column_order, in_row_order
from ._mapping.barycentres import carrying, weighted_means
from ._mapping.low_rank import LowRankPlan
from ._mapping.sample_map import SampleMap
from ._types import Array, MatrixLike
from .cluster import SONCoclustering
from .da import SONClassTransport, SONTransport
from .structure import ClassStructure, class_structure

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("ot_son.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["blocks", "cluster_path", "convergence", "labelled_target", "proportions", "transported"]

# With more clusters than this, lines between them would hide the matrix.
MOST_DIVIDERS = 30
# More targets than this are thinned: they would only hide each other.
MOST_POINTS = 20_000
# The most rows, and columns, of a plan that are drawn.
MOST_LINES = 1000


def _axes(ax: Any) -> Any:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _literal(name: Any) -> str:
    return str(name).replace("$", r"\$")  # matplotlib would set it as mathematics


def _legend(ax: Any, handles: Sequence[Any], names: Iterable[Any], **style: Any) -> None:
    legend = ax.legend(handles, ["-"] * len(handles), fontsize="small", frameon=False, **style)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(_literal(name))  # a legend would drop a name that starts with "_"


def _legend_below(ax: Any, handles: Sequence[Any] | None = None) -> None:
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    anchor = 0.5, -0.18 if ax.get_xlabel() else -0.09
    style = {"loc": "upper center", "bbox_to_anchor": anchor, "ncols": 4, "columnspacing": 0.8}
    _legend(ax, handles, [handle.get_label() for handle in handles], **style)


def _class_fit(model: Any) -> Any:
    if not isinstance(model, SONClassTransport):
        raise TypeError("model must be a fitted SONClassTransport")
    return model._state()


def proportions(
    model: SONClassTransport, yt: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Show the estimated class proportions beside the source's.

    Parameters
    ----------
    model : SONClassTransport
        A fitted estimator.
    yt : array-like of shape (n,), optional
        The true classes, whose proportions are then shown too.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    fitted = _class_fit(model)
    bars = {"source": fitted.source_shares, "estimated": fitted.proportions}
    if yt is not None:
        classes, yt = scalars(fitted.classes), in_row_order(yt, "yt", model._rows_named[1])
        true = Labels.read(yt, "yt", len(fitted.all_codes))
        true.require_shared(classes, "yt", "classes_")
        counts = true.recoded(classes).indicators().sum(axis=0)
        bars["true"] = counts / counts.sum()
    ax, places, width = _axes(ax), np.arange(len(fitted.classes)), 0.8 / len(bars)
    for k, (name, colour) in enumerate(zip(bars, ("0.75", "C0", "0.2"), strict=False)):
        ax.bar(places + width * (k + 0.5) - 0.4, bars[name], width, label=name, color=colour)
    ax.set_xticks(places, map(_literal, fitted.classes))
    ax.set(ylabel="share")
    _legend_below(ax)
    return ax


def labelled_target(model: SONClassTransport, *, ax: Axes | None = None) -> Axes:
    """Show the targets by predicted class, on two principal components if need be.

    Parameters
    ----------
    model : SONClassTransport
        A fitted estimator.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    fitted = _class_fit(model)
    rows = slice(None, None, -(-len(fitted.codes) // MOST_POINTS))
    X, codes, ax = fitted.Xt[rows], fitted.codes[rows], _axes(ax)
    points = dense(X) if fitted.width <= 2 else fitted.embedding(X)
    points = np.c_[points[:, :2], np.zeros(len(codes))][:, :2]
    size, before = float(np.clip(8000 / len(codes), 2, 18)), len(ax.collections)
    for code in np.unique(codes):
        style = {"color": "0.3", "marker": "x"} if code < 0 else {"color": f"C{code % 10}"}
        name = "rejected" if code < 0 else str(fitted.classes[code])
        ax.scatter(
            *points[codes == code].T, s=size, linewidths=0.8 * (code < 0), label=name, **style
        )
    _legend_below(ax, ax.collections[before:])
    return ax


def blocks(
    plan: MatrixLike | SONCoclustering | SONTransport | SONClassTransport,
    M: MatrixLike | None = None,
    *,
    source_labels: ArrayLike | None = None,
    target_labels: ArrayLike | None = None,
    structure: ClassStructure | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Axes | Sequence[Axes]:
    """Show the plan sorted by its blocks, and beside it the costs in the same order.

    Parameters
    ----------
    plan : array-like of shape (m, n), or a fitted estimator
        A transport plan, or a fit, which also brings its clusters or its source's classes. Of a
        large plan, 1000 evenly spaced rows and columns are shown.
    M : array-like of shape (m, n), optional
        The costs.
    source_labels, target_labels : array-like of shape (m,) and (n,), optional
        The labels to sort by. If only one side has any, each sample of the other is put with the
        label that it exchanges the most mass with.
    structure : ClassStructure, optional
        The blocks to sort by, if there are no labels. The default is ``class_structure(plan)``.
    ax : matplotlib.axes.Axes or a pair of them, optional
        Where to draw the plan, and the costs if they are given. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes or a pair of them
        The axes.
    """
    names = row_names(plan), row_names(plan, 1)
    matrix, ranks = _with_ranks(plan, source_labels, target_labels, structure)
    rows, columns = (evenly_spaced(np.argsort(rank, kind="stable"), MOST_LINES) for rank in ranks)
    part = dense(matrix[np.ix_(rows, columns)])
    panels = {"Plan": part}
    if M is not None:
        costs = cost_array(in_row_order(M, "M", *names), "M")
        if costs.shape != matrix.shape:
            raise ValueError("M must have the shape of plan")
        panels["Costs"] = costs[np.ix_(rows, columns)].astype(float)
    if ax is None:
        ax = plt.subplots(1, len(panels), figsize=(4.6 * len(panels), 3.8), layout="constrained")[1]
    each = np.ravel(np.array(ax, object))
    if len(each) != len(panels):
        raise ValueError("ax must be one axes without M, and a pair of axes with it")
    # A few heavy cells would leave all the others white.
    brightest = np.quantile(part[part > 0.01 * part.mean()], 0.9) if part.any() else 1
    styles: dict[str, Any] = {
        "Plan": {"cmap": "Blues", "vmin": 0, "vmax": brightest},
        "Costs": {"cmap": "Oranges"},
    }
    for axes, (title, shown) in zip(each, panels.items(), strict=True):
        axes.figure.colorbar(axes.imshow(shown, aspect="auto", **styles[title]), ax=axes)
        axes.set(title=title, xlabel="target samples", ylabel="source samples")
        for rank, draw in ((ranks[0][rows], axes.axhline), (ranks[1][columns], axes.axvline)):
            if len(cuts := np.flatnonzero(np.diff(rank))) <= MOST_DIVIDERS:
                for cut in cuts:
                    draw(cut + 0.5, color="0.3", linewidth=0.6)
    return ax


def _with_ranks(
    given: Any, source_labels: Any, target_labels: Any, structure: ClassStructure | None
) -> tuple[Any, tuple[Array, Array]]:
    """Return the checked plan, and the place of each row's and each column's block."""
    plan, names = given, (row_names(given), row_names(given, 1))
    if isinstance(given, (SONCoclustering, SONTransport, SONClassTransport)):
        check_is_fitted(given)
        plan, names = given.coupling_, getattr(given, "_rows_named", (None, None))
        if source_labels is None and target_labels is None and structure is None:
            if isinstance(given, SONCoclustering):
                source_labels, target_labels = given.source_labels_, given.target_labels_
            elif (codes := given._source_codes) is not None and len(given.classes_):
                source_labels = np.where(codes == UNKNOWN, np.nan, codes)
    if not isinstance(plan, LowRankPlan):
        plan = features(plan, "plan")
    if source_labels is None and target_labels is None:
        found = structure or class_structure(plan)
        return plan, (_diagonal_first(found, 0), _diagonal_first(found, 1))
    ys = Labels.read(
        in_row_order(source_labels, "source_labels", names[0]), "source_labels", plan.shape[0]
    )
    yt = Labels.read(
        in_row_order(target_labels, "target_labels", names[1]), "target_labels", plan.shape[1]
    )
    rows = ys.codes if ys.classes or not yt.classes else (plan @ yt.indicators()).argmax(axis=1)
    columns = (
        yt.codes if yt.classes or not ys.classes else (plan.T @ ys.indicators()).argmax(axis=1)
    )
    return plan, (rows, columns)


def _diagonal_first(found: ClassStructure, side: int) -> Array:
    """Associated clusters come first, so that their blocks form the diagonal."""
    labels = found.target_labels if side else found.source_labels
    rank = labels + len(found.association) + 1
    for place, cluster in enumerate(found.association[:, side]):
        rank[labels == cluster] = place
    return rank


def transported(
    plan: MatrixLike,
    Xs: MatrixLike,
    Xt: MatrixLike,
    ys: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Show the samples, and where the plan takes each source.

    Parameters
    ----------
    plan : array-like of shape (m, n)
        A transport plan.
    Xs, Xt : array-like of shape (m, d) and (n, d)
        The samples. More than two features are projected on two principal components.
    ys : array-like of shape (m,), optional
        The classes that colour the sources.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    ys = in_row_order(ys, "ys", row_names(Xs))
    plan = finite_array(in_row_order(plan, "plan", row_names(Xs), row_names(Xt)), "plan", 2)
    Xs, Xt = dense(features(Xs, "Xs")), dense(in_column_order(Xt, "Xt", column_names(Xs)))
    if plan.shape != (len(Xs), len(Xt)) or Xs.shape[1] != Xt.shape[1]:
        raise ValueError("plan must have a row for each of Xs and a column for each of Xt, "
                         "and those the same features")  # fmt: skip
    sent = plan.sum(axis=1)
    barycentric = SampleMap(Xs, weighted_means(plan, Xt), sent, np.flatnonzero(carrying(sent)))
    moved, both = barycentric(Xs, "ferradans"), np.vstack([Xs, Xt])
    view = np.eye(both.shape[1], 2)
    if both.shape[1] > 2:
        view = np.linalg.svd(both - both.mean(axis=0), full_matrices=False)[2][:2].T
    source, target, moved = Xs @ view, Xt @ view, moved @ view
    colours = [f"C{max(code, 0) % 10}" for code in Labels.read(ys, "ys", len(Xs)).codes]
    ax = _axes(ax)
    ax.plot(*np.stack([source, moved]).transpose(2, 0, 1), color="0.87", linewidth=0.4, zorder=0)
    ax.scatter(*target.T, s=16, marker="+", color="0.35", linewidths=0.8, label="target")
    ax.scatter(*source.T, s=16, facecolors="none", edgecolors=colours, label="source")
    ax.scatter(*moved.T, s=26, c=colours, edgecolors="black", linewidths=0.5, label="transported")
    _legend_below(ax)
    return ax


def cluster_path(path: Sequence[OTResult], *, ax: Axes | None = None) -> Axes:
    """Show the number of clusters on each side against `reg`.

    Parameters
    ----------
    path : list of ot.utils.OTResult
        The results of `son_path`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    if not path or any("reg" not in (getattr(result, "log", None) or {}) for result in path):
        raise ValueError("path must be the list that son_path returns")
    results = sorted(path, key=lambda result: result.log["reg"])
    regs = np.array([result.log["reg"] for result in results])
    counts = np.array([class_structure(result.plan).mass.shape for result in results])
    ax = _axes(ax)
    ax.plot(regs, counts[:, 0], "o-", label="source")
    ax.plot(regs, counts[:, 1], "x--", label="target")
    ax.set(xlabel="reg", ylabel="clusters", xscale="log" if regs.all() else "linear", yscale="log")
    ticks = [k * 10**e for e in range(6) for k in (1, 2, 3, 5) if k * 10**e <= 1.5 * counts.max()]
    ax.set_yticks(ticks, map(str, ticks))
    ax.yaxis.set_minor_locator(plt.NullLocator())
    _legend_below(ax)
    return ax


def convergence(
    log: dict[str, Any] | OTResult, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Show the certified gap against the iteration count.

    Parameters
    ----------
    log : dict or ot.utils.OTResult
        The log or the result of a solve.
    label : str, optional
        The curve's name. The default is that of the method.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    record = getattr(log, "log", log)
    if not isinstance(record, dict) or "gaps" not in record:
        raise ValueError("log must come from a solve with log=True")
    ax = _axes(ax)
    gaps = np.maximum(record["gaps"], np.finfo(float).eps)
    ax.semilogy(record["checks"], gaps, "o-", label=label or record["method"])
    ax.set(xlabel="iterations", ylabel="certified gap")
    ax.update_datalim([(0, 1)])  # where every solve starts
    ax.autoscale()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    lines = [line for line in ax.lines if not line.get_label().startswith("_child")]
    _legend(ax, lines, [line.get_label() for line in lines])
    return ax
