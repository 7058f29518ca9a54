"""Compare our estimators with POT's on the user's data."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, Literal

import numpy as np
import ot
from numpy.typing import ArrayLike
from ot.da import distribution_estimation_uniform
from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from .._geometry.distances import evenly_spaced, squared_distances
from .._input.domains import SOURCE, TARGET, Domains, Given
from .._input.labels import UNKNOWN, Labels, has_minus_one
from .._input.names import in_row_order
from .._input.options import count, generator
from .._types import Array, Features, MatrixLike, Seed
from .._version import __version__
from .baselines import spread
from .formats import summary, value_text
from .methods import Row, rows_of
from .protocol import scored
from .results import DRAWN_SHARE, Record, grouped, score_of
from .scoring import Scoring
from .table import SUMMARIES, Comparison, TaskComparison

Draw = tuple[Features, Array, Features, Array]
Grids = Mapping[str, Mapping[str, Iterable[Any]]]

# The samples a side that the costs' spread is estimated from, for a note under the table.
SPREAD_SAMPLES = 500


def compare(
    Xs: MatrixLike,
    ys: ArrayLike,
    Xt: MatrixLike,
    yt: ArrayLike,
    *,
    methods: Iterable[str] | None = None,
    estimators: Mapping[str, BaseEstimator] | None = None,
    grids: Grids | None = None,
    classifier: BaseEstimator | None = None,
    scoring: str | Callable[..., float] = "accuracy",
    n_draws: int = 3,
    max_samples: int | None = 500,
    random_state: Seed = 0,
    verbose: bool = True,
) -> Comparison:
    """Score no adaptation, POT's EMD, Sinkhorn, lpl1 and l1l2, and our estimators.

    Each method moves the source, and a classifier that learns from the moved source labels the
    target. No fit sees `yt`. POT's get costs of unit spread, and the setting from a small grid that
    scores best over the draws: an oracle's choice, which favours them. The others are tuned only if
    `grids` says so.

    Parameters
    ----------
    Xs, Xt : array-like or sparse matrix of shape (m, d) and (n, d)
        The source and the target samples.
    ys, yt : array-like of shape (m,) and (n,)
        Their classes. Samples with unknown labels are left out.
    methods : list of str, optional
        The built-in rows to run, in that order. The default is all: "no adaptation", "EMD",
        "Sinkhorn", "lpl1", "l1l2", "SONTransport", "SONTransport by class" and "SONClassTransport".
    estimators : dict, optional
        Further rows by name. Each is an object with ``fit(Xs, ys, Xt)`` and ``transform`` or
        ``predict``; a skada estimator, adapter or pipeline; or a scikit-learn classifier, which is
        fitted to the source alone. Each run fits a clone, on arrays and with the classes numbered
        from 0. Their costs are not scaled, and a row with an entropic ``reg_e`` is marked so.
    grids : dict, optional
        ``{row: {parameter: values}}``. Each such row is tuned over all combinations, as an oracle.
        "Sinkhorn" has the parameter ``reg``, and "lpl1" and "l1l2" have ``reg`` and ``eta``. A
        setting that is invalid, or fails, gets no score and is named under the table.
    classifier : scikit-learn classifier, optional
        In place of 1-NN. A clone learns from each moved source, with the classes numbered from 0.
    scoring : str or scorer, default="accuracy"
        One of scikit-learn's that needs only predicted labels, such as "balanced_accuracy" or
        "f1_macro". It also chooses the oracles' settings. The scores keep the key ``accuracy``.
    n_draws : int, default=3
        With more than one, each takes 80% of each class of each domain.
    max_samples : int or None, default=500
        About the most samples a side in a draw. POT's lpl1 and l1l2 are slow beyond the default.
    random_state : int, numpy.random.Generator or None, default=0
        Seed of the draws.
    verbose : bool, default=True
        Show a progress bar.

    Returns
    -------
    Comparison
        A row for each method. One that fails, or would not fit in memory, has the reason there.

    Examples
    --------
    >>> Xs, Xt, y = [[0], [1], [8], [9]], [[6], [7], [14], [15]], [0, 0, 1, 1]
    >>> table = compare(Xs, y, Xt, y, n_draws=1, verbose=False)
    >>> [(row["method"], row["accuracy"]) for row in table[:2]]
    [('no adaptation', 0.5), ('EMD', 1.0)]
    """
    rows = rows_of(methods, estimators, grids, classifier, "oracle")
    domains, score = _labelled(Xs, ys, Xt, yt, scoring)
    draws = {"": list(_draws(domains, n_draws, max_samples, random_state))}
    trials = _run(draws, rows, classifier, {"": score}, 1, verbose)
    return _table(trials, _protocol(draws, rows, classifier, scoring, "oracle", max_samples))[""]


def compare_tasks(
    tasks: Mapping[str, tuple[MatrixLike, ArrayLike, MatrixLike, ArrayLike]],
    *,
    methods: Iterable[str] | None = None,
    estimators: Mapping[str, BaseEstimator] | None = None,
    grids: Grids | None = None,
    classifier: BaseEstimator | None = None,
    scoring: str | Callable[..., float] = "accuracy",
    baselines: Literal["oracle", "fixed", "both"] = "oracle",
    n_draws: int = 3,
    max_samples: int | None = 500,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: bool = True,
) -> TaskComparison:
    """Run `compare` on several tasks, for a table of methods by tasks.

    Parameters
    ----------
    tasks : dict
        From each task's name to its ``(Xs, ys, Xt, yt)``.
    methods, estimators, grids, classifier, scoring : optional
        As in `compare`.
    n_draws, max_samples, random_state, verbose : optional
        As in `compare`. With an integer seed, each task has the draws that it has there.
    baselines : {"oracle", "fixed", "both"}, default="oracle"
        "oracle" gives Sinkhorn, lpl1 and l1l2 their best of four settings on each task, by the
        target's labels. "fixed" gives each one setting on all tasks, unless it is in `grids`.
        "both" adds to every tuned row a row "NAME, fixed", at its default.
    n_jobs : int, optional
        As in joblib. Fits that share the cores take more ``seconds``.

    Returns
    -------
    TaskComparison
        The table of methods by tasks.

    Examples
    --------
    >>> Xs, y = np.c_[[0, 1, 8, 9]], [0, 0, 1, 1]
    >>> tasks = {"near": (Xs, y, Xs + 1, y), "far": (Xs, y, Xs + 6, y)}
    >>> table = compare_tasks(tasks, baselines="fixed", n_draws=1, verbose=False)
    >>> [table[name][0]["accuracy"] for name in table.tasks], table.methods[0]
    ([1.0, 0.5], 'no adaptation')
    """
    rows = rows_of(methods, estimators, grids, classifier, baselines)
    if not (isinstance(tasks, Mapping) and tasks):
        raise TypeError("tasks must be a dict from names to (Xs, ys, Xt, yt), and not empty")
    draws: dict[str, list[Draw]] = {}
    scores: dict[str, Scoring] = {}
    for name, task in tasks.items():
        if str(name) in (*draws, *SUMMARIES, "oracle"):
            raise ValueError(f"tasks has the name {name!r}, which is taken")
        if not (isinstance(task, (tuple, list)) and len(task) == 4):
            raise TypeError(f"tasks[{name!r}] must be (Xs, ys, Xt, yt)")
        try:
            domains, scores[str(name)] = _labelled(task[0], task[1], task[2], task[3], scoring)
        except (TypeError, ValueError) as error:
            raise type(error)(f"tasks[{name!r}]: {error}") from None
        draws[str(name)] = list(_draws(domains, n_draws, max_samples, random_state))
    trials = _run(draws, rows, classifier, scores, n_jobs, verbose)
    return _table(trials, _protocol(draws, rows, classifier, scoring, baselines, max_samples))


def _run(
    draws: dict[str, list[Draw]], rows: dict[str, Row], classifier: Any,
    scorings: dict[str, Scoring], n_jobs: int | None, verbose: bool,
) -> list[Record]:  # fmt: skip
    """Run each setting of each row on each draw, once."""
    trials, jobs = [], []
    for task, (name, row) in product(draws, rows.items()):
        for (index, setting), (k, draw) in product(
            enumerate(row.settings()), enumerate(draws[task])
        ):
            jobs.append(delayed(_scores)(row.plan, setting, draw, classifier, scorings[task]))
            trials.append({
                "task": task, "method": name, "draw": k, "index": index, "setting": dict(setting),
                "on_grid": index < len(row.grid), "default": row.is_default(setting),
            })  # fmt: skip
    # Fits in threads would each restore the warning filters that another had changed.
    with warnings.catch_warnings(), tqdm(trials, disable=not verbose, unit="fit") as bar:
        for trial, scores in zip(bar, Parallel(n_jobs, return_as="generator")(jobs), strict=True):
            bar.set_description(f"{trial['task']} {trial['method']}".strip())
            trial |= scores
    return trials


def _table(trials: list[Record], protocol: Record) -> TaskComparison:
    """Choose each row's setting on each task."""
    records = []
    for (_, name), runs in grouped(trials, "task", "method").items():
        settings = grouped(runs, "index").values()
        default = next(own for own in settings if own[0]["default"])
        grid = [own for own in settings if own[0]["on_grid"]] or [default]
        # A setting that ever fails is chosen only if all do.
        means = [summary(list(map(score_of, own)))[0] for own in grid]
        best = grid[np.nan_to_num(means, nan=-np.inf).argmax()]
        records += [_record(run, name, oracle=len(grid) > 1) for run in best]
        if protocol["baselines"] == "both" and len(grid) > 1:
            records += [_record(run, f"{name}, fixed", oracle=False) for run in default]
    table = TaskComparison(records)
    table._keep(trials, protocol)
    return table


