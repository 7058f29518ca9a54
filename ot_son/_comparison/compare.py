"""Compare our estimators with POT's on the user's data."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from ot.da import distribution_estimation_uniform
from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from .._base.domains import SOURCE, TARGET, Domains, Given
from .._base.labels import UNKNOWN, Labels, has_minus_one
from .._base.names import in_row_order
from .._base.validation import Array, Features, MatrixLike, Seed, count, generator
from .formats import summary
from .methods import methods_of, require_methods
from .protocol import Method, scored
from .table import SUMMARIES, Comparison, Record, TaskComparison

Draw = tuple[Features, Array, Features, Array]

# With several draws, each leaves out some of the samples, so that the draws differ.
DRAWN_SHARE = 0.8


def compare(
    Xs: MatrixLike,
    ys: ArrayLike,
    Xt: MatrixLike,
    yt: ArrayLike,
    *,
    estimators: Mapping[str, BaseEstimator] | None = None,
    n_draws: int = 3,
    max_samples: int | None = 500,
    random_state: Seed = 0,
    verbose: bool = True,
) -> Comparison:
    """Score no adaptation, POT's EMD, Sinkhorn, lpl1 and l1l2, and our estimators.

    Each method moves the source, and 1-NN on the moved source labels the target. No fit sees
    `yt`. Ours run at their defaults. POT's get costs of unit spread, and the setting from a small
    grid that scores best over the draws: an oracle's choice, which favours them.

    Parameters
    ----------
    Xs, Xt : array-like or sparse matrix of shape (m, d) and (n, d)
        The source and the target samples.
    ys, yt : array-like of shape (m,) and (n,)
        Their classes. Samples with unknown labels are left out.
    estimators : dict, optional
        Further rows by name: ``ot.da`` classes or ours, fitted as ``fit(Xs=, ys=, Xt=)``, or
        scikit-learn classifiers, fitted to the source alone. Each draw fits a clone, on arrays
        and with the classes numbered from 0.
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
    methods = methods_of(estimators, "oracle")
    draws = list(_draws(_labelled(Xs, ys, Xt, yt), n_draws, max_samples, random_state))
    return _run({"": draws}, methods, None, 1, verbose)[""]


def compare_tasks(
    tasks: Mapping[str, tuple[MatrixLike, ArrayLike, MatrixLike, ArrayLike]],
    *,
    estimators: Mapping[str, BaseEstimator] | None = None,
    classifier: BaseEstimator | None = None,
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
    estimators, n_draws, max_samples, random_state, verbose : optional
        As in `compare`. With an integer seed, each task has the draws that it has there.
    classifier : scikit-learn classifier, optional
        In place of 1-NN. A clone learns from each moved source, with the classes numbered from 0.
    baselines : {"oracle", "fixed", "both"}, default="oracle"
        "oracle" gives Sinkhorn, lpl1 and l1l2 their best of four settings on each task, by the
        target's labels. "fixed" gives each one setting on all tasks, and "both" a row for each way.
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
    methods = methods_of(estimators, baselines)
    if classifier is not None:
        require_methods(classifier, "classifier", "fit", "predict")
    if not (isinstance(tasks, Mapping) and tasks):
        raise TypeError("tasks must be a dict from names to (Xs, ys, Xt, yt), and not empty")
    draws: dict[str, list[Draw]] = {}
    for name, task in tasks.items():
        if str(name) in (*draws, *SUMMARIES, "oracle"):
            raise ValueError(f"tasks has the name {name!r}, which is taken")
        if not (isinstance(task, (tuple, list)) and len(task) == 4):
            raise TypeError(f"tasks[{name!r}] must be (Xs, ys, Xt, yt)")
        try:
            domains = _labelled(*task)
        except (TypeError, ValueError) as error:
            raise type(error)(f"tasks[{name!r}]: {error}") from None
        draws[str(name)] = list(_draws(domains, n_draws, max_samples, random_state))
    return _run(draws, methods, classifier, n_jobs, verbose)


def _run(
    draws: dict[str, list[Draw]], methods: dict[str, Method], classifier: Any, n_jobs: int | None,
    verbose: bool,
) -> TaskComparison:  # fmt: skip
    cells, records = list(product(draws, methods)), []
    jobs = [
        delayed(_scores)(methods[name], setting, draw, classifier)
        for task, name in cells
        for setting in methods[name].grid
        for draw in draws[task]
    ]
    # Fits in threads would each restore the warning filters that another had changed.
    with warnings.catch_warnings(), tqdm(total=len(jobs), disable=not verbose, unit="fit") as bar:
        scores = Parallel(n_jobs, return_as="generator")(jobs)
        for task, name in cells:
            bar.set_description(f"{task} {name}".strip())
            grid = methods[name].grid
            runs = [[next(scores) for _ in draws[task]] for _ in grid]
            bar.update(len(grid) * len(draws[task]))
            # A setting that ever fails is chosen only if all do.
            means = [summary([run["accuracy"] for run in own])[0] for own in runs]
            best = int(np.nan_to_num(means, nan=-1).argmax())
            records += [
                {"task": task, "method": name, "draw": k, **run}
                | {"setting": dict(grid[best]), "oracle": len(grid) > 1}
                for k, run in enumerate(runs[best])
            ]
        next(scores, None)  # joblib warns of a generator that is left unfinished
    return TaskComparison(records)


def _scores(method: Method, setting: dict[str, Any], draw: Draw, classifier: Any) -> Record:
    scores = scored(method, setting, *draw, classifier)[1]
    return {"accuracy": scores.pop("nearest"), "label_accuracy": scores.pop("propagated"), **scores}


def _labelled(Xs: Any, ys: Any, Xt: Any, yt: Any) -> Domains:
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
    return replace(domains, target=replace(domains.target, codes=codes))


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
