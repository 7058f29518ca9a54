"""What `compare` and `compare_tasks` return."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from .._types import Array
from .charts import dot_chart
from .formats import Score, cell, column, setting_text, summary
from .results import FEWEST_TESTED, ORACLE, Record, Results, failure, grouped, score_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

SUMMARIES = ("mean", "rank", "p")


class Comparison(Results, list[Record]):
    """A list with a dict for each method, which prints as a table.

    The keys are ``method``, ``accuracy``, ``accuracy_std``, ``label_accuracy``,
    ``label_accuracy_std``, ``seconds``, ``setting``, ``oracle`` and ``error``. A figure that a
    method does not give is NaN.

    Parameters
    ----------
    iterable : iterable of dict, default=()
        The rows.

    Attributes
    ----------
    trials : list of dict
        Every run, as in `TaskComparison`.
    """

    def to_frame(self) -> DataFrame:
        """Convert the table to pandas.

        Returns
        -------
        pandas.DataFrame
            The rows, indexed by method.
        """
        import pandas as pd

        return pd.DataFrame(list(self)).set_index("method")

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Show each method's two accuracies and their deviations.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        return dot_chart([self._title(row) for row in self], self._scores(), ax, self._scoring)

    def _scores(self) -> dict[str, list[Score]]:
        keys = {self._scoring: "accuracy", "labels": "label_accuracy"}
        return {name: [(row[k], row[f"{k}_std"]) for row in self] for name, k in keys.items()}

    def _cells(self, deviations: bool = True) -> list[list[str]]:
        lines = [["method", self._scoring, "labels", "seconds", "note"]]
        columns = (column(scores, deviations) for scores in self._scores().values())
        for row, *scores in zip(self, *columns, strict=True):
            note = ("oracle: " if row["oracle"] else "") + setting_text(row["setting"])
            note = failure(row) if row["error"] else note
            lines.append([self._name(row), *scores, cell(row["seconds"], digits=2), note])
        return lines

    def _notes(self) -> list[str]:
        columns = (
            f"{self._scoring}: by the classifier on the moved source; labels: the same score, by "
            "transform_labels or predict; +-: the standard deviation over the draws."
        )
        oracle = [ORACLE] if any(row["oracle"] for row in self) else []
        return [*self._setting_notes(), columns, *oracle, *self._cost_notes()]


class TaskComparison(Results):
    """Methods by tasks, with each method's mean, average rank and paired test against the best.

    A cell is the mean score over the draws. A method that moves no source is scored by its own
    labels. If a draw fails, the cell and the mean are NaN, and the method ranks last on that task.

    ``p`` is that of Wilcoxon's two-sided signed-rank test over the tasks, against the method with
    the best mean. It is not corrected for the number of methods. With fewer than six tasks it could
    not fall below 0.05, and is left out. The draws are not its units, since they share samples.

    ``table[task]`` is that task's `Comparison`, with the settings, times and errors.

    Parameters
    ----------
    records : iterable of dict
        One for each task, method and draw, with the keys ``task``, ``method``, ``draw``,
        ``accuracy``, ``label_accuracy``, ``seconds``, ``setting``, ``oracle`` and ``error``.

    Attributes
    ----------
    methods, tasks : list of str
        The names of the rows and of the columns.
    records : list of dict
        The records.
    trials : list of dict
        Every run, at the settings that lost too. In place of ``oracle``, each has ``on_grid`` and
        ``default``, which say what its setting is, and ``index``, which numbers the settings.
    """

    def __init__(self, records: Iterable[Record]) -> None:
        self.records = list(records)
        self._keep([], None)
        self.methods, self.tasks = (list(grouped(self.records, k)) for k in ("method", "task"))

    def __iter__(self) -> Iterator[str]:
        return iter(self.tasks)

    def __getitem__(self, task: str) -> Comparison:
        rows = []
        for name, runs in grouped(grouped(self.records, "task")[str(task)], "method").items():
            rows.append(row := {"method": name})
            for key in ("accuracy", "label_accuracy"):
                row[key], row[f"{key}_std"] = summary([run[key] for run in runs])
            row["seconds"] = summary([run["seconds"] for run in runs])[0]
            row["setting"], row["oracle"] = dict(runs[0]["setting"]), runs[0]["oracle"]
            row["error"] = next((run["error"] for run in runs if run["error"]), None)
        table = Comparison(rows)
        table._keep((run for run in self.trials if run["task"] == str(task)), self._protocol)
        return table

    def to_frame(self) -> DataFrame:
        """Convert the table to pandas.

        Returns
        -------
        pandas.DataFrame
            The accuracy on each task, and ``mean``, ``rank``, ``p`` and ``oracle``, by method.
            ``p`` is NaN where the table leaves it out.
        """
        import pandas as pd

        means = {name: [mean for mean, _ in scores] for name, scores in self._columns().items()}
        oracle = [run.get("oracle", False) for run in self._firsts()]
        return pd.DataFrame(means | {"oracle": oracle}, pd.Index(self.methods, name="method"))

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Show each method's accuracy on each task and on the mean.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        columns, shown = self._columns(), [*self.tasks, "mean"]
        series = zip(*(columns[name] for name in shown), strict=True)
        return dot_chart(
            shown,
            dict(zip(map(self._title, self._firsts()), series, strict=True)),
            ax,
            self._scoring,
        )

    def _firsts(self) -> list[Record]:
        return [runs[0] for runs in grouped(self.records, "method").values()]

    def _columns(self) -> dict[str, list[Score]]:
        runs = grouped(self.records, "task", "method")
        columns = {
            task: [summary(list(map(score_of, runs.get((task, k), ())))) for k in self.methods]
            for task in self.tasks
        }
        # Rounded, so that the order of a sum breaks no tie.
        means = np.array(list(columns.values()))[..., 0].T.round(12)
        ranks = stats.rankdata(-np.nan_to_num(means, nan=-np.inf), axis=0)
        best = np.nan_to_num(means.mean(axis=1), nan=-np.inf).argmax()
        tests = [math.nan if k == best else _wilcoxon(x - means[best]) for k, x in enumerate(means)]
        figures = zip(SUMMARIES, (means.mean(axis=1), ranks.mean(axis=1), tests), strict=True)
        return columns | {name: [(x, math.nan) for x in values] for name, values in figures}

    def _cells(self, deviations: bool = True) -> list[list[str]]:
        *accuracies, ranks, tests = self._columns().values()
        columns = [column(scores, deviations) for scores in accuracies]
        for run in self.records:
            if run.get("error"):
                columns[self.tasks.index(run["task"])][self.methods.index(run["method"])] = "failed"
        columns.append(column(ranks, False, best=min, digits=2))
        header = ["method", *self.tasks, "mean", "rank"]
        if len(self.tasks) >= FEWEST_TESTED:
            header.append("p")
            columns.append(["<0.001" if p < 0.001 else cell(p) for p, _ in tests])
        rows = zip(map(self._title, self._firsts()), *columns, strict=True)
        return [header, *map(list, rows)]

    def _notes(self) -> list[str]:
        columns = (
            f"cells: {self._scoring}; +-: the standard deviation over the draws; rank: the average "
            "over the tasks"
        )
        if len(self.tasks) >= FEWEST_TESTED:
            columns += "; p: Wilcoxon's signed-rank test over the tasks, against the best mean"
        failed = grouped((run for run in self.records if run.get("error")), "method", "task")
        return [
            *(f"{name} on {task} {failure(runs[0])}" for (name, task), runs in failed.items()),
            *self._setting_notes(),
            f"{columns}.",
            *([ORACLE] if any(run.get("oracle") for run in self.records) else []),
            *self._cost_notes(),
        ]


def _wilcoxon(differences: Array) -> float:
    differences = differences.round(10)
    if len(differences) < FEWEST_TESTED or np.isnan(differences).any():
        return math.nan
    return float(stats.wilcoxon(differences[differences != 0]).pvalue) if differences.any() else 1.0