def _record(trial: Record, name: str, oracle: bool) -> Record:
    kept = {key: trial[key] for key in trial if key not in ("index", "on_grid", "default")}
    return kept | {"method": name, "oracle": oracle}


def _protocol(
    draws: dict[str, list[Draw]], rows: dict[str, Row], classifier: Any, scoring: Any,
    baselines: str, max_samples: int | None,
) -> Record:  # fmt: skip
    """What `describe` and the notes say of a comparison, in plain values that can be stored."""
    spreads = {}
    for task, ((Xs, _, Xt, _), *_) in draws.items():
        some = (X[evenly_spaced(np.arange(X.shape[0]), SPREAD_SAMPLES)] for X in (Xs, Xt))
        spreads[task] = spread(squared_distances(*some))
    return {
        "version": __version__,
        "pot_version": ot.__version__,
        "n_draws": len(draws[task]),
        "max_samples": max_samples,
        "classifier": "1-NN" if classifier is None else value_text(classifier),
        "scoring": value_text(scoring),
        "baselines": baselines,
        "built_in": [name for name, row in rows.items() if row.built_in],
        "maps": {name: row.map for name, row in rows.items()},
        "raw_costs": [name for name, row in rows.items() if row.raw_costs],
        "spreads": spreads,
    }


def _scores(
    plan: Callable[..., Any], setting: Record, draw: Draw, classifier: Any, score: Scoring
) -> Record:
    scores = scored(plan, setting, *draw, classifier, score)[1]
    return {"accuracy": scores.pop("nearest"), "label_accuracy": scores.pop("propagated"), **scores}


def _labelled(Xs: Any, ys: Any, Xt: Any, yt: Any, scoring: Any) -> tuple[Domains, Scoring]:
    given = [Given.of(Xs, ys, None, SOURCE)], Given.of(Xt, None, None, TARGET)
    domains = Domains.read(*given, distribution_estimation_uniform)
    yt, is_class = in_row_order(yt, "yt", domains.rows[1]), has_minus_one(domains.classes)
    target = Labels.read(yt, "yt", len(domains.target), minus_one_is_class=is_class)
    if not domains.classes:
        raise ValueError("ys must hold class labels, but is missing or continuous")
    if target.fractions or not target.classes:
        raise ValueError("yt must hold class labels, but is missing or continuous")
    target.require_shared(domains.classes, "yt", "ys")
    others = target.outside(domains.classes)
    codes = target.recoded(domains.classes + others).codes
    score = Scoring.checked(scoring, domains.classes + others, codes[codes != UNKNOWN])
    return replace(domains, target=replace(domains.target, codes=codes)), score


def _draws(domains: Domains, n_draws: Any, max_samples: Any, random_state: Any) -> Iterator[Draw]:
    draws, source, target = count(n_draws, "n_draws"), domains.source, domains.target
    most = np.inf if max_samples is None else count(max_samples, "max_samples")
    rng, share = generator(random_state), DRAWN_SHARE if draws > 1 else 1
    for _ in range(draws):
        rows, columns = (_drawn(side.codes, share, most, rng) for side in (source, target))
        yield source.X[rows], source.codes[rows], target.X[columns], target.codes[columns]


def _drawn(codes: Array, share: float, most: float, rng: np.random.Generator) -> Array:
    """Rows in random order, with the same share of each class and at least one."""
    share = min(share, most / np.sum(codes != UNKNOWN))
    members = (np.flatnonzero(codes == code) for code in np.unique(codes[codes != UNKNOWN]))
    picks = [rng.permutation(rows)[: max(round(share * len(rows)), 1)] for rows in members]
    return rng.permutation(np.concatenate(picks))
